"""The quantities that several rules and objectives share, and `Fund`, which offers them to a rule."""

import math
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...basics.checks import number
from ...basics.errors import DataError
from ..labelled import cash_label, is_single, plain_labels
from .expression import CONCAVE, CONVEX, FALLS, LINEAR, RISES, WEALTH, Expression, LeafNeed, NodeAmount, Quantity
from .policy import PolicyValues, lower_tail, moments
from .vector import Vector

if TYPE_CHECKING:
    from .flows import Flows


@dataclass(frozen=True)
class Money(NodeAmount):
    """A weighted sum over some assets of a node's `holdings`, or of what it trades: `buy` or `sell`."""

    table: str
    positions: tuple[int, ...]  # in rising order
    weights: tuple[float, ...]
    cash_weight: float

    @property
    def per_spare_cash(self) -> tuple[float, float]:
        if self.table == "holdings":
            return self.cash_weight, self.cash_weight
        return -math.inf if max(self.weights) > 0 else 0.0, math.inf if min(self.weights) < 0 else 0.0

    def state(self, flows: "Flows") -> Vector:
        chosen = list(self.positions)
        return Vector.sums(getattr(flows, self.table)[:, chosen], self.weights * flows.price[:, chosen])

    def measure(self, policy: PolicyValues) -> np.ndarray:
        return (getattr(policy, self.table)[:, list(self.positions)] * self.weights).sum(axis=1)


@dataclass(frozen=True)
class FinalMean(Quantity):
    curvature, is_by_node, leaves, per_spare_cash, with_foresight = LINEAR, False, LeafNeed.NOTHING, RISES, None

    def state(self, flows: "Flows") -> Vector:
        return flows.mean()

    def measure(self, policy: PolicyValues) -> float:
        return moments(*policy.final)[0]


@dataclass(frozen=True)
class FinalCVaR(Quantity):
    cvar_level: float
    curvature, is_by_node, leaves, per_spare_cash, with_foresight = CONCAVE, False, LeafNeed.ROW, RISES, None

    def state(self, flows: "Flows") -> Vector:
        """Rockafellar and Uryasev's formula: a threshold, less the mean shortfall below it over 1 - level."""
        if self.cvar_level == 0 and not flows.for_reading:  # any threshold above all leaves would do, so it would drift
            return flows.mean()
        build, leaves = flows.build, flows.shape.leaves
        threshold = build.add_variables("threshold", None, lower=-np.inf)
        shortfall = build.add_variables("shortfall", leaves)
        missing = Vector.of(threshold.repeat(len(leaves))) - flows.final - Vector.of(shortfall)
        build.add_rows("tail", leaves, "<=", missing, text="the shortfall")
        return Vector.of(threshold) - Vector.of(shortfall, flows.probability / (1 - self.cvar_level)).total()

    def measure(self, policy: PolicyValues) -> float:
        return lower_tail(*policy.final, self.cvar_level)[1]


@dataclass(frozen=True)
class FinalVariance(Quantity):
    """For objectives. A constraint limits `FinalStd`, since a cone takes fewer iterations than a sum of squares."""

    curvature, is_by_node, leaves, is_spread, with_foresight = CONVEX, False, LeafNeed.DEVIATION, True, None

    def state(self, flows: "Flows") -> Vector:
        return Vector.curve_sum("POWER", flows.probability, flows.deviations(), exponent=2.0)

    def measure(self, policy: PolicyValues) -> float:
        return moments(*policy.final)[1]


@dataclass(frozen=True)
class FinalStd(FinalVariance):
    def state(self, flows: "Flows") -> Vector:
        likely = flows.probability > 0
        return Vector.norms(flows.deviations(np.sqrt(flows.probability[likely]), likely), [likely.sum()])

    def measure(self, policy: PolicyValues) -> float:
        return math.sqrt(super().measure(policy))


@dataclass(frozen=True)
class NextShortfall(Quantity):
    below: float
    curvature, is_by_node, leaves, per_spare_cash = CONVEX, True, LeafNeed.ROW, FALLS
    with_foresight = "it limits the risk of each next stage, which foresight removes, so the rule itself would change"

    def state(self, flows: "Flows") -> Vector:
        return flows.over_children(flows.shortfalls_below(np.broadcast_to(self.below, len(flows.tree.parent))))

    def measure(self, policy: PolicyValues) -> np.ndarray:
        weighted = policy.tree.probability * np.maximum(self.below - policy.wealth, 0)
        return np.bincount(policy.tree.parent + 1, weighted, len(weighted) + 1)[policy.nodes + 1]


MEAN, VARIANCE = Expression({FinalMean(): 1.0}), Expression({FinalVariance(): 1.0})


def asset_labels(name: str, assets: Any) -> tuple[Hashable, ...]:
    """Return one label, or several, as a tuple without repeats."""
    labels = plain_labels([assets] if is_single(assets) else assets)
    try:
        counts = Counter(labels)
    except TypeError:
        raise DataError(f"assets of {name} must be a list of labels; got {assets!r}") from None
    if not labels:
        raise DataError(f"{name} needs at least one asset")
    if len(counts) < len(labels):
        raise DataError(f"{name} lists {counts.most_common(1)[0][0]!r} twice")
    return labels


class Fund:
    """The amounts that a `Rule` is stated in. All are money.

    `wealth`, `held`, `bought`, `sold` and `shortfall` have a value at every node that trades. `mean`, `std` and `cvar`
    have one for the whole tree. Amounts of the same kind can be added, scaled, and compared by `<=`, `>=` and `==`.
    One at every node can be divided by `wealth`, which makes it a share.

    Where a method takes `assets`, that is a label, several labels to add up, or a mapping from labels to multipliers.
    The default is all assets, without cash.

    Parameters
    ----------
    assets : sequence of labels
        The tree's assets.
    series : mapping, optional
        The tree's series.
    """

    def __init__(self, assets: Sequence[Hashable], series: Mapping[str, np.ndarray] | None = None) -> None:
        self._assets, self._series = tuple(assets), dict(series or {})
        self._place = {label: k for k, label in enumerate([*assets, cash_label(assets)])}

    @property
    def assets(self) -> tuple[Hashable, ...]:
        """The labels of the tree's assets."""
        return self._assets

    @property
    def series(self) -> Mapping[str, np.ndarray]:
        """The tree's series by name, each with a value for every node."""
        return self._series

    @property
    def wealth(self) -> Expression:
        """The node's wealth after trading, cash included."""
        return WEALTH

    def held(self, assets: Any = None) -> Expression:
        """Return what the node holds in `assets` after trading. "cash" may be among them."""
        return self._sum("held", "holdings", assets)

    def bought(self, assets: Any = None) -> Expression:
        """Return what the node buys of `assets`, before costs."""
        return self._sum("bought", "buy", assets)

    def sold(self, assets: Any = None) -> Expression:
        """Return what the node sells of `assets`, before costs."""
        return self._sum("sold", "sell", assets)

    def shortfall(self, below: float) -> Expression:
        """Return the expectation of max(`below` - wealth, 0) over the node's children. It can have a ceiling."""
        return Expression({NextShortfall(number("below", below)): 1.0})

    def mean(self) -> Expression:
        """Return the mean of final wealth."""
        return MEAN

    def std(self) -> Expression:
        """Return the standard deviation of final wealth. It can have a ceiling."""
        return Expression({FinalStd(): 1.0})

    def cvar(self, level: float = 0.95) -> Expression:
        """Return the mean of final wealth over the worst 1 - `level` of the probability. It can have a floor."""
        return Expression({FinalCVaR(number("level", level, at_least=0, below=1)): 1.0})

    def _sum(self, name: str, table: str, assets: Any) -> Expression:
        if not hasattr(assets, "items"):
            assets = dict.fromkeys(self._assets if assets is None else asset_labels(name, assets), 1.0)
        weights, cash = {}, len(self._assets)
        for label in asset_labels(name, assets.keys()):
            if label not in self._place or (self._place[label] == cash and table != "holdings"):
                cause = "traded" if label in self._place else "in the tree"
                raise DataError(f"it names {label!r}, which is not {cause}")
            weights[self._place[label]] = number(f"the multiplier of {label!r}", assets[label])
        positions, values = zip(*sorted(weights.items()))
        return Expression({Money(table, positions, values, weights.get(cash, 0.0)): 1.0})
