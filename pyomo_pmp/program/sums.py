"""A program's sums at a point or at multipliers, each with its *magnitude*: the same sum without signs.

A *form* is a row's linear part, the argument of a term, or one part of a norm. Arrays by form have the rows first.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..runtime.jit import kernel
from ..runtime.simd import natural, span
from .border import Border, marks, without
from .program import OBJECTIVE, Curved, Functions, Multipliers, Program, dot
from .rows import Rows

# A number may be what round-off has left of zero only if it is this small both in the user's units and beside its
# neighbours. So the 1 in x <= 1e14 z is not, nor is a daily return beside a penalty of 1e12.
SPECK = 1e-10


def are_specks(rewards: np.ndarray, border: Border) -> np.ndarray:
    """Mark the coefficients of the objective that are taken for round-off."""
    size = np.abs(rewards)
    largest = border.max(size.max(initial=0))
    return size <= max(min(1e-13 * largest, SPECK), min(1e-9 * largest, 1e-16))


class Values(NamedTuple):
    """By form."""

    value: np.ndarray
    magnitude: np.ndarray
    length: np.ndarray  # Σ |coefficient|
    largest: np.ndarray  # coefficient
    smallest: np.ndarray  # term, of those whose coefficient is no speck


class Prices(NamedTuple):
    """By variable."""

    reduced: np.ndarray  # the Lagrangian's slope
    magnitude: np.ndarray
    flow: np.ndarray  # Σ |multiplier| × its form's mean term, over the variable's forms
    negligible: np.ndarray  # the part of `magnitude` that comes of negligible coefficients
    # How far it must move to change one of its forms by that form's magnitude. This is the mean over the forms that
    # are not zero, each weighted by the variable's coefficient relative to the largest there.
    reach: np.ndarray
    tightness: np.ndarray  # one over the least such move, among the rows that have a limit other than zero


@kernel
def _evaluate(forms: Rows, x: np.ndarray, first: int, out: np.ndarray) -> None:
    for own in range(len(forms.start) - 1):
        row = natural(first + own)
        total = magnitude = length = largest = 0.0
        smallest = np.inf
        for entry in range(*span(forms.start, own)):
            value = forms.value[entry]
            term = value * x[natural(forms.column[entry])]
            total, magnitude = total + term, magnitude + abs(term)
            length, largest = length + abs(value), max(largest, abs(value))
            smallest = min(smallest, abs(term) if abs(value) > SPECK else np.inf)
        out[0, row], out[1, row], out[2, row], out[3, row], out[4, row] = total, magnitude, length, largest, smallest


@kernel
def _charge(forms: Rows, by_form: tuple, first_form: int, out: np.ndarray) -> None:
    multiplier, magnitude, largest, has_limit = by_form
    for k in range(len(forms.start) - 1):
        (first, last), row = span(forms.start, k), natural(first_form + k)
        flow, least = abs(multiplier[row]) * magnitude[row] / max(last - first, 1), SPECK * min(largest[row], 1.0)
        inverse = 1 / largest[row] if magnitude[row] > 0 else 0.0
        tightness = 1 / magnitude[row] if has_limit[row] else 0.0
        for entry in range(first, last):
            own, value = out[natural(forms.column[entry])], forms.value[entry]
            own[0] += multiplier[row] * value
            own[1] += abs(multiplier[row] * value)
            own[2] += flow
            if abs(value) <= least:
                own[3] += abs(multiplier[row] * value)
            else:
                own[4] += magnitude[row] * inverse
                own[5] = max(own[5], abs(value) * tightness)
                own[6] += abs(value) * inverse


class Sums:
    """Under MPI every result is that of the whole program, for this rank's rows and variables."""

    def __init__(self, program: Program) -> None:
        self.program, self.border, (self.height, count) = program, program.border, program.rows.shape
        terms, term_row, self.norms = program.curved or Curved.none(count)
        parts = [part for part in (program.terms, terms, self.norms) if len(part)] or [terms]
        arguments = parts[0].forms if len(parts) == 1 else sparse.vstack([part.forms for part in parts], "csr")
        self._matrices = [(Rows.of(program.rows), 0), (Rows.of(arguments), self.height)]
        self.offset = np.concatenate([np.zeros(self.height), *(part.offset for part in parts)])
        self.functions = Functions.joined(program.terms, terms)
        self.term_row = np.append(np.full(len(program.terms), OBJECTIVE), term_row).astype(np.int64)
        self.terms = slice(self.height, self.height + len(self.term_row))
        self.parts = slice(self.terms.stop, None)
        self.linear = without(program.linear, self.border.ghost_variables)
        limit = np.minimum(np.abs(program.row_lower), np.abs(program.row_upper))
        self.limit = np.append(np.where(limit < np.inf, limit, 0), np.zeros(len(self.offset) - self.height))
        self._has_limit = self.limit > SPECK
        self.is_own = np.ones(len(self.offset), dtype=bool)  # an argument on the border alone counts on one rank
        if not self.border.is_owner:
            self.is_own[self.height :] = abs(arguments) @ ~marks(self.border.variables, count) > 0

    def values(self, x: np.ndarray, has_rows: bool = True) -> Values:
        """Return the forms at `x`, without their offsets. Rows that are not wanted are left at zero."""
        found, border = np.zeros((5, len(self.offset))), self.border
        for forms, first in self._matrices[not has_rows :]:
            _evaluate(forms, x, first, found)
        if not border.is_alone:
            for combined, figures in ((border.sum, found[:3]), (border.max, found[3:4]), (border.min, found[4:])):
                figures[:, border.rows] = combined(figures[:, border.rows])
        return Values(*found)

    def prices(self, multiplier: np.ndarray, values: Values, has_objective: bool) -> Prices:
        """`multiplier` is each form's coefficient in the Lagrangian."""
        found, border = np.zeros((len(self.linear), 7)), self.border
        if has_objective:
            found[:, 0], found[:, 1] = self.linear, np.abs(self.linear)
        for forms, first in self._matrices:
            _charge(forms, (multiplier, values.magnitude, values.largest, self._has_limit), first, found)
        if not border.is_alone:
            tightness = border.max(found[border.variables, 5])
            border.add_up(border.variables, found)
            found[border.variables, 5] = tightness
        found[:, 4] /= np.maximum(found[:, 6], 1e-300)
        return Prices(*found.T[:6])

    def lengths(self, by_form: np.ndarray) -> np.ndarray:
        """Return the Euclidean length of each norm's parts."""
        squares = (by_form[self.parts] * self.is_own[self.parts]) ** 2
        return np.sqrt(self.border.sum(np.bincount(self.norms.owner, squares, len(self.norms))))

    def by_row(self, linear: np.ndarray, by_term: np.ndarray, by_norm: np.ndarray) -> np.ndarray:
        """Add terms and norms to the rows' linear parts. One more entry, the last, has those of the objective."""
        found = np.zeros(self.height + 1)
        if len(by_term):
            found += np.bincount(self.term_row % len(found), np.where(self.is_own[self.terms], by_term, 0), len(found))
        self.border.add_up(np.append(self.border.rows, OBJECTIVE), found)
        np.add.at(found, self.norms.row, by_norm)
        found[:OBJECTIVE] += linear[: self.height]
        return found

    def total(self, by_variable: np.ndarray, by_form: np.ndarray) -> float:
        ours = without(by_variable, self.border.ghost_variables).sum() if len(by_variable) else 0.0
        return float(self.border.sum(ours + without(by_form, self.border.ghost_rows).sum(where=self.is_own)))

    def linear_objective(self, x: np.ndarray) -> tuple[float, float]:
        """Return its value and its magnitude."""
        value, magnitude = self.border.sum((dot(self.linear, x), dot(np.abs(self.linear), np.abs(x))))
        return float(value), float(magnitude)

    def lagrangian(self, given: Multipliers, has_objective: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return a coefficient and a constant for each form, whose sum is an affine function of x.

        With the objective's linear part, that function is at or above the objective wherever the rows hold. Multipliers
        that would spoil this are cut back: any others may be chosen, and the bound is then just less tight.
        """
        program, norms = self.program, self.norms
        limit = np.where(given.rows > 0, program.row_upper, program.row_lower)
        y = np.where(np.isinf(limit), 0.0, given.rows)
        multiplier, constant = np.append(-y, given.arguments) * self.is_own, np.zeros(len(self.offset))
        constant[: self.height] = y * np.where(y == 0, 0.0, limit)
        factor = np.append(-y, has_objective)
        if len(self.functions):
            weighted = replace(self.functions, weight=self.functions.weight * factor[self.term_row])
            slope = multiplier[self.terms]
            slope[(weighted.weight == 0) & ((slope < 0) | ~weighted.needs_positive)] = 0
            constant[self.terms] = weighted.intercepts(slope)
        if len(norms):  # w ‖t‖ ≤ m·t for w ≤ 0 and ‖m‖ ≤ |w|
            most, length = np.abs(norms.weight * factor[norms.row]), self.lengths(multiplier)
            multiplier[self.parts] *= np.where(length > most, most / length, 1)[norms.owner]
        return multiplier, constant
