"""The Newton system [D A'; A E], with D and E diagonal: like subtrees in lanes, and then all that is above them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ....basics.errors import UnsupportedModelError
from ....basics.shape import Forest
from ....program.border import ALONE, Border, marks
from ....program.rows import Rows, entries_of
from ....runtime.calls import Call
from ....runtime.jit import kernel
from ....runtime.simd import natural
from ....runtime.threads import make_side_by_side, thread_count
from .batches import Group
from .families import FamilyGroup
from .ordering import Hints
from .subtrees import Cut, cut_tree
from .top import Top

BLOCK = 256  # unknowns
_DOUBTFUL_FILL = 4  # times the matrix's entries. Below this, ordering a second time cannot pay.
_PASSES = 10  # over the entries in one call, roughly, when counted against the cost of waking a thread


@kernel
def _add_products(ends: np.ndarray, value: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(value)):
        row, column = natural(ends[0, k]), natural(ends[1, k])
        out[row] += value[k] * vector[column]
        out[column] += value[k] * vector[row]


class TreeSystem:
    """Vectors hold the variables and then the rows.

    There is no pivoting, so the matrix must be quasi-definite: definite on the unknowns of each sign. Any tree gives
    the right answer. One that fits the rows only makes it quicker. Under MPI, the owner's diagonal and right-hand side
    count for the border, and all ranks get its part of a product or a solution.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        node_of: np.ndarray,
        forest: Forest,
        is_weak: np.ndarray,
        threads: int | None = None,
        checkpoint: Callable[[], None] = lambda: None,
        changing: np.ndarray | None = None,
        border: Border = ALONE,
        is_reused: bool = False,
    ) -> None:
        """`is_weak` marks the unknowns whose diagonal is only a regularisation. `checkpoint` may raise to stop.

        `changing` lists the stored entries of the matrix that `set_values` will replace. Only a system that
        `is_reused` can `take` another matrix.
        """
        self._rows, self._border, variables = Rows.of(matrix), border, matrix.shape[1]
        self._basis: tuple = node_of, forest.parent, threads, changing
        self._is_weak = is_weak
        self.shared = np.append(border.variables, variables + border.rows)
        self.ghosts = np.append(border.ghost_variables, variables + border.ghost_rows)
        self.threads = parts = thread_count(threads, _PASSES * (matrix.nnz + len(is_weak)))
        cut = cut_tree(self._rows, node_of, forest, parts, self.shared)
        self.row_node = cut.row_node
        height = forest.depth.max() - np.append(forest.depth, 0)[np.append(node_of, cut.row_node)]
        if not (border.is_alone and self._is_better_uncut(matrix, cut, checkpoint)):
            self._arrange(matrix, cut, Hints(is_weak.copy(), height), checkpoint)
        self._changing = [] if changing is None or not len(changing) else self._located(changing)
        for group in () if is_reused else self.groups:
            group.forget_source()

    def _is_better_uncut(self, matrix: sparse.csr_array, cut: Cut, checkpoint: Callable[[], None]) -> bool:
        """A tree that does not fit the rows leaves wide boundaries. Then order the matrix without it, and compare."""
        is_weak = self._is_weak
        if (fill := cut.boundary_entries) <= _DOUBTFUL_FILL * (matrix.nnz + len(is_weak)):
            return False
        uncut = cut._replace(groups=[], is_top=np.ones(len(is_weak), dtype=bool))
        try:
            self._arrange(matrix, uncut, Hints(is_weak.copy(), np.zeros(len(is_weak), dtype=np.int64)), checkpoint)
        except UnsupportedModelError:  # that factor would not fit in memory
            return False
        return len(self._top.values) < fill

    def _arrange(self, matrix: sparse.csr_array, cut: Cut, hints: Hints, checkpoint: Callable[[], None]) -> None:
        """Order the groups and the top, and find the place of each entry."""
        is_weak, parts, variables = self._is_weak, self.threads, matrix.shape[1]
        self.groups = [
            Group(cut, alike, hints, checkpoint)
            if alike.families is None
            else FamilyGroup(cut, alike, hints, checkpoint, parts)
            for alike in cut.groups
        ]
        self._in_lanes("fill", self._rows.value)
        self._subtree_of = cut.subtrees.subtree_of[::BLOCK].copy()

        self._unknowns = top = np.flatnonzero(cut.is_top)
        entry, row = entries_of(self._rows, top[top >= variables] - variables)
        ends = np.array([variables + row, matrix.indices[entry]], dtype=np.int64)
        is_ours = cut.is_top[ends[1]] & ~marks(self.ghosts, len(is_weak))[ends].all(axis=0)
        self._entry, self._ends = entry[is_ours], np.ascontiguousarray(ends[:, is_ours])
        self._value, self._diagonal = matrix.data[self._entry], np.zeros(len(is_weak))
        schur_ends = [group.schur_ends() for group in self.groups]
        ends = np.hstack([self._ends, *(each.reshape(2, -1) for each in schur_ends)])
        for group in self.groups:  # the subtrees put a pivot on their boundary
            hints.is_weak[group.boundary] = False
        self._top = Top(ends, top, hints, checkpoint, self.shared, self._border)
        lengths = len(self._value), *(each[0].size for each in schur_ends)
        self._slot, *rest = np.split(self._top.slot, np.cumsum(lengths))
        self._schur_slot = [slots.reshape(each.shape[1:]) for slots, each in zip(rest, schur_ends)]

    def take(self, matrix: sparse.csr_array, basis: tuple, is_weak: np.ndarray, checkpoint: Callable[[], None]) -> bool:
        """Take the values of a matrix if it has the same pattern, and say whether it has.

        `basis` must be the same too: the variables' nodes, their parents, `threads` and `changing`. No unknown
        with an entry may have become weak.
        """
        rows = Rows.of(matrix)
        if not all(map(np.array_equal, (*rows[:2], *basis), (*self._rows[:2], *self._basis))):
            return False
        if len(weakened := np.flatnonzero(is_weak & ~self._is_weak)) and matrix[:, weakened].data.any():
            return False
        self._rows, self._value[:], self._top.checkpoint = rows, rows.value[self._entry], checkpoint
        self._in_lanes("fill", rows.value)
        return True

    def _located(self, entries: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        number = np.full(len(self._rows.value), -1, dtype=np.int32)
        number[entries] = np.arange(len(entries))
        in_top = np.flatnonzero(number[self._entry] >= 0)
        in_lanes = [(group.lanes.factor.values.reshape(-1), *group.locate(number)) for group in self.groups]
        return [(self._value, number[self._entry[in_top]], in_top), *in_lanes]

    def block_threads(self) -> np.ndarray:
        """Return which thread should take each `BLOCK` of unknowns: the one in whose cache it is."""
        found, parts = np.full(len(self._subtree_of), -1), self.threads
        for turn, group in enumerate(self.groups):
            for part in range(parts):
                found[np.isin(self._subtree_of, group.subtrees_of((part + turn) % parts, parts))] = part
        rest = np.flatnonzero(found < 0)
        found[rest] = np.arange(len(rest)) * parts // max(len(rest), 1)
        return found

    def set_values(self, values: np.ndarray) -> None:
        for target, number, place in self._changing:
            target[place] = values[number]

    def _in_lanes(self, task: str, *arguments: Any) -> None:
        """Run one of the groups' passes. Groups of one batch go to each thread in turn."""
        parts = self.threads
        by_thread: list[list[Call]] = [[] for _ in range(parts)]
        for turn, group in enumerate(self.groups):
            for part, calls in enumerate(by_thread):
                calls += getattr(group, task)((part + turn) % parts, parts, *arguments)
        if self.groups:
            make_side_by_side(by_thread)

    def factorise(self, diagonal: np.ndarray) -> None:
        self._in_lanes("factorise", diagonal, diagonal)
        self._factorise_top(diagonal)

    def _factorise_top(self, diagonal: np.ndarray) -> None:
        values, added = self._top.values, self._diagonal
        values.fill(0)
        values[self._slot], added[self._unknowns] = self._value, diagonal[self._unknowns]
        added[self.ghosts] = 0
        for group, slot in zip(self.groups, self._schur_slot):
            group.add_schur(slot, values, added)
        self._top.factorise(added, diagonal)

    def solve(self, given: np.ndarray, vector: np.ndarray | None = None, diagonal: np.ndarray | None = None) -> None:
        """Put the solution in `vector`, or else in place of the right-hand side. With a `diagonal`, factorise first."""
        if diagonal is None:
            self._in_lanes("forward", given)
        else:
            self._in_lanes("factorise", diagonal, given)
            self._factorise_top(diagonal)
        vector = given if vector is None else vector
        vector[self._unknowns] = given[self._unknowns]
        vector[self.ghosts] = 0
        for group in self.groups:
            group.add_boundary(vector)
        self._top.solve(vector)
        self._in_lanes("backward", vector)

    def multiply(self, vector: np.ndarray, out: np.ndarray) -> None:
        """Set `out` to A'y and then A x, where `vector` holds x and then y."""
        self._in_lanes("multiply", vector, out)
        out[self._unknowns] = 0
        _add_products(self._ends, self._value, vector, out)
        for group in self.groups:
            group.add_boundary(out)
        self._border.add_up(self.shared, out)
