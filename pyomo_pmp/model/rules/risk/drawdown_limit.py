from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ....basics.checks import check_field
from ....basics.shape import levels
from ...labelled import per_cent
from ...modelling.expression import CONVEX, Constraint, Expression, LeafNeed, NodeWealth, Quantity
from ...modelling.policy import PolicyValues
from ...modelling.quantities import Fund
from ...modelling.vector import Vector
from ..base import Rule

if TYPE_CHECKING:
    from ...modelling.flows import Flows


@dataclass(frozen=True)
class DrawdownLimit(Rule):
    """Keep wealth within a share of its highest value on the path so far, at every node and every leaf.

    Wealth is taken after trading, from the root on, so costs and money that is paid out count as losses.

    Parameters
    ----------
    share : float
        The largest fall from the peak; at least 0 and below 1.

    Examples
    --------
    The stock may lose 40%, so a fall of 10% allows 25 in it.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Mean(), initial_cash=100, rules=[pmp.DrawdownLimit(0.1)])
    >>> print(pmp.solve(problem).today.loc["stock", "traded"].round(1))
    25.0
    """

    share: float

    def __post_init__(self) -> None:
        check_field(self, "share", at_least=0, below=1)

    def constraints(self, fund: Fund) -> list[Constraint]:
        fall, breach = Expression({_NextFall(): 1.0}), "the drawdown is about {value:.4%}"
        return [Constraint(fall, "<=", self.share, is_share=True, breach=breach, base=_Peak())]

    def describe(self) -> str:
        return f"Wealth at most {per_cent(self.share)} below its peak"


@dataclass(frozen=True)
class _Peak(NodeWealth):
    """The highest wealth on the path to a node. Its variable may be higher, which only tightens the rule."""

    def variables(self, flows: "Flows") -> np.ndarray:
        return flows.once(_add_peak)

    def measure(self, policy: PolicyValues) -> np.ndarray:
        peak, parent = policy.wealth.copy(), policy.tree.parent
        for level in levels(parent)[1:]:
            peak[level] = np.maximum(peak[level], peak[parent[level]])
        return peak[policy.nodes]


def _add_peak(flows: "Flows") -> np.ndarray:
    build, shape, wealth = flows.build, flows.shape, flows.node_wealth
    peak = build.add_variables("peak", shape.inner, lower=-np.inf)
    build.add_rows("new_peak", shape.inner, "<=", Vector.of(wealth) - Vector.of(peak))
    build.add_rows("old_peak", shape.inner[1:], "<=", Vector.of(peak[shape.parent[1:]]) - Vector.of(peak[1:]))
    return peak


@dataclass(frozen=True)
class _NextFall(Quantity):
    """From a node's peak to the wealth of its poorest child."""

    curvature, is_by_node, leaves = CONVEX, True, LeafNeed.ROW

    def state(self, flows: "Flows") -> Vector:
        shape, peak = flows.shape, _Peak().state(flows)
        trough = flows.build.add_variables("trough", shape.inner, lower=-np.inf)
        inner = Vector.of(trough[shape.parent[1:]]) - Vector.of(flows.node_wealth[1:])
        flows.build.add_rows("fall", flows.later, "<=", inner, Vector.of(trough[shape.leaf_parent]) - flows.final)
        return peak - Vector.of(trough)

    def measure(self, policy: PolicyValues) -> np.ndarray:
        trough = np.full(len(policy.wealth) + 1, np.inf)  # the last place is that of the root's parent
        np.minimum.at(trough, policy.tree.parent, policy.wealth)
        return _Peak().measure(policy) - trough[policy.nodes]
