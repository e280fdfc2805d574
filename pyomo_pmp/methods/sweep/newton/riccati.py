"""The Newton system as a Riccati recursion: one backward and one forward pass.

For each variable u ≥ 0 with multiplier z, the barrier τ log u adds τ/u to the gradient and z/u to the diagonal of
the Hessian (all Hessians here are of minus the objective). Eliminating a node's bought, kept and sold amounts leaves,
in its outgoing holdings x and its cash multiplier μ,

    (P + D) dx + price μ = p + b + D α de
    price·dx - ω μ = β·de - c

P, p   the Hessian and gradient of the children's value function
D, b   the barrier's diagonal Hessian and its gradient, condensed to x
de     the change in what the node inherits; α is the fraction of it that would be kept, and β its cash coefficient
ω, c   the cash that round trips (buying and selling one asset) absorb for each unit of μ, and at μ = 0

The node hands its parent a Hessian and gradient in de. Every sum that matters is of positive terms, so no digits
cancel as τ falls.
"""

import math
from typing import NamedTuple

import numpy as np

from ....model.market import Market
from ....runtime.jit import helper, kernel
from ....runtime.partition import NodeBatch
from ....runtime.simd import WIDTH, add_product, add_scaled, clear, dot, fill, load, natural, span, total
from ..node_scales import NodeScales
from .working_set import BUY, KEEP, SELL, Slots, variables_of

# Columns of Factors.slot
DIAGONAL = 0  # D
KEPT_FRACTION = 1  # α
BOUGHT_FRACTION = 2  # of a change in the holding, the part that is bought; the rest is kept instead of sold
ROUND_TRIP = 3  # the inverse Hessian along a round trip, which buys one more unit and sells one more
PRICE = 4  # the holding's coefficient in the cash row, between bid and ask
SOLVED_PRICE = 5  # (P + D)⁻¹ price
GRADIENT = 6  # the leaves' part of p
STEP = 7  # dx if de = 0
COLUMNS = 8
# Columns of Factors.node: the Schur complement ω + price·(P + D)⁻¹ price, ω, and μ if de = 0
SCHUR, OMEGA, CASH_VALUE = range(3)

_LEAST_PIVOT = 1e-15  # of P's diagonal entry: a smaller pivot is rounding error, and may be negative
_CANCELLATION = 1e-3  # 1 - x has lost three digits when it falls below this


class Point(NamedTuple):
    amount: np.ndarray  # by slot: bought, kept, sold
    multiplier: np.ndarray  # of each amount's bound
    holding: np.ndarray  # by slot


class Factors(NamedTuple):
    slot: np.ndarray
    node: np.ndarray
    inverse_factor: np.ndarray  # L⁻¹, where L L' = P + D
    cash_row: np.ndarray  # β, by link
    hessian: np.ndarray  # of each node's value function, over its links
    gradient: np.ndarray  # of the same
    scratch: np.ndarray  # a row for each thread


class QuadraticModel(NamedTuple):
    """The quadratic model: the leaves' derivatives, a proximal term on each amount's money value, and the barrier."""

    marginal: np.ndarray
    curvature: np.ndarray
    scales: NodeScales
    proximal: float  # in units of the node's weight / wealth²
    barrier: float  # τ, in units of the node's weight


def workspace_size(widest: int) -> int:
    return widest * (widest + 4)


@helper
def _add_leaves(
    market: Market, slots: Slots, node: int, objective: QuadraticModel, hessian: np.ndarray, rows: np.ndarray
) -> None:
    """Add Σ π|U''| g g' to `hessian` and set the gradient to Σ π U' g, g being a leaf's prices."""
    marginal, curvature = objective.marginal, objective.curvature
    first, count = market.leaf_start[node], market.leaf_start[node + 1] - market.leaf_start[node]
    size, prices, at, zero = len(rows), slots.leaf_price, slots.price_start[node], fill(0.0)
    for i in range(size):
        rows[i, GRADIENT] = dot(marginal, first, prices, at + i * count, count)
        for j in range(i + 1 if count else 0):
            sums = zero
            for leaf in range(0, count, WIDTH):
                left = count - leaf
                weighted = add_product(
                    zero, load(curvature, first + leaf, left), load(prices, at + i * count + leaf, left)
                )
                sums = add_product(sums, weighted, load(prices, at + j * count + leaf, left))
            hessian[i * size + j] += total(sums)


@helper
def _condense(
    slots: Slots, point: Point, first: int, regularisation: float, rows: np.ndarray, own: np.ndarray
) -> float:
    """Eliminate each slot's three amounts in favour of its holding, and return ω.

    `own` gets the Hessian of splitting an inherited unit into kept and sold: 1 / (1/keeping + 1/selling).
    """
    omega = 0.0
    for i in range(len(rows)):
        slot = first + i
        amount, multiplier, ask, bid = point.amount[slot], point.multiplier[slot], slots.ask[slot], slots.bid[slot]
        proximal = regularisation * ask * ask
        buying = multiplier[BUY] / amount[BUY] + proximal
        kept = round_trip = own[i] = 0.0
        bought, price = 1.0, ask
        if slots.source[slot] >= 0:
            keeping = multiplier[KEEP] / amount[KEEP] + proximal
            selling = multiplier[SELL] / amount[SELL] + proximal
            kept, round_trip = selling / (keeping + selling), 1 / (keeping + selling + buying)
            bought = (keeping + selling) * round_trip
            price = bid + bought * (ask - bid)
            own[i] = keeping * kept
            omega += round_trip * (ask - bid) * (ask - bid)
        row = rows[i]
        row[DIAGONAL], row[KEPT_FRACTION], row[BOUGHT_FRACTION] = buying * bought, kept, bought
        row[ROUND_TRIP], row[PRICE] = round_trip, price
    return omega


@helper
def _invert_cholesky(hessian: np.ndarray, rows: np.ndarray, factor: np.ndarray, line: np.ndarray) -> None:
    """Set `factor` to L⁻¹, a row at a time. In exact arithmetic no pivot is below its entry of D."""
    size = len(rows)
    for i in range(size):
        own, given = factor[i * size :], hessian[i * size :]
        pivot = given[i]
        for j in range(i):
            other, product = factor[j * size :], 0.0
            for k in range(j + 1):
                product += other[k] * given[k]
            line[j] = product
            pivot -= product * product
            own[j] = 0.0
        own[i] = scale = 1 / math.sqrt(max(pivot, _LEAST_PIVOT * given[i]) + rows[i, DIAGONAL])
        for j in range(i):
            other, product = factor[j * size :], line[j] * scale
            for k in range(j + 1):
                own[k] -= product * other[k]


@helper
def _apply_inverse(factor: np.ndarray, size: int, vector: np.ndarray, out: np.ndarray) -> None:
    for i in range(size):
        own, product = factor[i * size :], 0.0
        for k in range(i + 1):
            product += own[k] * vector[k]
        out[i] = 0.0
        for k in range(i + 1):
            out[k] += product * own[k]


@helper
def _send_hessian(
    slots: Slots, node: int, factors: Factors, hessian: np.ndarray, link_diagonal: np.ndarray, inverse: np.ndarray
) -> None:
    """Write the lower triangle of the node's Hessian in what it inherits."""
    first, first_link = slots.start[node], slots.link_start[node]
    size, links = slots.start[node + 1] - first, slots.link_start[node + 1] - first_link
    rows, factor = factors.slot[first:], factors.inverse_factor[natural(slots.square_start[node]) :]
    target, cash_row = slots.target[first_link:], factors.cash_row[first_link:]
    message, inverse_schur = factors.hessian[natural(slots.message_start[node]) :], 1 / factors.node[node, SCHUR]
    for a in range(links):
        i, own = target[a], message[a * links :]
        cash_row[a] = slots.link_bid[first_link + a]
        if i >= 0:
            row = rows[i]
            cash_row[a] += row[KEPT_FRACTION] * (row[PRICE] - cash_row[a] - row[DIAGONAL] * row[SOLVED_PRICE])
        for b in range(a + 1):
            own[b] = cash_row[a] * cash_row[b] * inverse_schur
        if i < 0:
            continue
        for j in range(size):
            inverse[j] = 0.0
        for k in range(i, size):
            line = factor[k * size :]
            entry = line[i]
            for j in range(k + 1):
                inverse[j] += entry * line[j]
        coupling = rows[i, KEPT_FRACTION] * rows[i, DIAGONAL]
        for b in range(a):
            j = target[b]
            if j >= 0:
                own[b] -= coupling * inverse[j] * rows[j, KEPT_FRACTION] * rows[j, DIAGONAL]
        # With K = P + D, (K⁻¹P)ᵢᵢ = 1 - Dᵢ K⁻¹ᵢᵢ. Where that cancels, the product is summed instead.
        ratio = 1 - rows[i, DIAGONAL] * inverse[i]
        if ratio < _CANCELLATION:
            ratio = 0.0
            for j in range(size):
                ratio += inverse[j] * hessian[max(i, j) * size + min(i, j)]
        own[a] += link_diagonal[i] + coupling * rows[i, KEPT_FRACTION] * max(ratio, 0.0)


@helper
def _factorise(
    market: Market, slots: Slots, node: int, point: Point, objective: QuadraticModel, factors: Factors, work: np.ndarray
) -> None:
    """One small dense factorisation."""
    scales, proximal = objective.scales, objective.proximal
    first, last = span(slots.start, node)
    size, rows = last - first, factors.slot[first:last]
    link_diagonal, vector, out, hessian = work, work[size:], work[2 * size :], work[3 * size :]
    clear(hessian, 0, size * size)
    for child in range(*span(market.child_start, node)):
        add_scaled(hessian, 0, 1.0, factors.hessian, slots.message_start[child], size * size)
    _add_leaves(market, slots, node, objective, hessian, rows)
    regularisation = proximal * scales.weight[node] / (scales.wealth[node] * scales.wealth[node])
    schur = factors.node[node, OMEGA] = _condense(slots, point, first, regularisation, rows, work)
    factor = factors.inverse_factor[natural(slots.square_start[node]) :]
    _invert_cholesky(hessian, rows, factor, vector)
    for i in range(size):
        own, product = factor[i * size :], 0.0
        for k in range(i + 1):
            product += own[k] * rows[k, PRICE]
        schur += product * product
        rows[i, SOLVED_PRICE] = 0.0
        for k in range(i + 1):
            rows[k, SOLVED_PRICE] += product * own[k]
    factors.node[node, SCHUR] = schur
    _send_hessian(slots, node, factors, hessian, link_diagonal, out)


@helper
def _send_gradient(
    market: Market, slots: Slots, node: int, barrier_gradient: np.ndarray, factors: Factors, work: np.ndarray
) -> None:
    """Find the node's step if it inherited no change, and its gradient in what it inherits."""
    first, last = span(slots.start, node)
    size, rows, barrier = last - first, factors.slot[first:last], barrier_gradient[first:last]
    vector, step, condensed = work, work[size:], work[2 * size :]
    schur, round_trips, cash_value = factors.node[node, SCHUR], 0.0, 0.0
    for i in range(size):
        trip_gradient = barrier[i, BUY] - barrier[i, KEEP] + barrier[i, SELL]
        condensed[i] = barrier[i, BUY] - (1 - rows[i, BOUGHT_FRACTION]) * trip_gradient
        vector[i] = rows[i, GRADIENT] + condensed[i]
        round_trips += (slots.ask[first + i] - slots.bid[first + i]) * rows[i, ROUND_TRIP] * trip_gradient
    for child in range(*span(market.child_start, node)):
        gradient = factors.gradient[natural(slots.link_start[child]) :]
        for i in range(size):
            vector[i] += gradient[i]
    for i in range(size):
        cash_value += rows[i, SOLVED_PRICE] * vector[i]
    cash_value = (cash_value + round_trips) / schur
    # dx = K⁻¹ (p + b - μ price). Subtracting first keeps the digits, since the difference shrinks with τ.
    # One step of iterative refinement on the cash row follows.
    for i in range(size):
        vector[i] -= cash_value * rows[i, PRICE]
    _apply_inverse(factors.inverse_factor[natural(slots.square_start[node]) :], size, vector, step)
    excess = round_trips - factors.node[node, OMEGA] * cash_value
    for i in range(size):
        excess += rows[i, PRICE] * step[i]
    factors.node[node, CASH_VALUE] = cash_value = cash_value + excess / schur
    for i in range(size):
        rows[i, STEP] = step[i] - rows[i, SOLVED_PRICE] * excess / schur
    for link in range(*span(slots.link_start, node)):
        i, worth = slots.target[link], slots.link_bid[link] * cash_value
        if i >= 0:
            row = rows[i]
            costate = row[STEP] * row[DIAGONAL] + row[PRICE] * cash_value - condensed[i]
            worth += barrier[i, SELL]
            worth += row[KEPT_FRACTION] * (barrier[i, KEEP] + costate - worth)
        factors.gradient[link] = worth


@kernel
def eliminate(
    batch: NodeBatch,
    market: Market,
    slots: Slots,
    point: Point,
    objective: QuadraticModel,
    barrier_gradient: np.ndarray,
    factors: Factors,
) -> None:
    """Backward: set each variable's barrier gradient τ/u, and hand each node's Hessian and gradient to its parent."""
    work = factors.scratch[batch.thread]
    for position in range(len(batch.nodes)):
        node = natural(batch.nodes[position])
        target = objective.barrier * objective.scales.weight[node]
        for slot in range(*span(slots.start, node)):
            for j in range(variables_of(slots, slot)):
                barrier_gradient[slot, j] = target / point.amount[slot, j]
        _factorise(market, slots, node, point, objective, factors, work)
        _send_gradient(market, slots, node, barrier_gradient, factors, work)


@kernel
def take_steps(
    batch: NodeBatch,
    market: Market,
    slots: Slots,
    barrier_gradient: np.ndarray,
    factors: Factors,
    direction: np.ndarray,
) -> None:
    """Forward: each variable's step, given its parent's."""
    work = factors.scratch[batch.thread]
    for position in range(len(batch.nodes)):
        node = natural(batch.nodes[position])
        first, last = span(slots.start, node)
        first_link = natural(slots.link_start[node])
        size, rows = last - first, factors.slot[first:last]
        above = direction[natural(slots.start[market.parent[node]]) :]
        vector, step, inherited = work, work[size:], work[2 * size :]
        for i in range(size):
            vector[i] = inherited[i] = 0.0
        value_drop = 0.0
        for a in range(slots.link_start[node + 1] - first_link):
            change, i = above[a, BUY] + above[a, KEEP], slots.target[first_link + a]
            value_drop += factors.cash_row[first_link + a] * change
            if i >= 0:
                inherited[i], vector[i] = change, rows[i, KEPT_FRACTION] * rows[i, DIAGONAL] * change
        value_drop /= factors.node[node, SCHUR]
        cash_value = factors.node[node, CASH_VALUE] - value_drop
        _apply_inverse(factors.inverse_factor[natural(slots.square_start[node]) :], size, vector, step)
        for i in range(size):
            slot, row = first + i, rows[i]
            kept = row[KEPT_FRACTION] * inherited[i]
            traded = row[STEP] + step[i] + row[SOLVED_PRICE] * value_drop - kept
            trip_gradient = barrier_gradient[slot, BUY] - barrier_gradient[slot, KEEP] + barrier_gradient[slot, SELL]
            round_trips = row[ROUND_TRIP] * (trip_gradient - (slots.ask[slot] - slots.bid[slot]) * cash_value)
            direction[slot, BUY] = row[BOUGHT_FRACTION] * traded + round_trips
            direction[slot, KEEP] = kept + (1 - row[BOUGHT_FRACTION]) * traded - round_trips
            direction[slot, SELL] = inherited[i] - direction[slot, KEEP]
