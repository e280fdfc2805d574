"""The portfolio problem."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from .checks import instance, number
from .errors import DataError
from .tree import ScenarioTree
from .utility import Exponential, Log, Power, Quadratic, Utility


@dataclass(frozen=True)
class MeanCVaR:
    """Maximise (1 - weight) E[W] + weight CVaR(W), in place of an expected utility.

    CVaR is the mean final wealth over the worst 1 - `level` of the probability.
    """

    weight: float
    level: float = 0.95

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", number("the CVaR weight", self.weight, at_least=0, at_most=1))
        object.__setattr__(self, "level", number("the CVaR level", self.level, at_least=0, below=1))

    def certainty_equivalent(self, wealth: np.ndarray, probability: np.ndarray) -> float:
        """Return the objective itself, which is already an amount of sure money."""
        tail = lower_tail(wealth, probability, self.level)[1]
        return float((1 - self.weight) * (probability * wealth).sum() + self.weight * tail)


def lower_tail(wealth: np.ndarray, probability: np.ndarray, level: float) -> tuple[float, float]:
    """Return the wealth at the edge of the worst 1 - `level` of outcomes, and their mean wealth."""
    order = np.argsort(wealth)
    reached = np.searchsorted(np.cumsum(probability[order]), (1 - level) * (1 - 1e-12))
    edge = wealth[order[min(int(reached), len(order) - 1)]]
    return float(edge), float(edge - (probability * np.maximum(edge - wealth, 0)).sum() / (1 - level))


@dataclass(frozen=True, eq=False, repr=False)
class Portfolio:
    """Equations (1)-(9): trade at each node that has children, and value the result at the leaves.

    A value by asset is one number for all, a sequence in the tree's order, or a mapping from labels.
    After creation each is an array.

    Parameters
    ----------
    tree, utility
        The prices, and the utility of final wealth (or a `MeanCVaR`).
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
    """

    tree: ScenarioTree
    utility: Utility | MeanCVaR
    _: KW_ONLY
    initial_cash: float = 0.0
    initial_holding: Any = 0.0
    buy_cost: Any = 0.0
    sell_cost: Any = 0.0
    rate: float = 0.0
    cash_flow: Any = None
    max_weight: Any = None

    def __post_init__(self) -> None:
        instance("tree", self.tree, ScenarioTree)
        if type(self.utility) not in (Quadratic, Power, Log, Exponential, MeanCVaR):
            raise DataError(f"utility must be Quadratic, Power, Log, Exponential or MeanCVaR; got {self.utility!r}")
        assets = self.tree.assets
        checked = {
            "initial_cash": number("initial_cash", self.initial_cash, at_least=0),
            "rate": number("rate", self.rate, above=-1),
            "initial_holding": _by_label("initial_holding", self.initial_holding, assets, 0, at_least=0),
            "buy_cost": _by_label("buy_cost", self.buy_cost, assets, 0, at_least=0),
            "sell_cost": _by_label("sell_cost", self.sell_cost, assets, 0, at_least=0, below=1),
        }
        if self.cash_flow is not None:
            flow = _by_label("cash_flow", self.cash_flow, self.tree.nodes, 0)
            checked["cash_flow"] = flow if flow.any() else None
        if self.max_weight is not None:
            cap = _by_label("max_weight", self.max_weight, assets, 1, at_least=0, at_most=1)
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
        return f"Portfolio({self.tree!r}, {self.utility!r}, initial wealth {self.initial_wealth:g})"


def beyond_closed_form(problem: Portfolio) -> str | None:
    """Name the feature, if any, that the closed-form node solution does not cover."""
    if isinstance(problem.utility, MeanCVaR):
        return "the mean-CVaR objective"
    return next((name for name in ("cash_flow", "max_weight") if getattr(problem, name) is not None), None)


def _by_label(name: str, given: Any, labels: Sequence[Hashable], default: float, **limits: float) -> np.ndarray:
    if hasattr(given, "items"):
        given = _in_order(name, dict(given.items()), labels, default)
    if isinstance(given, str) or not np.iterable(given):
        values = np.full(len(labels), number(name, given, **limits))
    elif len(given := list(given)) != len(labels):
        raise DataError(f"{name} needs one number, or {len(labels)} of them; got {len(given)}")
    else:
        values = np.array([number(f"{name} of {k}", value, **limits) for k, value in zip(labels, given)])
    values.flags.writeable = False
    return values


def _in_order(name: str, given: Mapping, labels: Sequence[Hashable], default: float) -> list[Any]:
    known = set(labels)
    for label in given:
        if label not in known:
            raise DataError(f"{name} names {label!r}, which is not in the tree")
    return [given.get(label, default) for label in labels]
