"""From an iterate to a point that meets the rows: a clean one, in which what is zero at the optimum is exactly zero."""

import numpy as np

from ...program.conic import Conic
from ...reductions.scaling import Units
from . import loops
from .iteration import Interior
from .newton import Accuracy, Allowed

_MOST_ROUNDS = 4
_RESIDUAL = 1e-12  # natural units: what the rows may still lack
_ROUNDING = 1e-13  # natural units: what is left of zero in a variable that the rows determine
_DUAL_SHARE = 0.01  # of the tolerance on the gap: what the multipliers may still lack
# A slack that falls by this share of its multiplier's fall is taken to be vanishing too. Both vanish, at the same
# pace, where a bound is met but does not bind.
_BOTH_VANISH = 0.4
_DECISIVE_FALL = 0.5  # relative to the value after the step

Point = tuple[np.ndarray, np.ndarray]  # with its duals


def cleaned(interior: Interior, tol: float, is_bold: bool = True) -> Point | None:
    """Return the iterate with the variables that tend to their bounds on them, or None if those cannot be told yet.

    Tapia's indicator tells them: in the last step, their slacks fell by a larger share than their multipliers.
    Where neither fell much, the smaller of the two is taken to vanish.
    """
    terms, is_active = interior.program.terms, np.empty(len(interior.x), dtype=bool)
    rule = _DECISIVE_FALL, _BOTH_VANISH if is_bold else 1.0, interior.dual_size
    interior.system.over(loops.mark_vanishing, interior.at, interior.direction, rule, is_active)
    is_steep = terms.needs_positive & (terms.exponent < 1) & (terms.argument(interior.bound) <= 0)
    is_active[terms.variable[is_steep]] = False
    interior.program.border.broadcast(interior.program.border.variables, is_active)
    return projected(interior, is_active, tol)


def projected(interior: Interior, is_active: np.ndarray, tol: float) -> Point | None:
    """Put the active variables on their bounds, and let the others meet the rows. The iterate must have been measured.

    The others move least in the Newton system's own norm, which keeps the multipliers right as well.
    """
    system, x, side, bound = interior.system, interior.x, interior.at.side, interior.bound
    border = interior.program.border
    in_a_row = _ROUNDING if interior.is_small else _RESIDUAL  # the last digit would cost another solve
    allowed = Allowed(in_a_row, max(interior.now.allowed.variables, _DUAL_SHARE * tol * interior.now.scale))
    is_needed, (vector, product) = np.zeros(len(x), dtype=bool), np.zeros((2, system.size))
    for _ in range(_MOST_ROUNDS):
        interior.set_system(held=is_active)
        system.factorise()
        vector[:] = 0
        vector[system.variables] = (bound - x) * is_active
        system.multiply(vector, product)
        vector[system.variables] = 0
        vector[system.rows] = wanted = interior.at.residual - product[system.rows]
        lacking = np.zeros(1)
        if system.solve(vector, allowed) != Accuracy.ENOUGH:
            system.multiply(vector, product)
            lacking = np.abs(wanted - product[system.rows])
        point = np.where(is_active, bound, x + vector[system.variables])
        slack = side * (point - bound)
        most_lacking, most_beyond = border.max((lacking.max(initial=0), -slack.min(initial=0)))
        if not most_lacking <= _RESIDUAL:  # some rows need a variable that was held
            rows = interior.program.rows[np.flatnonzero(lacking > max(_RESIDUAL, 1e-3 * most_lacking))]
            is_needed[rows.indices[is_active[rows.indices]]] = True
            border.add_up(border.variables, is_needed)
            is_active = is_active & ~is_needed
        elif most_beyond > _ROUNDING:
            is_active = is_active | (slack < 0)
        else:
            return np.where(slack < 0, bound, point), interior.y + vector[system.rows]
    return None


def without_rounding(x: np.ndarray, program: Conic, units: Units) -> np.ndarray:
    """Return `x` with zero, or the bound, for values that differ from it by rounding alone."""
    noise = _ROUNDING * units.variable
    for level in (np.clip(0, program.lower, program.upper), program.lower, program.upper):
        x = np.where(np.abs(x - level) < noise, level, x)
    return x
