"""The portfolio problem."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from ..basics.checks import instance, number
from ..basics.errors import DataError
from .labelled import by_label, is_single, range_in_words
from .local_tree import node_values
from .mandate import Mandate, StatedRule, stated
from .modelling.quantities import Fund
from .objectives import OBJECTIVES
from .objectives.base import Objective, expression_of, values_by_node
from .rules.positions.max_weight import MaxWeight
from .tree import ScenarioTree
from .utility import UTILITIES

_SOLVABLE: tuple[type, ...] = (*UTILITIES, *OBJECTIVES)


@dataclass(frozen=True, eq=False, repr=False)
class Portfolio:
    """A multistage portfolio problem: the paper's equations (1)-(9), with optional cash flows and rules.

    The investor trades at each node that has children, and wealth is valued at the leaves. Cash is never borrowed, and
    assets only under `LongShort`. A portfolio cannot be changed; `replace` makes a changed copy.

    A value "by asset" or "by node" is one number for all, a sequence in the tree's order, or a mapping from labels.
    It is stored as an array. Labels that a mapping leaves out get 0, or 1 for `max_weight`.

    Parameters
    ----------
    tree : ScenarioTree
        The prices and their probabilities.
    utility : utility or objective
        What to maximise. Either U of (1): `Quadratic`, `Power`, `Log` or `Exponential`; or `Mean`, `MinVariance`,
        `MeanVariance`, `MeanCVaR`, `NestedCVaR` or `Goals`.
    initial_cash : float, default 0
        Money before today's trades, as in (8); at least 0.
    initial_holding : float, sequence or mapping, default 0
        Units before today's trades, by asset, as in (3); at least 0, unless a rule allows short sales.
    buy_cost : float, sequence or mapping, default 0
        The paper's cta, by asset: at 0.01, buying assets worth 100 costs 101. At least 0.
    sell_cost : float, sequence or mapping, default 0
        The paper's ctv, by asset: at 0.01, selling assets worth 100 brings 99. At least 0 and below 1.
    rate : float, default 0
        Interest on cash for one stage, r of (7); above -1. 0.01 means 1%.
    cash_flow : float, sequence or mapping, optional
        Money paid in (or out, if negative) on arrival at a node, by node. One number applies to the root too.
    max_weight : float, sequence or mapping, optional
        The largest share of a node's wealth after trading that an asset may have, by asset; from 0 to 1.
    rules : iterable of rules, default ()
        Any number of rules, such as `WeightLimit`, `CVaRFloor` or a `Rule` of your own. They are kept as a tuple.

    Raises
    ------
    DataError
        If a value is out of range, a label is not in the tree, or there is nothing to invest.

    Examples
    --------
    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Log(), initial_cash=70, initial_holding={"stock": 3}, buy_cost=0.002)
    >>> problem.initial_wealth
    100.0
    """

    tree: ScenarioTree
    utility: Objective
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
        values_by_node(self.utility, self.tree)
        assets, rules = self.tree.assets, self.rules
        checked = {
            "initial_cash": number("initial_cash", self.initial_cash, at_least=0),
            "rate": number("rate", self.rate, above=-1),
            "initial_holding": by_label("initial_holding", self.initial_holding, assets, 0),
            "buy_cost": by_label("buy_cost", self.buy_cost, assets, 0, at_least=0),
            "sell_cost": by_label("sell_cost", self.sell_cost, assets, 0, at_least=0, below=1),
            "rules": () if rules is None else (rules,) if is_single(rules) else tuple(rules),
        }
        if self.cash_flow is not None:
            flow = node_values("cash_flow", self.cash_flow, self.tree)
            checked["cash_flow"] = flow if flow.any() else None
        if self.max_weight is not None:
            cap = by_label("max_weight", self.max_weight, assets, 1, at_least=0, at_most=1)
            checked["max_weight"] = cap if cap.min() < 1 else None
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        allows_short_sales = False
        for rule in self.rules:  # a faulty rule is refused here, and not in the middle of a solve
            first, again = (stated(rule, Fund(assets, self.tree.series), "") for _ in range(2))
            if repr(first.constraints) != repr(again.constraints):
                cause = "constraints must give the same answer at every call. Does it use up an iterator?"
                raise DataError(f"{first.kind}: {cause}")
            allows_short_sales |= bool(first.short_sales)
        if (least := self.initial_holding.min()) < 0 and not allows_short_sales:
            raise DataError(
                f"initial_holding of {assets[self.initial_holding.argmin()]} must be a finite number at least 0; "
                f"got {least:g}. A short position needs the rule LongShort."
            )
        if self.initial_wealth < 0:
            raise DataError(f"the short positions exceed all else that is held, by {-self.initial_wealth:,.8g}")
        if self.initial_wealth == 0 and self.cash_flow is None:
            raise DataError("there is nothing to invest: give initial_cash or initial_holding")

    @property
    def initial_wealth(self) -> float:
        """The initial cash plus the initial holdings at the root's prices, before any cash flow."""
        return self.initial_cash + float((self.tree.prices[self.tree.shape.root] * self.initial_holding).sum())

    def replace(self, **changes: Any) -> "Portfolio":
        """Return a copy with some arguments changed, which is checked like a new problem.

        On a new `tree`, values by asset follow the assets' labels. `cash_flow` goes by position, so give it again if
        the nodes differ.
        """
        old, new = self.tree.assets, instance("tree", changes.get("tree", self.tree), ScenarioTree).assets
        for name in ("initial_holding", "buy_cost", "sell_cost", "max_weight") if tuple(old) != tuple(new) else ():
            if (values := getattr(self, name)) is not None:
                is_uniform = np.ptp(values) == 0 and (name != "initial_holding" or not values.any())
                changes.setdefault(name, values[0] if is_uniform else dict(zip(old, values)))
        return replace(self, **changes)

    def __repr__(self) -> str:
        rules = "".join(f", {rule!r}" for rule in self.rules)
        return f"Portfolio({self.tree!r}, {self.utility!r}{rules}, initial wealth {self.initial_wealth:g})"


def cash_flows(problem: Portfolio) -> np.ndarray:
    """Return the money paid in, by node."""
    return np.zeros(len(problem.tree.parent)) if problem.cash_flow is None else problem.cash_flow


def trading_costs(problem: Portfolio, traded: np.ndarray) -> np.ndarray:
    """Return the cost of trading this money, by asset. Sales are negative."""
    return np.abs(traded) * np.where(traded > 0, problem.buy_cost, problem.sell_cost)


def terms_in_words(problem: Portfolio) -> dict[str, str]:
    """Return a line on the costs, the interest, the objective and each rule."""
    return {
        "Costs": f"{range_in_words(problem.buy_cost)} to buy, {range_in_words(problem.sell_cost)} to sell",
        "Interest": f"{range_in_words(problem.rate)} a stage",
        "Objective": problem.utility.describe(),
        **({} if problem.max_weight is None else {"Largest weight": range_in_words(problem.max_weight)}),
        **{f"Rule {place}": rule.describe() for place, rule in enumerate(problem.rules, 1)},
    }


def mandate_of(problem: Portfolio) -> Mandate:
    """Return the problem's objective and rules, as they state themselves."""
    fund, rules = Fund(problem.tree.assets, problem.tree.series), list[StatedRule]()
    if problem.max_weight is not None:
        rules.append(stated(MaxWeight(problem.max_weight, fund.assets), fund, ""))
    for k, given in enumerate(problem.rules, 1):
        rule = stated(given, fund, f"rule{k}_")
        is_ambiguous = any(other.name == rule.name and other.identity != rule.identity for other in rules)
        rules.append(rule._replace(name=f"{rule.name} #{k}") if is_ambiguous else rule)
    if not any(rule.short_sales for rule in rules):
        for rule in rules:
            rule.constraints[:] = [each for each in rule.constraints if not each.needs_short_sales]
    return Mandate(expression_of(problem.utility), rules)


def beyond_closed_form(problem: Portfolio, mandate: Mandate) -> str | None:
    """Name the feature, if any, that the closed-form node solution does not cover."""
    if mandate.utility is None:
        return f"the {type(problem.utility).__name__} objective"
    features = [f"the rule {rule.kind}" for rule in mandate.rules if rule.prefix]
    features += ["cash_flow"] * (problem.cash_flow is not None) + [rule.name for rule in mandate.rules]
    return next(iter(features), None)
