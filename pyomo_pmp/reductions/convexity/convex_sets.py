"""Constraints that describe a convex set by a function that is not convex: ratios, and cones written as squares."""

import numpy as np
from scipy import sparse

from ...program.program import OBJECTIVE, entry_rows
from .composite import Composite, Forms
from .curvature import refuse
from .functions import NORM, PRODUCT, QUOTIENT, ROTATED_CONE, Listed
from .quadratics import are_indefinite
from .refusals import GIVE_BOUNDS
from .substitution import Expanded, Rewriting

_NO_CONE = "is a quadratic of the wrong curvature, and no cone since its smaller side may be negative"


def _alone(model: Composite, is_marked: np.ndarray) -> Listed:
    """Return the marked terms that are the whole of a row."""
    is_alone = (model.by_owner(model.listed.owner) == 1) & np.append(np.diff(model.affine.rows.indptr) == 0, False)
    return model.listed.only(is_marked & is_alone[model.listed.owner])


def open_bands(rewriting: Rewriting) -> None:
    """|r| ≤ c becomes -c ≤ r ≤ c, if r is a ratio plus a constant."""
    model, affine = rewriting.model, rewriting.model.affine
    terms = _alone(model, (model.listed.curve == NORM) & (model.listed.exponent == 1))
    least, most = np.sort(np.array([affine.row_lower, affine.row_upper])[:, terms.owner] / terms.weight, axis=0)
    inner = rewriting.expanded(model.forms[terms.form], depth=1)
    fits = inner.has_only(inner.terms.curve == QUOTIENT) & (inner.affine.sizes == 0) & (least <= 0) & (most > 0)
    if not (fits := fits & np.isfinite(most)).any():
        return
    terms, inner = terms.only(fits), inner.only(fits)
    rows, r = terms.owner, model.forms[terms.form]
    model.clear(rows, -most[fits], most[fits])
    rewriting.write_out(rows, inner, sparse.csr_array((len(rows), 0)), lambda x: np.sign(r.at(x)) / terms.weight)


def multiply_out_ratios(rewriting: Rewriting) -> None:
    """n / d ≤ c becomes n - c d ≤ 0. Two different limits need a row each."""
    model, affine = rewriting.model, rewriting.model.affine
    terms = _alone(model, model.listed.curve == QUOTIENT)
    rows, below, above = terms.owner, model.forms[terms.form], model.forms[terms.form + 1]
    lower, upper = affine.row_lower[rows], affine.row_upper[rows]
    has_upper, is_ranged = np.isfinite(upper), np.isfinite(upper - lower) & (lower != upper)
    model.clear(rows, np.where(has_upper & (lower != upper), -np.inf, 0), np.where(has_upper, 0, np.inf))
    model.add_affine(rows, above - below * np.where(has_upper, upper, lower))
    floors = model.add_rows(above[is_ranged] - below[is_ranged] * lower[is_ranged], 0.0, np.inf, rows[is_ranged])
    below = Forms.stacked(below, below[is_ranged])
    nothing = sparse.csr_array((len(below), 0))
    rewriting.note_rows(np.append(rows, floors), np.append(rows, rows[is_ranged]), nothing, below.at)


def find_cones(rewriting: Rewriting) -> None:
    """‖u‖² ≤ s² and ‖u‖² ≤ a b are cones, if s, a and b keep their signs. ‖u‖² = s² defines s as a norm."""
    for side in (1.0, -1.0):
        affine = rewriting.model.affine
        limit, other = (affine.row_upper, affine.row_lower)[:: int(side)]
        _find(rewriting, np.flatnonzero(np.isfinite(limit) & np.isinf(other)), side, limit, None)
        is_curved = rewriting.model.by_owner(rewriting.model.listed.owner)[:OBJECTIVE] > 0
        _find(
            rewriting, np.flatnonzero((limit == other) & is_curved & (np.diff(affine.rows.indptr) == 0)), side, limit, 0
        )


def _heads(model: Composite, sums: Expanded) -> np.ndarray:
    """Mark the terms that may be the larger side of a cone: negative squares, and products that lack a square."""
    terms, matrix, width = sums.terms, model.forms.matrix, model.forms.matrix.shape[1]
    is_product = terms.curve == PRODUCT
    first, second = matrix[terms.form], matrix[terms.form + is_product]
    squared, met = sparse.csr_array(first.multiply(second)), abs(first) + abs(second)
    has_square = np.isin(*(terms.owner[entry_rows(each)] * width + each.indices for each in (met, squared)))
    return np.where(is_product, np.bincount(entry_rows(met), ~has_square, len(is_product)) > 0, terms.weight < 0)


def _find(rewriting: Rewriting, rows: np.ndarray, side: float, limit: np.ndarray, depth: int | None) -> None:
    model, sums = rewriting.model, rewriting.whole(rows, depth)
    sums = sums._replace(affine=sums.affine - Forms.constants(limit[rows]))
    is_quadratic = sums.has_only(sums.terms.is_quadratic)
    rows, sums = rows[is_quadratic], sums.only(is_quadratic).times(np.full(is_quadratic.sum(), side))
    is_head, is_equality = _heads(model, sums), depth == 0
    # One square alone is a convex function with a limit on its wrong side.
    has_product = sums.tally(is_head & (sums.terms.curve == PRODUCT)) > 0
    fits = (sums.tally(is_head) == 1) & np.where(has_product, not is_equality, sums.tally() > 1)
    if not fits.any():
        return
    fits[fits] = are_indefinite(*sums.only(fits).products(model.forms), rewriting.check_clock)
    heads = sums.terms.only(is_head & fits[sums.terms.owner])
    heads = heads.only(np.argsort(heads.owner))._replace(owner=rows[fits])
    a, b = model.forms[heads.form], model.forms[heads.form + (heads.curve == PRODUCT)]
    sign_a, sign_b = rewriting.ranges.signs(a), rewriting.ranges.signs(b)
    if not is_equality:
        why = "would make it a cone, but the amount that is squared or multiplied there may be negative"
        refuse(model, heads.only((sign_a * sign_b == 0) & (heads.weight < 0)), why, GIVE_BOUNDS)
    is_cone = heads.weight * sign_a * sign_b < 0
    fits[fits], root = is_cone, np.sqrt(np.abs(heads.weight))
    rest, heads = sums._replace(terms=sums.terms.only(~is_head)).only(fits), heads.only(is_cone)
    a, b, is_square = (a * (sign_a * root))[is_cone], (b * (sign_b * root))[is_cone], heads.curve != PRODUCT
    for is_own in (is_square, ~is_square):
        if is_own.any():
            _replace(rewriting, heads.only(is_own), rest.only(is_own), a[is_own], b[is_own], side)


def _replace(rewriting: Rewriting, heads: Listed, rest: Expanded, a: Forms, b: Forms, side: float) -> None:
    """The row p² - q² ≤ 0 becomes p - q ≤ 0, whose slope in it is 1 / (p + q)."""
    model, rows, each = rewriting.model, heads.owner, np.arange(len(a))
    u, cone = rewriting.squares(rest, rows, _NO_CONE)
    model.clear(rows, np.where(model.affine.row_lower[rows] == model.affine.row_upper[rows], 0, -np.inf), 0.0)
    if heads.curve[0] == PRODUCT:
        balance = model.balance(np.sqrt(b.largest / a.largest), lambda x: np.sqrt(b.at(x) / a.at(x)))
        a, b = a * balance, b * (1 / balance)
        model.add_grouped(ROTATED_CONE, 0.5, rows, (a, each), (b, each), (u, cone))
    else:
        model.add_grouped(NORM, 1.0, rows, (u, cone))
        model.add_affine(rows, a * -1.0)

    def slopes(x: np.ndarray) -> np.ndarray:
        p = np.sqrt(np.bincount(cone, u.at(x) ** 2) + (a - b).at(x) ** 2 / 4)
        return side / (p + (a + b).at(x) / 2)

    rewriting.note_rows(rows, rows, rest.used * side, slopes)
