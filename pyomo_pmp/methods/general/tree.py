"""The tree that a conic program lives on: the nodes of its rows and new variables, and the weight of each node."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...problem.border import Border
from ...problem.conic import Conic
from ...problem.program import OBJECTIVE
from ...problem.shape import Forest
from .ldl.subtrees import row_nodes

# Weights flatter than the nodes' stakes take the fewest iterations.
_FLATTENING = 0.58
_LEAST_STAKE = 1e-16  # of the root's


class Tree(NamedTuple):
    node_of: np.ndarray  # by variable
    forest: Forest

    def nodes_of(self, rows: sparse.csr_array) -> np.ndarray:
        """Return a node for each row, or for a new variable that stands for it."""
        found = row_nodes(rows, self.node_of, self.forest)
        return np.where(found < 0, self.forest.levels[0][0], found)

    def of_rows(self, program: Conic, chosen: np.ndarray) -> np.ndarray:
        """Return the nodes of the chosen rows, counting the variables of their terms."""
        rows, terms = program.rows, program.terms[program.terms.row != OBJECTIVE]
        if len(terms):
            rows = abs(rows) + sparse.csr_array((np.ones(len(terms)), (terms.row, terms.variable)), rows.shape)
        return self.nodes_of(sparse.csr_array(rows[chosen]))

    def node_weights(self, stake: np.ndarray, border: Border) -> tuple[np.ndarray, float]:
        """Return each node's weight in the barrier, and the whole stake. `stake` is the objective's, by variable.

        A node's stake is that of its subtree, which is about its probability. A last weight stands for node -1.
        """
        forest = self.forest
        weight = forest.subtree_sums(np.bincount(self.node_of, stake, len(forest.parent)).astype(float))
        whole = float(border.sum(weight.max(initial=0))) or 1.0
        siblings = np.bincount(forest.parent + 1)[forest.parent + 1]
        weight = np.append(weight, whole)
        for level in forest.levels:  # nodes that the objective does not reach divide their parent's weight
            weight[level] = np.where(weight[level] > 0, weight[level], weight[forest.parent[level]] / siblings[level])
        return np.maximum(weight / whole, _LEAST_STAKE) ** _FLATTENING, whole
