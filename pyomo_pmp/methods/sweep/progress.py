"""What every method on the sweep does between iterations: report the gap, and apply the paper's stopping rules."""

import math
from collections.abc import Callable

import numpy as np

from ...basics.options import Options
from ...runtime.monitor import Monitor
from .sweep import Sweep, Value


def report(sweep: Sweep, monitor: Monitor, phase: str, value: Value) -> float:
    """Record an iteration in the user's units, and return its gap."""
    gap, utility = sweep.gap(value), sweep.scaled.unscaled
    monitor.record(phase, utility(value.objective), utility(max(sweep.bound, value.objective)), gap)
    return gap


class ChangeRules:
    """The paper's stopping rules ε₁ and ε₂. All that are given must hold. They prove nothing."""

    def __init__(self, options: Options, sweep: Sweep) -> None:
        self.options, self.sweep = options, sweep
        self.objective = math.inf
        self.holdings: np.ndarray | float = math.inf

    def are_met(self, value: Value, holdings: Callable[[], np.ndarray]) -> bool:
        eps1, eps2 = self.options.eps1, self.options.eps2
        met = eps1 is not None or eps2 is not None
        if eps1 is not None:
            objective = self.sweep.scaled.unscaled(value.objective)
            met, self.objective = abs(objective - self.objective) <= eps1, objective
        if eps2 is not None:
            now = holdings()
            change = self.sweep.partition.largest(float(np.abs(now - self.holdings).max()))
            met, self.holdings = met and change <= eps2, now
        return met
