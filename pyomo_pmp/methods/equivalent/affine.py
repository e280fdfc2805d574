"""Vectors of affine expressions, which are written straight into the arrays of a CSR matrix."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...problem.shape import offsets, spans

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


@dataclass(frozen=True)
class Affine:
    """One expression for each of several rows. No variable may be in two parts of a row."""

    count: int
    parts: tuple[tuple[float, Regular | Ragged | Valuation], ...] = ()  # each with a factor
    constant: np.ndarray | float = 0.0
    __array_ufunc__ = None  # so that NumPy leaves `array - expression` to us

    @classmethod
    def of(cls, variables: np.ndarray, values: np.ndarray | float = 1.0) -> "Affine":
        """Return a row for each of the variables, times its value."""
        return cls.sums(variables.reshape(-1, 1), np.broadcast_to(values, variables.shape).reshape(-1, 1))

    @classmethod
    def sums(cls, variables: np.ndarray, values: np.ndarray | float = 1.0) -> "Affine":
        """Return the weighted sum of each row of a table of variables."""
        return cls(len(variables), ((1.0, Regular(variables, np.broadcast_to(values, variables.shape))),))

    @classmethod
    def runs(cls, variables: np.ndarray, values: np.ndarray, start: np.ndarray) -> "Affine":
        """Return the weighted sums of consecutive runs of variables. Run k begins at start[k] - start[0]."""
        return cls(len(start) - 1, ((1.0, Ragged(variables, values, np.diff(start))),))

    def total(self) -> "Affine":
        """Return the sum of the rows without their constants. They must have no variable in common."""
        found = Affine(1)
        for factor, part in self.parts:
            assert not isinstance(part, Valuation)
            found += factor * Affine.sums(part.columns.reshape(1, -1), part.values.reshape(1, -1))
        return found

    def __add__(self, other: "Affine | np.ndarray | float") -> "Affine":
        if isinstance(other, Affine):
            return Affine(self.count, self.parts + other.parts, self.constant + other.constant)
        return Affine(self.count, self.parts, self.constant + other)

    def __rmul__(self, factor: float) -> "Affine":
        parts = tuple((factor * own, part) for own, part in self.parts) if factor else ()
        return Affine(self.count, parts, factor * self.constant)

    def __sub__(self, other: "Affine | np.ndarray | float") -> "Affine":
        return self + -1.0 * other

    @property
    def width(self) -> np.ndarray:
        """The number of entries in each row."""
        return np.broadcast_to(sum(part.width for _, part in self.parts), self.count)

    def write(self, columns: np.ndarray, values: np.ndarray) -> None:
        """Fill these rows' stretch of a CSR matrix.

        The parts' variables are created in the same order for every row, so sorting the parts sorts each row.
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


def stacked(blocks: Sequence[Affine], variables: int) -> sparse.csr_array:
    """Return the matrix of the blocks' rows, without their constants."""
    start = offsets(np.concatenate([np.empty(0, dtype=np.int64), *(block.width for block in blocks)]))
    index = np.int32 if start[-1] <= np.iinfo(np.int32).max else np.int64
    columns, values, row = np.empty(start[-1], dtype=index), np.empty(start[-1]), 0
    for block in blocks:
        entries = slice(start[row], start[row + block.count])
        block.write(columns[entries], values[entries])
        row += block.count
    matrix = sparse.csr_array((values, columns, start.astype(index)), shape=(row, variables))
    if any(not part.values.all() for block in blocks for _, part in block.parts if not isinstance(part, Valuation)):
        matrix.eliminate_zeros()
    return matrix


def constants(blocks: Sequence[Affine]) -> np.ndarray:
    return np.concatenate([np.empty(0), *(np.broadcast_to(block.constant, block.count) for block in blocks)])
