"""The rules of a mandate. methods/equivalent/rules.py states each for the solver.

W is a node's wealth after trading, cash included, and π its unconditional probability.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .checks import number
from .errors import DataError
from .labelled import cash_label, is_single


class Rule:
    """A limit on a portfolio's decisions, or a charge for them. The subclasses here are those that can be solved."""

    _kind: ClassVar[str]  # its name in files

    def _check(self, field: str, **limits: float) -> None:
        object.__setattr__(self, field, number(f"{field} of {type(self).__name__}", getattr(self, field), **limits))


@dataclass(frozen=True)
class WeightLimit(Rule):
    """Keep the joint weight of some assets between two limits, at every node that trades.

    A weight is a share of the node's wealth after trading, cash included.

    Parameters
    ----------
    assets : label or iterable of labels
        Assets of the tree. "cash" may be among them, or "_cash" if an asset is itself called "cash".
    at_least : float, default 0
        The lower limit, from 0 to 1.
    at_most : float, default 1
        The upper limit, from `at_least` to 1.

    Examples
    --------
    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Mean(), initial_cash=100, rules=[pmp.WeightLimit("cash", at_least=0.3)])
    >>> pmp.solve(problem).today["weight"].round(2).to_dict()
    {'stock': 0.7, 'cash': 0.3}
    """

    assets: Any
    at_least: float = 0
    at_most: float = 1
    _kind: ClassVar[str] = "weight_limit"

    def __post_init__(self) -> None:
        given = [self.assets] if is_single(self.assets) else self.assets
        assets = tuple(label.item() if isinstance(label, np.generic) else label for label in given)
        try:
            counts = Counter(assets)
        except TypeError:
            raise DataError(f"assets of WeightLimit must be a list of labels; got {self.assets!r}") from None
        if not assets:
            raise DataError("WeightLimit needs at least one asset")
        if len(counts) < len(assets):
            raise DataError(f"WeightLimit lists {counts.most_common(1)[0][0]!r} twice")
        object.__setattr__(self, "assets", assets)
        self._check("at_least", at_least=0, at_most=1)
        self._check("at_most", at_least=self.at_least, at_most=1)

    def _positions(self, assets: Sequence[Hashable]) -> np.ndarray:
        """Return the places of its assets, in rising order. Cash comes after the tree's assets."""
        place = {label: k for k, label in enumerate([*assets, cash_label(assets)])}
        for label in self.assets:
            if label not in place:
                raise DataError(f"WeightLimit names {label!r}, which is not in the tree")
        return np.sort([place[label] for label in self.assets])


@dataclass(frozen=True)
class SalesLimit(Rule):
    """Limit the money sold at every node that trades, the root included.

    Parameters
    ----------
    share : float
        The most that may be sold, before costs, as a share of the node's wealth after trading; from 0 to 1.

    Examples
    --------
    The investor holds 100 in the stock and would like to hold 25, but may sell only 10.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Log(), initial_holding=10, rules=[pmp.SalesLimit(0.1)])
    >>> print(pmp.solve(problem).today.loc["stock", "traded"].round(1))
    -10.0
    """

    share: float
    _kind: ClassVar[str] = "sales_limit"

    def __post_init__(self) -> None:
        self._check("share", at_least=0, at_most=1)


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
    _kind: ClassVar[str] = "trade_penalty"

    def __post_init__(self) -> None:
        self._check("coefficient", at_least=0)


@dataclass(frozen=True)
class MeanFloor(Rule):
    """Require a least mean of final wealth.

    Parameters
    ----------
    amount : float
        The floor, in money.

    Examples
    --------
    The stock gains 5% on average, so a mean of 102 needs 40 in it.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Log(), initial_cash=100, rules=[pmp.MeanFloor(102)])
    >>> print(pmp.solve(problem).today.loc["stock", "traded"].round(1))
    40.0
    """

    amount: float
    _kind: ClassVar[str] = "mean_floor"

    def __post_init__(self) -> None:
        self._check("amount")


@dataclass(frozen=True)
class CVaRFloor(Rule):
    """Require a least CVaR: the mean of final wealth over the worst 1 - `level` of the probability.

    Parameters
    ----------
    amount : float
        The floor, in money. It is a level of wealth, not a loss.
    level : float, default 0.95
        At least 0 and below 1. At 0.95, CVaR covers the worst 5% of outcomes.

    Examples
    --------
    The stock may lose 40%, so a floor of 90 allows 25 in it.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Mean(), initial_cash=100, rules=[pmp.CVaRFloor(90)])
    >>> print(pmp.solve(problem).today.loc["stock", "traded"].round(1))
    25.0
    """

    amount: float
    level: float = 0.95
    _kind: ClassVar[str] = "cvar_floor"

    def __post_init__(self) -> None:
        self._check("amount")
        self._check("level", at_least=0, below=1)


@dataclass(frozen=True)
class VarianceLimit(Rule):
    """Limit the variance of final wealth.

    Parameters
    ----------
    amount : float
        The largest variance, in money squared; above 0.

    Examples
    --------
    The stock's return has a standard deviation of 45%, so a variance of 9² allows 20 in it.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Mean(), initial_cash=100, rules=[pmp.VarianceLimit(81)])
    >>> print(pmp.solve(problem).today.loc["stock", "traded"].round(1))
    20.0
    """

    amount: float
    _kind: ClassVar[str] = "variance_limit"

    def __post_init__(self) -> None:
        self._check("amount", above=0)


@dataclass(frozen=True)
class ShortfallLimit(Rule):
    """Limit the expected shortfall over the next stage, at every node that trades.

    A child's shortfall is max(`below` - W, 0), where W is its wealth after trading. The expectation is over the
    node's children, with their probabilities given the node.

    Parameters
    ----------
    amount : float
        The largest expected shortfall, in money; at least 0.
    below : float
        The wealth under which a shortfall begins.

    Examples
    --------
    With 10 in the stock, there is an even chance of ending 4 short of 100.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Mean(), initial_cash=100, rules=[pmp.ShortfallLimit(2, below=100)])
    >>> print(pmp.solve(problem).today.loc["stock", "traded"].round(1))
    10.0
    """

    amount: float
    below: float
    _kind: ClassVar[str] = "shortfall_limit"

    def __post_init__(self) -> None:
        self._check("amount", at_least=0)
        self._check("below")


RULES = (WeightLimit, SalesLimit, TradePenalty, MeanFloor, CVaRFloor, VarianceLimit, ShortfallLimit)


def checked_rules(given: Any, assets: Sequence[Hashable]) -> tuple[Rule, ...]:
    """Return `given` as a tuple of rules that fit a tree with these assets."""
    rules = () if given is None else (given,) if is_single(given) else tuple(given)
    for rule in rules:
        if type(rule) not in RULES:
            raise DataError(f"each of rules must be one of {', '.join(kind.__name__ for kind in RULES)}; got {rule!r}")
        if isinstance(rule, WeightLimit):
            rule._positions(assets)
    return rules
