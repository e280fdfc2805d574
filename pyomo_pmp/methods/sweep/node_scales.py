"""Each node's own scale, which makes the methods blind to units and to tiny probabilities."""

from typing import NamedTuple

import numpy as np

from ...model.market import Market, Policy
from ...runtime.jit import kernel
from ...runtime.partition import Message, NodeBatch
from ...runtime.simd import dot, natural, span
from .scaled_utility import Derivatives, ScaledUtility
from .sweep import Sweep, Value

NEGLIGIBLE = 1e-30  # of the root's weight: far below rounding in the objective, yet safe to divide by
# At a quadratic's peak U' = 0, so |U'| is floored at a multiple of |U''| W. The multiple follows the mean relative
# distance from the peak, within these limits: above rounding, and too small to matter away from the peak.
_LEAST_FLOOR, _MOST_FLOOR = 1e-8, 0.05


class NodeScales(NamedTuple):
    weight: np.ndarray  # the node's part of the objective's scale: Σ π |U'| W over the leaves below it
    wealth: np.ndarray


@kernel
def _measure(
    batch: NodeBatch, market: Market, policy: Policy, derivatives: Derivatives, floor: float, scales: NodeScales
) -> None:
    marginal, curvature = derivatives
    states = market.ask.shape[1]
    for position in range(len(batch.nodes)):
        node = natural(batch.nodes[position])
        weight = 0.0
        for leaf in range(*span(market.leaf_start, node)):
            final = policy.wealth[leaf]
            weight += max(abs(marginal[leaf]), floor * curvature[leaf] * final) * final
        for child in range(*span(market.child_start, node)):
            weight += scales.weight[child]
        scales.weight[node] = weight
        scales.wealth[node] = dot(market.ask, node * states, policy.holdings, node * states, states)


def scales_at(sweep: Sweep, policy: Policy, value: Value) -> NodeScales:
    """Measure the nodes at `policy`, which must be the point last valued."""
    scales = NodeScales(np.ones(len(sweep.market.ask)), np.ones(len(sweep.market.ask)))
    scaled = sweep.scaled
    floor = min(max(value.scale / scaled.reference, _LEAST_FLOOR), _MOST_FLOOR) if scaled.is_from_peak else 0.0
    arrays = policy, sweep.derivatives, floor, scales
    sweep.partition.backward(_measure, sweep.market, *arrays, messages=[Message(scales.weight)])
    np.maximum(scales.weight, NEGLIGIBLE * scales.weight[0], out=scales.weight)
    return scales


def weight_level(scaled: ScaledUtility, value: Value) -> float:
    """Return about the root's weight at a point of this value. At a peak it rests on its floor, as U' vanishes."""
    return max(value.scale, _LEAST_FLOOR * scaled.reference) if scaled.is_from_peak else value.scale
