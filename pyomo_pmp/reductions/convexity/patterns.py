"""Functions that are convex as a whole, though their parts do not show it: norms, log-sum-exp, and x'Sx / w."""

import numpy as np

from ...program.program import Curve
from .composite import Composite, Forms
from .curvature import refuse, traces
from .functions import LOG_SUM_EXP, NORM, QUOTIENT, SQUARES_OVER, Listed
from .refusals import GIVE_BOUNDS
from .substitution import Expanded, Rewriting


def _taken(
    rewriting: Rewriting, is_candidate: np.ndarray, arguments: Expanded, fits: np.ndarray
) -> tuple[Listed, Expanded]:
    """Remove the candidates whose argument fits, and return them with those arguments."""
    is_chosen, model = is_candidate.copy(), rewriting.model
    is_chosen[is_candidate] = fits
    terms, arguments = model.take(is_chosen), arguments.only(fits)
    forms = model.forms[terms.form]
    rewriting.note_terms(terms.owner, arguments, lambda x: terms.weight * terms.smooth.of(forms.at(x))[1])
    return terms, arguments


def _curvatures(model: Composite, sums: Expanded) -> np.ndarray:
    """Return 1 for each quadratic that may be convex, -1 for one that may be concave, and 0 for other sums."""
    is_quadratic = sums.terms.is_quadratic
    own = sums.terms.only(is_quadratic)
    return np.sign(np.bincount(own.owner, traces(model, own), len(sums.affine))) * sums.has_only(is_quadratic)


def find_log_sum_exps(rewriting: Rewriting, depth: int | None = None) -> None:
    """log(c + Σ w exp(t)) is log Σ exp(t + log w), with one more argument if c is not zero."""
    model = rewriting.model
    if not ((is_log := model.listed.curve == Curve.LOG).any() and (model.listed.curve == Curve.EXP).any()):
        return
    sums = rewriting.expanded(model.forms[model.listed.form[is_log]], depth)
    fits = sums.has_only((sums.terms.curve == Curve.EXP) & (sums.terms.weight > 0))
    if (fits := fits & (sums.affine.sizes == 0) & (sums.affine.offset >= 0)).any():
        logs, (affine, terms, _) = _taken(rewriting, is_log, sums, fits)
        exponents = model.forms[terms.form] + Forms.constants(np.log(terms.weight))
        padded = np.flatnonzero(affine.offset)
        constants = Forms.constants(np.log(affine.offset[padded]))
        model.add_grouped(LOG_SUM_EXP, logs.weight, logs.owner, (constants, padded), (exponents, terms.owner))


def find_norms(rewriting: Rewriting) -> None:
    """The square root of a convex quadratic is a norm, unless that quadratic can be negative."""
    model, listed = rewriting.model, rewriting.model.listed
    if not ((is_root := (listed.curve == Curve.POWER) & (listed.exponent == 0.5)).any() and listed.is_quadratic.any()):
        return
    sums = rewriting.expanded(model.forms[listed.form[is_root]])
    if (fits := _curvatures(model, sums) > 0).any():
        roots, sums = _taken(rewriting, is_root, sums, fits)
        parts = rewriting.squares(sums, roots.owner, "is the square root of a quadratic that may be negative")
        model.add_grouped(NORM, roots.weight, roots.owner, parts)


def join_quotients(rewriting: Rewriting) -> None:
    """Leave each owner one quotient for each denominator, with the weight 1 and a denominator that is not negative."""
    model = rewriting.model
    terms = model.take(model.listed.curve == QUOTIENT)
    sign = rewriting.ranges.signs(model.forms[terms.form])
    refuse(model, terms.only(sign == 0), "has a denominator that may be negative", GIVE_BOUNDS)
    below = model.forms[terms.form] * sign
    group = below.groups(terms.owner)
    number, first = np.unique(group, return_index=True)
    above = (model.forms[terms.form + 1] * (terms.weight * sign)).summed(group, len(first))
    model.add_grouped(QUOTIENT, 1.0, terms.owner[first], (below[first], number), (above, number))


def find_squares_over(rewriting: Rewriting) -> None:
    """Any quotient that is left must have a quadratic numerator."""
    model = rewriting.model
    terms = model.take(model.listed.curve == QUOTIENT)
    if not len(terms.curve):
        return
    below, sums = model.forms[terms.form], rewriting.expanded(model.forms[terms.form + 1])
    sign = _curvatures(model, sums)
    why = "is a ratio, which is convex only with a quadratic numerator, or alone in a constraint with constant limits"
    refuse(model, terms.only(sign == 0), why, "Multiply it out, or hold it to a constant in a constraint of its own")
    rewriting.note_terms(terms.owner, sums, lambda x: terms.weight / below.at(x))
    parts = rewriting.squares(sums.times(sign), terms.owner, "is a ratio whose quadratic numerator may change its sign")
    model.add_grouped(SQUARES_OVER, sign * terms.weight, terms.owner, (below, np.arange(len(sign))), parts)
