"""The choice of a variable to branch on."""

from typing import NamedTuple

import numpy as np

from .node import Box, distances


class Branch(NamedTuple):
    """How a node came of its parent."""

    variable: int
    side: int  # 0 for down, 1 for up
    distance: float  # by which the parent's value is cut off
    bound: float  # the parent's


class PseudoCosts:
    """The mean fall of the bound for each unit by which a variable was pushed down, or up."""

    def __init__(self, count: int, integrality: float) -> None:
        self._sums, self._counts, self._integrality = np.zeros((2, count)), np.zeros((2, count)), integrality

    def learn(self, branch: Branch, bound: float) -> None:
        if np.isfinite(fall := branch.bound - bound) and branch.distance > self._integrality:
            self._sums[branch.side, branch.variable] += max(fall, 0) / branch.distance
            self._counts[branch.side, branch.variable] += 1

    def choose(self, box: Box, values: np.ndarray) -> int:
        """Take the largest product of the two expected falls. A variable with no record is taken to be average."""
        distance = distances(values)
        if distance.max() <= self._integrality:
            return int(np.where(box.lower < box.upper, distance, -1).argmax())
        usual = self._sums.sum() / max(self._counts.sum(), 1) or 1.0
        costs = np.where(self._counts > 0, self._sums / np.maximum(self._counts, 1), usual) / usual
        fraction = values - np.floor(values)
        falls = np.maximum(costs * [fraction, 1 - fraction], 1e-6)
        return int(np.where(distance > self._integrality, falls[0] * falls[1], -1).argmax())
