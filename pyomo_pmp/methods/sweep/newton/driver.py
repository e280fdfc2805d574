"""The Newton phase: lower the barrier, let full sweeps certify, and add the candidates they miss."""

import math
from typing import NamedTuple

import numpy as np

from ....basics.options import Status
from ....model.market import Policy, empty_policy
from ....runtime.memory import zeros_together
from ....runtime.monitor import Monitor
from ..cleanup import LEAST_TRADE, cleaned
from ..node_scales import scales_at, weight_level
from ..progress import report
from ..sweep import Sweep, Value
from .interior import FeasibleIterate
from .riccati import Point
from .screening import Screen
from .steps import Dense, scatter
from .working_set import Pricing, Slots, pack, price_assets

DEFAULT_ITERATIONS = 1000
_FIRST_MARGIN, _LATER_MARGIN = 3e-3, 1e-3  # how near an asset must be to paying, to become a candidate
_FLOOR = 0.02  # the fraction of a node's wealth by which variables start inside their bounds
_NO_MULTIPLIERS = np.empty((0, 0, 0))

# The start. Moving inside may lose a few times the start's own error, or 1% of the objective's scale.
_LOSS_TO_ERROR, _HARMLESS_LOSS = 3, 0.01
_LEAST_FLOOR = 1e-9  # the floor falls tenfold until the loss is that small, but must stay clear of rounding
_LEAST_FIRST_GAP = 1e-12  # of the scale, so that the barrier is positive even at an optimal start

# The barrier. After a shortened step the point is off centre, so the barrier falls by less.
_SHORT_STEP, _SHRINK_AFTER_SHORT, _SHRINK_AFTER_DAMPED = 0.4, 0.7, 0.3
_LAST_BARRIER = 0.05  # of the tolerance: low enough to close the gap, and lower only costs digits
_POLISH_SHRINK, _MOST_POLISHING = 0.2, 4  # if cleaning reopens the gap, go this much lower, this many times
_FINEST_TRADE = 1e-3 * LEAST_TRADE  # the last resort, for an optimum with real trades below LEAST_TRADE
# The proximal term regularises nodes with fewer children than assets, whose Hessian is singular. It follows the
# barrier, so as not to slow the last steps, between a limit that keeps pivots above rounding and one that allows
# trades of a node's whole wealth.
_PROXIMAL_TO_BARRIER, _LEAST_PROXIMAL, _MOST_PROXIMAL = 30, 1e-10, 1e-3
# Near a quadratic's peak the weights, and so D, can fall below the rounding of P, and the direction is then noise.
# A failed line search shows it. The proximal term is raised by this factor for the rest of the run.
_PROXIMAL_RISE = 100
_STALE_SCALE = 1e-3  # once the objective's scale has fallen this far, the nodes' weights are out of date

# Pricing. On the right working set, the sweep's gap is at most the complementarity Σ u z.
_GAP_TO_PRICE = 1.5  # of the complementarity: a larger gap points to missing assets
_GAIN_TO_ENTER = 0.3  # of the barrier's cost: a smaller gain does not repay packing the working set anew
_SLOW_ITERATIONS, _SLOW_RATIO = 3, 0.7  # if so many iterations leave this much of the gap, any gain is enough
_ENTRY_FLOOR = 10  # times √barrier, which is about where the central path has a variable with no reduced cost


class Schedule(NamedTuple):
    """How fast a run lowers the barrier. Runs alternate between the two schedules below."""

    shrink: float  # of the barrier after a whole step
    least: float  # the smallest fraction of a variable that one step leaves
    follow: float  # how closely the barrier follows the proven gap, so as not to outrun nodes that lag
    patience: int  # iterations in which the gap must halve


BOLD = Schedule(shrink=0.05, least=0.02, follow=0.3, patience=15)
CAUTIOUS = Schedule(shrink=0.3, least=0.1, follow=0.05, patience=30)


class NewtonRun:
    """One run from a feasible policy, until the gap closes or stops closing."""

    def __init__(self, sweep: Sweep, start: Policy, value: Value, monitor: Monitor, schedule: Schedule) -> None:
        """`start` must be the point of the last sweep, and `value` its value. Its wealths are overwritten."""
        self.sweep, self.monitor, self.start, self.schedule = sweep, monitor, start, schedule
        self.best_objective = value.objective
        self.best: tuple[Slots, Point] | None = None
        self.scales = scales_at(sweep, start, value)
        self.first_level = weight_level(sweep.scaled, value)
        self.dense = empty_policy(sweep.market, start.wealth)
        (self.multipliers,) = zeros_together((*sweep.market.ask.shape, 3))
        self.chosen = (start.holdings > 0).view(np.uint8)
        self.chosen[:, -1] = 1
        self.chosen = self._price(start.holdings, _FIRST_MARGIN)[0]
        self.interior = FeasibleIterate(sweep, self.scales, pack(sweep.market, sweep.partition, self.chosen))
        self.screen = Screen(sweep, self.interior.slots)
        # Moving inside costs trades at every stage. Go no further than the start's own error warrants.
        error = min(sweep.bound - value.objective, value.scale)
        floor = _FLOOR
        while True:
            self.interior.place(Dense(start, self.multipliers), floor, 1.0)
            loss = value.objective - self.interior.value.objective
            if loss <= max(_LOSS_TO_ERROR * error, _HARMLESS_LOSS * value.scale) or floor < _LEAST_FLOOR:
                break
            floor /= 10
        self.floor = floor
        barrier = max(error + max(loss, 0.0), _LEAST_FIRST_GAP * value.scale) / self.interior.total_weight
        self.interior.point.multiplier[:] *= barrier
        self.interior.complementarity *= barrier

    def run(self) -> tuple[Policy, Status]:
        sweep, monitor, schedule, tol = self.sweep, self.monitor, self.schedule, self.monitor.options.tol
        length, excess, polishing = 1.0, 0.0, 0
        least_proximal = _LEAST_PROXIMAL
        gaps: list[float] = []
        while not (status := monitor.limit(DEFAULT_ITERATIONS)):
            interior = self.interior
            level = max(interior.complementarity, schedule.follow * min(excess, interior.value.scale))
            shrink = (
                _SHRINK_AFTER_SHORT if length < _SHORT_STEP else _SHRINK_AFTER_DAMPED if length < 1 else schedule.shrink
            )
            level = max(shrink * level, _LAST_BARRIER * _POLISH_SHRINK**polishing * tol * interior.value.scale)
            barrier = level / interior.total_weight
            proximal = max(min(_PROXIMAL_TO_BARRIER * barrier, _MOST_PROXIMAL), least_proximal)
            length = interior.step(barrier, proximal, schedule.least)
            if length == 0:
                least_proximal = _PROXIMAL_RISE * proximal
            value = interior.value
            own_excess = self.screen.certify(interior.slots, value) - value.objective
            excess = sweep.bound - value.objective
            gap = report(sweep, monitor, "newton", value)
            if value.objective > self.best_objective:
                self.best_objective = value.objective
                point = Point(*(array.copy() for array in interior.point))
                self.best = interior.slots._replace(leaf_price=np.empty(0)), point
            if gap <= tol:
                if (policy := self._clean_optimum(last_chance=polishing >= _MOST_POLISHING)) is not None:
                    return policy, Status.OPTIMAL
                polishing += 1
                continue
            gaps.append(min(excess, gaps[-1]) if gaps else excess)
            if len(gaps) > schedule.patience and not gaps[-1] < 0.5 * gaps[-1 - schedule.patience]:
                break
            if weight_level(sweep.scaled, value) < _STALE_SCALE * self.first_level:
                break
            if own_excess > _GAP_TO_PRICE * interior.complementarity:
                is_slow = len(gaps) > _SLOW_ITERATIONS and gaps[-1] > _SLOW_RATIO * gaps[-1 - _SLOW_ITERATIONS]
                self._grow_working_set(0.0 if is_slow else level)
        best = self.start if self.best is None else self._write(*self.best, snap=False)
        return sweep.settled(best), status or Status.STALLED

    def _price(self, holdings: np.ndarray, margin: float) -> tuple[np.ndarray, float]:
        """Return the working set with the assets that price in, and about how much those could gain."""
        sweep, wanted = self.sweep, self.chosen.copy()
        pricing = Pricing(sweep.costate, holdings, margin)
        missed, added = sweep.partition.forward(price_assets, sweep.market, pricing, self.scales, self.chosen, wanted)
        return wanted, missed if added else 0.0

    def _grow_working_set(self, level: float) -> None:
        """Add candidates, if those left out could gain more than the barrier still costs."""
        old = self.interior
        self._write(old.slots, old.point, snap=False, multipliers=self.multipliers)
        wanted, missed = self._price(self.dense.holdings, _LATER_MARGIN)
        if missed > _GAIN_TO_ENTER * level:
            barrier = old.complementarity / old.total_weight
            slots = pack(self.sweep.market, self.sweep.partition, wanted, old.release())
            self.chosen, self.interior = wanted, FeasibleIterate(self.sweep, self.scales, slots)
            floor = min(self.floor, _ENTRY_FLOOR * math.sqrt(barrier))
            self.interior.place(Dense(self.dense, self.multipliers), floor, barrier)

    def _clean_optimum(self, last_chance: bool) -> Policy | None:
        """Return the iterate with its vanishing amounts set to zero, if that is still optimal."""
        sweep, interior = self.sweep, self.interior
        gentler = [(False, LEAST_TRADE), (False, _FINEST_TRADE)] if last_chance else []
        for snap, least in [(True, LEAST_TRADE), *gentler]:
            policy = cleaned(sweep, self.scales, self._write(interior.slots, interior.point, snap), least)
            if sweep.gap(sweep.value(policy.wealth)) <= self.monitor.options.tol:
                return policy
        sweep.value(interior.wealth)
        return sweep.settled(self._write(interior.slots, interior.point, snap=False)) if last_chance else None

    def _write(self, slots: Slots, point: Point, snap: bool, multipliers: np.ndarray = _NO_MULTIPLIERS) -> Policy:
        sweep, dense = self.sweep, Dense(self.dense, multipliers)
        sweep.partition.forward(scatter, sweep.market, slots, point, self.scales, float(snap), dense)
        return self.dense
