"""Taking off a rising or falling function that is the whole objective, or the whole of a constraint with one limit."""

from typing import NamedTuple

import numpy as np

from ...program.program import OBJECTIVE, Curve, Functions
from .functions import CONCAVE, CONVEX
from .substitution import Rewriting


class Outer(NamedTuple):
    """constant + weight φ(sign × t) for each of some owners. It rises with t."""

    function: Functions
    sign: np.ndarray
    constant: np.ndarray

    def of(self, t: np.ndarray) -> np.ndarray:
        """Return two rows: the values and the slopes."""
        argument = self.sign * t
        argument = np.where((self.function.curve != Curve.EXP) & (argument <= 0), 0.0, argument)
        value, slope, _ = self.function.of(argument)
        return np.array([self.constant + value, np.abs(slope)])

    def inverse(self, value: np.ndarray) -> np.ndarray:
        """Return t, which is not finite for a value that the function never takes."""
        curve, level = self.function.curve, (value - self.constant) / self.function.weight
        with np.errstate(all="ignore"):
            root = np.where(level >= 0, np.abs(level) ** (1 / self.function.exponent), np.nan)
            return self.sign * np.select([curve == Curve.LOG, curve == Curve.EXP], [np.exp(level), np.log(level)], root)


def take_off_outer_functions(rewriting: Rewriting) -> list[Outer]:
    """Return those of the objective, outermost first."""
    found: list[Outer] = []
    while _take_off(rewriting, found):
        rewriting.check_clock()
    return found


def _take_off(rewriting: Rewriting, of_objective: list[Outer]) -> bool:
    model, affine = rewriting.model, rewriting.model.affine
    lower, upper = np.append(affine.row_lower, 0), np.append(affine.row_upper, np.inf)
    parts = model.by_owner(model.listed.owner) + np.append(np.diff(affine.rows.indptr), np.count_nonzero(affine.linear))
    owners = np.flatnonzero((parts == 1) & (np.isfinite(lower) != np.isfinite(upper)))
    owners[owners == model.height] = OBJECTIVE
    sums = rewriting.whole(owners)
    is_monotone = np.isin(sums.terms.curve, (Curve.POWER, Curve.LOG, Curve.EXP))
    fits = sums.has_only(is_monotone) & (sums.tally() == 1) & (sums.affine.sizes == 0)
    if not fits.any():
        return False
    owners, sums = owners[fits], sums.only(fits)
    terms = sums.terms.only(np.argsort(sums.terms.owner))
    forms, is_goal, has_floor = model.forms[terms.form], owners == OBJECTIVE, np.isfinite(lower[owners])
    inner, least = rewriting.expanded(forms), rewriting.ranges.of(forms)[0]
    is_affine, is_power = inner.tally() == 0, terms.curve == Curve.POWER
    sign = np.sign(terms.weight) * np.where(is_power & (terms.exponent < 0), -1, 1)
    outer = Outer(Functions(terms.curve, terms.exponent, terms.weight), sign, sums.affine.offset)
    limit = outer.inverse(np.where(has_floor, lower[owners], upper[owners]))
    # The rules of composition serve a function that curves the right way, unless it hides one that does not.
    is_needed = terms.bends != np.where(has_floor, CONCAVE, CONVEX)
    is_needed |= (inner.tally() == 1) & inner.has_only(inner.terms.curve >= 0) & (inner.affine.sizes == 0)
    # A whole power is monotone only on one side of zero. An optimum at the edge of a domain may not be attained.
    is_needed &= ~(is_power & (terms.exponent % 1 == 0)) | (least >= 0)
    is_pushed_down = (sign > 0) != has_floor
    is_needed &= ~(is_affine & is_pushed_down & terms.smooth.needs_positive & is_goal) | (least > 0)
    # Of an affine expression, a square stays a quadratic, and in a row only a reciprocal counts: it is a ratio.
    is_needed &= ~is_affine | np.where(is_goal, ~terms.is_quadratic, is_power & (terms.exponent == -1))
    if not (is_needed := is_needed & (is_goal | np.isfinite(limit))).any():
        return False
    terms, owners, forms = terms.only(is_needed), owners[is_needed], forms[is_needed]
    outer = Outer(Functions(terms.curve, terms.exponent, terms.weight), sign[is_needed], outer.constant[is_needed])
    has_floor, limit, new = has_floor[is_needed], limit[is_needed], forms * outer.sign
    # A limit such as wealth ** -5 is too small for a row, so each row is divided by its own.
    scale = 1 / np.where((owners == OBJECTIVE) | (limit == 0) | (terms.curve == Curve.EXP), 1, np.abs(limit))
    inner = rewriting.expanded(new * scale, depth=1)
    model.clear(owners, np.where(has_floor, limit * scale, -np.inf), np.where(has_floor, np.inf, limit * scale))
    rewriting.write_out(owners, inner, sums.used[is_needed], lambda x: scale / outer.of(new.at(x))[1])
    has_edge = terms.smooth.needs_positive & ~(least[is_needed] >= 0)
    model.add_rows(forms[has_edge], 0.0, np.inf, owners[has_edge])
    if owners[-1] == OBJECTIVE:
        function = Functions(terms.curve[-1:], terms.exponent[-1:], terms.weight[-1:])
        of_objective.append(Outer(function, outer.sign[-1:], outer.constant[-1:]))
    return True
