"""What follows from the variables being whole, without a solve."""

import math

import numpy as np
from scipy import sparse

from ...basics.options import MOST_NAMED
from ...program.checker import FEASIBILITY
from ...program.program import Curve, Curved, Program, entry_rows
from .node import Box, Relaxed

_MOST_STEPS = 1000  # a new bound further off than this helps nothing, and spoils the scaling
_TICKS = 10_000  # in a unit: prices have up to four decimals


def by_reduced_costs(box: Box, found: Relaxed, cutoff: float) -> tuple[Box, float]:
    """Return the part of the box that may beat the cutoff, and a bound on the rest.

    Each step away from the bound that a variable's reduced cost favours lowers the Lagrangian by that cost.
    """
    if (cost := found.reduced_costs) is None:
        return box, -math.inf
    (lower, upper), steps = box, np.floor((found.bound - cutoff) / np.abs(cost))
    # The checker charged the whole way to the favoured bound for certain only if the variable is at it.
    is_cut = (steps < np.minimum(upper - lower, _MOST_STEPS)) & (found.values == np.where(cost > 0, upper, lower))
    kept = Box(np.where(is_cut & (cost > 0), upper - steps, lower), np.where(is_cut & (cost < 0), lower + steps, upper))
    return kept, float((found.bound - np.abs(cost) * (steps + 1)).max(initial=-math.inf, where=is_cut))


class ForcingRows:
    """Rows such as x <= M z, which leave x no room once z is 0, where x has a term such as √x or x log x.

    That term's slope is infinite at 0, so no multiplier of the row proves an optimum there. Fixing x does. Other
    variables are left to their rows, whose multipliers make the cuts.
    """

    def __init__(self, program: Program) -> None:
        assert program.is_integer is not None
        curved, is_steep = program.curved or Curved.none(len(program.linear)), np.zeros(len(program.linear), dtype=bool)
        for terms in program.terms, curved.terms:
            own = (terms.curve == Curve.ENTROPY) | ((terms.curve == Curve.POWER) & terms.grows)
            is_steep[terms.forms[own].indices] = True
        self._is_fixable = is_steep | program.is_integer  # a limit on names may be what sets z to 0
        chosen = np.flatnonzero(abs(program.rows) @ program.is_integer) if is_steep.any() else np.empty(0, dtype=int)
        chosen = np.setdiff1d(chosen, curved.rows)
        self._rows = sparse.csr_array(sparse.vstack([program.rows[chosen], -program.rows[chosen]], "csr"))
        self._rows.eliminate_zeros()
        self._limits = np.append(program.row_upper[chosen], -program.row_lower[chosen])

    def fix(self, lower: np.ndarray, upper: np.ndarray) -> None:
        """Close the bounds on such variables, and on integers, in each row whose least value is at its limit."""
        row, column, data = entry_rows(self._rows), self._rows.indices, self._rows.data
        while True:
            end = np.where(data > 0, lower[column], upper[column])
            is_forced = (np.bincount(row, data * end, len(self._limits)) >= self._limits)[row]
            if not (is_forced := is_forced & self._is_fixable[column] & (lower[column] < upper[column])).any():
                return
            lower[column[is_forced]] = upper[column[is_forced]] = end[is_forced]


def indivisible_rows(program: Program) -> tuple[int, ...]:
    """Return rows of integers with short decimal coefficients, whose limits hold no multiple of their divisor.

    Branching would never finish with 2x - 2y = 1.
    """
    assert program.is_integer is not None
    is_open = np.isfinite(program.row_lower) & np.isfinite(program.row_upper) & (np.diff(program.rows.indptr) > 0)
    if program.curved is not None:
        is_open[program.curved.rows] = False
    chosen = np.flatnonzero(is_open)
    chosen = chosen[program.is_integer[program.rows.indices[program.rows.indptr[chosen]]]]  # most rows fail this
    rows = program.rows[chosen]
    if not len(chosen):
        return ()
    ticks = np.round(np.abs(rows.data) * _TICKS)
    is_whole = program.is_integer[rows.indices] & (ticks / _TICKS == np.abs(rows.data)) & (ticks < 2**53)
    divisor = np.gcd.reduceat(np.where(is_whole, ticks, 0).astype(np.int64), rows.indptr[:-1]) / _TICKS
    low, high = program.row_lower[chosen], program.row_upper[chosen]
    margin = FEASIBILITY * (
        np.abs(low) + np.abs(high) + divisor + (0 if program.folded is None else program.folded[chosen])
    )
    is_missed = np.ceil((low - margin) / divisor) > np.floor((high + margin) / divisor)
    return tuple(chosen[is_missed & np.logical_and.reduceat(is_whole, rows.indptr[:-1])][:MOST_NAMED].tolist())
