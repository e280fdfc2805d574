"""The objective of a standard form, as the interior point holds it: in a unit that makes its magnitude about one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...program.border import Border
from ...program.conic import Conic
from ...program.program import OBJECTIVE
from ...program.tree import NodeBlocks
from .terms import ObjectiveTerms

_LEAST_SHARE = 1e-16


def _node_shares(tree: NodeBlocks, magnitude: np.ndarray, border: Border) -> tuple[np.ndarray, float]:
    """Return each node's share of the objective's `magnitude`, which is by variable, and the whole of that.

    A node's share is its subtree's, and is about its probability. A last share stands for node -1.
    """
    forest = tree.forest
    weight = forest.subtree_sums(np.bincount(tree.node_of, magnitude, len(forest.parent)).astype(float))
    whole = float(border.sum(weight.max(initial=0))) or 1.0
    siblings = np.bincount(forest.parent + 1)[forest.parent + 1]
    weight = np.append(weight, whole)
    for level in forest.levels:  # nodes that the objective does not reach divide their parent's weight
        weight[level] = np.where(weight[level] > 0, weight[level], weight[forest.parent[level]] / siblings[level])
    return np.maximum(weight / whole, _LEAST_SHARE), whole


class ScaledObjective:
    """The objective is constant + unit × (c·x - ½ Σ h x² + terms), where `quadratic` has the rows c and h.

    Its slopes at the starting point also give each node its `node_weight`.
    """

    def __init__(self, program: Conic, x: np.ndarray, tree: NodeBlocks, flattening: float) -> None:
        count, goal = len(x), program.terms[program.terms.row == OBJECTIVE]
        squares, others = goal[goal.is_square], goal[~goal.is_square]
        value, slope, curvature = squares.at(np.zeros(count))
        linear, hessian = (
            program.linear + np.bincount(squares.variable, slope, count),
            np.bincount(squares.variable, curvature, count),
        )
        self.constant, self._border = program.border.sum(program.constant + value.sum()), program.border
        magnitude = np.abs(linear) + hessian * (np.abs(x) + 0.1)
        self.terms = ObjectiveTerms(others, x) if len(others) else None
        self.is_curved = program.border.any(self.terms)  # on any rank
        self.has_squares = program.border.any(len(squares))
        if self.terms:
            magnitude += np.bincount(others.variable, self.terms.magnitude, count)
        share, self.unit = _node_shares(tree, magnitude, program.border)
        self.node_weight = share**flattening
        self.quadratic = np.array([linear, hessian]) / self.unit
        if self.terms:
            self.terms.set_unit(self.unit)

    def total(self, figure: Callable[[ObjectiveTerms], Any], zero: Any = 0.0) -> Any:
        """Return a figure of the `terms`, added up over the ranks."""
        return self._border.sum(figure(self.terms) if self.terms else zero) if self.is_curved else zero
