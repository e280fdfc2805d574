from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ....basics.checks import check_field
from ...labelled import per_cent
from ...modelling.expression import CONVEX, Charge, Expression, LeafNeed, Quantity, ShortSales
from ...modelling.policy import PolicyValues
from ...modelling.quantities import Fund
from ...modelling.vector import Vector
from ..arguments import RATE
from ..base import Rule

if TYPE_CHECKING:
    from ...modelling.flows import Flows


@dataclass(frozen=True)
class LongShort(Rule):
    """Allow short positions, today's included, and limit the gross exposure at every node that trades.

    What a short sale brings can be invested, but cash stays at or above zero.

    Parameters
    ----------
    gross : float
        The most that the positions may add up to without their signs, as a share of the node's wealth after trading;
        above 0 and at most 50. A 130/30 fund has 1.6.
    borrow_cost : float, default 0
        The fee for one stage, as a share of the short positions; at least 0 and below 1. It is paid in cash as the
        stage begins. A plan states it by the year.

    Examples
    --------
    This stock loses 5% on average.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [13], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Mean(), initial_cash=100, rules=[pmp.LongShort(0.5)])
    >>> pmp.solve(problem).today["weight"].round(2).to_dict()
    {'stock': -0.5, 'cash': 1.5}
    """

    gross: float
    borrow_cost: float = field(default=0, metadata=RATE)

    def __post_init__(self) -> None:
        check_field(self, "gross", above=0, at_most=50)  # a larger one is in per cent
        check_field(self, "borrow_cost", at_least=0, below=1)

    def constraints(self, fund: Fund) -> list[Any]:
        gross = (fund.held() + Expression({_Short(): 2.0})) / fund.wealth
        limit = replace(gross <= self.gross, breach="the gross exposure is {value:.4%} of wealth")
        return [ShortSales(self.gross), limit] + [Charge(_Short(), self.borrow_cost)] * (self.borrow_cost > 0)

    def describe(self) -> str:
        fee = f", with a fee on shorts of {100 * self.borrow_cost:.4g}% a stage" * (self.borrow_cost > 0)
        return f"Long and short positions together at most {per_cent(self.gross)} of wealth{fee}"


@dataclass(frozen=True)
class _Short(Quantity):
    """The money that a node is short of all assets together."""

    curvature, is_by_node, leaves, per_spare_cash, looks_ahead = CONVEX, True, LeafNeed.NOTHING, (0.0, 0.0), False
    with_foresight = "a short position that is held today would have to be carried through a further stage"

    def state(self, flows: "Flows") -> Vector:
        assert flows.short is not None
        return Vector.sums(flows.short, flows.price[:, :-1])

    def measure(self, policy: PolicyValues) -> np.ndarray:
        return np.maximum(-policy.holdings[:, :-1], 0).sum(axis=1)
