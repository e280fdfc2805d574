"""The Newton system [D A'; A E], with D and E diagonal: like subtrees in lanes, and then all that is above them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ....problem.shape import Forest
from ...runtime.jit import kernel
from ...runtime.simd import natural
from ...runtime.threads import side_by_side, thread_count
from ..rows import Rows, entries_of
from . import numeric
from .batches import Group
from .numeric import Factor
from .ordering import Hints
from .panels import panels_of
from .subtrees import cut_tree
from .symbolic import analyse

BLOCK = 256  # unknowns
_PASSES = 10  # over the entries in one call, roughly, when counted against the cost of waking a thread
_WORK_BETWEEN_CHECKS = 2e8  # multiplications, or about a fifth of a second


@kernel
def _add_products(ends: np.ndarray, value: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(value)):
        row, column = natural(ends[0, k]), natural(ends[1, k])
        out[row] += value[k] * vector[column]
        out[column] += value[k] * vector[row]


class TreeSystem:
    """Vectors hold the variables and then the rows.

    There is no pivoting, so the matrix must be quasi-definite: definite on the unknowns of each sign. Any tree gives
    the right answer. One that fits the rows only makes it quicker.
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
    ) -> None:
        """`is_weak` marks the unknowns whose diagonal is only a regularisation. `checkpoint` may raise to stop.

        `changing` lists the stored entries of the matrix that `set_values` will replace.
        """
        self._rows, self._checkpoint = Rows.of(matrix), checkpoint
        parts = thread_count(threads, _PASSES * (matrix.nnz + len(is_weak)))
        cut = cut_tree(self._rows, node_of, forest, parts)
        self.row_node = cut.row_node
        hints = Hints(is_weak.copy(), forest.depth.max() - np.append(forest.depth, 0)[np.append(node_of, cut.row_node)])
        self.groups = [Group(self._rows, cut, alike, hints, checkpoint) for alike in cut.groups]
        self._parts = range(parts if self.groups else 0)
        self._in_lanes(Group.fill)
        self._subtree_of = cut.subtrees.subtree_of[::BLOCK].copy()

        variables, top = matrix.shape[1], np.flatnonzero(cut.is_top)
        entry, row = entries_of(self._rows, top[top >= variables] - variables)
        is_top = cut.is_top[matrix.indices[entry]]
        self._entry = entry[is_top]
        self._ends = np.array([variables + row[is_top], matrix.indices[self._entry]], dtype=np.int64)
        self._value = matrix.data[self._entry]
        schur_ends = [group.schur_ends() for group in self.groups]
        ends = np.hstack([self._ends, *(each.reshape(2, -1) for each in schur_ends)])
        for group in self.groups:  # the subtrees put a pivot on their boundary
            hints.is_weak[group.lanes.unknown[:, group.lanes.pattern.own :]] = False
        number = np.cumsum(cut.is_top) - 1
        self._pattern, order, slot, values = analyse(number[ends], len(top), hints.of(top), checkpoint)
        self._top = top[order]
        self._slot, *rest = np.split(slot, np.cumsum([len(self._value), *(each[0].size for each in schur_ends)]))
        self._schur_slot = [slots.reshape(each.shape[1:]) for slots, each in zip(rest, schur_ends)]
        self._factor = Factor(np.zeros((1, values)), *np.zeros((3, 1, len(top))))
        self._panels, self._diagonal = panels_of(self._pattern), np.zeros(len(is_weak))
        self._work = numeric.workspace(self._pattern, self._panels, ())
        work = np.cumsum(np.diff(self._pattern.start).astype(float) ** 2) / 2 // _WORK_BETWEEN_CHECKS
        work = work[self._panels.start[:-1]]
        edges = [0, *(np.flatnonzero(np.diff(work)) + 1).tolist(), len(work)]
        self._pieces = list(zip(edges, edges[1:]))
        self._changing = [] if changing is None or not len(changing) else self._located(changing)
        for group in self.groups:
            group.forget_source()

    def _located(self, entries: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        number = np.full(len(self._rows.value), -1, dtype=np.int32)
        number[entries] = np.arange(len(entries))
        in_top = np.flatnonzero(number[self._entry] >= 0)
        in_lanes = [(group.lanes.factor.values.reshape(-1), *group.locate(number)) for group in self.groups]
        return [(self._value, number[self._entry[in_top]], in_top), *in_lanes]

    def block_threads(self, parts: int) -> np.ndarray:
        """Return which of so many threads should take each `BLOCK` of unknowns: the one in whose cache it is."""
        found = np.full(len(self._subtree_of), -1)
        for turn, group in enumerate(self.groups if parts == len(self._parts) else ()):
            for part in self._parts:
                found[np.isin(self._subtree_of, group.subtrees_of((part + turn) % parts, parts))] = part
        rest = np.flatnonzero(found < 0)
        found[rest] = np.arange(len(rest)) * parts // max(len(rest), 1)
        return found

    def set_values(self, values: np.ndarray) -> None:
        for target, number, place in self._changing:
            target[place] = values[number]

    def _in_lanes(self, task: Callable[..., None], *arguments: Any) -> None:
        def run(part: int) -> None:
            for turn, group in enumerate(self.groups):  # groups of one batch go to each thread in turn
                task(group, (part + turn) % len(self._parts), len(self._parts), *arguments)

        side_by_side(run, self._parts)

    def factorise(self, diagonal: np.ndarray) -> None:
        self._in_lanes(Group.factorise, diagonal, None)
        self._factorise_top(diagonal)

    def _factorise_top(self, diagonal: np.ndarray) -> None:
        factor, added = self._factor, self._diagonal
        factor.values.fill(0)
        factor.values[0, self._slot] = self._value
        given = added[self._top] = diagonal[self._top]
        for group, slot in zip(self.groups, self._schur_slot):
            group.add_schur(slot, factor.values[0], added)
        # In exact arithmetic the subtrees cannot change a sign.
        factor.diagonal[0] = np.copysign(np.where(added[self._top] == 0, given, added[self._top]), given)
        for piece in self._pieces:
            if piece[0]:
                self._checkpoint()
            numeric.factorise(self._pattern, self._panels, factor, (0, 1), piece, self._work)

    def solve(self, given: np.ndarray, vector: np.ndarray | None = None, diagonal: np.ndarray | None = None) -> None:
        """Put the solution in `vector`, or else in place of the right-hand side. With a `diagonal`, factorise first."""
        if diagonal is None:
            self._in_lanes(Group.forward, given)
        else:
            self._in_lanes(Group.factorise, diagonal, given)
            self._factorise_top(diagonal)
        vector = given if vector is None else vector
        vector[self._top] = given[self._top]
        for group in self.groups:
            group.add_boundary(vector)
        self._factor.vector[0] = vector[self._top]
        numeric.solve(self._pattern, self._factor)
        vector[self._top] = self._factor.vector[0]
        self._in_lanes(Group.backward, vector)

    def multiply(self, vector: np.ndarray, out: np.ndarray) -> None:
        """Set `out` to A'y and then A x, where `vector` holds x and then y."""
        self._in_lanes(Group.multiply, vector, out)
        out[self._top] = 0
        _add_products(self._ends, self._value, vector, out)
        for group in self.groups:
            group.add_boundary(out)
