"""The least and greatest values that the variables' bounds allow a form, a term or a row."""

import math

import numpy as np
from scipy import sparse

from ...program.program import OBJECTIVE, Curve, Curved, Program, Terms, entry_rows, row_maxima


def entry_ranges(matrix: sparse.csr_array, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return two rows: the least and the greatest value of each stored coefficient times its variable."""
    return np.sort([matrix.data * lower[matrix.indices], matrix.data * upper[matrix.indices]], axis=0)


def form_ranges(forms: sparse.csr_array, offset: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    row = entry_rows(forms)
    return np.array([np.bincount(row, end, len(offset)) + offset for end in entry_ranges(forms, lower, upper)])


class Ranges:
    """For a program with `curved`. A linear row on one variable counts as a bound."""

    def __init__(self, program: Program, curved: Curved) -> None:
        self._program, rows = program, program.rows
        terms, term_row, norms = curved
        self.is_curved = np.zeros(rows.shape[0], dtype=bool)
        self.is_curved[term_row] = self.is_curved[norms.row[norms.row != OBJECTIVE]] = True
        self.is_bound = (np.diff(rows.indptr) == 1) & ~self.is_curved
        bounds, self.lower, self.upper = rows[self.is_bound], program.lower.copy(), program.upper.copy()
        limits = np.sort(np.array([program.row_lower, program.row_upper])[:, self.is_bound] / bounds.data, axis=0)
        np.maximum.at(self.lower, bounds.indices, limits[0])
        np.minimum.at(self.upper, bounds.indices, limits[1])
        self._curved = np.zeros((2, rows.shape[0]))  # the range of each row's terms and norms
        for end, values in zip(self._curved, self._term_ranges(terms)):
            end += np.bincount(term_row, values, len(end))
        self._curved[0, norms.row[(norms.row != OBJECTIVE) & (norms.weight < 0)]] = -np.inf
        self._curved[1, norms.row[(norms.row != OBJECTIVE) & (norms.weight > 0)]] = np.inf

    def of_arguments(self, terms: Terms) -> np.ndarray:
        return form_ranges(terms.forms, terms.offset, self.lower, self.upper)

    def _term_ranges(self, terms: Terms) -> np.ndarray:
        least, most = np.maximum(self.of_arguments(terms), np.where(terms.needs_positive, 0, -np.inf))
        turning = np.clip(np.where(terms.curve == Curve.ENTROPY, 1 / math.e, 0), least, most)
        values = [terms.of(t)[0] for t in (least, turning, most)]
        return np.array([np.min(values, axis=0), np.max(values, axis=0)])

    def of_rows(self) -> np.ndarray:
        rows = self._program.rows
        with np.errstate(invalid="ignore"):  # NaN proves nothing, as it should
            return form_ranges(rows, np.zeros(rows.shape[0]), self.lower, self.upper) + self._curved

    def keeps_bounds(self) -> np.ndarray:
        """For each entry of an equality: if that variable is solved for, does it keep its lower and its upper bound?"""
        rows = self._program.rows
        row, level = entry_rows(rows), self._program.row_lower
        with np.errstate(invalid="ignore"):
            ends = zip(entry_ranges(rows, self.lower, self.upper), self._curved)
            least, most = ((level[row] - _sums_of_others(rows, own) - curved[row]) / rows.data for own, curved in ends)
        least, most = np.where(rows.data > 0, [most, least], [least, most])
        lower, upper = self.lower[rows.indices], self.upper[rows.indices]
        return np.array([np.isinf(lower) | (least >= lower), np.isinf(upper) | (most <= upper)])


def _sums_of_others(rows: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """Sum each row's values but one. The largest is kept apart, since subtracting it would lose the others."""
    row, count = entry_rows(rows), rows.shape[0]
    ties = np.flatnonzero(np.abs(values) == row_maxima(rows, np.abs(values), 0)[row])
    is_largest = np.zeros(len(values), dtype=bool)
    is_largest[ties[np.unique(row[ties], return_index=True)[1]]] = True
    rest, largest = (np.bincount(row[own], values[own], count)[row] for own in (~is_largest, is_largest))
    return np.where(is_largest, rest, rest - values + largest)
