"""Moving the interior point: its start and its steps."""

import math
from typing import NamedTuple

import numpy as np

from ....model.market import Market, Policy
from ....runtime.jit import helper, kernel
from ....runtime.partition import NodeBatch
from ....runtime.simd import WIDTH, add_product, fill, load, natural, span, store
from ..node_scales import NodeScales
from .riccati import Point
from .working_set import BUY, KEEP, SELL, Slots, variables_of

_LEAST_CENTRALITY = 0.01  # u z stays above this fraction of τ, or the next step would ignore that bound
_LEAST_PRODUCT = 1e-150  # a running product is logged here, while three more factors cannot make it underflow


class Dense(NamedTuple):
    """A point by node and state, in which form it outlives a change of the working set."""

    policy: Policy
    multipliers: np.ndarray  # by node, state and amount; empty if they are not wanted


class Move(NamedTuple):
    """A step along the Newton direction."""

    start: Point
    direction: np.ndarray
    barrier_gradient: np.ndarray  # τ/u at `start`
    barrier: float
    length: float
    least: float  # the smallest fraction of a variable that the step leaves


class Trial(NamedTuple):
    """Where a step ends."""

    point: Point
    wealth: np.ndarray  # by leaf


@kernel
def gather(batch: NodeBatch, slots: Slots, dense: Dense, scales: NodeScales, floor: float, point: Point) -> None:
    """Read a point from dense arrays. Amounts with no multiplier yet get `floor` of the node's wealth."""
    policy, multipliers = dense
    for position in range(len(batch.nodes)):
        node = natural(batch.nodes[position])
        for slot in range(*span(slots.start, node)):
            i, amount = slots.asset[slot], point.amount[slot]
            amount[BUY], amount[KEEP], amount[SELL] = policy.buy[node, i], policy.keep[node, i], policy.sell[node, i]
            for j in range(3):
                point.multiplier[slot, j] = multipliers[node, i, j]
                if j >= variables_of(slots, slot):
                    amount[j] = 0.0
                elif multipliers[node, i, j] == 0:
                    amount[j] += floor * scales.wealth[node] / slots.ask[slot]


@kernel
def scatter(
    batch: NodeBatch, market: Market, slots: Slots, point: Point, scales: NodeScales, snap: float, dense: Dense
) -> None:
    """Write a point to dense arrays. With `snap` 1, amounts at an active bound become zero.

    A bound counts as active if u < z, both in the node's own scale. Of kept and sold, one always stays.
    """
    policy, multipliers = dense
    for position in range(len(batch.nodes)):
        node = natural(batch.nodes[position])
        for i in range(market.ask.shape[1]):
            policy.buy[node, i] = policy.keep[node, i] = policy.sell[node, i] = policy.holdings[node, i] = 0.0
        above = slots.start[market.parent[node]]
        for a in range(slots.link_start[node + 1] - slots.link_start[node] - 1):
            policy.sell[node, slots.asset[above + a]] = point.holding[above + a]
        for slot in range(*span(slots.start, node)):
            i, amount, multiplier = slots.asset[slot], point.amount[slot], point.multiplier[slot]
            units = scales.wealth[node] / slots.ask[slot]
            threshold = snap * units * units / scales.weight[node]
            policy.holdings[node, i] = point.holding[slot]
            policy.buy[node, i] = amount[BUY] if amount[BUY] > threshold * multiplier[BUY] else 0.0
            if slots.source[slot] >= 0:
                keeps = amount[KEEP] * multiplier[SELL] > amount[SELL] * multiplier[KEEP]
                policy.keep[node, i] = amount[KEEP] if keeps or amount[KEEP] > threshold * multiplier[KEEP] else 0.0
                policy.sell[node, i] = amount[SELL] if not keeps or amount[SELL] > threshold * multiplier[SELL] else 0.0
            if len(multipliers):
                for j in range(variables_of(slots, slot)):
                    multipliers[node, i, j] = multiplier[j]


@kernel
def advance(
    batch: NodeBatch, market: Market, slots: Slots, scales: NodeScales, move: Move, trial: Trial
) -> tuple[float, float, float]:
    """Forward: take a step, and scale each node's amounts to what it inherits so that the point is feasible.

    No variable falls below `least` of its value, and each is stopped on its own: one node's bound
    does not shorten the step of the whole tree. Multipliers always take their full step.
    Return Σ weight log u, Σ u z and Σ weight.
    """
    (point, direction, barrier_gradient, barrier, step, least), (moved, wealth) = move, trial
    logarithms = products = count = 0.0
    for position in range(len(batch.nodes)):
        node = natural(batch.nodes[position])
        first, last = span(slots.start, node)
        first_link = natural(slots.link_start[node])
        inherited = moved.holding[natural(slots.start[market.parent[node]]) :]
        money = spent = 0.0
        for slot in range(first, last):
            for j in range(variables_of(slots, slot)):
                old = point.amount[slot, j]
                moved.amount[slot, j] = max(old + step * direction[slot, j], least * old)
            spent += slots.ask[slot] * moved.amount[slot, BUY]
        for a in range(slots.link_start[node + 1] - first_link):
            sold, i = inherited[a], slots.target[first_link + a]
            if i >= 0:
                amount = moved.amount[first + i]
                factor = sold / (amount[KEEP] + amount[SELL])
                amount[KEEP] *= factor
                amount[SELL] = sold = amount[SELL] * factor
            money += slots.link_bid[first_link + a] * sold
        weight, factor, product = scales.weight[node], money / spent, 1.0
        target, per_money = barrier * weight, 1 / scales.wealth[node]
        for slot in range(first, last):
            amount = moved.amount[slot]
            amount[BUY] *= factor
            moved.holding[slot] = amount[BUY] + amount[KEEP]
            for j in range(variables_of(slots, slot)):
                old = point.multiplier[slot, j]
                if old == 0:
                    new = target / amount[j]
                elif step == 0:
                    new = old
                else:
                    # z + dz, from the linearised u z = τ
                    new = barrier_gradient[slot, j] - old * direction[slot, j] / point.amount[slot, j]
                    new = max(new, least * old, _LEAST_CENTRALITY * target / amount[j])
                moved.multiplier[slot, j] = new
                products += new * amount[j]
                product *= amount[j] * slots.ask[slot] * per_money
                count += weight
            if product < _LEAST_PRODUCT or slot == last - 1:  # one logarithm serves many variables
                logarithms += weight * math.log(product)
                product = 1.0
        _value_slots(market, slots, node, moved.holding, wealth)
    return logarithms, products, count


@helper
def _value_slots(market: Market, slots: Slots, node: int, holding: np.ndarray, wealth: np.ndarray) -> None:
    first, count = market.leaf_start[node], market.leaf_start[node + 1] - market.leaf_start[node]
    for leaf in range(0, count, WIDTH):
        sums, at = fill(0.0), slots.price_start[node] + leaf
        for slot in range(*span(slots.start, node)):
            sums = add_product(sums, fill(holding[slot]), load(slots.leaf_price, at, count - leaf))
            at += count
        store(wealth, first + leaf, count - leaf, sums)
