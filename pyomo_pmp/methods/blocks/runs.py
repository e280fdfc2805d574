"""Sparse products that use the long runs of neighbouring columns that rows over all assets have."""

import numpy as np
from scipy import sparse

from ...problem.program import entry_rows
from ..compiled import kernel
from ..lanes import WIDTH, add_scaled, dot


@kernel
def _multiply(
    runs: np.ndarray, data: np.ndarray, ends: np.ndarray, values: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    for k in range(len(runs)):
        out[runs[k, 0]] += dot(data, runs[k, 2], x, runs[k, 1], runs[k, 3])
    for k in range(len(values)):
        out[ends[k, 0]] += values[k] * x[ends[k, 1]]


@kernel
def _multiply_back(
    runs: np.ndarray, data: np.ndarray, ends: np.ndarray, values: np.ndarray, y: np.ndarray, out: np.ndarray
) -> None:
    for k in range(len(runs)):
        add_scaled(out, runs[k, 1], y[runs[k, 0]], data, runs[k, 2], runs[k, 3])
    for k in range(len(values)):
        out[ends[k, 1]] += values[k] * y[ends[k, 0]]


class Runs:
    """A matrix as runs, which need no index for each entry, and single entries."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.shape, row, column = matrix.shape, entry_rows(matrix), matrix.indices
        first = np.flatnonzero((np.diff(column, prepend=-2) != 1) | (np.diff(row, prepend=-1) != 0))
        length = np.diff(first, append=len(row))
        is_long = length >= WIDTH
        single, first = np.flatnonzero(np.repeat(~is_long, length)), first[is_long]
        runs = np.column_stack([row[first], column[first], first, length[is_long]])
        self._parts = (
            runs,
            matrix.data,
            np.column_stack([row[single], column[single]]).astype(np.uint32),
            matrix.data[single],
        )

    def times(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return A x, added to `out` if that is given."""
        _multiply(*self._parts, x, out := np.zeros(self.shape[0]) if out is None else out)
        return out

    def transposed_times(self, y: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        _multiply_back(*self._parts, y, out := np.zeros(self.shape[1]) if out is None else out)
        return out
