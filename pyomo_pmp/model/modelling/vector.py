"""Vectors of expressions, which are written straight into the arrays of a CSR matrix."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...basics.shape import offsets, spans

CHUNK = 2**15  # entries: the temporary arrays of so many stay in the cache


class Regular(NamedTuple):
    """As many entries in each row."""

    columns: np.ndarray  # by row and entry
    values: np.ndarray

    @property
    def width(self) -> int:
        return self.columns.shape[1]

    def write(self, factor: float, columns: np.ndarray, values: np.ndarray) -> None:
        columns[:] = self.columns
        np.multiply(self.values, factor, out=values)


class Ragged(NamedTuple):
    """The entries of one row after those of another."""

    columns: np.ndarray
    values: np.ndarray
    width: np.ndarray  # by row


class Valuation(NamedTuple):
    """What the parent's holdings are worth at each leaf. This is most of the matrix, so it is never stored twice."""

    columns: np.ndarray  # the holdings, by inner node and state
    parent: np.ndarray  # by leaf
    prices: np.ndarray  # the tree's
    leaves: np.ndarray  # their rows in `prices`
    quoted: np.ndarray  # prices by inner node
    growth: float  # of cash

    @property
    def width(self) -> int:
        return self.columns.shape[1]

    def _chunks(self) -> Iterator[slice]:
        step = CHUNK // self.width + 1
        return (slice(first, first + step) for first in range(0, len(self.parent), step))

    def write(self, factor: float, columns: np.ndarray, values: np.ndarray) -> None:
        divisor = self.quoted / factor
        for rows in self._chunks():
            parent = self.parent[rows]
            columns[rows] = self.columns.take(parent, axis=0)
            np.divide(self.prices.take(self.leaves[rows], axis=0), divisor.take(parent, axis=0), out=values[rows, :-1])
        values[:, -1] = factor * self.growth

    def at(self, x: np.ndarray) -> np.ndarray:
        units, found = x[self.columns[:, :-1]] / self.quoted, self.growth * x[self.columns[:, -1]][self.parent]
        for rows in self._chunks():
            prices = self.prices.take(self.leaves[rows], axis=0)
            found[rows] += np.einsum("ij,ij->i", prices, units.take(self.parent[rows], axis=0))
        return found


class CurveSum(NamedTuple):
    """Σ weight φ(argument). Each row has an equally long run of the terms."""

    curve: str  # the name of φ in `Curve`
    exponent: float
    weight: np.ndarray
    arguments: "Vector"


class RowNorms(NamedTuple):
    """For each row, the Euclidean norm of its run of `entries`."""

    entries: "Vector"
    sizes: Sequence[int]


@dataclass(frozen=True)
class Vector:
    """One expression for each of several rows."""

    count: int
    parts: tuple[tuple[float, Regular | Ragged | Valuation], ...] = ()  # each with a factor
    constant: np.ndarray | float = 0.0
    curved: tuple[tuple[float, CurveSum | RowNorms], ...] = ()
    __array_ufunc__ = None  # so that NumPy leaves `array - expression` to us

    @classmethod
    def of(cls, variables: np.ndarray, values: np.ndarray | float = 1.0) -> "Vector":
        """Return a row for each of the variables, times its value."""
        return cls.sums(variables.reshape(-1, 1), np.broadcast_to(values, variables.shape).reshape(-1, 1))

    @classmethod
    def sums(cls, variables: np.ndarray, values: np.ndarray | float = 1.0) -> "Vector":
        """Return the weighted sum of each row of a table of variables."""
        return cls(len(variables), ((1.0, Regular(variables, np.broadcast_to(values, variables.shape))),))

    @classmethod
    def runs(cls, variables: np.ndarray, values: np.ndarray, start: np.ndarray) -> "Vector":
        """Return the weighted sums of consecutive runs of variables. Run k begins at start[k] - start[0]."""
        return cls(len(start) - 1, ((1.0, Ragged(variables, values, np.diff(start))),))

    @classmethod
    def curve_sum(
        cls, curve: str, weight: np.ndarray, arguments: "Vector", exponent: float = 0.0, rows: int = 1
    ) -> "Vector":
        return cls(rows, curved=((1.0, CurveSum(curve, exponent, weight, arguments)),))

    @classmethod
    def norms(cls, entries: "Vector", sizes: Sequence[int]) -> "Vector":
        return cls(len(sizes), curved=((1.0, RowNorms(entries, sizes)),))

    def total(self, weight: np.ndarray | float = 1.0) -> "Vector":
        """Return the sum of the rows without their constants, with a `weight` for each entry."""
        found = Vector(1)
        for factor, part in self.parts:
            assert not isinstance(part, Valuation)
            found += factor * Vector.sums(part.columns.reshape(1, -1), weight * part.values.reshape(1, -1))
        return found

    def __add__(self, other: "Vector | np.ndarray | float") -> "Vector":
        other = other if isinstance(other, Vector) else Vector(self.count, constant=other)
        return Vector(self.count, self.parts + other.parts, self.constant + other.constant, self.curved + other.curved)

    def __rmul__(self, factor: float) -> "Vector":
        parts = tuple((factor * own, part) for own, part in self.parts if factor)
        curved = tuple((factor * own, part) for own, part in self.curved if factor)
        return Vector(self.count, parts, factor * self.constant, curved)

    def __sub__(self, other: "Vector | np.ndarray | float") -> "Vector":
        return self + -1.0 * other

    @property
    def width(self) -> np.ndarray:
        """The number of entries in each row."""
        return np.broadcast_to(sum(part.width for _, part in self.parts), self.count)

    def write(self, columns: np.ndarray, values: np.ndarray) -> None:
        """Fill these rows' stretch of a CSR matrix.

        The parts' variables are created in the same order for every row, so sorting the parts sorts each row,
        unless they interleave or overlap.
        """
        parts = sorted((each for each in self.parts if each[1].columns.size), key=lambda each: each[1].columns.flat[0])
        if any(isinstance(part, Ragged) for _, part in parts):
            place = offsets(self.width)[:-1]
            for factor, part in parts:
                assert not isinstance(part, Valuation)
                entries = spans(place, np.broadcast_to(part.width, self.count))
                columns[entries], values[entries] = part.columns.ravel(), factor * part.values.ravel()
                place += part.width
        elif self.count:
            columns, values, first = columns.reshape(self.count, -1), values.reshape(self.count, -1), 0
            for factor, part in parts:
                assert not isinstance(part, Ragged)
                part.write(factor, columns[:, first : first + part.width], values[:, first : first + part.width])
                first += part.width
