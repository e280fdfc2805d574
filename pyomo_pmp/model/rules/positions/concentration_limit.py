from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ....basics.checks import check_field
from ...labelled import per_cent
from ...modelling.expression import FALLS, Constraint, Expression, NodeWealth
from ...modelling.indicators import (
    NEGLIGIBLE,
    Indicated,
    add_todays_rows,
    budget,
    has_position_indicators,
    largest_positions,
    positions,
    todays,
    todays_wealth,
)
from ...modelling.policy import PolicyValues
from ...modelling.quantities import Fund
from ...modelling.vector import Vector
from ..base import Rule

if TYPE_CHECKING:
    from ...modelling.flows import Flows


@dataclass(frozen=True)
class ConcentrationLimit(Rule):
    """After today's trades, the positions above one share of wealth add up to at most another.

    With `max_weight=0.1`, the defaults give the 5/10/40 rule of UCITS funds. A short position counts by its size.
    Later nodes are free of the rule. It needs integer variables, so the solve is a search.

    Parameters
    ----------
    above : float, default 0.05
        The share above which a position counts; above 0 and at most 1.
    total : float, default 0.4
        The most that such positions may add up to; from 0 to 10.

    Examples
    --------
    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Mean(), initial_cash=100, rules=[pmp.ConcentrationLimit()])
    >>> print(pmp.solve(problem).today.loc["stock", "traded"].round(1))
    40.0
    """

    above: float = 0.05
    total: float = 0.4

    def __post_init__(self) -> None:
        check_field(self, "above", above=0, at_most=1)
        check_field(self, "total", at_least=0, at_most=10)  # a larger one is in per cent

    def constraints(self, fund: Fund) -> list[Constraint]:
        large = Expression({_Large(self.above, self.total): 1.0})
        breach = "the large positions are {value:.4%} of wealth"
        return [Constraint(large, "<=", self.total, is_share=True, breach=breach, base=_TodaysWealth())]

    def describe(self) -> str:
        return f"Today's positions above {per_cent(self.above)} together at most {per_cent(self.total)} of wealth"


@dataclass(frozen=True)
class _TodaysWealth(NodeWealth):
    is_by_node = False

    def variables(self, flows: "Flows") -> np.ndarray:
        return flows.node_wealth[:1]

    def measure(self, policy: PolicyValues) -> np.ndarray:
        return super().measure(policy)[:1]


@dataclass(frozen=True)
class _Large(Indicated):
    """The money in today's positions above a share. None of them exceeds the share `most`."""

    above: float
    most: float
    per_spare_cash = FALLS

    def state(self, flows: "Flows") -> Vector:
        """Each position is a small part and a large one, of which only one may be there."""
        assets, small = np.arange(len(flows.tree.assets)), self.above * budget(flows)
        bound = np.minimum(np.maximum(*largest_positions(flows)), self.most * budget(flows))
        is_large = flows.build.add_variables("is_large", None, assets, upper=bound > small, is_integer=True)
        large = flows.build.add_variables("large", None, assets)
        rest = todays(flows, flows.holdings) - Vector.of(large)
        rest += 0.0 if flows.short is None else 2.0 * todays(flows, flows.short)
        add_todays_rows(flows, "small", rest - self.above * todays_wealth(flows))
        # Where names are counted too, this tells the relaxation that each small position takes one.
        is_held = flows.once(positions).either if has_position_indicators(flows.mandate) else 1.0
        add_todays_rows(flows, "only_if_small", rest + Vector.of(is_large, small) - small * is_held)
        add_todays_rows(flows, "only_if_large", Vector.of(large) - Vector.of(is_large, bound))
        return Vector.of(large).total()

    def measure(self, policy: PolicyValues) -> float:
        size = np.abs(policy.holdings[0, :-1])
        return float(size[size > (self.above + NEGLIGIBLE) * policy.holdings[0].sum()].sum())
