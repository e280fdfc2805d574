"""A program's sums at a point or at multipliers, each with its *magnitude*: the same sum without signs.

A *form* is a row's linear part, the argument of a term, or one part of a norm. Arrays by form have the rows first.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..runtime.jit import kernel
from ..runtime.simd import natural, span
from .border import marks, without
from .program import OBJECTIVE, Curved, Functions, Multipliers, Program, dot
from .rows import Rows

_NEGLIGIBLE = 1e-10  # of its form's largest coefficient: such an entry says nothing of its variable's size
_NEGLIGIBLE_REWARD = 1e-13  # of the objective's largest


class Values(NamedTuple):
    """By form."""

    value: np.ndarray
    magnitude: np.ndarray
    length: np.ndarray  # Σ |coefficient|
    largest: np.ndarray  # coefficient


class Prices(NamedTuple):
    """By variable."""

    reduced: np.ndarray  # the Lagrangian's slope
    magnitude: np.ndarray
    flow: np.ndarray  # Σ |multiplier| × its form's mean term, over the variable's forms
    negligible: np.ndarray  # the part of `magnitude` that comes of negligible coefficients
    # How far it must move to change one of its forms by that form's magnitude. This is the mean over the forms that
    # are not zero, each weighted by the variable's coefficient relative to the largest there.
    reach: np.ndarray


@kernel
def _evaluate(forms: Rows, x: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        total = magnitude = length = largest = 0.0
        for entry in range(*span(forms.start, row)):
            value = forms.value[entry]
            term = value * x[natural(forms.column[entry])]
            total, magnitude = total + term, magnitude + abs(term)
            length, largest = length + abs(value), max(largest, abs(value))
        out[row, 0], out[row, 1], out[row, 2], out[row, 3] = total, magnitude, length, largest


@kernel
def _charge(forms: Rows, multiplier: np.ndarray, magnitude: np.ndarray, largest: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(multiplier)):
        first, last = span(forms.start, row)
        flow, least = abs(multiplier[row]) * magnitude[row] / max(last - first, 1), _NEGLIGIBLE * largest[row]
        inverse = 1 / largest[row] if magnitude[row] > 0 else 0.0
        for entry in range(first, last):
            own, value = out[natural(forms.column[entry])], forms.value[entry]
            own[0] += multiplier[row] * value
            own[1] += abs(multiplier[row] * value)
            own[2] += flow
            if abs(value) <= least:
                own[3] += abs(multiplier[row] * value)
            else:
                own[4] += magnitude[row] * inverse
                own[5] += abs(value) * inverse


class Sums:
    """Under MPI every result is that of the whole program, for this rank's rows and variables."""

    def __init__(self, program: Program) -> None:
        self.program, self.border, (self.height, count) = program, program.border, program.rows.shape
        terms, term_row, self.norms = program.curved or Curved.none(count)
        parts = [part for part in (program.terms, terms, self.norms) if len(part)] or [terms]
        arguments = parts[0].forms if len(parts) == 1 else sparse.vstack([part.forms for part in parts], "csr")
        self._matrices = Rows.of(program.rows), Rows.of(arguments)
        self.offset = np.concatenate([np.zeros(self.height), *(part.offset for part in parts)])
        self.functions = Functions.joined(program.terms, terms)
        self.term_row = np.append(np.full(len(program.terms), OBJECTIVE), term_row).astype(np.int64)
        self.terms = slice(self.height, self.height + len(self.term_row))
        self.parts = slice(self.terms.stop, None)
        self.linear = without(program.linear, self.border.ghost_variables)
        self.is_own = np.ones(len(self.offset), dtype=bool)  # an argument on the border alone counts on one rank
        if not self.border.is_owner:
            self.is_own[self.height :] = abs(arguments) @ ~marks(self.border.variables, count) > 0

    def values(self, x: np.ndarray) -> Values:
        """Return the forms at `x`, without their offsets."""
        found = np.empty((len(self.offset), 4))
        for forms, out in zip(self._matrices, np.split(found, [self.height])):
            _evaluate(forms, x, out)
        self.border.add_up(self.border.rows, found[:, :3])
        found[self.border.rows, 3] = self.border.max(found[self.border.rows, 3])
        return Values(*found.T.copy())

    def prices(self, multiplier: np.ndarray, values: Values, magnitude: np.ndarray, has_objective: bool) -> Prices:
        """`multiplier` and `magnitude` are by form. The first is each form's coefficient in the Lagrangian."""
        found = np.zeros((len(self.linear), 6))
        if has_objective:
            found[:, 0], found[:, 1] = self.linear, np.abs(self.linear)
            found[:, 3] = found[:, 1] * (
                found[:, 1] <= _NEGLIGIBLE_REWARD * self.border.max(found[:, 1].max(initial=0))
            )
        by_form = (np.split(each, [self.height]) for each in (multiplier, magnitude, values.largest))
        for forms, own, its_magnitude, largest in zip(self._matrices, *by_form):
            _charge(forms, own, its_magnitude, largest, found)
        self.border.add_up(self.border.variables, found)
        found[:, 4] /= np.maximum(found[:, 5], _NEGLIGIBLE)
        return Prices(*found.T[:5])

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
