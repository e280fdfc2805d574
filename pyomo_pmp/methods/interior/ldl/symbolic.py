"""The pattern of the factor, found once for all subtrees that are alike."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....basics.checks import require_memory
from ....basics.errors import UnsupportedModelError
from ....runtime.jit import helper, kernel
from ....runtime.simd import natural, span
from .ordering import Hints, minimum_degree

_BYTES_AN_ENTRY = 28  # its value, its row, its source, its opening, and about two targets of updates
SHORT = 5  # entries: a column with no more is eliminated on its own, not in a panel
# Long columns that are kept together; they and their short descendants should stay in the cache. A run of the
# first length ends with the next subtree that has as many, which is mostly a node with its leaves.
_SHORTEST_RUN, _LONGEST_RUN = 32, 256


class Pattern(NamedTuple):
    """The entries below the diagonal of L D, by column. Unknowns are numbered by their place in the order.

    The first `own` are eliminated. The others are the boundary, and their columns hold the Schur complement, if any.
    A subtree's values are these entries, then a zero, then the matrix's entries that the elimination would overwrite.
    """

    own: int
    start: np.ndarray  # of each column's entries
    stop: np.ndarray  # by own column: the end of its entries; without a Schur complement, of those in own rows
    row: np.ndarray
    source: np.ndarray  # where an entry's first value is. If that is the entry itself, no column updates it.

    def schur_ends(self) -> np.ndarray:
        """Return the row and the column, within the boundary, of each entry of the Schur complement."""
        lengths = np.diff(self.start[self.own :])
        row = self.row[self.start[self.own] :].astype(np.int64) - self.own
        return np.array([row, np.repeat(np.arange(len(lengths)), lengths)])


class Analysis(NamedTuple):
    pattern: Pattern
    order: np.ndarray  # the unknown at each place
    slot: np.ndarray  # where each of the given entries goes among the values
    values: int  # how many there are


def analyse(
    ends: np.ndarray, size: int, hints: Hints, checkpoint: Callable[[], None], has_schur: bool = True
) -> Analysis:
    """Analyse a symmetric matrix with entries off its diagonal at `ends` (two rows; repeats are summed).

    The first len(hints.is_weak) unknowns are to be eliminated.
    """
    own = len(hints.is_weak)
    half = sparse.csr_array((np.ones(ends.shape[1], dtype=bool), (ends[0], ends[1])), shape=(size, size))
    graph = sparse.csr_array(half + half.T)
    order, length = minimum_degree(graph, hints, checkpoint)
    order = np.append(order, np.arange(own, size))
    place, parent, mark, count = np.empty((4, size), dtype=np.int64)
    tree = _Tree(graph.indptr.astype(np.int64), graph.indices.astype(np.int32), order, place, parent, mark)
    _link(tree)
    _postorder(tree, length, count[:own], np.empty(size, dtype=np.int64))
    _link(tree)
    start = np.zeros(size + 1, dtype=np.int64)
    columns = size if has_schur else own
    _count_entries(tree, columns, start)
    entries = int(start[-1])
    require_memory(_BYTES_AN_ENTRY * entries, "The factor of the Newton system")
    if entries + graph.nnz >= 2**31:
        raise UnsupportedModelError("the factor of one subtree would have over two billion entries")
    checkpoint()
    row, source = np.empty((2, entries), dtype=np.uint32)
    pattern = Pattern(own, start, np.empty(own, dtype=np.int64), row, source)
    values = _list_entries(tree, columns, pattern, count, np.empty(size, dtype=np.int64))
    slot = np.empty(ends.shape[1], dtype=np.int64)
    _find_slots(pattern, place, ends, slot)
    return Analysis(pattern, order, slot, values)


class _Tree(NamedTuple):
    """The matrix's graph, with the elimination tree of an order."""

    start: np.ndarray
    neighbour: np.ndarray
    order: np.ndarray
    place: np.ndarray
    parent: np.ndarray  # by place
    mark: np.ndarray


@kernel
def _link(tree: _Tree) -> None:
    """Set the places, and the elimination tree by Liu's algorithm."""
    ancestor = tree.mark
    for i in range(len(tree.order)):
        tree.place[natural(tree.order[i])], tree.parent[i], ancestor[i] = i, -1, -1
    for i in range(len(tree.order)):
        for entry in range(*span(tree.start, tree.order[i])):
            k = tree.place[natural(tree.neighbour[entry])]
            while 0 <= k < i:
                above, ancestor[natural(k)] = ancestor[natural(k)], i
                if above < 0:
                    tree.parent[natural(k)] = i
                k = above


@kernel
def _postorder(tree: _Tree, length: np.ndarray, size: np.ndarray, new: np.ndarray) -> None:
    """Renumber so that each column follows its descendants, which are then still in the cache.

    Within each run, the subtrees of short columns go first. Long columns are then neighbours, and can form panels.
    """
    own, last_free, long_ones = len(size), tree.mark, tree.place  # in each column's subtree
    for i in range(own):
        size[i], long_ones[i] = 1, 0
    for i in range(own):
        long_ones[i] += long_ones[i] > 0 or length[natural(tree.order[i])] > SHORT
        if 0 <= tree.parent[i] < own:
            size[natural(tree.parent[i])] += size[i]
            long_ones[natural(tree.parent[i])] += long_ones[i]
    end = own
    for i in range(own - 1, -1, -1):
        if 0 <= tree.parent[i] < own:
            place = last_free[natural(tree.parent[i])]
            last_free[natural(tree.parent[i])] -= size[i]
        else:
            place, end = end - 1, end - size[i]
        new[natural(place)], last_free[i] = i, place - 1
    held = done = 0
    for place in range(own):
        column = natural(new[place])
        if long_ones[column]:
            last_free[held], held = tree.order[column], held + 1
        else:
            size[done], done = tree.order[column], done + 1
        parent = tree.parent[column]
        has_sibling = not 0 <= parent < own or long_ones[natural(parent)] > long_ones[column] + 1
        if (has_sibling and long_ones[column] >= _SHORTEST_RUN) or held == _LONGEST_RUN or place == own - 1:
            for k in range(held):
                size[done + k] = last_free[k]
            held, done = 0, done + held
    for i in range(own):
        tree.order[i] = size[i]


@kernel
def _count_entries(tree: _Tree, columns: int, start: np.ndarray) -> None:
    """Row i has an entry in each column on the way up the tree from one of the matrix's own entries."""
    for i in range(len(tree.order)):
        tree.mark[i] = i
        for entry in range(*span(tree.start, tree.order[i])):
            k = natural(tree.place[natural(tree.neighbour[entry])])
            while k < min(i, columns) and tree.mark[k] != i:
                start[k + 1] += 1
                tree.mark[k], k = i, natural(tree.parent[k])
    for i in range(len(tree.order)):
        start[i + 1] += start[i]


@kernel
def _list_entries(tree: _Tree, columns: int, pattern: Pattern, end: np.ndarray, updated: np.ndarray) -> int:
    """Fill in the pattern, and return the number of a subtree's values."""
    zero = pattern.start[len(tree.order)]
    values = zero + 1
    for i in range(len(tree.order)):
        end[i], tree.mark[i], updated[i] = pattern.start[i], i, -1
        for entry in range(*span(tree.start, tree.order[i])):
            k = natural(tree.place[natural(tree.neighbour[entry])])
            while k < min(i, columns) and tree.mark[k] != i:
                at = natural(end[k])
                pattern.row[at], pattern.source[at], end[k], tree.mark[k] = i, zero, at + 1, i
                k = natural(tree.parent[k])
                updated[k] = i
        for entry in range(*span(tree.start, tree.order[i])):
            k = natural(tree.place[natural(tree.neighbour[entry])])
            if k < i:
                pattern.source[natural(end[k] - 1)] = values if updated[k] == i else end[k] - 1
                values += updated[k] == i
        for column in range(pattern.own if i == columns - 1 else 0):
            pattern.stop[column] = end[column]
    return values


@helper
def entry_at(pattern: Pattern, column: int, row: int) -> int:
    """Return the entry of a column that is in this row, which it must have."""
    low, high = span(pattern.start, column)
    while high - low > 1:
        middle = natural((low + high) >> 1)
        if pattern.row[middle] > row:
            high = middle
        else:
            low = middle
    return low


@kernel
def _find_slots(pattern: Pattern, place: np.ndarray, ends: np.ndarray, slot: np.ndarray) -> None:
    for entry in range(len(slot)):
        one, other = place[natural(ends[0, entry])], place[natural(ends[1, entry])]
        slot[entry] = pattern.source[entry_at(pattern, min(one, other), max(one, other))]
