"""Each node's front: its own variables and rows, then the states that it inherits.

A state is a variable of an ancestor that the node's subtree uses, so a variable that the whole tree
shares is carried down like any other. This module plans the elimination; it does no arithmetic.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...problem.checks import require_memory
from ...problem.errors import UnsupportedModelError
from ...problem.program import entry_rows
from ...problem.shape import Forest, offsets
from ..compiled import helper, kernel
from ..lanes import natural, span
from ..threads import thread_count

WIDEST_FRONT = 5000


class WideNodeError(UnsupportedModelError):
    """A node is too large to factorise densely."""


class Fronts(NamedTuple):
    """Unknowns are numbered variables first, then rows. Nodes are numbered children first."""

    start: np.ndarray  # of each node's members
    own: np.ndarray  # how many of them it eliminates
    member: np.ndarray  # unknowns, each node's own in the order of elimination
    child_start: np.ndarray
    child: np.ndarray
    row_start: np.ndarray  # of each node's rows, in `row`
    row: np.ndarray
    is_folded: np.ndarray  # by row: eliminated beforehand, so that it is no member
    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray
    update_at: np.ndarray  # where each node leaves its matrix for its parent
    column_start: np.ndarray  # by member: of its column of the factor
    column: np.ndarray  # places in the front


class Plan(NamedTuple):
    fronts: Fronts
    shares: list[tuple[int, int, int]]  # first node, last node and workspace of each thread
    top: tuple[int, int, int]  # the nodes above them all
    widest: int
    update_size: int


def plan(
    rows: sparse.csr_array,
    node_of: np.ndarray,
    row_node: np.ndarray,
    is_folded: np.ndarray,
    forest: Forest,
    threads: int | None,
) -> Plan:
    """Plan the passes for `rows`, whose nodes are `row_node` (-1 if a row is empty)."""
    variables, nodes = rows.shape[1], len(forest.parent)
    state_node, state = _states(rows, node_of, row_node, forest)
    unfolded = np.flatnonzero(~is_folded)
    owner = np.concatenate([node_of, row_node[unfolded], state_node])
    member = np.concatenate([np.arange(variables), variables + unfolded, state])
    size, inherited = np.bincount(owner, minlength=nodes), np.bincount(state_node, minlength=nodes)
    widest = int(size.max(initial=0))
    if widest > WIDEST_FRONT:
        raise WideNodeError(
            f"one node would tie {widest:,} variables and rows together, and the limit is {WIDEST_FRONT:,}"
        )
    has_row = row_node >= 0
    work = size**2 * 3.0 + np.bincount(row_node[has_row], np.diff(rows.indptr)[has_row] * 3.0, minlength=nodes)
    order, edges = _schedule(forest, work, thread_count(threads, work.sum()))
    number = np.full(nodes + 1, -1)
    number[order] = np.arange(len(order))
    parent = number[forest.parent[order]]
    child = np.argsort(parent, kind="stable")[(parent < 0).sum() :]
    row = np.flatnonzero(has_row)[np.argsort(number[row_node[has_row]], kind="stable")]
    start, own = offsets(size[order]), (size - inherited)[order]
    dense_columns = int((own * size[order] - own * (own + 1) // 2).sum())
    require_memory(2 * dense_columns + 17 * len(edges) * widest**2, f"A node with {widest:,} variables and rows")
    fronts = Fronts(
        start,
        own,
        member[np.argsort(number[owner], kind="stable")],
        offsets(np.bincount(parent[child], minlength=len(order))),
        child,
        offsets(np.bincount(number[row_node[row]], minlength=len(order))),
        row,
        is_folded,
        rows.indptr.astype(np.int64),
        rows.indices.astype(np.int32),
        rows.data,
        np.zeros(len(order), dtype=np.int64),
        np.zeros(len(member) + 1, dtype=np.int64),
        np.empty(dense_columns, dtype=np.uint16),  # only the part that is written takes memory
    )
    update_size = _stack_updates(fronts, edges)
    place = np.zeros(variables + rows.shape[0], dtype=np.int64)
    _order_members(fronts, variables, place, np.empty(widest**2, dtype=np.uint8), np.empty((5, widest), dtype=np.int64))
    require_memory(8 * (update_size + fronts.column_start[-1]), "The node factors")
    *shares, top = ((int(first), int(last), k) for k, (first, last) in enumerate(zip(edges, edges[1:])))
    return Plan(fronts, shares, top, widest, update_size)


def _states(
    rows: sparse.csr_array, node_of: np.ndarray, row_node: np.ndarray, forest: Forest
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs (node, variable of an ancestor that its subtree uses)."""
    width = max(rows.shape[1], 1)
    node, variable = row_node[entry_rows(rows)], rows.indices.astype(np.int64)
    found = [np.empty(0, dtype=np.int64)]
    while (is_above := node != node_of[variable]).any():
        found.append(np.unique(node[is_above] * width + variable[is_above]))
        node, variable = forest.parent[found[-1] // width], found[-1] % width
    return np.divmod(np.unique(np.concatenate(found)), width)


def _schedule(forest: Forest, work: np.ndarray, threads: int) -> tuple[np.ndarray, np.ndarray]:
    """Order the nodes that have work: each thread's whole subtrees, then the nodes above them."""
    below = forest.subtree_sums(work)
    order = np.argsort(-forest.preorder)
    order = order[below[order] > 0]
    is_top = (below > work.sum() / (6 * threads)) & (threads > 1)
    rest = order[~is_top[order]]
    is_root = (forest.parent[rest] < 0) | is_top[forest.parent[rest]]
    ends, done = np.append(0, np.flatnonzero(is_root) + 1), np.append(0, np.cumsum(below[rest[is_root]]))
    cuts = [ends[np.abs(done - done[-1] * k / threads).argmin()] for k in range(threads + 1)]
    return np.append(rest, order[is_top[order]]), np.array([*cuts, len(order)])


@kernel
def _stack_updates(fronts: Fronts, edges: np.ndarray) -> int:
    """Let each node's matrix take the place of its children's. Return the space that all need."""
    highest = 0
    for share in range(len(edges) - 1):
        top = highest
        for node in range(edges[share], edges[share + 1]):
            for k in range(*span(fronts.child_start, node)):
                if fronts.child[k] >= edges[share]:
                    top = min(top, fronts.update_at[fronts.child[k]])
            fronts.update_at[node] = top
            top += (fronts.start[node + 1] - fronts.start[node] - fronts.own[node]) ** 2
            highest = max(highest, top)
    return highest


@helper
def _connect(linked: np.ndarray, size: int, clique: np.ndarray, count: int) -> None:
    for a in range(count):
        row = linked[natural(clique[a] * size) :]
        for b in range(count):
            row[natural(clique[b])] = 1


@helper
def _link_members(
    fronts: Fronts, node: int, variables: int, place: np.ndarray, linked: np.ndarray, clique: np.ndarray
) -> None:
    size = fronts.start[node + 1] - fronts.start[node]
    for entry in range(size * size):
        linked[entry] = 0
    count = 0
    for k in range(*span(fronts.row_start, node)):
        row = fronts.row[k]
        first, last = span(fronts.indptr, row)
        if fronts.is_folded[row]:
            is_new = last - first != count  # sibling leaves repeat one clique
            for entry in range(first, last):
                is_new |= clique[entry - first] != place[fronts.indices[entry]]
                clique[entry - first] = place[fronts.indices[entry]]
            count = last - first
            _connect(linked, size, clique, count if is_new else 0)
        else:
            for entry in range(first, last):
                a, b = place[variables + row], place[fronts.indices[entry]]
                linked[a * size + b] = linked[b * size + a] = 1
    for k in range(*span(fronts.child_start, node)):
        first, last = span(fronts.start, fronts.child[k])
        first += fronts.own[fronts.child[k]]
        is_new = last - first != count
        for entry in range(first, last):
            is_new |= clique[entry - first] != place[fronts.member[entry]]
            clique[entry - first] = place[fronts.member[entry]]
        count = last - first
        _connect(linked, size, clique, count if is_new else 0)


@helper
def _degree(linked: np.ndarray, size: int, member: int) -> int:
    row, count = linked[natural(member * size) :], 0
    for b in range(size):
        count += row[b]
    return count


@kernel
def _order_members(fronts: Fronts, variables: int, place: np.ndarray, linked: np.ndarray, work: np.ndarray) -> None:
    """Order each node's own members by least degree, and list the factor's entries.

    A row waits until one of its variables has gone, which gives it a pivot that is not tiny.
    """
    clique, degree, rank, unknown, waits = work[0], work[1], work[2], work[3], work[4]
    for node in range(len(fronts.own)):
        first, last = span(fronts.start, node)
        size, own = last - first, fronts.own[node]
        for a in range(size):
            unknown[a], rank[a] = fronts.member[first + a], a if a >= own else -1
            place[unknown[a]], waits[a] = a, size if unknown[a] >= variables else 0
        _link_members(fronts, node, variables, place, linked, clique)
        for a in range(own):
            linked[a * size + a] = 1
            degree[a] = _degree(linked, size, a)
        filled = fronts.column_start[first]
        for step in range(own):
            pivot = -1
            for a in range(own):
                if rank[a] < 0 and (pivot < 0 or degree[a] + waits[a] < degree[pivot] + waits[pivot]):
                    pivot = a
            rank[pivot], fronts.member[first + step] = step, unknown[pivot]
            neighbours = linked[natural(pivot * size) :]
            neighbours[pivot] = 0
            for a in range(size):
                if neighbours[a]:
                    fronts.column[filled] = a
                    filled += 1
                    if a < own:
                        row = linked[natural(a * size) :]
                        for b in range(size):
                            row[b] |= neighbours[b]
                        row[pivot] = waits[a] = 0
                        degree[a] = _degree(linked, size, a)
            fronts.column_start[first + step + 1] = filled
        for entry in range(fronts.column_start[first], filled):
            fronts.column[entry] = rank[fronts.column[entry]]
        for a in range(own, size):
            fronts.column_start[first + a + 1] = filled
