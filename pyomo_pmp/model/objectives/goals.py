from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...basics.checks import check_field, number
from ..labelled import in_words, is_single, numbers
from ..local_tree import node_values
from ..modelling.expression import CONVEX, FALLS, Expression, LeafNeed, Quantity
from ..modelling.policy import PolicyValues
from ..modelling.quantities import MEAN
from ..modelling.vector import Vector
from .base import BY_NODE, FRONTIER_FACTORS, Objective

if TYPE_CHECKING:
    from ..modelling.flows import Flows


@dataclass(frozen=True, eq=False, repr=False)
class Goals(Objective):
    """Maximise the mean of final wealth, less a penalty for falling short of targets on the way.

    The charge is `penalty` Σ π max(target - W, 0), over all nodes but the root. W is a node's wealth after trading,
    and π the probability of reaching it.

    Parameters
    ----------
    target : float, sequence or mapping
        In money: one number for all nodes, a sequence in the tree's order, or a mapping from node labels. A node that
        a mapping leaves out has the target zero.
    penalty : float
        What each unit of expected shortfall costs; at least 0.

    Examples
    --------
    The stock may lose 40%, so more than 25 in it could miss the target of 90.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> solution = pmp.solve(pmp.Portfolio(tree, pmp.Goals(90, penalty=1), initial_cash=100))
    >>> print(solution.today.loc["stock", "traded"].round(1))
    25.0
    """

    target: Any = field(metadata=BY_NODE)
    penalty: float

    def __post_init__(self) -> None:
        name, target = "target of Goals", self.target
        if hasattr(target, "items"):
            target = {node: number(f"{name} at {node}", value) for node, value in target.items()}
        elif is_single(target):
            target = number(name, target)
        else:
            target = target if isinstance(target, np.ndarray) else list(target)
            target = numbers(name, target, range(len(target)))
        object.__setattr__(self, "target", target)
        check_field(self, "penalty", at_least=0)

    def __repr__(self) -> str:
        target = repr(self.target) if isinstance(self.target, float) else f"<{len(self.target):,} nodes>"
        return f"Goals(target={target}, penalty={self.penalty!r})"

    def describe(self) -> str:
        target = in_words(self.target) if isinstance(self.target, float) else "each node's target"
        return f"Expected final wealth, less {in_words(self.penalty)} times the expected shortfall below {target}"

    def _expression(self) -> Expression:
        return MEAN - Expression({_MissedTargets(self.target): self.penalty})

    def _at_risk_aversion(self, aversion: float) -> Objective:
        return replace(self, penalty=aversion)

    def _frontier(self, wealth: float, is_given: bool) -> np.ndarray:
        return FRONTIER_FACTORS


@dataclass(frozen=True, eq=False)
class _MissedTargets(Quantity):
    target: Any
    curvature, is_by_node, leaves, per_spare_cash, with_foresight = CONVEX, False, LeafNeed.ROW, FALLS, None

    def state(self, flows: "Flows") -> Vector:
        shortfall = flows.shortfalls_below(node_values("target", self.target, flows.tree))
        return Vector.of(shortfall, flows.tree.path_probability[flows.later]).total()

    def measure(self, policy: PolicyValues) -> float:
        shortfall = np.maximum(policy.by_node(self.target) - policy.wealth, 0) * (policy.tree.parent >= 0)
        return float((policy.tree.path_probability * shortfall).sum())
