"""Any model that the package can solve, as sparse arrays: a concave objective over a convex set."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .border import ALONE, Border

OBJECTIVE = -1  # in the place of a row's number


class Curve(IntEnum):
    """The functions φ that a term may apply to an affine expression t."""

    POWER = 0  # t^p; t > 0 unless p is a positive even number
    LOG = 1
    EXP = 2
    ENTROPY = 3  # t log t
    SOFTPLUS = 4  # log(1 + exp(t))


@dataclass(frozen=True)
class Functions:
    """Weighted functions φ of one argument t each."""

    curve: np.ndarray
    exponent: np.ndarray
    weight: np.ndarray

    def __len__(self) -> int:
        return len(self.weight)

    @cached_property
    def is_square(self) -> np.ndarray:
        return (self.curve == Curve.POWER) & (self.exponent == 2)

    @cached_property
    def needs_positive(self) -> np.ndarray:
        """Which terms are defined only for t > 0."""
        is_even = (self.exponent > 0) & (self.exponent == 2 * np.floor(self.exponent / 2))
        return ((self.curve == Curve.POWER) & ~is_even) | (self.curve == Curve.LOG) | (self.curve == Curve.ENTROPY)

    @cached_property
    def is_monotone(self) -> np.ndarray:
        """Which terms are utilities, whose slope keeps its sign and can span many powers of ten."""
        return (
            ((self.curve == Curve.POWER) & (self.exponent < 1)) | (self.curve == Curve.LOG) | (self.curve == Curve.EXP)
        )

    @property
    def grows(self) -> np.ndarray:
        """Which terms are utilities that rise without limit, however slowly."""
        return (self.curve == Curve.LOG) | ((self.curve == Curve.POWER) & (self.exponent > 0) & (self.exponent < 1))

    def _by_curve(self) -> Iterator[tuple[Curve, np.ndarray | slice]]:
        for curve in np.flatnonzero(np.bincount(self.curve)).tolist():
            own = self.curve == curve
            yield Curve(curve), slice(None) if own.all() else own

    def of(self, argument: np.ndarray) -> np.ndarray:
        """Return three rows: weight × φ, weight × φ' and -weight × φ''."""
        found = np.empty((3, len(self)))
        with np.errstate(all="ignore"):
            for curve, own in self._by_curve():
                found[:, own] = _derivatives(curve, argument[own], self.exponent[own])
            found[2] *= -1
            return found * self.weight

    def intercepts(self, slope: np.ndarray) -> np.ndarray:
        """Return the maximum over t of weight × φ(t) - slope × t, for concave terms. It is not finite if there is none.

        That is the value at zero of the tangent with this slope, which lies above the whole term.
        """
        found = np.empty(len(self))
        with np.errstate(all="ignore"):
            for curve, own in self._by_curve():
                found[own] = _intercept(curve, slope[own] / self.weight[own], self.exponent[own])
            is_flat = (slope == 0) | ((slope > 0) & self.needs_positive)
            return np.where(self.weight == 0, np.where(is_flat, 0, np.inf), found * self.weight)

    def arguments_for(self, log_scale: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a, b with φ(a t + b) = exp(log_scale) φ(t), for exponentials and powers. The factor may overflow."""
        is_exp = self.curve == Curve.EXP
        return np.exp(np.where(is_exp | (log_scale == 0), 0, log_scale / self.exponent)), log_scale * is_exp

    @staticmethod
    def joined(*parts: "Functions") -> "Functions":
        return Functions(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Functions)))


@dataclass(frozen=True)
class Terms(Functions):
    """Σ weight φ(forms @ x + offset). In the objective, each weight has the sign that makes its term concave."""

    forms: sparse.csr_array
    offset: np.ndarray

    @classmethod
    def none(cls, variables: int) -> "Terms":
        empty = np.empty(0)
        return cls(empty.astype(int), empty, empty, sparse.csr_array((0, variables)), empty)

    def at(self, x: np.ndarray) -> np.ndarray:
        """Return each term's value, its slope in t, and minus its second derivative."""
        return self.of(self.forms @ x + self.offset)


def _derivatives(curve: Curve, t: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if curve == Curve.POWER:
        if (p == 2).all():
            return t * t, 2 * t, p
        return t**p, p * t ** (p - 1), p * (p - 1) * t ** (p - 2)
    if curve == Curve.LOG:
        return np.log(t), 1 / t, -1 / t**2
    if curve == Curve.EXP:
        return (np.exp(t),) * 3
    from scipy.special import expit, xlogy  # slow to load, and seldom needed

    if curve == Curve.ENTROPY:
        return xlogy(t, t), np.log(t) + 1, 1 / t
    return np.logaddexp(0, t), expit(t), expit(t) * expit(-t)


def _intercept(curve: Curve, s: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Return φ(t) - s t where φ'(t) = s, or at the edge of φ's domain if no such t is in it."""
    if curve == Curve.POWER:
        if (p == 2).all():
            return -0.25 * s * s
        is_even = (p > 0) & (p % 2 == 0)
        base = np.where(is_even | (s / p >= 0), np.abs(s / p), np.where(p > 1, 0, np.nan))
        return (1 - p) * base ** (p / (p - 1))
    if curve == Curve.LOG:
        return -np.log(s) - 1
    if curve == Curve.ENTROPY:
        return -np.exp(s - 1)
    entropy = np.where(s == 0, 0, -s * np.log(s))
    return entropy + s if curve == Curve.EXP else entropy - np.where(s == 1, 0, (1 - s) * np.log1p(-s))


@dataclass(frozen=True)
class Norms:
    """Each is weight × ‖(forms @ x + offset)[start[k]:start[k + 1]]‖₂, a part of one row or of the objective.

    An absolute value is the norm of one expression, and a volatility that of a covariance matrix's factor.
    """

    weight: np.ndarray
    row: np.ndarray  # or OBJECTIVE
    start: np.ndarray
    forms: sparse.csr_array
    offset: np.ndarray

    def __len__(self) -> int:
        return len(self.weight)

    @classmethod
    def none(cls, variables: int) -> "Norms":
        empty = np.empty(0)
        return cls(empty, empty.astype(int), np.zeros(1, dtype=int), sparse.csr_array((0, variables)), empty)

    @property
    def owner(self) -> np.ndarray:
        """The norm that each row of `forms` belongs to."""
        return np.repeat(np.arange(len(self)), np.diff(self.start))

    def lengths(self, x: np.ndarray) -> np.ndarray:
        """Return each norm without its weight."""
        return np.sqrt(np.bincount(self.owner, (self.forms @ x + self.offset) ** 2, len(self)))


class Curved(NamedTuple):
    """What a program has beyond linear rows and the objective's terms.

    A row with terms or norms has one finite limit: an upper one if they are convex, a lower one if they are concave.
    """

    terms: Terms
    term_row: np.ndarray  # the row that each term is added to
    norms: Norms

    @classmethod
    def none(cls, variables: int) -> "Curved":
        return cls(Terms.none(variables), np.empty(0, dtype=int), Norms.none(variables))

    @property
    def rows(self) -> np.ndarray:
        """The row of each term and of each norm, but for the objective's."""
        found = np.append(self.term_row, self.norms.row)
        return found[found != OBJECTIVE]


@dataclass(frozen=True)
class Program:
    """Maximise constant + linear·x + terms, with rows @ x and x between their bounds.

    `curved` adds terms to rows, and norms to rows and to the objective. With a `border` this is one rank's part of
    the program. It has the whole constant, and the whole objective on the border's variables.
    """

    linear: np.ndarray
    terms: Terms
    rows: sparse.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    constant: float = 0.0
    curved: Curved | None = None
    border: Border = ALONE
    # By row: the sum, without signs, of the constants that were moved into its limits.
    folded: np.ndarray | None = None
    is_integer: np.ndarray | None = None  # by variable. Only methods/integer/ heeds it; the others see the relaxation.

    @property
    def integers(self) -> np.ndarray:
        """The variables that must be whole."""
        return np.flatnonzero(False if self.is_integer is None else self.is_integer)

    @property
    def is_linear(self) -> bool:
        return not len(self.terms) and self.curved is None

    def is_integer_with(self, more: int) -> np.ndarray | None:
        """Return `is_integer` for the program with further continuous variables."""
        return None if self.is_integer is None else np.pad(self.is_integer, (0, more))

    def with_integers_at(self, x: np.ndarray) -> "Program":
        """Return the continuous program in which the integers are fixed at the whole numbers nearest to these."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[self.integers] = upper[self.integers] = np.round(x[self.integers]) + 0.0
        return replace(self, lower=lower, upper=upper, is_integer=None)

    def objective(self, x: np.ndarray) -> float:
        value = self.constant + (self.linear * x).sum() + self.terms.at(x)[0].sum()
        if self.curved is not None:
            norms = self.curved.norms
            value += (norms.weight * norms.lengths(x))[norms.row == OBJECTIVE].sum()
        return float(value)

    def with_columns(
        self, rows: sparse.csr_array, linear: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> "Program":
        """Return the program with further variables, which are in no term or norm."""

        def widened(part: Any) -> Any:
            arrays, shape = (part.forms.data, part.forms.indices, part.forms.indptr), part.forms.shape
            return replace(part, forms=sparse.csr_array(arrays, shape=(shape[0], shape[1] + len(linear))))

        curved = self.curved
        return replace(
            self,
            linear=np.append(self.linear, linear),
            terms=widened(self.terms),
            rows=sparse.csr_array(sparse.hstack([self.rows, rows], "csr")),
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, upper),
            is_integer=self.is_integer_with(len(linear)),
            curved=curved and Curved(widened(curved.terms), curved.term_row, widened(curved.norms)),
        )

    def activity(self, x: np.ndarray) -> np.ndarray:
        """Return the value of each row."""
        found = self.rows @ x
        if self.curved is not None:
            terms, term_row, norms = self.curved
            in_rows = norms.row != OBJECTIVE
            found += np.bincount(term_row, terms.at(x)[0], len(found))
            found += np.bincount(norms.row[in_rows], (norms.weight * norms.lengths(x))[in_rows], len(found))
        return found

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Return the gradient of the objective's smooth part, which leaves out its norms."""
        return self.linear + self.terms.forms.T @ self.terms.at(x)[1]


class Multipliers(NamedTuple):
    """A point of a program's Lagrangian dual. Each is the rise of the maximum with its row's limit, or its argument."""

    rows: np.ndarray
    # One for the argument of each term of the objective, then of each term of a row, then for each part of a norm.
    arguments: np.ndarray
    log_scale: float = 0.0  # they are those of the objective times exp(log_scale), which floats can hold


def dot(left: np.ndarray, right: np.ndarray) -> float:
    """Return the inner product without BLAS, whose threads would go on spinning on the cores that ours need."""
    return float(np.einsum("i,i", left, right))


def entry_rows(matrix: sparse.csr_array) -> np.ndarray:
    """Return the row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def row_maxima(matrix: sparse.csr_array, values: np.ndarray, empty: float) -> np.ndarray:
    """Return the largest of `values`, given by stored entry, in each row."""
    found = np.full(matrix.shape[0], empty, dtype=values.dtype)
    filled = np.diff(matrix.indptr) > 0
    if filled.any():
        found[filled] = np.maximum.reduceat(values, matrix.indptr[:-1][filled])
    return found


def select(terms: Terms, chosen: np.ndarray) -> Terms:
    """Return the terms marked in `chosen`."""
    if chosen.all():
        return terms
    return Terms(*(part[chosen] for part in (terms.curve, terms.exponent, terms.weight, terms.forms, terms.offset)))
