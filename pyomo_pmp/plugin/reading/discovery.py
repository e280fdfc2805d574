"""Finding the scenario tree of a model with general node blocks.

Labels come from the variables' indices, and the parents from the rows. Where the indices say nothing
of nodes, the rows give those too. A tree that is misread costs time, but never changes the answer.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from scipy import sparse

from ...basics.errors import DataError
from ...basics.shape import Forest
from ...program.program import Program, entry_rows, row_maxima
from ...program.rows import Rows
from ...program.structure import is_in_order, linking_rows, tree_in
from ...program.tree import NodeBlocks, placed_rows
from .labels import SHARED, Labels, as_tuple, node_labels

_CREDIBLE = 0.25  # with more of the linking rows astray than this, the labels are at fault
_FEW_ASTRAY = 2  # but any model may have a limit or two on an expectation
_SMALL = 300  # variables: below this a tree saves no time, and serves only to name nodes


def declared_tree(parent: Any) -> dict[tuple, tuple | None]:
    """Check the `parent` option, and return it with every node as a key and labels as tuples."""
    if hasattr(parent, "extract_values"):
        parent = parent.extract_values()
    if not isinstance(parent, Mapping) or not all(isinstance(above, Hashable) for above in parent.values()):
        raise DataError(f"parent must map each node to its parent (a dict or a Param); got {type(parent).__name__}")
    tree = {as_tuple(k): None if above in (None, k) else as_tuple(above) for k, above in parent.items()}
    tree |= {above: None for above in tree.values() if above is not None and above not in tree}
    labels = list(tree)
    reached = Forest(_parent_numbers(tree, labels)).levels
    if sum(map(len, reached)) < len(labels):
        astray = min(set(range(len(labels))).difference(*(level.tolist() for level in reached)))
        raise DataError(f"in the option parent, node {_shown(labels[astray])} never leads to a root: there is a cycle")
    return tree


def _parent_numbers(tree: dict[tuple, tuple | None], labels: list[tuple], of_root: int = -1) -> np.ndarray:
    number = {label: k for k, label in enumerate(labels)}
    return np.array([of_root if tree.get(label) is None else number[tree[label]] for label in labels], dtype=int)  # type: ignore[index]


def _shown(label: tuple) -> str:
    return "shared" if label == SHARED else str(label[0] if len(label) == 1 else label)


def find_blocks(
    program: Program,
    variables: list[Any],
    tree: dict[tuple, tuple | None] | None,
    check_clock: Callable[[], None] = lambda: None,
) -> NodeBlocks:
    """Label the variables' nodes, and join the nodes as the rows do, unless their `tree` is declared.

    `check_clock` is called between the steps, and may end the search with an exception.
    """
    rows, is_large = linking_rows(program), len(variables) > _SMALL
    with PauseGC():
        readings = node_labels(variables, rows, tree, check_clock)
        if tree is not None:
            blocks = _as_declared(next(readings), tree)
        else:
            credible = filter(None, (_joined(rows, labels, check_clock) for labels in readings))
            unlabelled = partial(tree_in, rows, check_clock) if is_large else partial(NodeBlocks.single, len(variables))
            blocks = next(credible, None) or unlabelled()
    check_clock()
    return blocks._replace(is_in_order=not is_large or len(blocks.forest.parent) == 1 or is_in_order(rows, blocks))


def _labelled(labels: Labels, parent: np.ndarray) -> NodeBlocks:
    return NodeBlocks(labels.node_of, Forest(parent), lambda node: _shown(labels.names[node]))


def _as_declared(labels: Labels, tree: dict[tuple, tuple | None]) -> NodeBlocks:
    if tree and not labels.node_of.any():
        raise DataError("no variable is indexed by the nodes in the option parent")
    known = set(labels.names)
    labels.names.extend(label for label in tree if label not in known)
    parent = _parent_numbers(tree, labels.names, of_root=0)
    parent[0] = -1
    return _labelled(labels, parent)


def _joined(rows: sparse.csr_array, labels: Labels, check_clock: Callable[[], None]) -> NodeBlocks | None:
    """Join the labelled nodes as the rows do. Return None if the labels are not credible."""
    check_clock()
    node_of, nodes = labels.node_of, len(labels.names)
    if len(node_of) > _SMALL and (nodes == 1 or labels.are_single):
        return None
    parent, astray, linking = _spanning_tree(rows, node_of, nodes)
    if (is_shared := _hubs(rows[astray], node_of)).any():
        check_clock()
        node_of[is_shared] = 0
        parent, astray, linking = _spanning_tree(rows, node_of, nodes)
    return None if len(astray) > max(_CREDIBLE * linking, _FEW_ASTRAY) else _labelled(labels, parent)


def _astray(rows: sparse.csr_array, node_of: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """Return the rows that reach into separate branches, further down than the children of one node."""
    forest = Forest(parent)
    deepest = row_maxima(rows, forest.depth[node_of][rows.indices], 0)
    return np.flatnonzero(deepest > forest.depth[placed_rows(Rows.of(rows), node_of, forest)[0]] + 1)


def _node_counts(rows: sparse.csr_array, node_of: np.ndarray, nodes: int) -> sparse.csr_array:
    """Return how many of each row's variables are at each node, leaving out the shared ones."""
    pattern = sparse.csr_array((np.ones(rows.nnz), rows.indices, rows.indptr), shape=rows.shape)
    places = node_of.astype(rows.indices.dtype), np.arange(len(node_of) + 1, dtype=rows.indices.dtype)
    counts = pattern @ sparse.csr_array(((node_of > 0) * 1.0, *places), shape=(len(node_of), nodes))
    counts.eliminate_zeros()
    counts.sort_indices()
    return counts


def _hubs(astray: sparse.csr_array, node_of: np.ndarray) -> np.ndarray:
    """Find variables that short rows tie to several branches: shared ones whose index looks like a node."""
    counts = _node_counts(astray, node_of, node_of.max(initial=0) + 1)
    is_short = np.diff(counts.indptr) <= 3
    short = astray[is_short]
    pattern = sparse.csr_array((np.ones(short.nnz), short.indices, short.indptr), shape=short.shape)
    partners = np.diff(sparse.csr_array(pattern.T @ counts[is_short]).indptr)
    return partners > 3


def _spanning_tree(rows: sparse.csr_array, node_of: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Join the nodes by their strongest links. Return the parents, the rows astray, and how many rows link."""
    counts = _node_counts(rows, node_of, nodes)
    spread = np.diff(counts.indptr)
    pairs = counts[spread == 2]
    ends = pairs.indices.reshape(-1, 2).astype(np.int32)  # older SciPy spans only 32-bit graphs
    strength = pairs.sum(axis=1) + np.linspace(0.01, 0, len(ends))  # earlier rows win ties
    first = _strongest_forest(sparse.csr_array((strength, (ends[:, 0], ends[:, 1])), shape=(nodes, nodes)))
    forest, component = Forest(first), np.arange(nodes)
    for level in forest.levels[2:]:
        component[level] = component[first[level]]
    # The first node declared is usually the root. If it is a tip, the centre of the tree is likelier.
    is_tip = np.bincount(first + 1, minlength=nodes + 1)[1:] <= 1
    holds_most = np.flatnonzero(2 * forest.size > np.bincount(component)[component])
    centres = np.zeros(component.max() + 1, dtype=int)
    by_depth = holds_most[np.argsort(forest.depth[holds_most])]
    centres[component[by_depth]] = by_depth
    choices = [first, _rerooted(first, centres)][:: -1 if is_tip[first == 0].all() else 1]
    parent, astray = min(
        ((parent, _astray(rows, node_of, parent)) for parent in choices), key=lambda pair: len(pair[1])
    )
    return parent, astray, int((spread + (counts.sum(axis=1) < np.diff(rows.indptr)) > 1).sum())


def _strongest_forest(links: sparse.csr_array) -> np.ndarray:
    """Return the parents in a maximum spanning forest. `links` is upper triangular, and has none for node 0.

    Each tree is rooted at its first node, which hangs from node 0.
    """
    nodes = links.shape[0]
    if np.bincount(links.indices).max(initial=0) <= 1:  # as usual, no node is linked to two earlier ones
        parent = np.append(-1, np.zeros(nodes - 1, dtype=np.int64))
        parent[links.indices] = entry_rows(links)
        return parent

    from scipy.sparse import csgraph  # slow to import, since it brings SciPy's linear algebra

    lengths = sparse.csr_array((1 / links.data, links.indices, links.indptr), shape=links.shape)
    kept = csgraph.minimum_spanning_tree(lengths)
    roots = np.unique(csgraph.connected_components(kept, directed=False)[1], return_index=True)[1][1:]
    hung = kept + sparse.csr_array((np.ones(len(roots)), (0 * roots, roots)), shape=links.shape)
    return np.maximum(csgraph.breadth_first_order(hung, 0, directed=False)[1], -1).astype(np.int64)


def _rerooted(parent: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Make each of `roots` the root of its tree, by reversing the path from it to node 0."""
    parent, node = parent.copy(), roots[roots > 0]
    came_from = np.zeros_like(node)
    while len(node):
        above = parent[node]
        parent[node] = came_from
        came_from, node = node[above > 0], above[above > 0]
    return parent
