"""The tree that a program lives on: the node of each variable, and of each row."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..basics.shape import Forest
from ..runtime.jit import helper, kernel
from ..runtime.simd import natural, span
from ..runtime.threads import side_by_side
from .conic import Conic
from .program import OBJECTIVE
from .rows import Rows


class NodeBlocks(NamedTuple):
    """Which node each variable belongs to.

    A node's rows, split by the node of each column, are the blocks A, B, G and H of (17)-(19). A row across
    branches belongs to the node where they meet.
    """

    node_of: np.ndarray
    forest: Forest
    label: Callable[[int], str] = str

    @classmethod
    def single(cls, variables: int) -> "NodeBlocks":
        """Return one node without a label, which holds everything."""
        return cls(np.zeros(variables, dtype=np.int64), Forest(np.array([-1])), lambda _: "")

    @property
    def root(self) -> int:
        return int(self.forest.levels[0][0])

    def with_more(self, nodes: np.ndarray) -> "NodeBlocks":
        """Return the blocks with further variables at these nodes."""
        return self._replace(node_of=np.append(self.node_of, nodes)) if len(nodes) else self

    def nodes_of(self, rows: sparse.csr_array) -> np.ndarray:
        """Return a node for each row, or for a new variable that stands for it."""
        found = placed_rows(Rows.of(rows), self.node_of, self.forest)[0]
        return np.where(found < 0, self.root, found)

    def of_rows(self, program: Conic, chosen: np.ndarray) -> np.ndarray:
        """Return the nodes of the chosen rows, counting the variables of their terms."""
        rows, terms = program.rows[chosen], program.terms[program.terms.row != OBJECTIVE]
        if len(terms):  # on a copy, since `abs` sorts a matrix in place, and presolve refers to its entries by position
            in_terms = sparse.csr_array((np.ones(len(terms)), (terms.row, terms.variable)), program.rows.shape)
            rows = abs(rows) + in_terms[chosen]
        return self.nodes_of(sparse.csr_array(rows))


class _Ancestry(NamedTuple):
    parent: np.ndarray
    preorder: np.ndarray
    size: np.ndarray


@helper
def _is_above(tree: _Ancestry, upper: int, lower: int) -> bool:
    return upper < 0 or 0 <= tree.preorder[natural(lower)] - tree.preorder[natural(upper)] < tree.size[natural(upper)]


@kernel
def _place_rows(rows: Rows, node_of: np.ndarray, tree: _Ancestry, row_node: np.ndarray, counts: np.ndarray) -> None:
    """Set each row's node. Count the entries of each node, and those of them that reach an ancestor."""
    for row in range(len(row_node)):
        node, last, branches = -1, -1, False
        for entry in range(*span(rows.start, row)):
            own = node_of[natural(rows.column[entry])]
            if own != last and not (node >= 0 and _is_above(tree, own, node)):
                if not _is_above(tree, node, own):
                    branches = True
                    while not _is_above(tree, node, own):
                        node = tree.parent[natural(node)]
                elif not branches:
                    node = own
            last = own
        row_node[row] = node
        for entry in range(*span(rows.start, row) if node >= 0 and not branches else (0, 0)):
            counts[0, natural(node)] += 1
            counts[1, natural(node)] += node_of[natural(rows.column[entry])] != node


def placed_rows(rows: Rows, node_of: np.ndarray, forest: Forest, threads: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's node, which is its deepest, or where its branches meet, or -1; and the counts by node."""
    row_node = np.empty(len(rows.start) - 1, dtype=np.int64)
    counts = np.zeros((threads, 2, len(forest.parent)), dtype=np.int64)
    tree = _Ancestry(np.array(forest.parent, dtype=np.int64), forest.preorder, forest.size)
    node_of = np.array(node_of, dtype=np.int64)
    edges = [*np.searchsorted(rows.start, np.arange(threads) * rows.start[-1] // threads), len(row_node)]

    def place(part: int) -> None:
        own = rows._replace(start=rows.start[edges[part] :])
        _place_rows(own, node_of, tree, row_node[edges[part] : edges[part + 1]], counts[part])

    side_by_side(place, range(threads))
    return row_node, counts.sum(axis=0)
