"""Writing the functions that a `Program` lacks with further variables and rows, and then the `Program` itself."""

from dataclasses import replace

import numpy as np

from ...program.program import OBJECTIVE, Curve, Curved, Norms, Program, Terms
from .composite import Composite, Forms
from .functions import GEOMETRIC_MEAN, LOG_SUM_EXP, MAXIMUM, NO_END, NORM, PIECE, ROTATED_CONE, SQUARES_OVER, Listed


def _stand_ins(model: Composite, terms: Listed, unit: np.ndarray | float = 1.0) -> Forms:
    """Put `unit` times a new variable in the place of each term. The caller limits it by the term's value."""
    term, _, form, _ = terms.arguments
    origin = Forms(abs(model.forms.matrix[form]), np.zeros(len(form))).summed(term, len(terms.curve))
    new = Forms.variables(model.add_columns(origin))
    model.add_affine(terms.owner, new * (terms.weight * unit))
    return new


def _maxima(model: Composite, terms: Listed) -> None:
    term, _, form, _ = terms.arguments
    above = _stand_ins(model, terms)
    model.add_rows(model.forms[form] - above[term], -np.inf, 0.0, terms.owner[term])


def _log_sum_exps(model: Composite, terms: Listed) -> None:
    """log Σ exp(t) ≤ e holds if t - e ≤ log(u / n) for n numbers u whose mean is at most 1.

    Those rows have the barrier of the exponential cone, so a step may change t by any amount.
    """
    term, _, form, _ = terms.arguments
    above, count = _stand_ins(model, terms), terms.exponent[term]
    shares = Forms.variables(model.add_columns(model.forms[form], 0.0))
    rows = model.add_rows(model.forms[form] - above[term], -np.inf, -np.log(count), terms.owner[term])
    model.add_terms(Curve.LOG, 0, -1.0, rows, shares)
    model.add_rows((shares * (1 / count)).summed(term, len(above)), -np.inf, 1.0, terms.owner)


def _softpluses(model: Composite, terms: Listed) -> None:
    """log(exp(a) + exp(b)) = a + log(1 + exp(b - a))."""
    a, b = model.forms[terms.form], model.forms[terms.form + 1]
    model.add_affine(terms.owner, a * terms.weight)
    model.add_terms(Curve.SOFTPLUS, 0, terms.weight, terms.owner, b - a)


def _add_cones(
    model: Composite, weight: np.ndarray | float, owners: np.ndarray, a: Forms, b: Forms, *u: tuple[Forms, np.ndarray]
) -> None:
    """Add weight × `ROTATED_CONE`."""
    model.add_grouped(NORM, weight, owners, (a - b, np.arange(len(a))), *((forms * 2.0, term) for forms, term in u))
    model.add_affine(owners, (a + b) * -weight)


def _new_cones(model: Composite, owners: np.ndarray, a: Forms, b: Forms, u: tuple[Forms, np.ndarray]) -> None:
    """Add the constraints ‖u‖² ≤ a b."""
    _add_cones(model, 1.0, model.add_rows(Forms.constants(np.zeros(len(a))), -np.inf, 0.0, owners), a, b, u)


def _rotated_cones(model: Composite, terms: Listed) -> None:
    term, place, form, _ = terms.arguments
    a, b = model.forms[terms.form], model.forms[terms.form + 1]
    _add_cones(model, terms.weight, terms.owner, a, b, (model.forms[form[place > 1]], term[place > 1]))


def _squares_over(model: Composite, terms: Listed) -> None:
    """A cone loses digits if a and b differ much in size. So the denominator gets coefficients like those of u."""
    term, place, form, _ = terms.arguments
    below, u, term = model.forms[terms.form], model.forms[form[place > 0]], term[place > 0]
    size = np.zeros(len(below))
    np.maximum.at(size, term, u.largest * (u.sizes > 0))
    balance = np.where(size > 0, size / below.largest, 1)
    _new_cones(model, terms.owner, _stand_ins(model, terms, balance), below * balance, (u, term))


def _geometric_means(model: Composite, terms: Listed) -> None:
    a, b = model.forms[terms.form], model.forms[terms.form + 1]
    below = _stand_ins(model, terms, np.sqrt(a.largest * b.largest))
    _new_cones(model, terms.owner, a * (1 / a.largest), b * (1 / b.largest), (below, np.arange(len(a))))


def _pieces(model: Composite, terms: Listed) -> None:
    """Split t into a part between the ends, and what lies beyond each end, which is charged that end's slope."""
    t, ends = model.forms[terms.form], model.forms.offset[[terms.form + 1, terms.form + 2]]
    inside = Forms.variables(model.add_columns(t, *np.where(np.abs(ends) == NO_END, np.inf * np.sign(ends), ends)))
    model.add_terms(terms.smooth.curve, terms.exponent, terms.weight, terms.owner, inside)
    rows = model.add_rows(inside - t, 0.0, 0.0, terms.owner)
    for end, direction in zip(ends, (-1.0, 1.0)):
        own = np.abs(end) < NO_END
        beyond = Forms.variables(model.add_columns(t[own], 0.0)) * direction
        model.add_affine(rows[own], beyond)
        model.add_affine(terms.owner[own], beyond * (terms.weight * terms.smooth.of(end)[1])[own])


def add_epigraphs(model: Composite) -> None:
    """Leave only the members of `Curve`, and norms. Every term must curve the way that its owner needs."""
    if (model.listed.curve >= NORM).all():
        return
    if (is_pair := (model.listed.curve == LOG_SUM_EXP) & (model.listed.exponent == 2)).any():
        _softpluses(model, model.take(is_pair))
    kinds = {MAXIMUM: _maxima, LOG_SUM_EXP: _log_sum_exps, SQUARES_OVER: _squares_over, PIECE: _pieces}
    for curve, add in (kinds | {ROTATED_CONE: _rotated_cones, GEOMETRIC_MEAN: _geometric_means}).items():
        if (is_own := np.maximum(model.listed.curve, PIECE) == curve).any():
            with np.errstate(invalid="ignore"):
                add(model, model.take(is_own))


def as_program(model: Composite, rows: np.ndarray, columns: np.ndarray) -> Program:
    """Return the program on these rows and columns. The others must be empty."""
    affine, forms, listed = model.affine, model.forms, model.listed
    if not len(listed.curve) and (len(rows), len(columns)) == affine.rows.shape:
        return affine
    if (len(rows), len(columns)) != affine.rows.shape:
        assert affine.folded is not None
        new_row = np.full(model.height + 1, OBJECTIVE)
        new_row[rows] = np.arange(len(rows))
        forms, listed = Forms(forms.matrix[:, columns], forms.offset), listed._replace(owner=new_row[listed.owner])
        affine = replace(affine, rows=affine.rows[rows][:, columns], folded=affine.folded[rows])
        affine = replace(affine, row_lower=affine.row_lower[rows], row_upper=affine.row_upper[rows])
        affine = replace(
            affine, linear=affine.linear[columns], lower=affine.lower[columns], upper=affine.upper[columns]
        )
        affine = replace(affine, is_integer=None if affine.is_integer is None else affine.is_integer[columns])

    def terms(own: Listed) -> Terms:
        return Terms(own.curve, own.exponent, own.weight, forms.matrix[own.form], forms.offset[own.form])

    is_norm, is_goal = listed.curve == NORM, listed.owner == OBJECTIVE
    in_rows, norms = listed.only(~is_norm & ~is_goal), listed.only(is_norm)
    _, _, form, start = norms.arguments
    parts = np.append(start, len(form)), forms.matrix[form].sorted_indices(), forms.offset[form]
    curved = Curved(terms(in_rows), in_rows.owner, Norms(norms.weight, norms.owner, *parts))
    has_more = (is_norm | ~is_goal).any()
    return replace(affine, terms=terms(listed.only(~is_norm & is_goal)), curved=curved if has_more else None)
