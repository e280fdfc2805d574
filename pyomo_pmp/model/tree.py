"""Scenario trees."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..basics.errors import DataError
from ..basics.shape import levels, shape_of
from .labelled import frozen, plain_labels

if TYPE_CHECKING:
    import pandas as pd

PROBABILITY_ROUNDING = 1e-6  # forgiven for each child
_LARGEST_ROUNDING = 1e-3
_COPY_LIMIT = 2**24


class Split(NamedTuple):
    """How a tree is spread over MPI ranks, and what a local tree knows of the whole. See local_tree.py."""

    rank: int
    ranks: int
    stages: int
    scenarios: int
    inner_nodes: int
    cut: int  # the stage that holds the roots of all ranks' subtrees
    origin: Any = None  # equal in the local trees of one tree


class ScenarioTree:
    """Prices on a tree of any shape, with its nodes in any order.

    The root is today, and each path from it to a leaf is a scenario. The arguments are kept as attributes of the same
    names, with `parent` as positions. Entries are matched by position, so pandas objects whose labels are in
    different orders are refused.

    Parameters
    ----------
    parent : array_like
        For each node, the position of its parent, or -1 for the root: the paper's b(k). With `nodes`, it may
        instead hold the parents' labels, and None for the root.
    probability : array_like
        For each node, its probability given its parent, and 1 for the root. Children's probabilities must sum to
        one; 1e-6 for each child (1e-3 at most) is forgiven as rounding, and they are then rescaled.
    prices : array_like
        Positive prices, with one row for each node and one column for each asset. Cash is not among them. An array
        above 16 MB is not copied, so leave it unchanged while the tree is in use.
    assets : iterable of labels, optional
        The assets' names. They default to a DataFrame's columns, or else to positions.
    nodes : iterable of labels, optional
        The nodes' names. They default to positions.
    series : mapping or pandas.DataFrame, optional
        What is not traded, such as an index: by name, a finite value for each node. It is kept as a dict of arrays.

    Attributes
    ----------
    path_probability : numpy.ndarray
        For each node, the probability of reaching it from the root.
    date : str or None
        The date of the root's prices, if the tree was built from a history.
    assumptions : dict of str to str
        How such a tree was built, in words. A solution records these two.

    Raises
    ------
    DataError
        If the parents form no tree, or a probability, price or label cannot be used.

    Examples
    --------
    >>> import pyomo_pmp as pmp
    >>> pmp.ScenarioTree(
    ...     parent=[None, "today", "today"],
    ...     probability=[1, 0.5, 0.5],
    ...     prices=[[10, 100], [15, 101], [6, 102]],
    ...     assets=["stock", "bond"],
    ...     nodes=["today", "up", "down"],
    ... )
    ScenarioTree(2 assets, 1 stages, 2 scenarios)
    """

    def __init__(
        self,
        parent: ArrayLike | Sequence[Hashable],
        probability: ArrayLike,
        prices: ArrayLike,
        assets: Iterable[Hashable] | None = None,
        nodes: Iterable[Hashable] | None = None,
        *,
        series: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        table = _floats("prices", prices)
        if table.ndim != 2 or table.shape[0] < 2 or table.shape[1] < 1:
            raise DataError(
                "prices needs a row for each of at least two nodes and a column for each of at least "
                f"one asset; got shape {table.shape}"
            )
        self.prices = frozen(table.copy() if table.nbytes <= _COPY_LIMIT else table)
        columns = getattr(prices, "columns", None)
        self.assets = _labels("asset", columns if assets is None else assets, table.shape[1])
        self.nodes = _labels("node", nodes, table.shape[0])
        _require_one_order(assets=self.assets, prices=columns)
        self.series = self._checked_series(series)
        self.date: str | None = None
        self.assumptions: dict[str, str] = {}
        indices = {"parent": parent, "probability": probability, "prices": prices}
        indices |= {f"the series {name}": series[name] for name in self.series if series is not None}
        _require_one_order(nodes=self.nodes, **{name: getattr(given, "index", None) for name, given in indices.items()})
        self.parent = frozen(self._parent_positions(parent, labelled=nodes is not None))
        by_depth = self._levels()
        children = np.bincount(self.parent + 1, minlength=len(table) + 1)[1:]
        # These two are for the package's own use, and may change between releases.
        self.shape = shape_of(self.parent, by_depth, children > 0)
        self.split: Split | None = None
        self.probability = frozen(self._conditional(_floats("probability", probability), children))
        from_root = self.probability.copy()
        for level in by_depth[1:]:
            from_root[level] *= from_root[self.parent[level]]
        self.path_probability = frozen(from_root)
        self._check_prices()

    @property
    def stages(self) -> int:
        """The number of periods on the longest path."""
        return self.split.stages if self.split else len(self.shape.stage_start) - 1

    @property
    def scenarios(self) -> int:
        """The number of leaves."""
        return self.split.scenarios if self.split else len(self.shape.leaves)

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each node: its `parent`, `stage`, `probability` given the parent, prices and series."""
        import pandas as pd

        nodes = pd.Index(self.nodes, name="node", tupleize_cols=False)
        parent = pd.Series([None if up < 0 else self.nodes[up] for up in self.parent.tolist()], dtype=object)
        links = pd.DataFrame({"parent": parent, "stage": self.shape.node_stage, "probability": self.probability})
        prices = pd.DataFrame(self.prices, columns=pd.Index(self.assets, tupleize_cols=False), copy=True)
        return pd.concat([links, prices, pd.DataFrame(self.series, index=links.index)], axis=1).set_axis(nodes)

    def __repr__(self) -> str:
        return f"ScenarioTree({len(self.assets)} assets, {self.stages} stages, {self.scenarios:,} scenarios)"

    def _checked_series(self, given: Any) -> dict[str, np.ndarray]:
        if given is not None and not hasattr(given, "items"):
            raise DataError(f"series must map each name to a value for each node; got {type(given).__name__}")
        found = {}
        for name, values in () if given is None else given.items():
            if not isinstance(name, str) or name in self.assets or name in found:
                raise DataError(f"a series needs text as its name, which no asset or other series has; got {name!r}")
            found[name] = own = frozen(_floats(f"the series {name}", values).copy())
            if own.shape != (len(self.prices),):
                raise DataError(f"the series {name} needs one value for each of the {len(self.prices)} nodes")
            if not (is_finite := np.isfinite(own)).all():
                node = int(is_finite.argmin())
                raise DataError(f"the series {name} is {own[node]} at node {self.nodes[node]}; it must be finite")
        return found

    def _parent_positions(self, parent: Any, labelled: bool) -> np.ndarray:
        count = len(self.prices)
        if not hasattr(parent, "__len__") or len(parent) != count:
            raise DataError(f"parent needs one entry for each of the {count} rows of prices")
        if labelled and not isinstance(parent, np.ndarray) and any(entry is None for entry in parent):
            position = {label: k for k, label in enumerate(self.nodes)} | {None: -1}
            for node, label in zip(self.nodes, parent):
                if label not in position:
                    raise DataError(f"node {node} has the unknown parent {label}")
            return np.array([position[label] for label in parent])
        if not isinstance(parent, np.ndarray) or parent.dtype == object:
            parent = [-1 if entry is None else entry for entry in parent]
        given = np.asarray(parent)
        if given.ndim != 1 or given.dtype.kind not in "iuf":
            raise DataError("parent must hold positions (-1 for the root), or labels with None for the root")
        unknown = np.flatnonzero((given < -1) | (given >= count) | (given != np.floor(given)))
        if len(unknown):
            raise DataError(f"node {self.nodes[unknown[0]]} has the unknown parent {given[unknown[0]]}")
        return given.astype(np.int64)

    def _levels(self) -> list[np.ndarray]:
        roots = np.flatnonzero(self.parent < 0)
        if len(roots) > 1:
            first, second = (self.nodes[k] for k in roots[:2])
            raise DataError(f"nodes {first} and {second} both have no parent, but a tree has one root")
        by_depth = levels(self.parent)
        if sum(map(len, by_depth)) < len(self.parent):
            reached = np.zeros(len(self.parent), dtype=bool)
            for level in by_depth:
                reached[level] = True
            node, seen = int(reached.argmin()), set()
            while node not in seen:
                seen.add(node)
                node = int(self.parent[node])
            lacking = "" if len(roots) else ", and no node is the root"
            raise DataError(f"node {self.nodes[node]} is its own ancestor: the parents form a cycle{lacking}")
        return by_depth

    def _conditional(self, probability: np.ndarray, children: np.ndarray) -> np.ndarray:
        if probability.shape != self.parent.shape:
            raise DataError(f"probability needs one entry for each of the {len(self.parent)} nodes")
        wrong = np.flatnonzero(~((probability >= 0) & (probability <= 1 + _LARGEST_ROUNDING)))
        if len(wrong):
            node = wrong[0]
            raise DataError(f"node {self.nodes[node]} has probability {probability[node]}, outside 0 to 1")
        inner = self.shape.inner
        if abs(probability[inner[0]] - 1) > PROBABILITY_ROUNDING:
            raise DataError(f"the root {self.nodes[inner[0]]} has probability {probability[inner[0]]}, not 1")
        total = np.bincount(self.parent + 1, probability, minlength=len(probability) + 1)
        forgiven = np.minimum(PROBABILITY_ROUNDING * children[inner], _LARGEST_ROUNDING)
        wrong = np.flatnonzero(np.abs(total[inner + 1] - 1) > forgiven)
        if len(wrong):
            node = inner[wrong[0]]
            raise DataError(
                f"the probabilities of node {self.nodes[node]}'s children sum to {total[node + 1]:.10g}, "
                f"not 1 (rounding of up to {forgiven[wrong[0]]:.1g} is forgiven; each probability is "
                "conditional on the parent)"
            )
        total[np.abs(total - 1) < 1e-13] = 1  # so that saving and reading again changes no digit
        return probability / total[self.parent + 1]

    def _check_prices(self) -> None:
        if self.prices.min() > 0 and self.prices.max() < np.inf:
            return
        node, asset = np.argwhere(~((self.prices > 0) & (self.prices < np.inf)))[0]
        raise DataError(
            f"the price of {self.assets[asset]} at node {self.nodes[node]} is {self.prices[node, asset]}; "
            "prices must be positive and finite"
        )


def _require_one_order(**labelled: Any) -> None:
    orders = [
        (name, order)
        for name, labels in labelled.items()
        if np.iterable(labels) and not isinstance(labels, range) and (order := list(labels)) != [*range(len(order))]
    ]
    for (name, order), (other_name, other) in combinations(orders, 2):
        if order != other and set(order) == set(other):
            raise DataError(f"{name} and {other_name} have the same labels in different orders; reindex them alike")


def _floats(name: str, values: ArrayLike) -> np.ndarray:
    try:
        return np.ascontiguousarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be an array of numbers: {error}") from None


def _labels(kind: str, given: Iterable[Hashable] | None, count: int) -> Sequence[Any]:
    if given is None:
        return range(count)
    labels = plain_labels(given)
    if len(labels) != count:
        raise DataError(f"{len(labels)} {kind} labels were given for the prices of {count} {kind}s")
    if len(set(labels)) < count:
        raise DataError(f"{kind} {Counter(labels).most_common(1)[0][0]} is listed twice")
    return labels
