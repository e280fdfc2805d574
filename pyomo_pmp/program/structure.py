"""The tree that a program's rows hold, whatever its variables are called and in whatever order they come.

Rows are joined into *parts* by the variables that they share. A variable that joins only two parts cannot be where a
tree branches, so those go first, and leave about one part for each node. The others are the nodes' states. They are
eliminated by minimum degree, which takes the nodes next to the leaves first, and the elimination tree is the tree.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..basics.shape import Forest
from .program import Program, entry_rows
from .tree import NodeBlocks

_MOST_ROUNDS = 40  # of elimination. What is left then goes to the root.
_TIE = 1.4  # times the least degree: variables within this are eliminated in one round
# Rows across branches, such as expectations, hide the tree. They are few, and many times as long as the others.
_FEW_ACROSS, _LONGER = 0.02, 4.0
_MOST_REFINEMENTS = 100  # of the colours. Each carries an asset's identity half a stage further down.
_ODD = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio


def linking_rows(program: Program) -> sparse.csr_array:
    """Return all that ties variables together. The tree depends only on where this matrix has entries."""
    is_binding = np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
    forms = [] if program.curved is None else [program.curved.terms.forms, program.curved.norms.forms]
    rows = program.rows if is_binding.all() else program.rows[is_binding]
    # A term on one variable ties nothing, and stacking would copy all the rows.
    forms = [each for each in (program.terms.forms, *forms) if np.diff(each.indptr).max(initial=0) > 1]
    return sparse.csr_array(sparse.vstack([rows, *forms], "csr")) if forms else rows


def _pattern(matrix: sparse.sparray) -> sparse.csr_array:
    matrix = sparse.csr_array(matrix)
    return sparse.csr_array((np.ones(matrix.nnz, dtype=np.float32), matrix.indices, matrix.indptr), matrix.shape)


def hashed(values: np.ndarray) -> np.ndarray:
    mixed = (values.astype(np.uint64) + np.uint64(1)) * _ODD
    return (mixed ^ (mixed >> np.uint64(29))) * _ODD


def _sums(matrix: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """Return the sum, modulo 2^64, of the values in each row's columns."""
    ones = np.ones(matrix.nnz, dtype=np.uint64)
    return sparse.csr_array((ones, matrix.indices, matrix.indptr), matrix.shape) @ values


class _Parts(NamedTuple):
    touched: sparse.csr_array  # by variable that is not yet placed: the parts that it is in
    variable: np.ndarray
    node: np.ndarray  # by part: the top of its subtree


def _joined(parts: _Parts, is_chosen: np.ndarray) -> tuple[_Parts, np.ndarray]:
    """Join the parts that the chosen variables touch. Return the new parts, and each old one's new number."""
    from scipy.sparse import csgraph  # slow to import, since it brings SciPy's linear algebra

    chosen, count = parts.touched[is_chosen], parts.touched.shape[1]
    ends = chosen.indices[chosen.indptr[entry_rows(chosen)]], chosen.indices
    count, number = csgraph.connected_components(sparse.csr_array((chosen.data, ends), (count, count)), directed=False)
    old = parts.touched
    touched = sparse.csr_array((old.data.copy(), number[old.indices], old.indptr.copy()), (old.shape[0], count))
    touched.sum_duplicates()
    return _Parts(touched, parts.variable, np.arange(count)), number


def _placed(parts: _Parts, node_of: np.ndarray) -> _Parts:
    """Give each variable that lies within one part to that part's node."""
    is_inside = np.diff(parts.touched.indptr) == 1
    node_of[parts.variable[is_inside]] = parts.node[parts.touched.indices[parts.touched.indptr[:-1][is_inside]]]
    return _Parts(parts.touched[~is_inside], parts.variable[~is_inside], parts.node)


def _degrees(touched: sparse.csr_array) -> np.ndarray:
    """Return how many other variables each shares a part with. Those with the same parts count as one, as in AMD."""
    key = _sums(touched, hashed(np.arange(touched.shape[1])))
    _, first, twin, twins = np.unique(key, True, True, True)
    distinct = touched[first]
    return (_pattern(distinct @ distinct.T) @ twins - twins)[twin]


def _elimination_tree(rows: sparse.csr_array, check_clock: Callable[[], None]) -> tuple[np.ndarray, np.ndarray]:
    """Return each variable's node, and each node's parent. Parents come after their children, and the root last."""
    touched, node_of = _pattern(rows.T), np.full(rows.shape[1], -1)
    used = np.flatnonzero(np.diff(touched.indptr))
    parts = _Parts(touched[used], used, np.arange(rows.shape[0]))
    while (is_link := np.diff(parts.touched.indptr) == 2).any():
        parts = _joined(parts, is_link)[0]
        check_clock()
    parts, parent = _placed(parts, node_of), np.full(len(parts.node), -1)
    for _ in range(_MOST_ROUNDS):
        if not len(parts.variable):
            break
        degree, below = _degrees(parts.touched), parts.node
        parts, number = _joined(parts, degree <= _TIE * degree.min())
        is_new = np.bincount(number) > 1
        parts.node[number], parts.node[is_new] = below, len(parent) + np.arange(np.count_nonzero(is_new))
        parent[below[is_new[number]]] = parts.node[number[is_new[number]]]
        parts, parent = _placed(parts, node_of), np.append(parent, np.full(np.count_nonzero(is_new), -1))
        check_clock()
    node_of[node_of < 0], parent[parent < 0] = len(parent), len(parent)
    return node_of, np.append(parent, -1)


def _as_blocks(node_of: np.ndarray, parent: np.ndarray, rows: sparse.csr_array) -> NodeBlocks:
    """Merge into its parent each only child, and each leaf unlike its siblings, which is the parent's own rows."""
    size = np.bincount(node_of[rows.indices], minlength=len(parent))
    children = np.bincount(parent + 1, minlength=len(parent) + 1)
    _, kind, twins = np.unique(parent * (rows.nnz + 1) + size * (children[1:] == 0), False, True, True)
    is_merged = (children[1:] == 0) & ((twins[kind] == 1) | (size == 0)) | (children[parent + 1] == 1)
    is_merged[-1] = False
    owner = np.where(is_merged, parent, np.arange(len(parent)))
    while is_merged[owner].any():
        owner = owner[owner]
    kept = np.flatnonzero(~is_merged)[::-1]
    number = np.empty(len(parent), dtype=np.int64)
    number[kept] = np.arange(len(kept))
    return NodeBlocks(number[owner[node_of]], Forest(np.append(-1, number[owner[parent[kept[1:]]]])), lambda _: "")


def tree_in(rows: sparse.csr_array, check_clock: Callable[[], None] = lambda: None) -> NodeBlocks:
    """Return a tree whose nodes have no labels, or one node if the rows hold no tree."""
    length, variables = np.diff(rows.indptr), rows.shape[1]
    longest = np.sort(length)[::-1][: int(_FEW_ACROSS * len(length)) + 2]
    for limit in (np.inf, *longest[:-1][longest[:-1] >= _LONGER * np.maximum(longest[1:], 1)]):
        blocks = _as_blocks(*_elimination_tree(rows[length < limit], check_clock), rows)
        if len(blocks.forest.parent) > 2 and _branches(blocks, rows):
            return blocks
    return NodeBlocks.single(variables)


def _branches(blocks: NodeBlocks, rows: sparse.csr_array) -> bool:
    """Say whether no node has as much as half of the entries."""
    return 2 * np.bincount(blocks.nodes_of(rows), np.diff(rows.indptr)).max() < rows.nnz


def is_in_order(rows: sparse.csr_array, blocks: NodeBlocks) -> bool:
    """Say whether like nodes seem to list their variables and rows in like order, judging by their lengths."""
    nodes, lengths = len(blocks.forest.parent), (np.bincount(rows.indices, None, rows.shape[1]), np.diff(rows.indptr))
    as_listed, in_any_order = np.zeros((2, nodes), dtype=np.uint64)
    for node, length in zip((blocks.node_of, blocks.nodes_of(rows)), lengths):
        order = np.argsort(node, kind="stable")
        node, colour = node[order], hashed(length[order])
        np.add.at(in_any_order, node, colour)
        np.add.at(as_listed, node, hashed(colour + np.roll(colour * _ODD, 1) * (np.diff(node, prepend=-1) == 0)))
    return len(np.unique(as_listed)) <= 2 * len(np.unique(in_any_order))


def like_order(rows: sparse.csr_array, blocks: NodeBlocks) -> tuple[np.ndarray, np.ndarray]:
    """Return an order of the variables, and one of the rows, in which like subtrees have the same pattern.

    This is colour refinement. The root's variables get colours of their own, which tells the assets apart below it.
    """
    columns, forest, row_node = sparse.csr_array(rows.T), blocks.forest, blocks.nodes_of(rows)
    depth, count = forest.depth[blocks.node_of], 0
    colour = hashed(np.where(depth == depth.min(), np.arange(len(depth)) + forest.depth.max() + 1, depth))
    for turn in range(_MOST_REFINEMENTS):
        row_colour = hashed(_sums(rows, colour))
        colour = hashed(colour * _ODD + _sums(columns, row_colour))
        if turn % 2 and count == (count := len(np.unique(colour))):
            break
    place = forest.preorder
    return np.lexsort((colour, place[blocks.node_of])), np.lexsort((hashed(_sums(rows, colour)), place[row_node]))
