"""The unknowns above the subtrees that are solved in lanes. Under MPI those of the border are eliminated last."""

from collections.abc import Callable

import numpy as np

from ....program.border import Border, marks
from . import numeric
from .numeric import Factor
from .ordering import Hints
from .panels import panels_of
from .symbolic import analyse

_WORK_BETWEEN_CHECKS = 2e8  # multiplications, or about a fifth of a second


class _Single:
    """One matrix, not a batch. Its `own` unknowns are eliminated, which leaves a Schur complement on the others."""

    def __init__(self, ends: np.ndarray, own: np.ndarray, hints: Hints, checkpoint: Callable[[], None]) -> None:
        number = np.full(len(hints.is_weak), -1)
        number[own] = np.arange(len(own))
        self.boundary = np.unique(ends[number[ends] < 0])
        size = len(own) + len(self.boundary)
        number[self.boundary] = np.arange(len(own), size)
        self._pattern, order, self.slot, self.count = analyse(number[ends], size, hints.of(own), checkpoint)
        self._own, self._panels = own[order[: len(own)]], panels_of(self._pattern)
        self._factor = Factor(np.zeros((1, 0)), *np.zeros((3, 1, size)))
        self._work = numeric.workspace(self._pattern, self._panels, ())
        work = np.cumsum(np.diff(self._pattern.start).astype(float) ** 2) / 2 // _WORK_BETWEEN_CHECKS
        work = work[self._panels.start[:-1]]
        edges = [0, *(np.flatnonzero(np.diff(work)) + 1).tolist(), len(work)]
        self._pieces = list(zip(edges, edges[1:]))

    def schur_ends(self) -> np.ndarray:
        return self.boundary[self._pattern.schur_ends()]

    def factorise(
        self, values: np.ndarray, diagonal: np.ndarray, given: np.ndarray, checkpoint: Callable[[], None]
    ) -> np.ndarray:
        """Factorise in `values`. Add the Schur complement's diagonal to `diagonal`, and return its other entries.

        The pivots take the signs of the `given` diagonal, which in exact arithmetic the subtrees cannot change.
        """
        pattern, own = self._pattern, self._own
        factor = self._factor = self._factor._replace(values=values[None])
        factor.diagonal[0, : len(own)] = np.copysign(
            np.where(diagonal[own] == 0, given[own], diagonal[own]), given[own]
        )
        factor.diagonal[0, len(own) :] = factor.vector[0] = 0
        for piece in self._pieces:
            if piece[0]:
                checkpoint()
            numeric.factorise_one(pattern, self._panels, factor, piece, self._work)
        diagonal[self.boundary] += factor.pivot[0, len(own) :]
        return values[pattern.start[len(own)] : pattern.start[-1]]

    def forward(self, vector: np.ndarray) -> None:
        local, own = self._factor.vector[0], len(self._own)
        local[:own], local[own:] = vector[self._own], 0
        numeric.forward_one(self._pattern, self._factor)
        vector[self.boundary] += local[own:]

    def backward(self, vector: np.ndarray) -> None:
        local = self._factor.vector[0]
        local[len(self._own) :] = vector[self.boundary]
        numeric.backward_one(self._pattern, self._factor)
        vector[self._own] = local[: len(self._own)]


class Top:
    """Before each factorisation the caller adds up the entries in `values`, each in the `slot` of its `ends`.

    Each rank eliminates its own unknowns. The Schur complements on the `shared` ones are then added up over the
    ranks, and every rank factorises that small sum.
    """

    def __init__(
        self,
        ends: np.ndarray,
        unknowns: np.ndarray,
        hints: Hints,
        checkpoint: Callable[[], None],
        shared: np.ndarray,
        border: Border,
    ) -> None:
        self._shared, self._border, self.checkpoint = shared, border, checkpoint
        is_shared = marks(shared, len(hints.is_weak))
        is_sent = is_shared[ends].all(axis=0)
        self._local = local = _Single(ends[:, ~is_sent], unknowns[~is_shared[unknowns]], hints, checkpoint)
        pairs, pair = np.unique(ends[:, is_sent], axis=1, return_inverse=True)
        self.slot, self.values = np.empty(len(is_sent), dtype=np.int64), np.zeros(local.count + pairs.shape[1])
        self.slot[~is_sent], self.slot[is_sent] = local.slot, local.count + pair.ravel()
        if not border.is_alone:
            hints.is_weak[local.boundary] = False
            number = np.zeros(len(is_shared), dtype=np.int64)
            number[shared] = np.arange(len(shared))
            all_ends = np.hstack(border.gather(number[np.hstack([pairs, local.schur_ends()])]))
            agreed = Hints(*map(border.min, hints.of(shared)))
            self._common = _Single(all_ends, np.arange(len(shared)), agreed, checkpoint)

    def factorise(self, diagonal: np.ndarray, given: np.ndarray) -> None:
        """`diagonal` is the `given` one with what the subtrees add. For a ghost it is only what they add."""
        own, sent = self.values[: self._local.count], self.values[self._local.count :]
        schur = self._local.factorise(own, diagonal, given, self.checkpoint)
        if not self._border.is_alone:
            ours = np.append(sent, schur), diagonal[self._shared], given[self._shared]
            entries, diagonals, (owners, *_) = zip(*self._border.gather(ours, "a factor"))
            values = np.bincount(self._common.slot, np.concatenate(entries), self._common.count).astype(float)
            self._common.factorise(values, np.sum(diagonals, axis=0), owners, self.checkpoint)

    def solve(self, vector: np.ndarray) -> None:
        self._local.forward(vector)
        if not self._border.is_alone:
            common = self._border.sum(vector[self._shared])
            self._common.forward(common)
            self._common.backward(common)
            vector[self._shared] = common
        self._local.backward(vector)
