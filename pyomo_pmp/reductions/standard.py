"""The standard form: a presolved program in its natural units, with equality rows and at most one bound a variable.

An inequality gets a slack variable, and a second bound becomes a row with a slack of its own. The interior point's
loops then treat all variables alike.

The form may take the layout of an earlier one, to keep its matrix's pattern and so its ordering. What presolve has
removed since is then *idle*: a free variable or an empty row, whose entries are zeros.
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
from ..program.structure import like_order
from ..program.tree import NodeBlocks
from ..runtime.jit import kernel
from ..runtime.simd import natural, span
from ..runtime.threads import at_once
from .presolve import Presolve
from .scaling import Units, power_of_two


class Layout(NamedTuple):
    """What has a place in the form."""

    shape: tuple[int, int]  # of the program
    free: np.ndarray  # variables
    kept: np.ndarray  # rows
    ranged: np.ndarray  # the places in `kept` of those with a slack
    boxed: np.ndarray  # the variables of the form that have a row for their second bound

    @classmethod
    def of(cls, presolve: Presolve, tree: NodeBlocks, earlier: "Layout | None") -> "Layout":
        """Return the `earlier` one if it has a place for everything, and most of it is in use."""
        program, is_free, is_live = presolve.program, presolve.lower < presolve.upper, presolve.is_live
        is_ranged = is_live & (program.row_lower < program.row_upper)
        is_boxed = is_free & np.isfinite(presolve.lower) & np.isfinite(presolve.upper)
        has_two = is_ranged & np.isfinite(program.row_lower) & np.isfinite(program.row_upper)

        def boxed(free: np.ndarray, ranged_rows: np.ndarray) -> np.ndarray:
            return np.append(is_boxed[free], has_two[ranged_rows])

        if earlier and earlier.shape == program.rows.shape and 2 * np.count_nonzero(is_free) >= len(earlier.free):
            _, free, kept, ranged, two_sided = earlier
            placed = is_free[free], is_live[kept], is_ranged[kept[ranged]], boxed(free, kept[ranged])[two_sided]
            needed = is_free, is_live, is_ranged, np.append(is_boxed, has_two)
            if [*map(np.count_nonzero, placed)] == [*map(np.count_nonzero, needed)]:
                return earlier
        free, kept = np.flatnonzero(is_free), np.flatnonzero(is_live)
        if not tree.is_in_order and len(free):
            order = like_order(program.rows[kept][:, free], tree._replace(node_of=tree.node_of[free]))
            free, kept = free[order[0]], kept[order[1]]
        ranged = np.flatnonzero(is_ranged[kept])
        return cls(program.rows.shape, free, kept, ranged, np.flatnonzero(boxed(free, kept[ranged])))


class _Columns(NamedTuple):
    number: np.ndarray  # in the standard form, or -1
    unit: np.ndarray  # zero if the variable is fixed
    fixed: np.ndarray  # zero if it is not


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
            shift += rows.value[entry] * columns.fixed[variable]
        if slack[k] >= 0:
            out.column[end], out.value[end] = slack[k], -1.0
            end += 1
        out.start[k + 1], scale[k] = end, shift


def _places(ascending: np.ndarray, sought: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.isin(ascending, sought))


class Standard:
    """Holds the form in `program`, on its `tree`, and maps its solutions back."""

    def __init__(
        self, presolve: Presolve, units: Units, tree: NodeBlocks, threads: int = 1, earlier: Layout | None = None
    ) -> None:
        self.presolve, self.units, original = presolve, units, presolve.program
        self.layout = _, self.free, self.kept, ranged, _ = Layout.of(presolve, tree, earlier)
        is_free, is_live = presolve.lower < presolve.upper, presolve.is_live[self.kept]
        self.fixed = np.where(is_free, 0.0, presolve.lower)
        number, row_number = np.full(len(is_free), -1), np.append(np.full(len(units.row), -2), OBJECTIVE)
        number[self.free], row_number[self.kept[is_live]] = np.arange(len(self.free)), np.flatnonzero(is_live)
        unit, row_unit = units.variable[self.free], units.row[self.kept]
        low, high = original.row_lower[self.kept], original.row_upper[self.kept]
        columns = _Columns(number, units.variable * is_free, self.fixed)
        (rows, shift), slack_nodes = at_once(
            [partial(self._rows, columns, is_live), partial(tree.of_rows, original, self.kept[ranged])], threads
        )
        if not tree.is_in_order:
            rows.sort_indices()
        old = original.border
        variables, shared_rows = number[old.variables], row_number[old.rows]
        border = Border(variables[variables >= 0], shared_rows[shared_rows >= 0], old.ranks)
        border.add_up(border.rows, shift)

        terms = original.terms[row_number[original.terms.row] >= OBJECTIVE]
        terms = replace(terms, row=row_number[terms.row])
        is_constant = ~is_free[terms.variable]
        levels = np.bincount(terms.row[is_constant] + 1, terms[is_constant].at(self.fixed)[0], len(shift) + 1)
        border.add_up(border.rows + 1, levels := levels.astype(float))
        terms = terms[~is_constant]
        terms = replace(
            terms,
            weight=terms.weight / np.append(row_unit, 1)[terms.row],
            variable=number[terms.variable],
            factor=terms.factor * units.variable[terms.variable],
        )
        low, high = (low - shift - levels[1:]) / row_unit, (high - shift - levels[1:]) / row_unit
        level = np.where((low < high) | ~is_live, 0, low)
        linear = np.append(presolve.linear[self.free] * unit, np.zeros(len(ranged)))
        lower = np.append(presolve.lower[self.free] / unit, low[ranged])
        upper = np.append(presolve.upper[self.free] / unit, high[ranged])
        if self.layout is earlier:
            is_unused = ~(is_live & (low < high))[ranged]
            is_idle = np.append(~is_free[self.free], is_unused)
            linear[is_idle], lower[is_idle], upper[is_idle] = 0, -np.inf, np.inf
            rows.data[rows.indptr[ranged[is_unused] + 1] - 1] = 0
        self.program = Conic(
            linear,
            terms,
            rows,
            level,
            level,
            lower,
            upper,
            original.cones._replace(variable=number[original.cones.variable]),
            presolve.constant + dot(presolve.linear, self.fixed) + float(levels[0]),
            border.with_more(len(self.free) + _places(ranged, border.rows), border.rows[:0]),
        )
        self.tree = NodeBlocks(np.append(tree.node_of[self.free], slack_nodes), tree.forest)
        self._move_second_bounds()

    def _rows(self, columns: _Columns, is_live: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        matrix, height, ranged = self.presolve.program.rows, len(self.kept), self.layout.ranged
        slack, shift = np.full(height, -1), is_live / self.units.row[self.kept]
        slack[ranged] = len(self.free) + np.arange(len(ranged))
        most = int(np.diff(matrix.indptr)[self.kept].sum()) + len(ranged)
        out = Rows(np.zeros(height + 1, dtype=np.int64), np.empty(most, dtype=np.int32), np.empty(most))
        _copy_rows(Rows.of(matrix), columns, self.kept, slack, shift, out)
        start = out.start.astype(np.int32 if most < 2**31 else np.int64)  # or SciPy would widen the columns too
        arrays = out.value[: start[-1]], out.column[: start[-1]], start
        return sparse.csr_array(arrays, shape=(height, len(self.free) + len(ranged))), shift

    def _move_second_bounds(self) -> None:
        """A variable keeps the bound nearer to zero, or the one that guards the domain of its terms."""
        program, count, boxed = self.program, len(self.program.linear), self.layout.boxed
        if not len(boxed):
            return
        lower, upper = program.lower.copy(), program.upper.copy()
        self._is_moved = is_moved = np.isfinite(lower[boxed]) & np.isfinite(upper[boxed])
        keeps_lower = np.abs(lower[boxed]) <= np.abs(upper[boxed])
        keeps_lower |= np.isin(boxed, program.terms.variable[program.terms.needs_positive])
        self.moved_bound = np.where(is_moved, np.where(keeps_lower, upper[boxed], lower[boxed]), 0)
        scale = is_moved / power_of_two(np.maximum(np.abs(self.moved_bound), 1))
        upper[boxed[keeps_lower & is_moved]], lower[boxed[~keeps_lower & is_moved]] = np.inf, -np.inf
        columns = np.column_stack([boxed, count + np.arange(len(boxed))]).ravel().astype(np.int32)
        values = np.column_stack([scale, np.where(keeps_lower, 1.0, -1.0) * is_moved]).ravel()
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
            lower=np.append(lower, np.where(is_moved, 0, -np.inf)),
            upper=np.append(upper, np.full(len(boxed), np.inf)),
            border=program.border.with_more(count + shared, old.shape[0] + shared),
        )
        self.tree = self.tree.with_more(self.tree.node_of[boxed])

    def restore(self, x: np.ndarray, y: np.ndarray, has_objective: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Return the point and the duals of the program before presolve."""
        presolve, point, duals = self.presolve, self.fixed.copy(), np.zeros(len(self.units.row))
        if len(boxed := self.layout.boxed):  # a variable whose slack is exactly zero is exactly at its bound
            x, at_bound = x.copy(), self._is_moved & (x[-len(boxed) :] == 0)
            x[boxed[at_bound]] = self.moved_bound[at_bound]
        point[self.free] = x[: len(self.free)] * self.units.variable[self.free]
        np.clip(point, presolve.lower, presolve.upper, out=point)
        presolve.program.border.broadcast(presolve.program.border.variables, point)  # or rounding could part them
        presolve.restore_point(point)
        duals[self.kept] = y[: len(self.kept)] * presolve.is_live[self.kept] / self.units.row[self.kept]
        presolve.restore_duals(point, duals, has_objective)
        return point, duals
