"""The parts of a model that its `Program` restates: fixed variables, and products that became sums of squares.

They are kept as they were read, so that a status is checked on the model and not on what was derived from it.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...program.checker import ROUND_OFF, Checker, Delivered
from ...program.program import OBJECTIVE, Curve, Functions, Program
from .curvature import ABSOLUTE, PRODUCT, PRODUCT_WITH_LOG, ROOT_OF_QUADRATIC, Listed


class Fixed(NamedTuple):
    """The fixed variables in linear terms. Without them, a row's limit would not show how exact it is."""

    variables: list[Any]
    values: np.ndarray
    rows: sparse.csr_array
    linear: np.ndarray

    def restored(self, program: Program, rows: np.ndarray | slice = slice(None)) -> Program:
        """Return a program on these of the model's rows, with the fixed variables as its last columns."""
        if not self.variables:
            return program
        matrix = sparse.csr_array(self.rows[rows])
        shift = matrix @ self.values
        return replace(
            program.with_columns(matrix, self.linear, self.values, self.values),
            row_lower=program.row_lower + shift,
            row_upper=program.row_upper + shift,
            constant=program.constant - float(self.linear @ self.values),
        )


class AsWritten(NamedTuple):
    """The model's affine parts, with the non-linear terms that were listed beside them."""

    affine: Program
    listed: Listed
    forms: sparse.csr_array
    offset: np.ndarray
    fixed: Fixed

    @property
    def has_products(self) -> bool:
        return bool(np.isin(self.listed.curve, (PRODUCT, PRODUCT_WITH_LOG, ROOT_OF_QUADRATIC)).any())

    def _terms(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sum of each row's terms, and last the objective's; and their magnitudes."""
        listed, count = self.listed, len(self.affine.row_lower) + 1
        form, form_size = self.forms @ x + self.offset, abs(self.forms) @ np.abs(x) + np.abs(self.offset)
        other = listed.form + np.isin(listed.curve, (PRODUCT, PRODUCT_WITH_LOG))
        first, second, is_smooth = form[listed.form], form[other], listed.curve >= 0
        smooth = Functions(listed.curve[is_smooth], listed.exponent[is_smooth], np.ones(is_smooth.sum()))
        is_outside = (first < 0) & (first >= -1e3 * ROUND_OFF * np.maximum(form_size[listed.form], 1e-3))
        first[is_smooth] *= ~(smooth.needs_positive & is_outside[is_smooth])
        value, slope = np.where(listed.curve == ABSOLUTE, np.abs(first), first * second), np.abs(second)
        has_log = listed.curve == PRODUCT_WITH_LOG
        value[has_log] = np.where(first > 0, second * np.log(first), 0)[has_log]
        value[is_smooth], slope[is_smooth], _ = smooth.of(first[is_smooth])
        is_square = is_smooth & (listed.curve == Curve.POWER) & (listed.exponent == 2)
        size = np.abs(value) + np.where(
            is_square, np.abs(slope) * form_size[listed.form], np.nan_to_num(np.abs(slope * first))
        )
        is_inner, is_root = listed.owner < OBJECTIVE, listed.curve == ROOT_OF_QUADRATIC
        radicand, radicand_size = (
            (own + np.bincount(OBJECTIVE - 1 - listed.owner[is_inner], (weight * part)[is_inner], len(form)))[
                listed.form
            ]
            for own, weight, part in ((form, listed.weight, value), (form_size, np.abs(listed.weight), size))
        )
        # A root turns round-off in a radicand that cancels into a far larger error.
        value[is_root] = np.sqrt(np.maximum(radicand - 1e-3 * ROUND_OFF * radicand_size, 0))[is_root]
        size[is_root] = np.sqrt(radicand_size[is_root])
        owner, weight = listed.owner[~is_inner] % count, listed.weight[~is_inner]
        parts = np.where(weight == 0, 0, [weight * value[~is_inner], np.abs(weight) * size[~is_inner]])
        return np.bincount(owner, parts[0], count), np.bincount(owner, parts[1], count)

    def delivered(self, x: np.ndarray) -> Delivered:
        """Evaluate the model at a point of its free variables."""
        affine, (value, size) = self.affine, self._terms(x)
        is_limited = np.isfinite(affine.row_lower) | np.isfinite(affine.row_upper)
        shift, added = (np.where(is_limited, each[:OBJECTIVE], 0) for each in (value, size))
        limit = np.nan_to_num(np.minimum(np.abs(affine.row_lower), np.abs(affine.row_upper)), posinf=0)
        added += limit
        there = replace(
            affine, row_lower=affine.row_lower - shift, row_upper=affine.row_upper - shift, folded=affine.folded + added
        )
        violation = Checker(self.fixed.restored(there)).violation(np.append(x, self.fixed.values))
        magnitude = abs(affine.constant) + float(np.abs(affine.linear * x).sum() + size[OBJECTIVE])
        return Delivered(violation, affine.objective(x) + float(value[OBJECTIVE]), magnitude)
