"""A node of the search, and what a relaxation says of it."""

import math
from typing import NamedTuple

import numpy as np


class Box(NamedTuple):
    """Whole bounds on the integer variables."""

    lower: np.ndarray
    upper: np.ndarray

    @property
    def is_point(self) -> bool:
        return bool((self.lower == self.upper).all())

    def split(self, variable: int, value: float) -> tuple["Box", "Box"]:
        """Return the boxes below and above a value. Neither is empty, even if the value is whole."""
        upper, lower = self.upper.copy(), self.lower.copy()
        upper[variable] = min(math.floor(value), upper[variable] - 1)
        lower[variable] = upper[variable] + 1
        return Box(self.lower, upper), Box(lower, self.upper)


class Relaxed(NamedTuple):
    """The bound is certified. It is -inf if the box holds no feasible point, and inf if nothing was proved."""

    bound: float
    values: np.ndarray | None = None  # of the integers, within the box
    reduced_costs: np.ndarray | None = None  # likewise, from the multipliers that prove the bound
    is_stalled: bool = False


def distances(values: np.ndarray) -> np.ndarray:
    """Return how far each value is from whole."""
    return np.abs(values - np.round(values))
