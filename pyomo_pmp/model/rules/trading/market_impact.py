from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ....basics.checks import check_field
from ...labelled import by_label, in_words
from ...modelling.expression import CONVEX, FALLS, Charge, LeafNeed, Quantity
from ...modelling.policy import PolicyValues
from ...modelling.quantities import Fund
from ...modelling.vector import Vector
from ..arguments import BY_ASSET, brief_repr, check_by_asset
from ..base import Rule

if TYPE_CHECKING:
    from ...modelling.flows import Flows


@dataclass(frozen=True, repr=False)
class MarketImpact(Rule):
    """Make large trades dearer: one of money t costs a further `coefficient` × t^`power`, paid in cash at its node.

    Parameters
    ----------
    coefficient : float, sequence or mapping
        By asset; at least 0. Assets that a mapping leaves out get 0. Its size depends on the unit of money: if a
        trade of T loses the share s, it is s / T^(`power` - 1).
    power : float, default 1.5
        Above 1 and at most 3. At 1.5, the price moves with the square root of the trade.

    Examples
    --------
    Buying for x gains 0.05 x and costs 0.001 x², which leaves most at 25.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Mean(), initial_cash=100, rules=[pmp.MarketImpact(0.001, power=2)])
    >>> pmp.solve(problem).today["traded"].round(1).tolist()
    [25.0, -25.6]
    """

    coefficient: Any = field(metadata=BY_ASSET)
    power: float = 1.5
    __repr__ = brief_repr

    def __post_init__(self) -> None:
        check_by_asset(self, "coefficient", at_least=0)
        check_field(self, "power", above=1, at_most=3)

    def constraints(self, fund: Fund) -> list[Charge]:
        coefficients = by_label("coefficient", self.coefficient, fund.assets, 0)
        cost, slope = (_Impact(tuple(each.tolist()), self.power) for each in (coefficients, np.sign(coefficients)))
        return [Charge(cost, 1.0, slope)] if coefficients.any() else []

    def describe(self) -> str:
        size = in_words(self.coefficient) if isinstance(self.coefficient, float) else "its asset's coefficient"
        return f"Market impact: a trade costs {size} times its size to the power {in_words(self.power)}"


@dataclass(frozen=True)
class _Impact(Quantity):
    coefficients: tuple[float, ...]
    power: float
    curvature, is_by_node, leaves, per_spare_cash = CONVEX, True, LeafNeed.NOTHING, FALLS
    looks_ahead, with_foresight = False, None

    def state(self, flows: "Flows") -> Vector:
        chosen = np.flatnonzero(self.coefficients)
        weight = np.tile(np.take(self.coefficients, chosen), len(flows.buy))
        bought, sold = (Vector.of(each[:, chosen], flows.price[:, chosen]) for each in (flows.buy, flows.sell))
        cost = Vector.curve_sum("POWER", weight, bought, self.power, rows=len(flows.buy))
        return cost + Vector.curve_sum("POWER", weight, sold, self.power, rows=len(flows.buy))

    def measure(self, policy: PolicyValues) -> np.ndarray:
        return (policy.buy.clip(0) ** self.power + policy.sell.clip(0) ** self.power) @ self.coefficients
