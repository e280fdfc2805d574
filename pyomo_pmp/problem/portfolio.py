"""The portfolio problem."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from .checks import instance, number
from .errors import DataError
from .labelled import by_label
from .objectives import OBJECTIVES, Goals, Mean, MeanVariance, MinVariance, Objective
from .rules import VarianceLimit, checked_rules
from .share import node_values
from .tree import ScenarioTree
from .utility import Exponential, Log, Power, Quadratic, Utility

_SOLVABLE = (Quadratic, Power, Log, Exponential, *OBJECTIVES)


@dataclass(frozen=True, eq=False, repr=False)
class Portfolio:
    """Equations (1)-(9): trade at each node that has children, and value the result at the leaves.

    A value by asset is one number for all, a sequence in the tree's order, or a mapping from labels.
    After creation each is an array.

    Parameters
    ----------
    tree, utility
        The prices, and the utility of final wealth, or another objective, such as `MeanCVaR`.
    initial_cash, initial_holding
        The endowment: money, and units by asset.
    buy_cost, sell_cost
        Shares of the amount traded, by asset.
    rate
        Interest on cash for one stage.
    cash_flow
        Money paid in (or out, if negative) on arrival at a node, by node.
    max_weight
        The largest share of a node's wealth after trading that an asset may have, by asset.
    rules
        Any number of rules, such as `WeightLimit` and `CVaRFloor`. After creation it is a tuple.
    """

    tree: ScenarioTree
    utility: Utility | Objective
    _: KW_ONLY
    initial_cash: float = 0.0
    initial_holding: Any = 0.0
    buy_cost: Any = 0.0
    sell_cost: Any = 0.0
    rate: float = 0.0
    cash_flow: Any = None
    max_weight: Any = None
    rules: Any = ()

    def __post_init__(self) -> None:
        instance("tree", self.tree, ScenarioTree)
        if type(self.utility) not in _SOLVABLE:
            *others, last = (kind.__name__ for kind in _SOLVABLE)
            raise DataError(f"utility must be {', '.join(others)} or {last}; got {self.utility!r}")
        if isinstance(self.utility, Goals):
            self.utility._targets(self.tree)
        assets = self.tree.assets
        checked = {
            "initial_cash": number("initial_cash", self.initial_cash, at_least=0),
            "rate": number("rate", self.rate, above=-1),
            "initial_holding": by_label("initial_holding", self.initial_holding, assets, 0, at_least=0),
            "buy_cost": by_label("buy_cost", self.buy_cost, assets, 0, at_least=0),
            "sell_cost": by_label("sell_cost", self.sell_cost, assets, 0, at_least=0, below=1),
            "rules": checked_rules(self.rules, assets),
        }
        if self.cash_flow is not None:
            flow = node_values("cash_flow", self.cash_flow, self.tree)
            checked["cash_flow"] = flow if flow.any() else None
        if self.max_weight is not None:
            cap = by_label("max_weight", self.max_weight, assets, 1, at_least=0, at_most=1)
            checked["max_weight"] = cap if cap.min() < 1 else None
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.initial_wealth == 0 and self.cash_flow is None:
            raise DataError("there is nothing to invest: give initial_cash or initial_holding")

    @property
    def initial_wealth(self) -> float:
        """The endowment at the root's prices."""
        prices = self.tree.prices[self.tree._shape.inner[0]]
        return self.initial_cash + float((prices * self.initial_holding).sum())

    def replace(self, **changes: Any) -> "Portfolio":
        """Return a copy with some arguments changed. On another tree, values by asset follow their labels."""
        old, new = self.tree.assets, instance("tree", changes.get("tree", self.tree), ScenarioTree).assets
        for name in ("initial_holding", "buy_cost", "sell_cost", "max_weight") if tuple(old) != tuple(new) else ():
            if (values := getattr(self, name)) is not None:
                is_uniform = np.ptp(values) == 0 and (name != "initial_holding" or not values.any())
                changes.setdefault(name, values[0] if is_uniform else dict(zip(old, values)))
        return replace(self, **changes)

    def __repr__(self) -> str:
        rules = "".join(f", {rule!r}" for rule in self.rules)
        return f"Portfolio({self.tree!r}, {self.utility!r}{rules}, initial wealth {self.initial_wealth:g})"


def beyond_closed_form(problem: Portfolio) -> str | None:
    """Name the feature, if any, that the closed-form node solution does not cover."""
    if not isinstance(problem.utility, Utility | Mean):
        return f"the {type(problem.utility).__name__} objective"
    if problem.rules:
        return f"the rule {type(problem.rules[0]).__name__}"
    return next((name for name in ("cash_flow", "max_weight") if getattr(problem, name) is not None), None)


def has_variance(problem: Portfolio) -> bool:
    """Say whether the variance of final wealth counts. Such a problem does not have equation (6)."""
    utility = problem.utility
    is_charged = isinstance(utility, MinVariance) or (isinstance(utility, MeanVariance) and utility.risk_aversion > 0)
    return is_charged or any(isinstance(rule, VarianceLimit) for rule in problem.rules)
