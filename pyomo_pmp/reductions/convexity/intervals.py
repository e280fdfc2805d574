"""The least and greatest values that the bounds and the equalities allow a variable, a form or a row."""

from collections.abc import Callable
from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from ...program.program import OBJECTIVE, entry_rows, row_maxima
from .composite import Composite, Forms, entry_ranges


class Ranges:
    """A linear row on one variable counts as a bound."""

    def __init__(self, model: Composite, check_clock: Callable[[], None], assumes_signs: bool = False) -> None:
        self._unknown_sign = float(assumes_signs)
        self._model, self._check_clock, affine = copy(model), check_clock, model.affine
        self.is_bound = (np.diff(affine.rows.indptr) == 1) & (model.by_owner(model.listed.owner)[:OBJECTIVE] == 0)
        rows, self.bounds = affine.rows[self.is_bound], np.array([affine.lower, affine.upper])
        limits = np.sort(np.array([affine.row_lower, affine.row_upper])[:, self.is_bound] / rows.data, axis=0)
        _tighten(self.bounds, rows.indices, limits)

    @cached_property
    def _declared(self) -> np.ndarray:
        """The bounds, with what follows from them for the arguments that are not affine."""
        found, model = self.bounds.copy(), self._model
        for rows in model.levels:
            part = model.affine.rows[rows]
            is_defined = part.indices == model.defines[rows][entry_rows(part)]
            _tighten(found, part.indices[is_defined], self._solved_for(rows, found)[:, is_defined])
        return found

    @cached_property
    def implied(self) -> np.ndarray:
        """The bounds, passed on through the equalities for as long as that shows new signs or finite bounds."""
        found, affine, idle = self._declared.copy(), self._model.affine, 0
        rows = np.flatnonzero(affine.row_lower == affine.row_upper)
        columns = affine.rows[rows].indices
        while idle <= len(self._model.levels):
            self._check_clock()
            before = np.sign(found) * (1 + np.isinf(found))
            _tighten(found, columns, self._solved_for(rows, found))
            idle = idle + 1 if np.array_equal(before, np.sign(found) * (1 + np.isinf(found))) else 0
        return found

    def of(self, forms: Forms) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # NaN proves nothing, as it should
            return forms.ranges(*self.implied)

    def signs(self, forms: Forms) -> np.ndarray:
        """Return 1 for a form that cannot be negative, -1 for one that cannot be positive, and otherwise 0."""
        with np.errstate(invalid="ignore"):
            least, most = forms.ranges(*self._declared)
        if not ((least >= 0) | (most <= 0)).all():
            least, most = self.of(forms)
        if (is_open := ~((least >= 0) | (most <= 0))).any():
            least[is_open], most[is_open] = self._by_linear_rows(forms[is_open])
        return np.where(least >= 0, 1.0, np.where(most <= 0, -1.0, self._unknown_sign))

    def _by_linear_rows(self, forms: Forms) -> np.ndarray:
        """Return the ranges that follow from any one linear row: through a variable, or as a multiple of the form.

        These serve only for signs. A row that is checked against them would seem to be needless.
        """
        model, affine, bounds = self._model, self._model.affine, self.implied.copy()
        rows = np.flatnonzero(model.by_owner(model.listed.owner)[:OBJECTIVE] == 0)
        _tighten(bounds, affine.rows[rows].indices, self._solved_for(rows, bounds))
        with np.errstate(invalid="ignore"):
            found = forms.ranges(*bounds)
        rows = rows[np.isin(np.diff(affine.rows.indptr)[rows], forms.sizes)]
        both = Forms.stacked(forms, model.affine_parts(rows)).matrix.sorted_indices()
        lead = np.append(both.data, 1)[both.indptr[:-1]]
        both.data /= lead[entry_rows(both)]
        group = Forms(both, np.zeros(len(lead))).groups(np.zeros(len(lead)))
        ends, count = np.tile([[-np.inf], [np.inf]], len(group)), len(forms)
        _tighten(ends, group[count:], np.sort([affine.row_lower[rows], affine.row_upper[rows]] / lead[count:], axis=0))
        _tighten(found, np.arange(count), np.sort(ends[:, group[:count]] * lead[:count], axis=0) + forms.offset)
        return found

    def _of_terms(self, rows: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        model = self._model
        listed = model.listed.only(np.isin(model.listed.owner, rows))
        ends = listed.ranges(*model.forms[listed.arguments.form].ranges(*bounds))
        return np.array([model.by_owner(listed.owner, end)[rows] for end in ends])

    def of_rows(self, rows: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return self.of(self._model.affine_parts(rows)) + self._of_terms(rows, self.implied)

    def _solved_for(self, chosen: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """Return the range of each entry's variable, if these rows are solved for it."""
        affine = self._model.affine
        row = entry_rows(rows := affine.rows[chosen])
        limits = affine.row_upper[chosen], affine.row_lower[chosen]
        with np.errstate(invalid="ignore", over="ignore"):
            ends = zip(entry_ranges(rows, *bounds), self._of_terms(chosen, bounds), limits)
            least, most = ((end[row] - _sums_of_others(rows, own) - terms[row]) / rows.data for own, terms, end in ends)
        return np.where(rows.data > 0, [most, least], [least, most])

    def keeps_bounds(self) -> np.ndarray:
        """For each entry of an equality: if that variable is solved for, does it keep its lower and its upper bound?

        The implied ranges are of no use here, since they may rest on the very bound that is in question.
        """
        least, most = self._solved_for(np.arange(self._model.height), self._declared)
        lower, upper = self.bounds[:, self._model.affine.rows.indices]
        return np.array([np.isinf(lower) | (least >= lower), np.isinf(upper) | (most <= upper)])


def _tighten(bounds: np.ndarray, columns: np.ndarray, ends: np.ndarray) -> None:
    np.maximum.at(bounds[0], columns, np.where(ends[0] < np.inf, ends[0], -np.inf))
    np.minimum.at(bounds[1], columns, np.where(ends[1] > -np.inf, ends[1], np.inf))


def _sums_of_others(rows: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """Sum each row's values but one. The largest is kept apart, since subtracting it would lose the others."""
    row, count = entry_rows(rows), rows.shape[0]
    ties = np.flatnonzero(np.abs(values) == row_maxima(rows, np.abs(values), 0)[row])
    is_largest = np.zeros(len(values), dtype=bool)
    is_largest[ties[np.unique(row[ties], return_index=True)[1]]] = True
    rest, largest = (np.bincount(row[own], values[own], count)[row] for own in (~is_largest, is_largest))
    return np.where(is_largest, rest, rest - values + largest)
