from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ....basics.checks import check_field
from ...labelled import per_cent
from ...modelling.expression import Constraint, Expression
from ...modelling.indicators import Indicated, budget, is_notable, positions, todays, todays_wealth
from ...modelling.policy import PolicyValues
from ...modelling.quantities import Fund
from ...modelling.vector import Vector
from ..base import Rule

if TYPE_CHECKING:
    from ...modelling.flows import Flows


@dataclass(frozen=True)
class MinPosition(Rule):
    """After today's trades, each position is nothing, or at least a share of wealth, long or short.

    Later nodes are free of the rule. It needs integer variables, so the solve is a search.

    Parameters
    ----------
    share : float
        Of today's wealth after trading; from 0 to 1.

    Examples
    --------
    A quarter in the stock would be best, and 30% is better than nothing.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Log(), initial_cash=100, rules=[pmp.MinPosition(0.3)])
    >>> print(pmp.solve(problem).today.loc["stock", "traded"].round(1))
    30.0
    """

    share: float

    def __post_init__(self) -> None:
        check_field(self, "share", at_least=0, at_most=1)

    def constraints(self, fund: Fund) -> list[Constraint]:
        assets, breach = np.arange(len(fund.assets)), "the position in {asset} is too small by {missed:,.6g}"
        long, short = (
            Constraint(Expression({_Missing(self.share, side): 1.0}), "<=", 0.0 * assets, assets=assets, breach=breach)
            for side in (0, 1)
        )
        return [replace(long, name="long"), replace(short, name="short", needs_short_sales=True)] if self.share else []

    def describe(self) -> str:
        return f"Each of today's positions at least {per_cent(self.share)} of wealth"


@dataclass(frozen=True)
class _Missing(Indicated):
    """By asset: what a position lacks of the least size."""

    share: float
    side: int  # 0 for long, and 1 for short
    needs_positions = True

    def state(self, flows: "Flows") -> Vector:
        held, most = flows.once(positions), self.share * budget(flows)
        least = self.share * todays_wealth(flows) + Vector.of(held.variables[self.side], most) - most
        missing = least - (1.0 - 2 * self.side) * todays(flows, flows.holdings)
        if flows.short is None:
            return missing
        return missing - Vector.of(held.variables[1 - self.side], held.bounds[1 - self.side])

    def measure(self, policy: PolicyValues) -> np.ndarray:
        size = (1 - 2 * self.side) * policy.holdings[:, :-1]
        return np.where(is_notable(size, policy), self.share * policy.holdings[0].sum() - size, -np.inf)[0]
