"""The standard form: a presolved program in its natural units, with equality rows and at most one bound a variable.

An inequality gets a slack variable, and a second bound becomes a row with a slack of its own. The interior point's
loops then treat all variables alike.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..program.border import Border
from ..program.conic import Conic
from ..program.program import OBJECTIVE, dot
from ..program.rows import Rows
from ..program.tree import NodeBlocks
from ..runtime.jit import kernel
from ..runtime.simd import natural, span
from ..runtime.threads import at_once
from .presolve import Presolve
from .scaling import Units, power_of_two


class _Columns(NamedTuple):
    number: np.ndarray  # in the standard form, or -1 if the variable is fixed
    unit: np.ndarray
    fixed: np.ndarray


@kernel
def _copy_rows(
    rows: Rows, columns: _Columns, kept: np.ndarray, slack: np.ndarray, scale: np.ndarray, out: Rows
) -> None:
    """Copy the kept rows in their units, each with -1 for its slack, if any. Leave in `scale` its fixed part."""
    end = 0
    for k in range(len(kept)):
        factor, shift = scale[k], 0.0
        for entry in range(*span(rows.start, kept[k])):
            variable = natural(rows.column[entry])
            if columns.number[variable] >= 0:
                out.column[end] = columns.number[variable]
                out.value[end] = rows.value[entry] * columns.unit[variable] * factor
                end += 1
            else:
                shift += rows.value[entry] * columns.fixed[variable]
        if slack[k] >= 0:
            out.column[end], out.value[end] = slack[k], -1.0
            end += 1
        out.start[k + 1], scale[k] = end, shift


def _places(ascending: np.ndarray, sought: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.isin(ascending, sought))


class Standard:
    """Holds the form in `program`, on its `tree`, and maps its solutions back."""

    def __init__(self, presolve: Presolve, units: Units, tree: NodeBlocks, threads: int = 1) -> None:
        self.presolve, self.units, original = presolve, units, presolve.program
        is_free = presolve.lower < presolve.upper
        self.free, self.kept = np.flatnonzero(is_free), np.flatnonzero(presolve.is_live)
        self.fixed = np.where(is_free, 0.0, presolve.lower)
        number = np.where(is_free, np.cumsum(is_free) - 1, -1)
        row_number = np.append(np.where(presolve.is_live, np.cumsum(presolve.is_live) - 1, -2), OBJECTIVE)
        unit, row_unit = units.variable[self.free], units.row[self.kept]
        low, high = original.row_lower[self.kept], original.row_upper[self.kept]
        ranged = np.flatnonzero(low < high)
        (rows, shift), slack_nodes = at_once(
            [partial(self._rows, number, ranged), partial(tree.of_rows, original, self.kept[ranged])], threads
        )
        old = original.border
        variables, shared_rows = number[old.variables], row_number[old.rows]
        border = Border(variables[variables >= 0], shared_rows[shared_rows >= 0], old.ranks)
        border.add_up(border.rows, shift)

        terms = original.terms[row_number[original.terms.row] >= OBJECTIVE]
        terms = replace(terms, row=row_number[terms.row])
        is_constant = number[terms.variable] < 0
        levels = np.bincount(terms.row[is_constant] + 1, terms[is_constant].at(self.fixed)[0], len(shift) + 1)
        terms = terms[~is_constant]
        terms = replace(
            terms,
            weight=terms.weight / np.append(row_unit, 1)[terms.row],
            variable=number[terms.variable],
            factor=terms.factor * units.variable[terms.variable],
        )
        low, high = (low - shift - levels[1:]) / row_unit, (high - shift - levels[1:]) / row_unit
        level = np.where(low < high, 0, low)
        self.program = Conic(
            np.append(presolve.linear[self.free] * unit, np.zeros(len(ranged))),
            terms,
            rows,
            level,
            level,
            np.append(presolve.lower[self.free] / unit, low[ranged]),
            np.append(presolve.upper[self.free] / unit, high[ranged]),
            original.cones._replace(variable=number[original.cones.variable]),
            presolve.constant + dot(presolve.linear, self.fixed) + float(levels[0]),
            border.with_more(len(self.free) + _places(ranged, border.rows), border.rows[:0]),
        )
        self.tree = NodeBlocks(np.append(tree.node_of[self.free], slack_nodes), tree.forest)
        self._move_second_bounds()

    def _rows(self, number: np.ndarray, ranged: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        matrix, height = self.presolve.program.rows, len(self.kept)
        slack, shift = np.full(height, -1), 1 / self.units.row[self.kept]
        slack[ranged] = len(self.free) + np.arange(len(ranged))
        most = int(np.diff(matrix.indptr)[self.kept].sum()) + len(ranged)
        out = Rows(np.zeros(height + 1, dtype=np.int64), np.empty(most, dtype=np.int32), np.empty(most))
        _copy_rows(Rows.of(matrix), _Columns(number, self.units.variable, self.fixed), self.kept, slack, shift, out)
        start = out.start.astype(np.int32 if most < 2**31 else np.int64)  # or SciPy would widen the columns too
        arrays = out.value[: start[-1]], out.column[: start[-1]], start
        return sparse.csr_array(arrays, shape=(height, len(self.free) + len(ranged))), shift

    def _move_second_bounds(self) -> None:
        """A variable keeps the bound nearer to zero, or the one that guards the domain of its terms."""
        program, count = self.program, len(self.program.linear)
        self.boxed = boxed = np.flatnonzero(np.isfinite(program.lower) & np.isfinite(program.upper))
        if not len(boxed):
            return
        lower, upper = program.lower.copy(), program.upper.copy()
        keeps_lower = np.abs(lower[boxed]) <= np.abs(upper[boxed])
        keeps_lower |= np.isin(boxed, program.terms.variable[program.terms.needs_positive])
        self.moved_bound = np.where(keeps_lower, upper[boxed], lower[boxed])
        scale = 1 / power_of_two(np.maximum(np.abs(self.moved_bound), 1))
        upper[boxed[keeps_lower]], lower[boxed[~keeps_lower]] = np.inf, -np.inf
        columns = np.column_stack([boxed, count + np.arange(len(boxed))]).ravel().astype(np.int32)
        values = np.column_stack([scale, np.where(keeps_lower, 1.0, -1.0)]).ravel()
        shape, old = (len(boxed), count + len(boxed)), program.rows
        new = sparse.csr_array((values, columns, 2 * np.arange(len(boxed) + 1, dtype=np.int32)), shape=shape)
        old = sparse.csr_array((old.data, old.indices, old.indptr), shape=(old.shape[0], shape[1]))
        level, shared = np.append(program.row_lower, scale * self.moved_bound), _places(boxed, program.border.variables)
        self.program = replace(
            program,
            linear=np.append(program.linear, np.zeros(len(boxed))),
            rows=sparse.csr_array(sparse.vstack([old, new], "csr")),
            row_lower=level,
            row_upper=level,
            lower=np.append(lower, np.zeros(len(boxed))),
            upper=np.append(upper, np.full(len(boxed), np.inf)),
            border=program.border.with_more(count + shared, old.shape[0] + shared),
        )
        self.tree = self.tree.with_more(self.tree.node_of[boxed])

    def restore(self, x: np.ndarray, y: np.ndarray, has_objective: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Return the point and the duals of the program before presolve."""
        presolve, point, duals = self.presolve, self.fixed.copy(), np.zeros(len(self.units.row))
        if len(self.boxed):  # a variable whose slack is exactly zero is exactly at its bound
            x, at_bound = x.copy(), x[-len(self.boxed) :] == 0
            x[self.boxed[at_bound]] = self.moved_bound[at_bound]
        point[self.free] = x[: len(self.free)] * self.units.variable[self.free]
        np.clip(point, presolve.lower, presolve.upper, out=point)
        presolve.program.border.broadcast(presolve.program.border.variables, point)  # or rounding could part them
        presolve.restore_point(point)
        duals[self.kept] = y[: len(self.kept)] / self.units.row[self.kept]
        presolve.restore_duals(point, duals, has_objective)
        return point, duals
