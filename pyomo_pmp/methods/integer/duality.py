"""Weak duality for a small linear program, at a tenth of the cost of the checker's whole certificate.

It needs no point, and assumes less: only that a reduced cost at the round-off of its own sum is zero.
"""

import numpy as np
from scipy import sparse

from ...program.checker import ROUND_OFF
from ...program.program import Program

_EPS = float(np.finfo(float).eps)


class DualBound:
    def __init__(self, program: Program) -> None:
        assert program.is_linear
        self._program, self._columns = program, sparse.csr_array(program.rows.T)
        self._magnitudes = abs(self._columns)

    def of(self, duals: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the maximum of the Lagrangian between these bounds on the variables, and its slopes."""
        program = self._program
        limit = np.where(duals > 0, program.row_upper, program.row_lower)
        is_priced = np.isfinite(limit)
        duals = duals * is_priced
        by_row, reduced = duals[is_priced] * limit[is_priced], program.linear - self._columns @ duals
        magnitude = np.abs(program.linear) + self._magnitudes @ np.abs(duals)
        reduced[np.abs(reduced) <= ROUND_OFF * magnitude] = 0
        has_slope = reduced != 0
        favoured = np.where(reduced > 0, upper, lower)[has_slope]
        rounding = _EPS * (abs(program.constant) + np.abs(by_row).sum() + magnitude[has_slope] @ np.abs(favoured))
        return float(program.constant + by_row.sum() + reduced[has_slope] @ favoured + rounding), reduced
