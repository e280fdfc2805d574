"""Scenario trees from simulated paths, by multistage K-means clustering.

The method is that of Šutienė, Makackas and Pranevičius, Informatica 21 (2010), 123-138. The paths through
a node are clustered by their next prices. Each cluster becomes a child, with its paths' mean prices and their
share of the probability, so the tree has the paths' mean prices at every stage.
"""

import warnings
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..basics.checks import integer
from ..basics.errors import DataError, PmpWarning
from ..model.tree import ScenarioTree
from .history import checked_branching

_LLOYD_STEPS = 25  # later steps move few paths
_ENOUGH_VARIANCE = 0.8  # below this, volatility is understated by over a tenth


class ClusteredTree(ScenarioTree):
    """The result of `tree_from_paths`: a `ScenarioTree` that knows how far it is from its paths.

    Attributes
    ----------
    distance : float
        The root mean square difference between a path's prices and those of its scenario in the tree, over
        paths, stages and assets, as a share of today's prices.
    variance_kept : tuple of float
        For each stage, the share of the paths' variance that the tree has, summed over the assets.

    Examples
    --------
    Four paths become two branches, at 7 and 13. Each path is 1 away, which is a tenth of today's price.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.tree_from_paths([[[10], [price]] for price in (6, 8, 12, 14)], [2])
    >>> round(tree.distance, 2), round(tree.variance_kept[0], 2)
    (0.1, 0.9)
    """

    distance: float
    variance_kept: tuple[float, ...]

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}; distance {self.distance:.3g} from its paths)"


def tree_from_paths(
    paths: ArrayLike, branching: Sequence[int], assets: Iterable[Hashable] | None = None, seed: int = 0
) -> ClusteredTree:
    """Build a tree that approximates equally likely price paths, by K-means clustering at each stage.

    Parameters
    ----------
    paths : array_like
        Positive prices by path, time and asset. The first time is today, and is the same on every path.
    branching : sequence of int
        The most children of a node, for each later time. A node with fewer distinct paths gets fewer.
    assets : iterable of labels, optional
        The assets' names. They default to positions.
    seed : int, default 0
        Seeds the clusters' starting points; at least 0.

    Returns
    -------
    ClusteredTree
        A tree with the paths' mean prices at every stage. It may hold arbitrage, which `find_arbitrage` looks for.

    Warns
    -----
    PmpWarning
        If a stage keeps less than 80% of the paths' variance, or the tree has fewer scenarios than were asked for.

    Examples
    --------
    >>> import pyomo_pmp as pmp
    >>> tree = pmp.tree_from_paths([[[10], [8]], [[10], [12]], [[10], [12]]], [2])
    >>> tree.prices.ravel().tolist(), tree.probability.round(2).tolist()
    ([10.0, 8.0, 12.0], [1.0, 0.33, 0.67])
    """
    branching = checked_branching(branching)
    prices = _checked_paths(paths, len(branching))
    growth, rng = prices / prices[0, 0], np.random.default_rng(integer("seed", seed, at_least=0))
    parent, probability, table = [-1], [1.0], [prices[0, 0]]
    bundles, errors = [(0, np.arange(len(prices)))], np.zeros(len(branching))
    for stage, branches in enumerate(branching, 1):
        children = []
        for node, members in bundles:
            labels = _clusters(growth[members, stage], branches, rng)
            for cluster in (members[labels == label] for label in np.unique(labels)):
                children.append((len(parent), cluster))
                parent.append(node)
                probability.append(len(cluster) / len(members))
                table.append(prices[cluster, stage].mean(axis=0))
                errors[stage - 1] += len(cluster) * growth[cluster, stage].var(axis=0).sum() / len(prices)
        bundles = children
    tree = ClusteredTree(parent, probability, table, assets)
    variance = growth[:, 1:].var(axis=0).sum(axis=1)
    tree.distance = float(np.sqrt(errors.mean() / prices.shape[2]))
    tree.variance_kept = tuple((1 - errors / np.where(variance > 1e-24, variance, np.inf)).tolist())
    _warn_if_coarse(tree, int(np.prod(branching, dtype=float)), len(prices))
    return tree


def _checked_paths(paths: ArrayLike, stages: int) -> np.ndarray:
    try:
        prices = np.asarray(paths, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"paths must be an array of numbers: {error}") from None
    if prices.ndim != 3 or not prices.size:
        raise DataError(f"paths must hold prices by path, time and asset; got shape {prices.shape}")
    if prices.shape[1] != stages + 1:
        raise DataError(
            f"branching has {stages} stages, so paths needs {stages + 1} times, with today's prices first; "
            f"got {prices.shape[1]}"
        )
    if len(wrong := np.argwhere(~((prices > 0) & (prices < np.inf)))):
        place = tuple(wrong[0].tolist())
        raise DataError(f"paths{list(place)} is {prices[place]}; prices must be positive and finite")
    if len(wrong := np.argwhere(~np.isclose(prices[:, 0], prices[0, 0], rtol=1e-9, atol=0))):
        raise DataError(f"every path must start at today's prices, but path {wrong[0, 0]} differs from path 0")
    return prices


def _clusters(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return a label for each point, with at most `count` different ones."""
    from scipy.cluster.vq import kmeans2

    distinct, labels = np.unique(points.round(12), axis=0, return_inverse=True)
    if len(distinct) <= count:
        return labels.ravel()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")  # the node then has a child fewer
        return kmeans2(points - points.mean(axis=0), count, _LLOYD_STEPS, minit="++", seed=rng)[1]


def _warn_if_coarse(tree: ClusteredTree, asked: int, paths: int) -> None:
    if (kept := min(tree.variance_kept)) < _ENOUGH_VARIANCE:
        warnings.warn(
            f"At stage {tree.variance_kept.index(kept) + 1} the tree keeps {kept:.0%} of the paths' variance, so it "
            f"understates risk; its distance from them is {tree.distance:.1%} of today's prices. Use more branches.",
            PmpWarning,
            stacklevel=3,
        )
    if tree.scenarios < asked:
        warnings.warn(
            f"The {paths:,} paths fill only {tree.scenarios:,} of {asked:,} scenarios. A node with few paths nearly "
            "knows its future, which the solver exploits. Use more paths.",
            PmpWarning,
            stacklevel=3,
        )
