"""Checking a point against the model as it was read, with its fixed variables and its functions inside one another.

A status is then a claim about the model, and not about what was derived from it.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...program.checker import ROUND_OFF, Checker, Delivered
from ...program.program import OBJECTIVE, Curve, Program, Terms
from .composite import Composite, Forms
from .functions import (
    DOMAIN,
    GEOMETRIC_MEAN,
    LOG_SUM_EXP,
    MAXIMUM,
    NONZERO,
    NORM,
    PIECE,
    PRODUCT,
    PRODUCT_WITH_LOG,
    QUOTIENT,
)


class Fixed(NamedTuple):
    """The fixed variables in linear terms. Without them, a row's limit would not show how exact it is."""

    variables: list[Any]
    values: np.ndarray
    rows: sparse.csr_array
    linear: np.ndarray

    def restored(self, program: Program, rows: np.ndarray, replaced: np.ndarray) -> Program:
        """Return a program on these `rows`, with the fixed variables as its last columns.

        They stay folded into rows that were added or `replaced`, and likewise into the objective.
        """
        if not self.variables:
            return program
        is_own = (rows < self.rows.shape[0]) & ~np.isin(rows, replaced)
        own = Forms(self.rows, np.zeros(self.rows.shape[0]))
        matrix = Forms.stacked(own, Forms.constants(np.zeros(1))).matrix[np.where(is_own, rows, len(own))]
        shift, linear = matrix @ self.values, self.linear * (OBJECTIVE not in replaced)
        return replace(
            program.with_columns(matrix, linear, self.values, self.values),
            row_lower=program.row_lower + shift,
            row_upper=program.row_upper + shift,
            constant=program.constant - float(linear @ self.values),
        )


def within_domains(model: Composite, point: np.ndarray) -> np.ndarray:
    """Move a point by round-off where Pyomo could not evaluate it: at 0 / 0, log(0) or the root of -1e-17."""
    (term, place, form, _), curve, count = model.listed.arguments, model.listed.curve, len(point)
    forms = model.forms[form]
    t = forms.at(model.completed(point))
    is_strict = np.isin(curve, (QUOTIENT, NONZERO, PRODUCT_WITH_LOG))[term] & (place == 0)
    is_closed = model.listed.needs_positive(t) | (curve == DOMAIN)[term]
    entries = forms.matrix[(is_strict & (t == 0)) | (is_closed & (t < 0))][:, :count]
    direction = np.sign(np.bincount(entries.indices, np.sign(entries.data), count))
    direction[model.affine.integers] = 0  # they stay whole, even where Pyomo must then divide 0 by 0
    moved = point + direction * np.maximum(1e-15 * np.abs(point), 1e-30)
    return np.where(direction == 0, point, np.clip(moved, model.affine.lower[:count], model.affine.upper[:count]))


def _terms(model: Composite, owners: np.ndarray, x: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sum of each owner's terms, and their magnitudes. `sizes` are the magnitudes of the variables."""
    listed = model.listed.only(np.isin(model.listed.owner, owners))
    (term, _, form, start), curve = listed.arguments, listed.curve
    forms = model.forms[form]
    t, size = forms.at(x), abs(forms.matrix) @ sizes + np.abs(forms.offset)
    is_near = np.abs(t) <= 1e3 * ROUND_OFF * np.maximum(size, 1e-3)
    t[(listed.needs_positive(t) | (curve == DOMAIN)[term]) & is_near & (t < 0)] = 0
    # A root turns round-off in a radicand that cancels into a far larger error.
    is_nested = forms.matrix[start][:, model.own_columns :].sum(axis=1) != 0
    root = start[is_root := is_nested & (curve == Curve.POWER) & (listed.exponent == 0.5)]
    t[root] -= np.clip(t[root], 0, 1e-3 * ROUND_OFF * size[root])
    value, first, first_size = listed.values(t), t[start], size[start]
    second, second_size = (each[np.minimum(start + 1, len(t) - 1)] for each in (t, size))
    slope, is_smooth = np.zeros(len(curve)), (curve >= 0) | (curve <= PIECE)
    inside = np.where(curve <= PIECE, np.clip(first, second, t[np.minimum(start + 2, len(t) - 1)]), first)
    slope[is_smooth] = np.abs(listed.only(is_smooth).smooth.of(inside[is_smooth])[1])
    # What each term changes by, to first order, if its arguments change by their own magnitudes.
    changes = {
        PRODUCT: np.abs(value),
        PRODUCT_WITH_LOG: np.abs(second),
        QUOTIENT: np.nan_to_num(second_size / np.abs(first), posinf=0),
        GEOMETRIC_MEAN: np.abs(value),
        NORM: np.bincount(term, size, len(curve)),
        MAXIMUM: np.bincount(term, size * (t == value[term]), len(curve)),
        LOG_SUM_EXP: 1 + np.bincount(term, size * np.exp(np.minimum(t - value[term], 0)), len(curve)),
    }
    is_steep_at_zero = listed.smooth.needs_positive & (listed.exponent < 1)
    of_smooth = np.nan_to_num(slope * np.where(is_steep_at_zero, np.abs(first), first_size))
    change = np.select([curve == kind for kind in changes], list(changes.values()), of_smooth)
    magnitude = np.where(is_root, np.sqrt(first_size), np.abs(value) + change)
    parts = np.where(listed.weight == 0, 0, [listed.weight * value, np.abs(listed.weight) * magnitude])
    return model.by_owner(listed.owner, parts[0])[owners], model.by_owner(listed.owner, parts[1])[owners]


def delivered(model: Composite, fixed: Fixed, point: np.ndarray) -> Delivered:
    """Evaluate the model at a point of its own free variables, from the innermost function outwards."""
    affine, own = model.affine, np.arange(model.own_rows)
    assert affine.folded is not None
    x = np.append(point, np.zeros(len(affine.linear) - len(point)))
    sizes = np.abs(x)
    for rows in model.levels:
        (value, size), part, level = _terms(model, rows, x, sizes), affine.rows[rows], affine.row_lower[rows]
        x[model.defines[rows]], sizes[model.defines[rows]] = (
            part @ x + value - level,
            abs(part) @ sizes + size + np.abs(level),
        )
    value, size = _terms(model, np.append(own, OBJECTIVE), x, sizes)
    lower, upper, linear = affine.row_lower[own], affine.row_upper[own], affine.linear[: len(point)]
    added = size[:OBJECTIVE] + np.nan_to_num(np.minimum(np.abs(lower), np.abs(upper)), posinf=0)
    there = Program(
        linear,
        Terms.none(len(point)),
        affine.rows[: len(own), : len(point)],
        lower - value[:OBJECTIVE],
        upper - value[:OBJECTIVE],
        affine.lower[: len(point)],
        affine.upper[: len(point)],
        folded=affine.folded[own] + added,
    )
    objective = affine.constant + float((linear * point).sum() + value[OBJECTIVE])
    if not np.isfinite(value).all():
        return Delivered(math.inf, objective, math.inf)
    violation = Checker(fixed.restored(there, own, own[:0])).violation(np.append(point, fixed.values))
    return Delivered(violation, objective, abs(affine.constant) + float(np.abs(linear * point).sum() + size[OBJECTIVE]))
