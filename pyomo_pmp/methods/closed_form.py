"""Solving the closed-form model: which method runs when, and the certified result."""

import math
from typing import NamedTuple

import numpy as np

from ..problem.errors import SolveError
from ..problem.options import Status
from ..problem.shape import Shape
from ..problem.utility import Utility
from .mann import mann, report
from .market import Market, Policy
from .monitor import Monitor
from .newton.driver import BOLD, CAUTIOUS, NewtonRun
from .ranks import DRIFTED_APART
from .sizes import sizes_at
from .sweep import Sweep
from .team import Spread, Team
from .tidy import tidied

_NEWTON_RUNS = 12


class Outcome(NamedTuple):
    """A feasible policy with its certificate, and the costates there, in the utility's own units."""

    status: Status
    objective: float
    bound: float
    gap: float
    certainty_equivalent: float
    policy: Policy
    costate: np.ndarray  # of each outgoing state
    worth: np.ndarray  # of each inherited unit, and last of a unit of money at the node
    bound_wastes_cash: bool  # whether the bound relies on (6) to limit wasteful round trips


def start_sweep(
    market: Market, shape: Shape, utility: Utility, monitor: Monitor, spread: Spread | None = None
) -> Sweep:
    team = Team(shape, market.ask.shape[1], monitor.options.threads, spread)
    monitor.agree = team.largest
    return Sweep(market, utility, team)


def solve_closed_form(sweep: Sweep, shape: Shape, monitor: Monitor, start: Policy | None = None) -> Outcome:
    """Run the method that the monitor's options name, from `start` or from doing nothing."""
    policy = sweep.begin(start)
    method = monitor.options.method
    if method == "pmptd":
        from .hedging import progressive_hedging

        return certified(sweep, monitor, *progressive_hedging(sweep, shape, policy, monitor))
    status = None
    for run in range(_NEWTON_RUNS):
        is_cold = method == "newton" and run == 0
        if not is_cold:
            policy, status = mann(sweep, policy, monitor, None if method == "mann" else _has_slowed)
            if status:
                break
        value = sweep.value(policy.wealth)
        if is_cold or sweep.is_badly_scaled(value):
            sweep.rescale(policy.wealth)
            sweep.certify(value := sweep.value(policy.wealth))
        if is_cold:
            report(sweep, monitor, "newton", value)
        # A run that stalls starts again from its best point, with the nodes measured anew.
        policy, status = NewtonRun(sweep, policy, value, monitor, CAUTIOUS if run % 2 else BOLD).run()
        if status != Status.STALLED:
            return certified(sweep, monitor, policy, status, is_tidy=status == Status.OPTIMAL)
    return certified(sweep, monitor, policy, status or Status.STALLED)


def _has_slowed(gaps: list[float]) -> bool:
    if len(gaps) < 4:
        return False
    if gaps[-1] > 0.1:  # too far out for a quadratic model of the utility
        return len(gaps) > 30
    return gaps[-1] > gaps[-2] / 3 or len(gaps) > 9


def _require_one_answer(sweep: Sweep, policy: Policy) -> None:
    """Each rank has its own copy of the nodes above the cut. Check that the copies agree, and keep the safest bound."""
    if sweep.team.ranks is None:
        return
    top = sweep.team.top.nodes
    ours = sweep.bound, policy.holdings[top] * sweep.market.ask[top]
    bounds, money = zip(*sweep.team.ranks.allgather(ours, "the answer"))
    if (np.ptp(money, axis=0).sum(axis=1) > 1e-11 * money[0].sum(axis=1)).any():
        raise SolveError(DRIFTED_APART)
    sweep.bound = max(bounds)


def certified(sweep: Sweep, monitor: Monitor, policy: Policy, status: Status, is_tidy: bool = False) -> Outcome:
    """Value and sweep the policy that is returned. Its gap to the lowest bound alone decides on `optimal`."""
    tol = monitor.options.tol
    value = sweep.value(policy.wealth)
    sweep.certify(value)
    if not is_tidy:
        cleaned = tidied(sweep, sizes_at(sweep, policy, value), policy.copy())
        cleaned_value = sweep.value(cleaned.wealth)
        if sweep.gap(cleaned_value) <= tol or (sweep.gap(value) > tol and cleaned_value.objective >= value.objective):
            policy, value = cleaned, cleaned_value
    _require_one_answer(sweep, policy)
    gap, preference = sweep.gap(value), sweep.preference
    if gap <= tol:
        status = Status.OPTIMAL
    elif status == Status.OPTIMAL:
        status = Status.STALLED
    bound = preference.utility(max(sweep.bound, value.objective)) if gap < math.inf else math.inf
    worth = sweep.worth * preference.factor
    worth[:, -1] /= sweep.market.bid[:, -1]
    return Outcome(
        status,
        preference.utility(value.objective),
        bound,
        gap,
        preference.certainty_equivalent(value.objective),
        policy,
        sweep.costate * preference.factor,
        worth,
        sweep.bound_wastes_cash,
    )
