from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ....basics.checks import check_field
from ...labelled import in_words
from ...modelling.expression import Constraint, Expression
from ...modelling.indicators import Indicated, is_notable, todays, trades
from ...modelling.policy import PolicyValues
from ...modelling.quantities import Fund
from ...modelling.vector import Vector
from ..base import Rule

if TYPE_CHECKING:
    from ...modelling.flows import Flows


@dataclass(frozen=True)
class MinTrade(Rule):
    """Each of today's trades is nothing, or at least an amount. So a smaller holding cannot be sold.

    Later nodes are free of the rule. It needs integer variables, so the solve is a search.

    Parameters
    ----------
    amount : float
        In money, before costs; at least 0.

    Examples
    --------
    Buying for 25 would be best, and for 30 is better than not at all.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Log(), initial_cash=100, rules=[pmp.MinTrade(30)])
    >>> print(pmp.solve(problem).today.loc["stock", "traded"].round(1))
    30.0
    """

    amount: float

    def __post_init__(self) -> None:
        check_field(self, "amount", at_least=0)

    def constraints(self, fund: Fund) -> list[Constraint]:
        assets, breach = np.arange(len(fund.assets)), "the trade in {asset} is too small by {missed:,.6g}"
        missing = Expression({_Missing(self.amount): 1.0})
        return [Constraint(missing, "<=", 0.0 * assets, assets=assets, breach=breach)] if self.amount else []

    def describe(self) -> str:
        return f"Each of today's trades at least {in_words(self.amount)}"


@dataclass(frozen=True)
class _Missing(Indicated):
    """By asset: what a trade lacks of the least size."""

    amount: float
    per_spare_cash = (0.0, 0.0)  # the indicators leave today no round trip to cancel

    def state(self, flows: "Flows") -> Vector:
        return self.amount * flows.once(trades).either - todays(flows, flows.buy) - todays(flows, flows.sell)

    def measure(self, policy: PolicyValues) -> np.ndarray:
        size = np.abs(policy.buy - policy.sell)
        return np.where(is_notable(size, policy), self.amount - size, -np.inf)[0]
