from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ....basics.checks import check_field
from ...labelled import in_words
from ...modelling.expression import FALLS, LINEAR, Charge
from ...modelling.indicators import Indicated, is_notable, trades
from ...modelling.policy import PolicyValues
from ...modelling.quantities import Fund
from ...modelling.vector import Vector
from ..base import Rule

if TYPE_CHECKING:
    from ...modelling.flows import Flows


@dataclass(frozen=True)
class FixedFee(Rule):
    """Each of today's trades costs a further amount, in cash, whatever its size.

    Later nodes do not pay it. It needs integer variables, so the solve is a search.

    Parameters
    ----------
    amount : float
        In money; at least 0.

    Examples
    --------
    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Mean(), initial_cash=100, rules=[pmp.FixedFee(2)])
    >>> print(pmp.solve(problem).today.loc["stock", "traded"].round(1))
    98.0
    """

    amount: float

    def __post_init__(self) -> None:
        check_field(self, "amount", at_least=0)

    def constraints(self, fund: Fund) -> list[Charge]:
        return [Charge(_Trades(), self.amount, _Trades())] if self.amount else []

    def describe(self) -> str:
        return f"A fee of {in_words(self.amount)} for each of today's trades"


@dataclass(frozen=True)
class _Trades(Indicated):
    """By node: how many assets the root trades, and zero for the others."""

    curvature, is_by_node, per_spare_cash = LINEAR, True, FALLS

    def state(self, flows: "Flows") -> Vector:
        switches = np.concatenate(flows.once(trades).variables)
        return Vector.runs(switches, np.ones(len(switches)), np.append(0, np.full(len(flows.buy), len(switches))))

    def measure(self, policy: PolicyValues) -> np.ndarray:
        return is_notable(policy.buy + policy.sell, policy).sum(axis=1) * (policy.nodes == policy.tree.shape.root)
