"""What a fund is measured against: a series of the tree, or fixed weights of its assets."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..basics.errors import DataError, listed
from .labelled import by_label, is_single
from .tree import ScenarioTree

WEIGHT_ROUNDING = 5e-3  # by which published weights may add up to more than one


class Benchmark(NamedTuple):
    series: str | None
    weights: tuple[float, ...] | None  # by asset; the rest is cash

    def deviations(self, tree: ScenarioTree, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each child of `nodes` in turn, its parent's place among them and a row of a matrix.

        The row has the assets' returns, and last minus the benchmark's, each less its mean over the family and times
        the root of the child's probability.
        """
        place = np.full(len(tree.parent) + 1, -1)
        place[nodes] = np.arange(len(nodes))
        child = np.flatnonzero(place[tree.parent] >= 0)
        child = child[np.argsort(place[tree.parent[child]], kind="stable")]
        parent, chance = tree.parent[child], tree.probability[child, None]
        growth, owner = tree.prices[child] / tree.prices[parent], place[parent]
        if self.series is None:
            own = growth @ np.array(self.weights)
        else:
            own = tree.series[self.series][child] / tree.series[self.series][parent]
        growth = np.column_stack([growth, -own])
        mean = np.add.reduceat(chance * growth, np.flatnonzero(np.diff(owner, prepend=-1)))
        return owner, np.sqrt(chance) * (growth - mean[owner])

    def active_risk(self, tree: ScenarioTree, nodes: np.ndarray, holdings: np.ndarray) -> np.ndarray:
        """Return the tracking error in money. `holdings` is money by node and asset, with cash last."""
        owner, matrix = self.deviations(tree, nodes)
        amounts = np.column_stack([holdings[:, :-1], holdings.sum(axis=1)])
        return np.sqrt(np.bincount(owner, np.einsum("ij,ij->i", matrix, amounts[owner]) ** 2))


def benchmark_on(given: Any, assets: Sequence[Hashable], series: Mapping[str, np.ndarray]) -> Benchmark:
    """Check the name of a series or of an asset, or weights by asset, against a tree's."""
    if isinstance(given, str) and given in series:
        if series[given].min() <= 0:
            raise DataError(f"the series {given} must be positive to be a benchmark; it reaches {series[given].min()}")
        return Benchmark(given, None)
    if is_single(given) and not (isinstance(given, str) and given in assets):
        known = f"one of the tree's series, {listed(series)}" if series else "a series, of which the tree has none"
        raise DataError(f"benchmark must be weights by asset, or the name of {known}; got {given!r}")
    weights = by_label("benchmark", {given: 1} if is_single(given) else given, assets, 0, at_least=0)
    if weights.sum() > 1 + WEIGHT_ROUNDING:
        raise DataError(f"the weights of the benchmark must add up to at most 1; got {weights.sum():.6g}")
    return Benchmark(None, tuple(weights.tolist()))
