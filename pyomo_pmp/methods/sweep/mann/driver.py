"""The paper's method, ICMP: the Mann iteration (54)-(55) on the map F."""

import math
from collections.abc import Callable

from ....basics.options import Status
from ....model.market import Policy
from ....runtime.monitor import Monitor
from ..progress import ChangeRules, report
from ..sweep import Sweep
from .weights import RULES

DEFAULT_ITERATIONS = 10_000
_PATIENCE = 200  # iterations with no better objective or gap that make a stall; the gap zigzags for dozens


def mann(
    sweep: Sweep, start: Policy, monitor: Monitor, has_slowed: Callable[[list[float]], bool] | None = None
) -> tuple[Policy, Status | None]:
    """Iterate from `start`. The status is None if `has_slowed`, given the gaps so far, ended the run."""
    options = monitor.options
    rule = RULES[options.weights](sweep, start)
    changes = ChangeRules(options, sweep)
    value = sweep.value(rule.wealth)
    gaps: list[float] = []
    highest, idle = -math.inf, 0
    best = None  # only Cesàro's mean can get worse, so only its best point is set aside
    status: Status | None
    while True:
        if sweep.is_badly_scaled(value):
            sweep.rescale(rule.wealth)
            value, highest = sweep.value(rule.wealth), -math.inf
        sweep.certify(value)
        gaps.append(report(sweep, monitor, "mann", value))
        idle = 0 if value.objective > highest or gaps[-1] < min(gaps[-_PATIENCE:-1] or [0]) else idle + 1
        if options.weights == "cesaro" and value.objective > highest:
            best = rule.policy()
        highest = max(highest, value.objective)
        if gaps[-1] <= options.tol:
            return rule.policy(), Status.OPTIMAL
        if has_slowed and has_slowed(gaps):
            return rule.policy(), None
        if changes.are_met(value, lambda: rule.policy().holdings):
            status = Status.SMALL_CHANGE
        elif idle >= _PATIENCE and best is None:
            status = Status.STALLED
        else:
            status = monitor.limit(DEFAULT_ITERATIONS)
        if status:
            return best or rule.policy(), status
        value = rule.advance(value)
