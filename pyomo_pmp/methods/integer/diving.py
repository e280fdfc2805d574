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


def dive_both_ways(relax: Callable[[Box], Relaxed], box: Box, cutoff: float, integrality: float) -> np.ndarray | None:
    """For cheap relaxations. Round the variable with the largest fraction each way, and go on with the better.

    Under a big-M row all fractions are small, and the largest is that of the position that matters most.
    """
    found = relax(box)
    for _ in range(2 * len(box.lower) + 10):
        if (values := found.values) is None or found.bound <= cutoff:
            return None
        if not (is_fractional := distances(values) > integrality).any():
            return values
        variable = int(np.where(is_fractional, values % 1, -1).argmax())
        sides = [(relax(side), side) for side in reversed(box.split(variable, values[variable]))]
        found, box = max(sides, key=lambda side: -math.inf if side[0].values is None else side[0].bound)
    return None
