"""Turning the terms of each row into ones that all curve the same way, or saying which does not."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from ...program.program import OBJECTIVE, Curve
from .composite import Composite, Forms
from .functions import CONCAVE, CONVEX, DOMAIN, NONZERO, NORM, PIECE, PRODUCT, PRODUCT_WITH_LOG, SIGN, Listed
from .intervals import Ranges
from .quadratics import Products, as_squares
from .refusals import GIVE_BOUNDS, NotConvex

_PARALLEL = 1e-14  # two factors are multiples of each other if they differ by no more than the error of dividing


def refuse(model: Composite, terms: Listed, why: str, *advice: str) -> None:
    """Refuse the first of these terms, if there is one."""
    if len(terms.curve):
        first = terms.only(np.arange(1))
        raise NotConvex(first.owner[0], model.a_variable_of(model.forms[first.arguments.form]), why, *advice)


def resolve_products(model: Composite) -> None:
    """Rewrite t (k t + c) as k t² + c t, and (k t) log t as k (t log t)."""
    listed, offset = model.listed, model.forms.offset
    if not len(paired := np.flatnonzero((listed.curve == PRODUCT) | (listed.curve == PRODUCT_WITH_LOG))):
        return
    form, owner, has_log = listed.form[paired], listed.owner[paired], listed.curve[paired] == PRODUCT_WITH_LOG
    first, second = model.forms.matrix[form], model.forms.matrix[form + 1]
    size = first.multiply(first).sum(axis=1)
    ratio = first.multiply(second).sum(axis=1) / np.where(size > 0, size, 1)
    is_parallel = abs(second - sparse.diags_array(ratio) @ first).sum(axis=1) <= _PARALLEL * abs(second).sum(axis=1)
    rest = offset[form + 1] - ratio * offset[form]
    rest[np.abs(rest) <= _PARALLEL * np.abs(offset[form + 1])] = 0
    # Inside another function the product stays whole, so that its square can be completed.
    is_parallel &= (rest == 0) | ~(has_log | (owner >= model.own_rows))
    refuse(model, listed.only(paired[has_log & ~is_parallel]), "multiplies a logarithm by another expression")
    resolved, has_rest = paired[is_parallel], is_parallel & (rest != 0)
    model.add_affine(owner[has_rest], model.forms[form[has_rest]] * (listed.weight[paired] * rest)[has_rest])
    curve, weight = listed.curve.copy(), listed.weight.copy()
    weight[resolved] *= ratio[is_parallel]
    curve[resolved] = np.where(has_log[is_parallel], Curve.ENTROPY, Curve.POWER)
    model.listed = listed._replace(curve=curve, weight=weight)


def drop_constants(model: Composite) -> None:
    """Evaluate the terms whose variables cancel, and drop those with the weight zero."""
    listed, sizes = model.listed, model.forms.sizes
    if sizes.all() and listed.weight.all():
        return
    term, _, form, _ = listed.arguments
    constant = model.take((np.bincount(term, sizes[form], len(listed.curve)) == 0) | (listed.weight == 0))
    constant = constant.only(constant.weight != 0)
    values = constant.weight * constant.values(model.forms.offset[constant.arguments.form])
    model.add_affine(constant.owner, Forms.constants(values))


def use_signs(model: Composite, ranges: Ranges) -> None:
    """Rewrite what the sign of its argument decides: abs, a whole power, and the conditions of simplifications."""
    model.take(model.listed.curve == NONZERO)
    listed = model.listed
    is_absolute, is_whole = (listed.curve == NORM) & (listed.exponent == 1), listed.is_whole_power & (listed.curve >= 0)
    if (is_absolute | is_whole).any():
        least, most = model.forms[listed.form].ranges(*ranges.bounds)
        is_chosen = (is_absolute & (least >= 0)) | ((is_absolute | is_whole) & (most <= 0) & (least < 0))
        sign, terms = np.where(least >= 0, 1.0, -1.0)[is_chosen], model.take(is_chosen)
        sizes, is_power = model.forms[terms.form] * sign, terms.curve == Curve.POWER
        model.add_affine(terms.owner[~is_power], (sizes * terms.weight)[~is_power])
        _, p, weight, _, owner = terms.only(is_power)
        model.add_terms(Curve.POWER, p, weight * (-1) ** p, owner, sizes[is_power])
    if (is_condition := (model.listed.curve == DOMAIN) | (model.listed.curve == SIGN)).any():
        terms = model.take(is_condition)
        terms = terms.only(ranges.signs(model.forms[terms.form]) <= 0)
        refuse(model, terms.only(terms.curve == SIGN), "is a product with a factor that may be negative", GIVE_BOUNDS)
        model.add_rows(model.forms[terms.form], 0.0, np.inf, terms.owner)


def traces(model: Composite, quadratics: Listed) -> np.ndarray:
    """Return what each square or product adds to the trace of its matrix, which has the sign of its curvature."""
    matrix, form = model.forms.matrix, quadratics.form
    return quadratics.weight * matrix[form].multiply(matrix[form + (quadratics.curve == PRODUCT)]).sum(axis=1)


def _senses(model: Composite) -> np.ndarray:
    """Return the curvature to hold each row to, and last the objective: the one it needs, unless no term has that."""
    listed, affine = model.listed, model.affine
    listed = listed.only(listed.owner != OBJECTIVE)
    own, others = listed.only(listed.is_quadratic), listed.only(~listed.is_quadratic)
    of_quadratic = CONVEX * np.sign(model.by_owner(own.owner, traces(model, own)))
    of_others = model.by_owner(others.owner, others.bends)
    needed = np.append(np.isfinite(affine.row_lower) * 1 - np.isfinite(affine.row_upper), CONCAVE)
    sense = np.sign(np.where(of_others != 0, of_others, of_quadratic))
    is_met = (of_quadratic == needed) | (sense == 0)
    is_met[others.owner[others.bends == needed[others.owner]]] = True
    sense = np.where(is_met & (needed != 0), needed, sense)
    return np.where(sense == 0, CONVEX, sense)


def exponents_of_product(model: Composite, term: int) -> np.ndarray | None:
    """Return the exponents if the term is a product of powers, which is read as exp(Σ p log t)."""
    listed = model.listed
    rows = np.flatnonzero(np.isin(model.defines, model.forms.matrix[[listed.form[term]]].indices))
    inner = listed.only(np.isin(listed.owner, rows))
    is_product = listed.curve[term] == Curve.EXP and len(inner.curve) > 1 and (inner.curve == Curve.LOG).all()
    return inner.weight if is_product else None


def settle_curvature(model: Composite, check_clock: Callable[[], None]) -> np.ndarray:
    """Put squares in place of products, and refuse a term that curves against its row.

    Return, by row and last for the objective, the negative eigenvalue that was set to zero, relative to the largest.
    """
    sense, listed, repaired = _senses(model), model.listed, np.zeros(model.height + 1)
    is_doubtful = (listed.curve == PRODUCT) | (listed.is_quadratic & (listed.bends != sense[listed.owner]))
    if is_doubtful.any():
        own = model.take(listed.is_quadratic & (model.by_owner(listed.owner[is_doubtful]) > 0)[listed.owner])
        sign, owner = CONVEX * sense, own.owner % len(sense)
        products = Products(owner, own.weight * sign[owner], own.form, own.form + (own.curve == PRODUCT))
        squares = as_squares(products, model.forms.matrix, model.forms.offset, len(sense), check_clock)
        owners, repaired = np.append(np.arange(model.height), OBJECTIVE), squares.repaired
        model.add_affine(owners, Forms(sparse.csr_array(squares.linear), squares.constant) * sign)
        model.listed = model.listed.joined(own.only(~squares.is_replaced))
        weight = squares.weight * sign[squares.owner]
        model.add_terms(Curve.POWER, 2, weight, owners[squares.owner], Forms(squares.forms, squares.offset))
    listed = model.listed
    for term in np.flatnonzero(listed.bends == -sense[listed.owner])[:1]:
        found, needed = ("concave", "convex") if listed.bends[term] == CONCAVE else ("convex", "concave")
        exponents, culprit = exponents_of_product(model, term), listed.only(np.array([term]))
        if exponents is not None and exponents.min() > 0 and math.fsum(exponents) <= 1:
            why = "is a concave product of powers, but its exponents are too fine for the cones that would state it"
            refuse(model, culprit, why, "Round them to multiples of 1/16")
        name = listed.name(term) if exponents is None else "a product of powers"
        why = f"has the wrong curvature: {name}, with its sign, "
        row = listed.owner[term]
        if row == OBJECTIVE:  # whose sign was changed if it is minimised
            why += "curves against the objective's sense"
        elif model.affine.row_lower[row] == model.affine.row_upper[row]:
            why += "curves against the terms that it is added to"
        else:
            why += f"is {found} in a sum that must be {needed}"
        refuse(model, culprit, why)
    return repaired


def check_whole_powers(model: Composite, check_clock: Callable[[], None]) -> None:
    powers = model.listed.only(model.listed.is_whole_power)
    if not len(powers.curve):
        return
    bases = model.forms[powers.form]
    least, most = bases.ranges(model.affine.lower, model.affine.upper)
    is_affine = np.diff(bases.matrix[:, model.own_columns :].indptr) == 0
    is_shown = (least >= 0) | (powers.means_positive(least, most) & is_affine)
    is_shown[powers.curve <= PIECE] |= model.forms.offset[powers.form[powers.curve <= PIECE] + 1] >= 0
    if not is_shown.all():
        is_shown[~is_shown] = Ranges(model, check_clock).signs(bases[~is_shown]) > 0
    refuse(model, powers.only(~is_shown), "is a power of something that may be negative", GIVE_BOUNDS)
