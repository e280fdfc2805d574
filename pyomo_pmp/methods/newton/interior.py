"""A primal-dual interior point on a fixed set of candidates."""

import math

import numpy as np

from ..market import Policy
from ..sizes import Sizes
from ..sweep import Sweep, Value
from ..team import Message
from . import riccati
from .moves import advance, aim, gather
from .riccati import Factors, Point
from .slots import Slots, pack


class Interior:
    """The iterate, always feasible, with the space that its Newton steps need."""

    value: Value

    def __init__(self, sweep: Sweep, sizes: Sizes, chosen: np.ndarray, old: Slots | None = None) -> None:
        self.sweep, self.sizes, self.team, self.market = sweep, sizes, sweep.team, sweep.market
        self.slots, widest = pack(self.market, self.team, chosen, old)
        count, links = len(self.slots.asset), len(self.slots.target)
        self.point, self.trial = (Point(np.zeros((count, 3)), np.zeros((count, 3)), np.zeros(count)) for _ in range(2))
        endowed = self.slots.start[-2]
        self.point.holding[endowed:] = self.trial.holding[endowed:] = self.market.endowment[chosen[-1] > 0]
        self.push, self.direction = np.zeros((2, count, 3))
        self.factors = Factors(
            slot=np.empty((count, riccati.COLUMNS)),
            node=np.empty((len(chosen), 3)),
            inverse_root=np.empty(self.slots.square_start[-2]),
            pull=np.empty(links),
            message=np.zeros(self.slots.message_start[-2]),
            slope=np.empty(links),
        )
        self.workspace = self.team.workspace(riccati.workspace_size(widest))
        self.wealth = np.empty(len(self.market.leaf_row))

    def release(self) -> None:
        """Free the space for steps, before a successor with more candidates takes its own."""
        del self.point, self.trial, self.push, self.direction, self.factors, self.wealth

    def place(self, policy: Policy, multipliers: np.ndarray, floor: float, barrier: float) -> None:
        """Start at `policy`, with each variable that lacks a multiplier moved inside by `floor`."""
        self.team.forward(gather, self.slots, policy, multipliers, self.sizes, floor, self.point)
        self._move(barrier, 0.0, 1.0, -math.inf)

    def step(self, barrier: float, proximal: float, least: float) -> float:
        """Take a Newton step towards the centre for `barrier`, with a line search. Return its length."""
        team, sweep, slots, factors = self.team, self.sweep, self.slots, self.factors
        leaves = sweep.marginal, sweep.curvature
        team.backward(
            riccati.factorise,
            self.market,
            slots,
            self.point,
            *leaves,
            self.sizes,
            proximal,
            factors,
            self.workspace,
            message=Message(factors.message, slots.message_start),
        )
        team.forward(aim, slots, self.point, self.sizes, barrier, self.push)
        common = self.market, slots, self.push, factors
        team.backward(riccati.send_slopes, *common, self.workspace, message=Message(factors.slope, slots.link_start))
        team.forward(riccati.take_steps, *common, self.direction, self.workspace)
        noise = 1e-14 * (abs(self.value.objective) + self.value.scale)
        to_beat = self.value.objective + barrier * self.logarithms - noise
        length = 1.0
        while length > 1e-9:
            if self._move(barrier, length, least, to_beat):
                return length
            length *= 0.5 if length > 0.2 else 0.25
        self.direction[:] = 0
        self._move(barrier, 0.0, 1.0, -math.inf)
        return 0.0

    def _move(self, barrier: float, length: float, least: float, to_beat: float) -> bool:
        """Move along the direction, unless the barrier objective would fall below `to_beat`."""
        logarithms, products, weight = self.team.forward(
            advance,
            self.market,
            self.slots,
            self.point,
            self.direction,
            self.push,
            self.sizes,
            barrier,
            length,
            least,
            self.trial,
            self.wealth,
        )
        value = self.sweep.value(self.wealth)
        merit = value.objective + barrier * logarithms
        if length and not (merit >= to_beat and math.isfinite(merit + products)):
            return False
        self.point, self.trial, self.value = self.trial, self.point, value
        self.logarithms, self.complementarity, self.total_weight = logarithms, products, weight
        return True
