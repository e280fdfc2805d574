"""Solving the closed-form model: which method runs when, and the certified result."""

import math

import numpy as np

from ...basics.checks import require_memory
from ...basics.options import Status
from ...basics.shape import Shape
from ...model.market import Market, Policy
from ...model.solution import Decisions
from ...model.utility import AT_PEAK, Utility, peak_of
from ...program.border import ALONE, Border
from ...runtime.monitor import Monitor
from ...runtime.partition import Partition
from ..result import Path, Result
from .cleanup import cleaned
from .mann.driver import mann
from .newton.driver import BOLD, CAUTIOUS, NewtonRun
from .node_scales import scales_at
from .progress import report
from .sweep import Sweep

_NEWTON_RUNS = 12  # nearly all problems need one; a steep utility needs one for each fall in its scale
# When Mann hands over to Newton.
_FEWEST_MANN, _MOST_MANN = 4, 9  # iterations: the first few find the assets, and later ones cost more than they gain
_FAR_GAP, _MOST_MANN_FAR = 0.1, 30  # above this gap a quadratic model of the utility is poor, so Mann runs longer
_MANN_SPEEDUP = 3  # Mann goes on while an iteration divides the gap by this, which is about Newton's rate
_FLOATS_A_LEAF, _FLOATS_A_STATE = 22, 24  # the work arrays of Mann and Newton together


def start_sweep(market: Market, shape: Shape, utility: Utility, monitor: Monitor, border: Border = ALONE) -> Sweep:
    require_memory(8 * (_FLOATS_A_LEAF * len(shape.leaves) + _FLOATS_A_STATE * market.ask.size), "Solving this tree")
    return Sweep(market, utility, Partition(shape, market.ask.shape[1], monitor.options.threads, border.ranks))


def solve_closed_form(sweep: Sweep, shape: Shape, monitor: Monitor, start: Policy | None = None) -> Result:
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
            return certified(sweep, monitor, policy, status, is_clean=status == Status.OPTIMAL)
    return certified(sweep, monitor, policy, status or Status.STALLED)


def _has_slowed(gaps: list[float]) -> bool:
    if len(gaps) < _FEWEST_MANN:
        return False
    if gaps[-1] > _FAR_GAP:
        return len(gaps) > _MOST_MANN_FAR
    return gaps[-1] > gaps[-2] / _MANN_SPEEDUP or len(gaps) > _MOST_MANN


def certified(sweep: Sweep, monitor: Monitor, policy: Policy, status: Status, is_clean: bool = False) -> Result:
    """Value and sweep the policy that is returned. Its gap to the lowest bound alone decides on `optimal`."""
    tol = monitor.options.tol
    value = sweep.value(policy.wealth)
    sweep.certify(value)
    if not is_clean:
        clean = cleaned(sweep, scales_at(sweep, policy, value), policy.copy())
        clean_value = sweep.value(clean.wealth)
        if sweep.gap(clean_value) <= tol or (sweep.gap(value) > tol and clean_value.objective >= value.objective):
            policy, value = clean, clean_value
    sweep.partition.require_same_top(policy.holdings, sweep.market.ask)
    sweep.bound = sweep.partition.largest(sweep.bound)  # the safest, where copies of it were rounded differently
    gap, scaled = sweep.gap(value), sweep.scaled
    if gap <= tol:
        status = Status.OPTIMAL
    elif status == Status.OPTIMAL:
        status = Status.STALLED
    bound = scaled.unscaled(max(sweep.bound, value.objective)) if gap < math.inf else math.inf
    worth = sweep.worth * scaled.factor
    worth[:, -1] /= sweep.market.bid[:, -1]
    costate, objective = sweep.costate * scaled.factor, scaled.unscaled(value.objective)
    decisions = Decisions(policy.holdings[:-1], policy.buy, policy.sell, costate, worth, policy.wealth)
    equivalent = scaled.certainty_equivalent(value.objective)
    return Result(status, Path.CLOSED_FORM, objective, bound, gap, decisions, equivalent)


def leaves_past_peak(sweep: Sweep, wealth: np.ndarray) -> int:
    """Count the whole tree's leaves of positive probability that end at or past a quadratic utility's peak."""
    if (peak := peak_of(sweep.utility)) == math.inf:
        return 0
    is_past = (wealth > AT_PEAK * peak) & (sweep.market.probability > 0)
    return int(sweep.partition.over_leaves(lambda own: np.count_nonzero(is_past[slice(*own)])))
