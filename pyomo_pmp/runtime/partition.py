"""Who works on which nodes: threads within a process, and ranks across processes.

The tree is cut at one stage. The subtrees below the cut are dealt out, and the few nodes above it
are done once in each process. Every pass meets the others only at the cut.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..basics.errors import SolveError
from ..basics.shape import Shape
from .mpi import DRIFTED_APART, Ranks
from .threads import side_by_side, thread_count

_NODE_WORK = 25  # an inner node costs about as much as this many leaves
_IMBALANCE = 1.08  # accept a cut whose longest part is within 8% of even; a deeper cut leaves more serial work above
_LEAF_WORK = 3  # valuing a leaf takes about as long as reading this many numbers
_PADDING = 16  # floats between threads' scratch rows: two cache lines, which processors fetch in pairs
_OTHER_RANK = -2  # the owner of a subtree that this rank does not hold
_ROUNDING = 1e-11  # relative: ranks that differ by more have not merely rounded differently
_NO_NODES = np.arange(0)


class NodeBatch(NamedTuple):
    """One thread's inner nodes, in the order of a pass, and the thread's number, which picks its scratch row."""

    nodes: np.ndarray
    thread: int


class Message(NamedTuple):
    """Where the nodes of a backward pass leave results for their parents."""

    array: np.ndarray
    start: np.ndarray | None = None  # of each node's entries, unless the array has one row a node

    def of(self, nodes: slice) -> np.ndarray:
        return self.array[nodes if self.start is None else slice(self.start[nodes.start], self.start[nodes.stop])]


def balanced_cut(shape: Shape, work: np.ndarray, parts: int, first_stage: int = 0) -> tuple[int, np.ndarray]:
    """Choose the stage at which to cut, and give each of its nodes to one of `parts`."""
    below = shape.subtree_sums(work)
    total = work.sum()
    best: tuple[float, int, np.ndarray] | None = None
    for cut, stage in list(enumerate(shape.stages))[first_stage:]:
        load = below[stage]
        owner = np.minimum(((np.cumsum(load) - load / 2) * parts / load.sum()).astype(int), parts - 1)
        longest = np.bincount(owner, load).max() + total - load.sum()
        if best is None or longest < best[0]:
            best = (longest, cut, owner)
        if longest <= _IMBALANCE * total / parts:
            break
    assert best is not None
    return best[1], best[2]


def node_work(shape: Shape) -> np.ndarray:
    return np.diff(shape.leaf_start) + _NODE_WORK


def owners_below(shape: Shape, cut: int, owner_at_cut: np.ndarray) -> np.ndarray:
    """Return each inner node's owner: that of its ancestor at the cut, and -1 above the cut."""
    owner = np.full(len(shape.inner), -1)
    stages = shape.stages
    owner[stages[cut]] = owner_at_cut
    for stage in stages[cut + 1 :]:
        owner[stage] = owner[shape.parent[stage]]
    return owner


class Partition:
    """The tree split among threads and ranks. Runs kernels over it.

    A kernel returns None, or sums that are added over the whole tree.
    """

    def __init__(self, shape: Shape, states: int, threads: int | None, ranks: Any = None) -> None:
        """With `ranks`, the shape is that of a local tree."""
        self.ranks: Ranks | None = ranks
        count, leaves = len(shape.inner), len(shape.leaves)
        parts = thread_count(threads, (leaves + _NODE_WORK * count) * states)
        self.top = self._top_upward = NodeBatch(_NO_NODES, 0)
        self.cut = slice(0, 0)
        self.ours = slice(0, 0)  # the roots of this rank's subtrees
        self._is_serial = parts == 1 and ranks is None  # small trees are bound by Python's overhead
        if self._is_serial:
            self.batches = [NodeBatch(np.arange(count), 0)]
        else:
            self._split(shape, parts)
        # Stages in reverse, but each in memory order, which the processor's prefetcher can follow.
        height = -shape.depth
        self._batches_upward = [
            NodeBatch(nodes[height[nodes].argsort(kind="stable")], thread) for nodes, thread in self.batches
        ]
        above = int(shape.leaf_start[self.cut.start]) if ranks else 0
        self._leaves_above = (0, above)
        self._own_leaves, self._threads = (above, leaves), threads

    def _split(self, shape: Shape, parts: int) -> None:
        if self.ranks is None:
            cut, owner_at_cut = balanced_cut(shape, node_work(shape), parts)
        else:
            cut, stage = shape.cut, shape.stages[shape.cut]
            is_ours = shape.has_children[stage]
            place = np.cumsum(is_ours) - 1
            owner_at_cut = np.where(is_ours, place * parts // max(is_ours.sum(), 1), _OTHER_RANK)
            first = stage.start + int(is_ours.argmax())
            self.ours = slice(first, first + int(is_ours.sum()))
        owner = owners_below(shape, cut, owner_at_cut)
        self.cut = shape.stages[cut]
        self.top = NodeBatch(np.arange(self.cut.start), 0)
        self._top_upward = NodeBatch(self.top.nodes[::-1].copy(), 0)
        self.batches = [NodeBatch(np.flatnonzero(owner == thread), thread) for thread in range(parts)]

    def workspace(self, size: int) -> np.ndarray:
        """Return a row of scratch space for each thread, padded so that no cache line holds parts of two."""
        return np.zeros((len(self.batches), size + _PADDING))

    def backward(self, kernel: Callable[..., Any], *arguments: Any, messages: Sequence[Message] = ()) -> Any:
        """Run a pass from the leaves to the root."""
        if self._is_serial:
            return kernel(self._batches_upward[0], *arguments)
        below = side_by_side(kernel, self._batches_upward, *arguments)
        total = self._reduce(kernel, below, [], messages)
        return _sum([total, kernel(self._top_upward, *arguments)]) if len(self.top.nodes) else total

    def forward(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """Run a pass from the root to the leaves."""
        if self._is_serial:
            return kernel(self.batches[0], *arguments)
        above = [kernel(self.top, *arguments)] if len(self.top.nodes) else []
        return self._reduce(kernel, side_by_side(kernel, self.batches, *arguments), above)

    def over_leaves(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """Run a kernel on ranges of leaves."""
        if self._is_serial:
            return kernel(self._own_leaves, *arguments)
        first, last = self._own_leaves
        ranges = _ranges(first, last, thread_count(self._threads, (last - first) * _LEAF_WORK))
        above = [kernel(self._leaves_above, *arguments)] if self._leaves_above[1] else []
        return self._reduce(kernel, side_by_side(kernel, ranges, *arguments), above)

    def largest(self, value: float) -> float:
        """Return the largest of the ranks' values."""
        return value if self.ranks is None else max(self.ranks.allgather(value, "the largest"))

    def require_same_top(self, holdings: np.ndarray, price: np.ndarray) -> None:
        """Each rank has its own copy of the nodes above the cut. Check that the copies hold the same money."""
        if self.ranks is not None:
            money = self.ranks.allgather(holdings[self.top.nodes] * price[self.top.nodes], "the answer")
            if (np.ptp(money, axis=0).sum(axis=1) > _ROUNDING * money[0].sum(axis=1)).any():
                raise SolveError(DRIFTED_APART)

    def _reduce(
        self, kernel: Callable[..., Any], parts: list[Any], above: list[Any], messages: Sequence[Message] = ()
    ) -> Any:
        """Add up the threads' and the ranks' sums, and pass `messages` over the cut, in one exchange.

        Every rank has the sums from `above` the cut, but may round them its own way, so only rank 0's count.
        Bytes and plain numbers are sent, because pickling an array costs more than sending it.
        """
        total = _sum(parts if self.ranks and self.ranks.rank else parts + above)
        if self.ranks is None or (total is None and not messages):
            return total
        ours = [message.of(self.ours).tobytes() for message in messages]
        totals, entries = zip(*self.ranks.allgather((total, ours), kernel.__name__))
        for message, pieces in zip(messages, zip(*entries)):
            whole = message.of(self.cut)  # ranks own consecutive runs of the cut, so their pieces join end to end
            whole[:] = np.frombuffer(b"".join(pieces), whole.dtype).reshape(whole.shape)
        return _sum(totals)  # in rank order, so that every rank gets the same bits and takes the same branch


def _sum(parts: Sequence[Any]) -> Any:
    """Add up what kernels returned: None, numbers, arrays or tuples of numbers."""
    if len(parts) == 1 or parts[0] is None:
        return parts[0]
    return tuple(map(sum, zip(*parts))) if isinstance(parts[0], tuple) else sum(parts)


def _ranges(first: int, last: int, parts: int) -> list[tuple[int, int]]:
    edges = [first + (last - first) * part // parts for part in range(parts + 1)]
    return list(zip(edges, edges[1:]))
