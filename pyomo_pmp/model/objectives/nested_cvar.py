from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..modelling.expression import CONCAVE, RISES, Expression, LeafNeed, Quantity
from ..modelling.policy import PolicyValues
from ..modelling.vector import Vector
from .mean_cvar import CVaRBlend

if TYPE_CHECKING:
    from ..modelling.flows import Flows


@dataclass(frozen=True)
class NestedCVaR(CVaRBlend):
    """Maximise a blend of the mean and CVaR that is taken anew at every stage.

    A leaf's value is its wealth. Any other node's value is the `MeanCVaR` of its children's values, and the objective
    is the root's value. Unlike `MeanCVaR`, it is time-consistent: a later node ranks its choices as the root does.
    With one stage, the two are equal.

    Parameters
    ----------
    weight : float
        From 0, for the mean alone, to 1, for CVaR alone.
    level : float, default 0.95
        At least 0 and below 1. CVaR is the mean over the worst 1 - `level` of the children's probability.
    """

    def describe(self) -> str:
        return self._blend_in_words("the next stage's value, at every stage")

    def _expression(self) -> Expression:
        return Expression({_RootValue(self.weight, self.level): 1.0})


@dataclass(frozen=True)
class _RootValue(Quantity):
    weight: float
    cvar_level: float
    curvature, is_by_node, leaves, per_spare_cash = CONCAVE, False, LeafNeed.ROW, RISES
    with_foresight = "it measures the risk of each next stage, which foresight removes, so the objective would change"

    def state(self, flows: "Flows") -> Vector:
        build, shape, given, weight = flows.build, flows.shape, flows.tree.probability, self.weight
        if weight == 0 or self.cvar_level == 0:  # a mean of means, in which the thresholds would drift
            return flows.mean()
        value = build.add_variables("node_value", shape.inner, lower=-np.inf)
        threshold = build.add_variables("threshold", shape.inner, lower=-np.inf)
        inner_gap = Vector.of(threshold[shape.parent[1:]]) - Vector.of(value[1:])
        shortfall = flows.shortfalls(inner_gap, Vector.of(threshold[shape.leaf_parent]) - flows.final)
        mean = Vector.runs(value[1:], given[shape.inner[1:]], shape.child_start)
        mean += flows.over_leaves(given[shape.leaves])
        cvar = Vector.of(threshold) - 1 / (1 - self.cvar_level) * flows.over_children(shortfall)
        build.define(value, "recursion", shape.inner, (1 - weight) * mean + weight * cvar, "the nested CVaR")
        return Vector.of(value[:1])

    def measure(self, policy: PolicyValues) -> float:
        tree, shape, value, tail = policy.tree, policy.tree.shape, policy.wealth.copy(), 1 - self.cvar_level
        for stage in shape.stages[::-1]:
            inner, leaves = (slice(*at[[stage.start, stage.stop]]) for at in (shape.child_start, shape.leaf_start))
            child = np.append(shape.inner[inner], shape.leaves[leaves])
            child = child[np.lexsort((value[child], tree.parent[child]))]  # siblings together, the worst first
            parent, chance = tree.parent[child], tree.probability[child]
            first = np.flatnonzero(np.diff(parent, prepend=-1))
            # Each family's probabilities sum to one. Taking that off keeps the running sum small, and so exact.
            steps = chance.copy()
            steps[first[1:]] -= 1
            in_tail = np.clip(tail - (np.cumsum(steps) - chance), 0, chance)
            blend = (1 - self.weight) * chance + self.weight * in_tail / tail
            value[parent[first]] = np.add.reduceat(blend * value[child], first)
        return float(value[shape.root])
