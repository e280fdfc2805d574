from dataclasses import dataclass
from typing import TYPE_CHECKING

from ....basics.checks import check_field
from ...labelled import in_words
from ...modelling.expression import CONVEX, FALLS, LeafNeed, Penalty, Quantity
from ...modelling.policy import PolicyValues
from ...modelling.quantities import Fund
from ...modelling.vector import Vector
from ..base import Rule

if TYPE_CHECKING:
    from ...modelling.flows import Flows


@dataclass(frozen=True)
class TradePenalty(Rule):
    """Discourage large trades: the objective loses `coefficient` Σ π (bought² + sold²). No cash is paid.

    The sum is over nodes and assets. Trades are in money, and π is the probability of reaching the node.

    Parameters
    ----------
    coefficient : float
        At least 0, in units of the objective for each squared unit of money.

    Examples
    --------
    Buying for x gains 0.05 x - 0.001 x², which is largest at 25.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Mean(), initial_cash=100, rules=[pmp.TradePenalty(0.001)])
    >>> print(pmp.solve(problem).today.loc["stock", "traded"].round(1))
    25.0
    """

    coefficient: float

    def __post_init__(self) -> None:
        check_field(self, "coefficient", at_least=0)

    def constraints(self, fund: Fund) -> list[Penalty]:
        return [Penalty(_SquaredTrades(), self.coefficient)]

    def describe(self) -> str:
        return f"A penalty of {in_words(self.coefficient)} on the square of each trade"


class _SquaredTrades(Quantity):
    curvature, is_by_node, leaves, per_spare_cash, with_foresight = CONVEX, False, LeafNeed.NOTHING, FALLS, None

    def state(self, flows: "Flows") -> Vector:
        chance = flows.tree.path_probability[flows.shape.inner].repeat(flows.buy.shape[1])
        bought, sold = (Vector.of(trades, flows.price[:, :-1]) for trades in (flows.buy, flows.sell))
        return Vector.curve_sum("POWER", chance, bought, 2.0) + Vector.curve_sum("POWER", chance, sold, 2.0)

    def measure(self, policy: PolicyValues) -> float:
        return policy.node_sum(policy.tree.path_probability[policy.nodes, None] * (policy.buy**2 + policy.sell**2))
