"""Choosing the subtrees that are factorised side by side, and finding which of them have the same pattern.

The unknowns are the variables and then the rows. Every entry of the matrix joins a node to one of its ancestors, so
separate subtrees meet only in the unknowns above them: their *boundary*.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ....basics.shape import Forest, offsets
from ....program.rows import Rows, entries_of
from ....program.tree import placed_rows
from ....runtime.jit import helper, kernel
from ....runtime.simd import WIDTH, natural, span
from ....runtime.threads import side_by_side

# A batch takes about three times as long as one subtree alone: it does the same steps on eight times the bytes.
_BATCH_COST = 3.0
_SCHUR_COST = 0.05  # of adding up one entry of a subtree's Schur complement, in entries of the matrix
_FEWEST_ENTRIES = 5000  # in a group of like subtrees, to repay the calls that it needs
_LEAST_FILLED = 0.7  # the share of the lanes that families must fill
_WIDEST_FAMILY = 4000  # unknowns in the boundary, whose square each thread holds
_HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio


def _suits_families(filled: Any, boundary: Any, entries: Any, subtrees: Any) -> Any:
    """Say whether like subtrees should sum their Schur complements by family. `entries` is that of one subtree."""
    is_wide = (2 * boundary * (boundary + WIDTH) > entries) & (boundary * subtrees >= _FEWEST_ENTRIES / 2)
    return (filled >= _LEAST_FILLED) & is_wide & (boundary <= _WIDEST_FAMILY)


def _cheapest_cut(forest: Forest, unknowns: np.ndarray, counts: np.ndarray, threads: int) -> np.ndarray:
    """Return each node's subtree, or -1 above them all. Subtrees of equal size are taken to be alike."""
    entries, reaching = counts
    work = forest.subtree_sums(entries + unknowns)
    kinds, twins = np.unique(key := work * 2**20 + forest.size % 2**20, return_counts=True)
    kind = np.searchsorted(kinds, key)  # far quicker than `return_inverse`, which sorts the places too
    rounds = np.ceil(twins / (WIDTH * threads))[kind]
    boundary = np.minimum(reaching, np.append(unknowns, 0)[forest.parent])
    in_lanes = _BATCH_COST * work * rounds / twins[kind] + _SCHUR_COST * boundary**2
    siblings = np.bincount(forest.parent + 1)[forest.parent + 1]
    filled = siblings / (WIDTH * np.ceil(siblings / WIDTH))
    in_families = _BATCH_COST * work * np.maximum(1 / (WIDTH * threads * filled), rounds / twins[kind])
    in_families += _SCHUR_COST * boundary**2 / siblings
    np.copyto(in_lanes, in_families, where=_suits_families(filled, boundary, work, twins[kind]))
    in_lanes[work * twins[kind] < _FEWEST_ENTRIES] = np.inf
    alone = (entries + unknowns).astype(float)
    for level in forest.levels[:0:-1]:
        alone += np.bincount(forest.parent[level], np.minimum(alone[level], in_lanes[level]), len(alone))
    subtree, count = np.full(len(work) + 1, -1), 0
    for level in forest.levels:
        subtree[level] = subtree[forest.parent[level]]
        roots = level[(subtree[level] < 0) & (in_lanes[level] < alone[level])]
        subtree[roots], count = count + np.arange(len(roots)), count + len(roots)
    return subtree[:-1]


class Subtrees(NamedTuple):
    """Within a subtree, the members are numbered in the matrix's order, and then the boundary as it is met."""

    variables: int
    subtree_of: np.ndarray  # by unknown; -1 above the subtrees
    local: np.ndarray  # by unknown: its number within its subtree. Scratch space for those above.
    member_start: np.ndarray
    member: np.ndarray
    crossing_start: np.ndarray  # of each subtree's entries in rows above it
    crossing: np.ndarray  # two rows: the entry, and its row


class Trace(NamedTuple):
    """One subtree's entries: its own rows' in order, then the crossing ones."""

    ends: np.ndarray  # two rows of local numbers
    entry: np.ndarray
    boundary: np.ndarray  # unknowns


@kernel
def _sort_members(subtrees: Subtrees, cursor: np.ndarray) -> None:
    for unknown in range(len(subtrees.local)):
        subtree = subtrees.subtree_of[unknown]
        subtrees.local[unknown] = -1
        if subtree >= 0:
            subtrees.local[unknown] = cursor[natural(subtree)]
            subtrees.member[natural(subtrees.member_start[natural(subtree)] + cursor[natural(subtree)])] = unknown
            cursor[natural(subtree)] += 1


@helper
def _local(subtrees: Subtrees, unknown: int, own: int, trace: Trace, met: int) -> tuple[int, int]:
    if subtrees.local[unknown] < 0:
        subtrees.local[unknown], trace.boundary[natural(met)] = own + met, unknown
        met += 1
    return subtrees.local[unknown], met


@helper
def _mixed(high: int, low: int, place: int) -> np.uint64:
    mixed = ((np.uint64(high) << np.uint64(32)) + np.uint64(low)) * _HASH_FACTOR
    return (mixed ^ (mixed >> np.uint64(29))) * np.uint64(2 * place + 1)


@helper
def _trace(rows: Rows, subtrees: Subtrees, subtree: int, trace: Trace) -> tuple[int, int, np.int64]:
    """List a subtree's entries. Return their number, the size of the boundary, and a hash of the pattern."""
    first, last = span(subtrees.member_start, subtree)
    count = met = 0
    for k in range(first, last):
        row = subtrees.member[k] - subtrees.variables
        for entry in range(*span(rows.start, row) if row >= 0 else (0, 0)):
            trace.ends[1, count], met = _local(subtrees, natural(rows.column[entry]), last - first, trace, met)
            trace.ends[0, count], trace.entry[count] = k - first, entry
            count += 1
    for k in range(*span(subtrees.crossing_start, subtree)):
        entry, row = natural(subtrees.crossing[0, k]), natural(subtrees.crossing[1, k])
        trace.ends[0, count], met = _local(subtrees, subtrees.variables + row, last - first, trace, met)
        trace.ends[1, count], trace.entry[count] = subtrees.local[natural(rows.column[entry])], entry
        count += 1
    for k in range(met):
        subtrees.local[natural(trace.boundary[k])] = -1
    digest = np.uint64(last - first) + _mixed(count, met, count)
    for k in range(count):
        digest += _mixed(trace.ends[0, k], trace.ends[1, k], k)
    return count, met, np.int64(digest)


@kernel
def _trace_all(rows: Rows, subtrees: Subtrees, chosen: tuple, start: np.ndarray, all_: Trace, out: np.ndarray) -> None:
    """Put each subtree's entries and boundary at its `start`. `out` gets `_trace`'s results and the boundary's hash.

    The `ends` that are left are those of the last subtree.
    """
    for subtree in range(natural(chosen[0]), chosen[1]):
        trace, digest = Trace(all_.ends, all_.entry[start[subtree] :], all_.boundary[start[subtree] :]), np.uint64(0)
        out[0, subtree], out[1, subtree], out[2, subtree] = _trace(rows, subtrees, subtree, trace)
        for k in range(out[1, subtree]):
            digest += _mixed(1, trace.boundary[k], k)
        out[3, subtree] = np.int64(digest)


def _subtrees(rows: Rows, subtree_of: np.ndarray, variables: int, count: int) -> Subtrees:
    member_start = offsets(np.bincount(subtree_of + 1, minlength=count + 1)[1:])
    entry, row = entries_of(rows, np.flatnonzero(subtree_of[variables:] < 0))
    owner = subtree_of[rows.column[entry]]
    crossing_start = offsets(np.bincount(owner + 1, minlength=count + 1))[1:]
    order = np.argsort(owner.astype(np.int16 if count < 2**15 else np.int64), kind="stable")  # 16 bits sort in one pass
    local, member = np.empty(len(subtree_of), dtype=np.int64), np.empty(member_start[-1], dtype=np.int64)
    found = Subtrees(
        variables, subtree_of, local, member_start, member, crossing_start, np.array([entry[order], row[order]])
    )
    _sort_members(found, np.zeros(count, dtype=np.int64))
    return found


class Alike(NamedTuple):
    """Subtrees with one pattern."""

    subtrees: np.ndarray
    ends: np.ndarray  # of the entries that each has, as in a `Trace`
    entry_start: np.ndarray  # by subtree: where its entries begin in `Cut.entry`
    boundary: np.ndarray  # a row of unknowns for each subtree, or for each family
    families: np.ndarray | None  # the sizes of the runs of subtrees with one boundary, if they are to be summed so


class Cut(NamedTuple):
    subtrees: Subtrees
    groups: list[Alike]
    is_top: np.ndarray  # by unknown: in none of the groups
    entry: np.ndarray  # the `Trace` of one subtree after that of another
    row_node: np.ndarray

    @property
    def boundary_entries(self) -> int:
        """The entries of the Schur complements, if they are dense. Subtrees with the same boundary count once."""
        return sum(len(np.unique(each.boundary.sum(axis=1))) * each.boundary.shape[1] ** 2 // 2 for each in self.groups)


def cut_tree(rows: Rows, node_of: np.ndarray, forest: Forest, threads: int, shared: np.ndarray) -> Cut:
    """Group the subtrees that are worth solving in lanes. The `shared` unknowns stay above them all."""
    row_node, counts = placed_rows(rows, node_of, forest, threads)
    node, nodes = np.append(node_of, row_node), len(forest.parent)
    by_node = np.full(nodes, -1)
    if len(rows.value) + len(node) >= _FEWEST_ENTRIES:
        by_node = _cheapest_cut(forest, np.bincount(node + 1, minlength=nodes + 1)[1:], counts, threads)[:nodes]
    subtree_of = np.append(by_node, -1)[node]
    subtree_of[shared] = -1
    subtrees = _subtrees(rows, subtree_of, len(node_of), int(by_node.max(initial=-1)) + 1)
    count = len(subtrees.member_start) - 1
    by_subtree = np.append(by_node, -1) + 1, np.append(np.bincount(row_node + 1, np.diff(rows.start), nodes + 1)[1:], 0)
    lengths = np.bincount(*by_subtree, count + 1)[1:].astype(np.int64) + np.diff(subtrees.crossing_start)
    start = offsets(lengths)
    entry, boundary = np.empty(start[-1], dtype=np.uint32), np.empty(start[-1], dtype=np.uint32)
    summary = np.empty((4, count), dtype=np.int64)

    def trace(chosen: tuple[int, int], own: Subtrees = subtrees) -> np.ndarray:
        ends = np.empty((2, lengths[slice(*chosen)].max(initial=0)), dtype=np.uint32)
        _trace_all(rows, own, chosen, start, Trace(ends, entry, boundary), summary)
        return ends

    parts = list(pairwise((np.arange(threads + 1) * count // threads).tolist()))
    side_by_side(lambda part: trace(part, subtrees._replace(local=subtrees.local.copy())), parts if count else [])
    by_pattern = np.argsort(summary[2], kind="stable")
    edges = np.append(np.unique(summary[2, by_pattern], return_index=True)[1], count)
    sizes = np.diff(edges)
    is_worthwhile = (sizes >= _BATCH_COST) & (2 * summary[0, by_pattern[edges[:-1]]] * sizes >= _FEWEST_ENTRIES)
    groups, is_grouped = [], np.zeros(count + 1, dtype=bool)
    for first, size in zip(edges[:-1][is_worthwhile].tolist(), sizes[is_worthwhile].tolist()):
        chosen = by_pattern[first : first + size]
        entries, height = summary[:2, chosen[0]].tolist()
        _, eldest, family, families = np.unique(summary[3, chosen], True, True, True)
        if is_summed := _suits_families(size / (WIDTH * np.ceil(families / WIDTH).sum()), height, entries, size):
            chosen, families = chosen[np.argsort(eldest[family], kind="stable")], families[np.argsort(eldest)]
        ends = trace((int(chosen[0]), int(chosen[0]) + 1))[:, :entries].astype(np.int64)
        listed = chosen[offsets(families)[:-1]] if is_summed else chosen
        unknowns = boundary[start[listed, None] + np.arange(height)].astype(np.int64)
        groups.append(Alike(chosen, ends, start[chosen], unknowns, families if is_summed else None))
        is_grouped[chosen] = True
    return Cut(subtrees, groups, ~is_grouped[subtrees.subtree_of], entry, row_node)
