"""A program in the form that solvers take: each term on one variable, and second-order cones in place of norms."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .border import ALONE, Border, without
from .program import OBJECTIVE, Functions, dot


@dataclass(frozen=True)
class SeparableTerms(Functions):
    """Each is weight φ(factor × x[variable] + offset), a part of one row or of the objective."""

    variable: np.ndarray
    factor: np.ndarray
    offset: np.ndarray
    row: np.ndarray  # or OBJECTIVE

    def __getitem__(self, chosen: np.ndarray) -> "SeparableTerms":
        """Return the terms that a mask has `chosen`."""
        if chosen.all():
            return self
        places = np.flatnonzero(chosen)
        return SeparableTerms(*(getattr(self, field.name)[places] for field in fields(self)))

    def within_domains(self, lower: np.ndarray) -> np.ndarray:
        """Return the variables' lower bounds, raised to where their terms are defined."""
        lower, inside = lower.copy(), self.needs_positive
        np.maximum.at(lower, self.variable[inside], -self.offset[inside] / self.factor[inside])
        return lower

    def argument(self, x: np.ndarray) -> np.ndarray:
        return self.factor * x[self.variable] + self.offset

    def at(self, x: np.ndarray) -> np.ndarray:
        """Return each term's value, its slope in its variable, and minus its second derivative."""
        found = self.of(self.argument(x))
        found[1] *= self.factor
        found[2] *= self.factor**2
        return found


class Cones(NamedTuple):
    """In each run of variables, the first is at least the Euclidean norm of the others. They have no bounds.

    Under MPI every cone spans the ranks. Each has its first variable, and some of the others.
    """

    start: np.ndarray
    variable: np.ndarray
    border: Border = ALONE  # with the places in `variable`

    @property
    def heads(self) -> np.ndarray:
        """The place in `variable` of each cone's first."""
        return self.start[:-1]

    def sums(self, values: np.ndarray) -> np.ndarray:
        if not len(values):
            return values
        return self.border.sum(np.add.reduceat(without(values, self.border.ghost_variables), self.heads))

    def dot(self, left: np.ndarray, right: np.ndarray) -> float:
        return float(self.border.sum(dot(without(left, self.border.ghost_variables), right))) if len(left) else 0.0

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Repeat each cone's value for each of its variables."""
        return np.repeat(values, np.diff(self.start))

    def tail_norms(self, values: np.ndarray) -> np.ndarray:
        squares = values * values
        squares[self.heads] = 0
        return np.sqrt(self.sums(squares))


@dataclass(frozen=True)
class Conic:
    """Maximise constant + linear·x + the objective's terms, with rows and x within their limits, and x in cones.

    Under MPI the objective is the sum of the ranks' objectives, in which ghosts have no part.
    """

    linear: np.ndarray
    terms: SeparableTerms
    rows: sparse.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    cones: Cones
    constant: float = 0.0
    border: Border = ALONE
    folded: np.ndarray | None = None  # as in `Program`

    @property
    def is_quadratic(self) -> bool:
        """Whether it is a linear or quadratic program."""
        return not len(self.cones.variable) and bool((self.terms.is_square & (self.terms.row == OBJECTIVE)).all())

    def objective(self, x: np.ndarray) -> float:
        return float(self.constant + dot(self.linear, x) + self.terms.at(x)[0][self.terms.row == OBJECTIVE].sum())

    def gradient(self, x: np.ndarray) -> np.ndarray:
        own = self.terms.row == OBJECTIVE
        return self.linear + np.bincount(self.terms.variable[own], self.terms.at(x)[1][own], len(x))
