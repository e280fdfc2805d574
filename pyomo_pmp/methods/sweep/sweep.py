"""The paper's map F, and the bound that each application of it proves."""

import math
from typing import NamedTuple

import numpy as np

from ...model.market import Market, Policy, empty_policy
from ...model.utility import Utility
from ...runtime.memory import zeros_together
from ...runtime.partition import Message, Partition
from .scaled_utility import QUADRATIC, Derivatives, scale_utility, value_leaves
from .subproblems import Choices, Duals, Gradient, backward_pass, settle, state_equation

_NO_REWARD, _NO_LEAVES = np.empty((0, 0)), np.empty(0)
# A quadratic that has gained this fraction of its rise to the peak is measured from the peak.
_RISE_TO_RESCALE = 0.1
# Other utilities are rescaled when Σ π φ' W leaves this range, long before its square would under- or overflow.
_LEAST_SCALE, _MOST_SCALE = 1e-12, 1e30


class Value(NamedTuple):
    """Sums over the leaves at one point, in the units of φ."""

    objective: float
    linear: float  # Σ π U'(W) W
    scale: float  # Σ π |U'(W) W|, the gap's denominator


class Sweep:
    """Costates and the choices they imply, with the best bound seen so far.

    Concavity makes f(z) + ∇f(z)·(F(z) - z) an upper bound on the optimum at any z, so the bound of
    one point certifies any other.
    """

    def __init__(self, market: Market, utility: Utility, partition: Partition) -> None:
        self.market, self.utility, self.partition = market, utility, partition
        by_leaf, by_state = market.leaf_row.shape, market.ask.shape
        self.marginal, self.curvature, self.costate, self.worth, self.holdings = zeros_together(
            by_leaf, by_leaf, by_state, by_state, (by_state[0] + 1, by_state[1])
        )
        self.derivatives, self.duals = Derivatives(self.marginal, self.curvature), Duals(self.costate, self.worth)
        self.choices = Choices(np.zeros(by_state[0], dtype=np.int32), np.zeros(by_state, dtype=np.uint8))
        self.holdings[-1] = market.endowment
        self._gradient, self._sent = Gradient(self.marginal, _NO_REWARD), (Message(self.worth),)

    def begin(self, policy: Policy | None = None) -> Policy:
        """Settle the first policy, by default one without trades, and measure utility from there."""
        policy = self.settled(policy or empty_policy(self.market))
        self.rescale(policy.wealth)
        return policy

    def settled(self, policy: Policy) -> Policy:
        self.partition.forward(settle, self.market, policy)
        return policy

    def rescale(self, wealth: np.ndarray) -> None:
        """Measure utility from near `wealth`. This forgets the bound, whose units change."""
        least = -self.partition.largest(-float(wealth.min(where=self.market.probability > 0, initial=math.inf)))
        self.scaled = scale_utility(self.utility, least, self.partition.largest(float(wealth.max(initial=0))))
        self.bound = self.scaled.ceiling
        self.bound_wastes_cash = False

    def is_badly_scaled(self, value: Value) -> bool:
        """Say whether wealth has moved so far from the reference that `rescale` is due."""
        scaled = self.scaled
        if scaled.kind == QUADRATIC:  # only nearing the peak calls for another reference
            return not scaled.is_from_peak and value.objective > _RISE_TO_RESCALE * scaled.ceiling
        return not _LEAST_SCALE < value.scale / scaled.unit < _MOST_SCALE

    def value(self, wealth: np.ndarray) -> Value:
        """Evaluate the leaves, and leave their marginal utilities for `certify`."""
        arrays = self.market.probability, wealth, self.marginal, self.curvature
        return Value(*self.partition.over_leaves(value_leaves, self.scaled, *arrays))

    def certify(self, value: Value, from_leaves: np.ndarray | None = None) -> float:
        """Run the backward pass at the point last valued, and return that point's own bound.

        `from_leaves` spares reading the prices. It is the leaves' part of the costates, or an upper limit on it.
        """
        gradient = self._gradient if from_leaves is None else Gradient(_NO_LEAVES, from_leaves)
        arrays = gradient, self.duals, self.choices
        wasteful_nodes = self.partition.backward(backward_pass, self.market, *arrays, messages=self._sent)
        gain = float(self.worth[0].dot(self.market.endowment)) - value.linear
        bound = value.objective + max(gain, 0.0) if math.isfinite(gain) else math.inf
        if bound < self.bound:
            self.bound = bound
            self.bound_wastes_cash = wasteful_nodes > 0
        return bound

    def gap(self, value: Value) -> float:
        """Return (bound - objective) / Σ π |U' W|: about the fraction of wealth that could still be gained."""
        excess = max(self.bound - value.objective, 0.0)
        if not (math.isfinite(value.objective + value.scale) and math.isfinite(excess)):
            return math.inf
        gap = excess / value.scale if value.scale else math.inf
        if self.scaled.is_from_peak:
            # The scale vanishes at the peak, but the certainty equivalent can never gain more than this.
            gap = min(gap, math.sqrt(2 * excess / self.scaled.reference))
        return gap

    def vertex(self, wealth: np.ndarray = _NO_LEAVES) -> None:
        """Run the forward pass: F(z)'s holdings, and its final wealths if `wealth` is given."""
        self.partition.forward(state_equation, self.market, self.choices, self.holdings, wealth)
