"""A policy as numbers, on which quantities are measured, and figures of final wealth."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..tree import ScenarioTree


class PolicyValues(NamedTuple):
    """Decisions in money at some of the nodes that trade, and the wealth at all nodes."""

    tree: ScenarioTree
    wealth: np.ndarray  # after trading, by node of `tree`
    nodes: np.ndarray  # the positions in `tree` of the nodes whose decisions follow
    holdings: np.ndarray  # by such node and asset, with cash last
    buy: np.ndarray
    sell: np.ndarray
    by_node: Callable[[Any], np.ndarray]  # returns an argument such as a target, by node of `tree`
    node_sum: Callable[[np.ndarray], float] = np.sum  # adds up values of `nodes`, and of all other processes' nodes

    @property
    def final(self) -> tuple[np.ndarray, np.ndarray]:
        """The wealth and the probability of each leaf."""
        return self.wealth[self.tree.shape.leaves], self.tree.path_probability[self.tree.shape.leaves]


def moments(wealth: np.ndarray, probability: np.ndarray) -> tuple[float, float]:
    """Return the mean and the variance."""
    mean = float((probability * wealth).sum())
    return mean, float((probability * (wealth - mean) ** 2).sum())


def lower_tail(wealth: np.ndarray, probability: np.ndarray, level: float) -> tuple[float, float]:
    """Return the wealth at the edge of the worst 1 - `level` of outcomes, and their mean wealth."""
    order = np.argsort(wealth)
    reached = np.searchsorted(np.cumsum(probability[order]), (1 - level) * (1 - 1e-12))
    edge = wealth[order[min(int(reached), len(order) - 1)]]
    return float(edge), float(edge - (probability * np.maximum(edge - wealth, 0)).sum() / (1 - level))
