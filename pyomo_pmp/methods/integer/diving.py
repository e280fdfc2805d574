"""Diving: rounding some variables and solving again, until all are whole."""

import math
from collections.abc import Callable

import numpy as np

from .node import Box, Relaxed, distances


def dive(
    relax: Callable[[Box], Relaxed], box: Box, values: np.ndarray, cutoff: float, share: float, integrality: float
) -> np.ndarray | None:
    """Return whole values, or None. Each step rounds this share of the fractional ones, the nearest to whole first.

    If that leaves no point above the cutoff, only one is rounded, and failing that it is rounded the other way.
    """
    for _ in range(2 * len(values) + 10):  # a general integer may need several steps, or escape for ever
        distance = distances(values)
        if not len(fractional := np.flatnonzero(distance > integrality)):
            return values
        chosen = fractional[np.argsort(distance[fractional], kind="stable")][
            : max(math.ceil(share * len(fractional)), 1)
        ]
        is_up = np.round(values[chosen]) > values[chosen]
        steps = [(chosen, is_up)] * (len(chosen) > 1) + [(chosen[:1], is_up[:1]), (chosen[:1], ~is_up[:1])]
        for variables, ups in steps:
            lower, upper = box.lower.copy(), box.upper.copy()
            lower[variables[ups]], upper[variables[~ups]] = (
                np.ceil(values[variables[ups]]),
                np.floor(values[variables[~ups]]),
            )
            if (found := relax(Box(lower, upper))).values is not None and found.bound > cutoff:
                box, values = Box(lower, upper), found.values
                break
        else:
            return None
    return None
