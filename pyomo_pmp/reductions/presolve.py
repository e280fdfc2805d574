"""Presolve: reductions that give the interior point an interior to work in, and postsolve, which undoes them.

Nothing is renumbered. A variable is removed by making its bounds equal, and a row by marking it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..program.border import marks
from ..program.conic import Conic
from ..program.program import OBJECTIVE, dot
from ..program.rows import Rows
from ..runtime.jit import helper, kernel
from ..runtime.simd import natural, span

_ROUNDING = 1e-13  # of the sizes of a row's terms: limits this near to each other are the same
_CONFLICT = 1e-9  # and a row that is missed by more cannot be met: the tolerance on feasibility
_MOST_PASSES = 50
# What a row was removed as. A singleton row became one or both bounds of its variable.
SETS_LOWER, SETS_UPPER, SETS_BOTH, FORCES_UP, FORCES_DOWN, DEFINES = range(1, 7)


class _State(NamedTuple):
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    linear: np.ndarray
    folded: np.ndarray  # by row, as in `Program`
    is_live: np.ndarray  # by row
    is_skipped: np.ndarray  # by row: it is curved, or other ranks have some of it
    in_cone: np.ndarray
    is_shared: np.ndarray  # with other ranks, which would not know of a change
    fixed_by: np.ndarray  # the forcing row of each variable, or -1
    steps: np.ndarray  # four rows: the row, what it was removed as, and its variable's entry; then their number


@helper
def _remove(state: _State, row: int, kind: int, entry: int) -> None:
    state.is_live[row] = False
    if kind:
        step = natural(state.steps[3, 0])
        state.steps[0, step], state.steps[1, step], state.steps[2, step], state.steps[3, 0] = row, kind, entry, step + 1


@helper
def _make_bounds(rows: Rows, state: _State, row: int, entry: int, shift: float) -> None:
    variable, value = natural(rows.column[entry]), rows.value[entry]
    one, other = (state.row_lower[row] - shift) / value, (state.row_upper[row] - shift) / value
    low, high, lower, upper = min(one, other), max(one, other), state.lower[variable], state.upper[variable]
    _remove(
        state,
        row,
        SETS_LOWER * (low >= lower and low > -np.inf) + SETS_UPPER * (high <= upper and high < np.inf),
        entry,
    )
    lower, upper = min(max(low, lower), upper), max(min(high, upper), lower)
    state.lower[variable] = lower
    state.upper[variable] = lower if upper - lower < _ROUNDING * min(abs(lower), abs(upper)) else upper


@helper
def _force(rows: Rows, state: _State, row: int, kind: int) -> None:
    _remove(state, row, kind, 0)
    for entry in range(*span(rows.start, row)):
        variable = natural(rows.column[entry])
        if state.lower[variable] < state.upper[variable]:
            is_high = (rows.value[entry] > 0) == (kind == FORCES_UP)
            level = state.upper[variable] if is_high else state.lower[variable]
            state.lower[variable], state.upper[variable], state.fixed_by[variable] = level, level, row


@kernel
def _reduce_rows(rows: Rows, state: _State) -> tuple[int, int, float]:
    """Remove empty, singleton, forcing and redundant rows. Return how many, and a row that cannot be met, or -1.

    With that row comes the sign of its multiplier in the proof.
    """
    removed = 0
    for row in range(len(state.is_live)):
        if not state.is_live[row] or state.is_skipped[row]:
            continue
        least = most = shift = 0.0
        least_size = most_size = state.folded[row]
        count, last, may_fix = 0, 0, True
        for entry in range(*span(rows.start, row)):
            variable, value = natural(rows.column[entry]), rows.value[entry]
            one, other = value * state.lower[variable], value * state.upper[variable]
            if one == other:
                shift += one
            else:
                count, last = count + 1 + state.in_cone[variable], entry
                may_fix &= not state.is_shared[variable]
            least, most = least + min(one, other), most + max(one, other)
            least_size, most_size = least_size + abs(min(one, other)), most_size + abs(max(one, other))
            if count > 1 and least == -np.inf and most == np.inf:
                break
        low, high = state.row_lower[row], state.row_upper[row]
        if least - high > _CONFLICT * least_size:
            return removed, row, 1.0
        if low - most > _CONFLICT * most_size:
            return removed, row, -1.0
        if count == 0 or (least >= low and most <= high):
            _remove(state, row, 0, 0)
        elif not may_fix:
            continue
        elif count == 1:
            _make_bounds(rows, state, row, last, shift)
        elif most < np.inf and most - low <= _ROUNDING * most_size:
            _force(rows, state, row, FORCES_UP)
        elif least > -np.inf and high - least <= _ROUNDING * least_size:
            _force(rows, state, row, FORCES_DOWN)
        removed += not state.is_live[row]
    return removed, -1, 0.0


@kernel
def _summarise_columns(rows: Rows, is_live: np.ndarray, probe: np.ndarray, summary: np.ndarray) -> None:
    """Set each column's number of entries, its first entry, and its product with a random vector.

    The vector is in each row's own size, so that no row drowns the others.
    """
    for row in range(len(is_live)):
        (first, last), size = span(rows.start, row) if is_live[row] else (0, 0), 0.0
        for entry in range(first, last):
            size += abs(rows.value[entry])
        factor = probe[row] / size if size else 0.0
        for entry in range(first, last):
            own, value = summary[natural(rows.column[entry])], rows.value[entry]
            own[1] = own[1] if own[0] else value
            own[0], own[2] = own[0] + 1, own[2] + value * factor


@helper
def _has_shared(rows: Rows, state: _State, row: int) -> bool:
    found = False
    for entry in range(*span(rows.start, row)):
        found |= state.is_shared[natural(rows.column[entry])]
    return found


@kernel
def _remove_definitions(rows: Rows, state: _State, uses: np.ndarray, price: np.ndarray) -> int:
    """Remove each equality that has a free variable to itself, and pass that variable's reward on to the others.

    `uses` counts the rows of each free variable that has no term, and is negative for other variables.
    """
    removed = 0
    for row in range(len(state.is_live) - 1, -1, -1):
        if not state.is_live[row] or state.is_skipped[row] or state.row_lower[row] != state.row_upper[row]:
            continue
        for entry in range(*span(rows.start, row)):
            variable = natural(rows.column[entry])
            if uses[variable] == 1 and not _has_shared(rows, state, row):
                price[row] = state.linear[variable] / rows.value[entry]
                for other in range(*span(rows.start, row)):
                    column, passed = natural(rows.column[other]), price[row] * rows.value[other]
                    left = state.linear[column] - passed
                    state.linear[column] = left if abs(left) > 10 * _ROUNDING * abs(passed) else 0.0
                    uses[column] -= 1
                state.linear[variable] = state.lower[variable] = state.upper[variable] = 0.0
                _remove(state, row, DEFINES, entry)
                removed += 1
                break
    return removed


@kernel
def _restore_definitions(rows: Rows, state: _State, x: np.ndarray) -> None:
    for step in range(state.steps[3, 0] - 1, -1, -1):
        if state.steps[1, step] == DEFINES:
            row, own = natural(state.steps[0, step]), natural(state.steps[2, step])
            rest = state.row_lower[row]
            for entry in range(*span(rows.start, row)):
                rest -= rows.value[entry] * x[natural(rows.column[entry])]
            x[natural(rows.column[own])] = rest / rows.value[own]


@kernel
def _restore_duals(rows: Rows, state: _State, steps: tuple, reduced: np.ndarray, y: np.ndarray) -> None:
    """In reverse, let each removed row take over the reduced costs of the bounds that it set."""
    for step in range(steps[1] - 1, steps[0] - 1, -1):
        row, kind, own = natural(state.steps[0, step]), state.steps[1, step], natural(state.steps[2, step])
        dual = 0.0
        if kind <= SETS_BOTH:
            cost = reduced[natural(rows.column[own])]
            dual = cost / rows.value[own] if kind & (SETS_UPPER if cost > 0 else SETS_LOWER) else 0.0
        for entry in range(*span(rows.start, row) if SETS_BOTH < kind < DEFINES else (0, 0)):
            variable = natural(rows.column[entry])
            if state.fixed_by[variable] == row:
                ratio = reduced[variable] / rows.value[entry]
                dual = min(dual, ratio) if kind == FORCES_UP else max(dual, ratio)
        for entry in range(*span(rows.start, row) if dual else (0, 0)):
            reduced[natural(rows.column[entry])] -= dual * rows.value[entry]
        y[row] += dual


def _has_opposites(values: np.ndarray) -> bool:
    """Sort the sizes, each with its sign in place of its last bit, and compare the neighbours whose signs differ."""
    sizes = np.sort((np.abs(values).view(np.int64) & ~1 | (values < 0)).view(float))
    first = np.flatnonzero(np.diff(sizes) <= 2 * _ROUNDING * sizes[1:])
    return bool(((sizes[first].view(np.int64) ^ sizes[first + 1].view(np.int64)) & 1).any())


class Presolve:
    """`lower`, `upper`, `linear`, `constant` and `is_live` describe what is left of the program.

    If a row cannot be met, `conflict` holds multipliers that should prove it, and the reductions stop there.
    """

    def __init__(self, program: Conic) -> None:
        self.program, self._rows, (height, count) = program, Rows.of(program.rows), program.rows.shape
        self.lower, self.upper, self.linear = program.lower.copy(), program.upper.copy(), program.linear.copy()
        self.is_live = np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
        in_cone, limits = (
            marks(program.cones.variable, count),
            (np.array(program.row_lower), np.array(program.row_upper)),
        )
        is_skipped, is_shared = np.zeros(height, dtype=bool), np.zeros(count, dtype=bool)
        flags, steps = (self.is_live, is_skipped, in_cone, is_shared), np.zeros((4, height + 1), dtype=np.int64)
        folded = np.zeros(height) if program.folded is None else program.folded
        self._state = _State(*limits, self.lower, self.upper, self.linear, folded, *flags, np.full(count, -1), steps)
        self._price, self.constant = np.zeros(height), program.constant
        self._pairs: tuple[np.ndarray, ...] = ()
        self.conflict: np.ndarray | None = None
        is_curved = marks(program.terms.row[program.terms.row != OBJECTIVE], height)
        if not program.border.is_alone:
            self._reduce_border(is_curved)
        self._border_steps = int(steps[3, 0])
        is_skipped[:] = is_curved | marks(program.border.rows, height)
        is_shared[program.border.variables] = True
        self._reduce_rows()
        if self.conflict is None:
            self._reduce_columns()

    def _reduce_border(self, is_curved: np.ndarray) -> None:
        """The owner reduces the linear rows that lie wholly in the border, and tells the others."""
        border, is_skipped = self.program.border, self._state.is_skipped
        is_outside = ~marks(border.variables, len(self.lower))
        is_skipped[:] = True
        is_skipped[border.rows] = border.max(abs(self.program.rows[border.rows]) @ is_outside > 0)
        is_skipped |= is_curved
        if border.is_owner:
            self._reduce_rows()
        border.broadcast(border.variables, self.lower, self.upper)
        border.broadcast(border.rows, self.is_live)

    def _reduce_rows(self) -> None:
        for _ in range(_MOST_PASSES):
            removed, row, sign = _reduce_rows(self._rows, self._state)
            if row >= 0:
                self.conflict = proof = np.zeros(len(self.is_live))
                proof[row] = sign
                _restore_duals(self._rows, self._state, (0, self._steps), -(self.program.rows.T @ proof), proof)
            if row >= 0 or not removed:
                break

    @property
    def _steps(self) -> int:
        return int(self._state.steps[3, 0])

    def _reduce_columns(self) -> None:
        summary, probe = np.zeros((len(self.lower), 3)), np.random.default_rng(0).uniform(1, 2, len(self.is_live))
        _summarise_columns(self._rows, self.is_live, probe, summary)
        is_plain = ~self._state.in_cone & ~self._state.is_shared & (summary[:, 0] > 0)
        is_plain[self.program.terms.variable] = False
        self._merge_split_variables(summary, is_plain)
        uses = np.where(is_plain & np.isinf(self.lower) & np.isinf(self.upper), summary[:, 0], -1)
        for _ in range(_MOST_PASSES):
            if not (uses == 1).any() or not _remove_definitions(self._rows, self._state, uses, self._price):
                break
        defining = np.flatnonzero(self._price)
        self.constant += dot(self._price[defining], self.program.row_lower[defining])

    def _merge_split_variables(self, summary: np.ndarray, is_plain: np.ndarray) -> None:
        """Make one free variable of two whose columns and rewards cancel, such as a purchase and a sale at no cost.

        Both could grow without end at no loss, so the dual has no interior.
        """
        variable = np.flatnonzero(is_plain & (np.isinf(self.lower) != np.isinf(self.upper)))
        open_side = np.where(np.isinf(self.upper[variable]), 1.0, -1.0) / np.abs(summary[variable, 1])
        key = summary[variable, 2] * open_side
        if not _has_opposites(key):  # the usual case, which is far cheaper to tell without the places
            return
        order = np.argsort(np.abs(key))
        key = key[order]
        first = np.flatnonzero(np.abs(key[1:] + key[:-1]) <= _ROUNDING * np.abs(key[1:]))
        first = first[np.diff(first, prepend=-2) > 1]
        kept, dropped = variable[order[first]], variable[order[first + 1]]
        ratio = summary[dropped, 1] / summary[kept, 1]
        matrix = sparse.vstack([self.program.rows[self.is_live], sparse.csr_array(self.linear[None])], "csc")
        mismatch = abs(matrix[:, dropped] - matrix[:, kept] @ sparse.diags_array(ratio)) > _ROUNDING * abs(
            matrix[:, dropped]
        )
        kept, dropped, ratio = (each[mismatch.sum(axis=0) == 0] for each in (kept, dropped, ratio))
        self._pairs = kept, dropped, ratio, self.lower[kept], self.upper[kept]
        self.lower[kept], self.upper[kept] = -np.inf, np.inf
        bound = np.where(np.isinf(self.upper[dropped]), self.lower[dropped], self.upper[dropped])
        self.lower[dropped] = self.upper[dropped] = bound

    def restore_point(self, x: np.ndarray) -> None:
        """Complete `x`, in which removed variables are at their fixed values."""
        _restore_definitions(self._rows, self._state, x)
        if self._pairs:
            kept, dropped, ratio, lower, upper = self._pairs
            within = np.clip(x[kept], lower, upper)
            x[dropped] += (x[kept] - within) / ratio
            x[kept] = within

    def restore_duals(self, x: np.ndarray, y: np.ndarray, has_objective: bool = True) -> None:
        """Complete `y`, in which removed rows have zero. A proof of infeasibility has no objective."""
        y += self._price * has_objective
        program, terms, border = self.program, self.program.terms, self.program.border
        if (self._state.steps[1, : self._steps] < DEFINES).any() or not border.is_alone:
            slopes = terms.at(x)[1] * np.append(-y, has_objective)[terms.row]
            reduced = has_objective * program.linear + np.bincount(terms.variable, slopes, len(x)) - program.rows.T @ y
            _restore_duals(self._rows, self._state, (self._border_steps, self._steps), reduced, y)
            border.add_up(border.variables, reduced)
            _restore_duals(self._rows, self._state, (0, self._border_steps), reduced, y)
            border.broadcast(border.rows, y)
