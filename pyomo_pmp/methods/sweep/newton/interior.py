"""A primal-dual interior point on a fixed working set."""

import math

from ....runtime.memory import zeros_together
from ....runtime.partition import Message
from ..node_scales import NodeScales
from ..sweep import Sweep, Value
from . import riccati
from .riccati import Factors, Point, QuadraticModel
from .steps import Dense, Move, Trial, advance, gather
from .working_set import Slots

_MERIT_ROUNDING = 1e-14  # relative: near the optimum a good step may seem to lose this much
_SHORTEST_STEP = 1e-9  # the line search gives up here, and the point stays
# Backtracking halves the step at first. Below `_SHORT_STEP` the direction is poor, and quartering ends sooner.
_SHORT_STEP, _BACKTRACK, _FAST_BACKTRACK = 0.2, 0.5, 0.25


class FeasibleIterate:
    """The iterate, always feasible, with the space that its Newton steps need."""

    value: Value

    def __init__(self, sweep: Sweep, scales: NodeScales, slots: Slots) -> None:
        self.sweep, self.scales, self.slots = sweep, scales, slots
        self.partition, self.market = sweep.partition, sweep.market
        count, links = len(slots.asset), len(slots.target)
        by_variable = count, 3
        point = by_variable, by_variable, (count,)
        factors = {
            "slot": (count, riccati.COLUMNS),
            "node": (len(slots.start) - 1, 3),
            "inverse_factor": (slots.square_start[-2],),
            "cash_row": (links,),
            "hessian": (slots.message_start[-2],),
            "gradient": (links,),
        }
        self.wealth, self.barrier_gradient, self.direction, *arrays = zeros_together(
            self.market.leaf_row.shape, by_variable, by_variable, *point, *point, *factors.values()
        )
        self.point, self.trial = Point(*arrays[:3]), Point(*arrays[3:6])
        scratch = self.partition.workspace(riccati.workspace_size(int((slots.start[1:] - slots.start[:-1]).max())))
        self.factors = Factors(**dict(zip(factors, arrays[6:])), scratch=scratch)
        endowed = slice(slots.start[-2], None)
        self.point.holding[endowed] = self.trial.holding[endowed] = self.market.endowment[slots.asset[endowed]]

    def release(self) -> Slots:
        """Free the space for steps and give up the slots, before a successor with more candidates takes its own."""
        slots = self.slots
        del self.slots, self.point, self.trial, self.barrier_gradient, self.direction, self.factors, self.wealth
        return slots

    def place(self, start: Dense, floor: float, barrier: float) -> None:
        """Begin at `start`, with each variable that lacks a multiplier moved inside by `floor`."""
        self.partition.forward(gather, self.slots, start, self.scales, floor, self.point)
        self._move(barrier, 0.0, 1.0, -math.inf)

    def step(self, barrier: float, proximal: float, least: float) -> float:
        """Take a Newton step towards the centre for `barrier`, with a line search. Return its length."""
        partition, sweep, slots, factors = self.partition, self.sweep, self.slots, self.factors
        objective = QuadraticModel(sweep.marginal, sweep.curvature, self.scales, proximal, barrier)
        sent = Message(factors.hessian, slots.message_start), Message(factors.gradient, slots.link_start)
        market, gradient = self.market, self.barrier_gradient
        partition.backward(riccati.eliminate, market, slots, self.point, objective, gradient, factors, messages=sent)
        partition.forward(riccati.take_steps, market, slots, gradient, factors, self.direction)
        noise = _MERIT_ROUNDING * (abs(self.value.objective) + self.value.scale)
        to_beat = self.value.objective + barrier * self.logarithms - noise
        length = 1.0
        while length > _SHORTEST_STEP:
            if self._move(barrier, length, least, to_beat):
                return length
            length *= _BACKTRACK if length > _SHORT_STEP else _FAST_BACKTRACK
        self.direction[:] = 0
        self._move(barrier, 0.0, 1.0, -math.inf)
        return 0.0

    def _move(self, barrier: float, length: float, least: float, to_beat: float) -> bool:
        """Move along the direction, unless the barrier objective would fall below `to_beat`."""
        move = Move(self.point, self.direction, self.barrier_gradient, barrier, length, least)
        arrays = self.market, self.slots, self.scales, move, Trial(self.trial, self.wealth)
        logarithms, products, weight = self.partition.forward(advance, *arrays)
        value = self.sweep.value(self.wealth)
        merit = value.objective + barrier * logarithms
        if length and not (merit >= to_beat and math.isfinite(merit + products)):
            return False
        self.point, self.trial, self.value = self.trial, self.point, value
        self.logarithms, self.complementarity, self.total_weight = logarithms, products, weight
        return True
