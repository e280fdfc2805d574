"""The working set: each node's candidate assets, packed side by side, and the pricing that adds to them.

A slot is a candidate at a node; the last slot of every node is cash. A slot always has a purchase,
and also a kept and a sold amount if the parent has the same candidate. Whatever else the parent
holds is sold. A link is one of the parent's slots as a child sees it.
"""

from typing import NamedTuple

import numpy as np

from ....basics.checks import require_memory
from ....model.market import Market
from ....runtime.jit import helper, kernel
from ....runtime.memory import empty_together
from ....runtime.partition import NodeBatch, Partition
from ....runtime.simd import copy, natural
from ..node_scales import NodeScales

BUY, KEEP, SELL = range(3)

_FLOATS_A_SLOT = 28  # two points, the direction, the barrier's gradient and the factors
_RUNNER_UP_MARGIN = 0.25  # of the margin: assets all but tied with the second best enter with it


class Pricing(NamedTuple):
    """What the assets outside the working set are judged by."""

    costate: np.ndarray
    holdings: np.ndarray
    margin: float  # of the node's value of money: an asset whose reduced cost is within this of zero enters


class Slots(NamedTuple):
    start: np.ndarray  # of each node's slots; the endowment's come last
    link_start: np.ndarray
    square_start: np.ndarray  # of each node's matrix over its slots
    message_start: np.ndarray  # of each node's matrix over its links
    price_start: np.ndarray  # of each node's part of `leaf_price`, and last of its unused end
    asset: np.ndarray
    source: np.ndarray  # the slot's place among the node's links, or -1
    ask: np.ndarray
    bid: np.ndarray
    target: np.ndarray  # the link's place among the node's slots, or -1
    link_bid: np.ndarray
    leaf_price: np.ndarray  # for each slot, its prices at the node's leaves


@helper
def variables_of(slots: Slots, slot: int) -> int:
    return 3 if slots.source[slot] >= 0 else 1


@kernel
def _count(parent: np.ndarray, leaf_start: np.ndarray, chosen: np.ndarray, starts: np.ndarray) -> None:
    """Fill the rows of `starts` with the first five fields of `Slots`."""
    for node in range(len(chosen)):
        size = 0
        for i in range(chosen.shape[1]):
            size += chosen[node, i]
        starts[0, node + 1] = starts[0, node] + size
        starts[2, node + 1] = starts[2, node] + size * size
    for node in range(len(parent)):
        links = starts[0, parent[node] + 1] - starts[0, parent[node]]
        starts[1, node + 1] = starts[1, node] + links
        starts[3, node + 1] = starts[3, node] + links * links
        size = starts[0, node + 1] - starts[0, node]
        starts[4, node + 1] = starts[4, node] + size * (leaf_start[node + 1] - leaf_start[node])


@kernel
def _fill(market: Market, chosen: np.ndarray, slots: Slots) -> None:
    cash, inner = chosen.shape[1] - 1, len(market.parent)
    for node in range(inner):
        own, inherited = chosen[node], chosen[market.parent[node]]
        slot, link = slots.start[node], slots.link_start[node]
        for i in range(cash + 1):
            is_linked = own[i] and inherited[i] and i < cash
            if inherited[i]:
                slots.target[link] = slot - slots.start[node] if is_linked else -1
                slots.link_bid[link] = market.bid[node, i]
            if own[i]:
                slots.source[slot] = link - slots.link_start[node] if is_linked else -1
                slots.asset[slot], slots.ask[slot], slots.bid[slot] = i, market.ask[node, i], market.bid[node, i]
            slot += own[i]
            link += inherited[i]
    slot = slots.start[inner]
    for i in range(cash + 1):
        if chosen[inner, i]:
            slots.asset[slot], slots.source[slot] = i, -1
            slot += 1


@kernel
def _gather_prices(batch: NodeBatch, market: Market, slots: Slots, filled: int) -> None:
    """Copy the candidates' leaf prices together: a Newton step then never touches the big array."""
    for position in range(len(batch.nodes)):
        node = natural(batch.nodes[position])
        if slots.price_start[node] < filled:
            continue
        first, count = market.leaf_start[node], market.leaf_start[node + 1] - market.leaf_start[node]
        rows, out = market.leaf_row[first : first + count], slots.leaf_price[natural(slots.price_start[node]) :]
        asset = slots.asset[slots.start[node] : slots.start[node + 1] - 1]
        for leaf in range(count):
            prices = market.prices[natural(rows[leaf])]
            for i in range(len(asset)):
                out[natural(i * count + leaf)] = prices[natural(asset[i])]
        copy(out, len(asset) * count, market.leaf_cash, first, count)


def _allocate_prices(price_start: np.ndarray, old: Slots | None, start: np.ndarray) -> tuple[np.ndarray, int]:
    """Return `leaf_price` and how much of it is filled already, and point `price_start` into it.

    Candidates are only ever added, and at few nodes. Those nodes move to the end of the old array, if they fit.
    """
    if old is not None:
        filled, added = int(old.price_start[-1]), start - old.start
        has_grown = added[1:-1] > added[:-2]
        sizes = (price_start[1:-1] - price_start[:-2]) * has_grown
        ends = filled + sizes.cumsum()
        if ends[-1] <= len(old.leaf_price):
            price_start[:-2], price_start[-1] = np.where(has_grown, ends - sizes, old.price_start[:-2]), ends[-1]
            return old.leaf_price, filled
    price_start[-1] = size = price_start[-2]
    return empty_together((2 * size,))[0], 0  # memory that is never written costs nothing


def pack(market: Market, partition: Partition, chosen: np.ndarray, old: Slots | None = None) -> Slots:
    """Return the slots of the candidates marked in `chosen`, taking over the prices of `old`."""
    starts = np.zeros((5, len(chosen) + 1), dtype=np.int64)
    _count(market.parent, market.leaf_start, chosen, starts)
    count, links, squares, messages, prices = starts[0, -1], *starts[1:, -2]
    require_memory(8 * (_FLOATS_A_SLOT * count + squares + messages + prices), "The Newton passes")
    leaf_price, filled = _allocate_prices(starts[4], old, starts[0])
    slots = Slots(
        start=starts[0],
        link_start=starts[1],
        square_start=starts[2],
        message_start=starts[3],
        price_start=starts[4],
        asset=np.empty(count, dtype=np.int32),
        source=np.empty(count, dtype=np.int32),
        ask=np.ones(count),
        bid=np.ones(count),
        target=np.empty(links, dtype=np.int32),
        link_bid=np.empty(links),
        leaf_price=leaf_price,
    )
    _fill(market, chosen, slots)
    partition.forward(_gather_prices, market, slots, filled)
    return slots


@helper
def _cash_value(costate: np.ndarray, ask: np.ndarray, among: np.ndarray) -> float:
    most = costate[len(costate) - 1]
    for i in range(len(costate) - 1):
        if among[i] and costate[i] > most * ask[i]:
            most = costate[i] / ask[i]
    return most


@kernel
def price_assets(
    batch: NodeBatch, market: Market, pricing: Pricing, scales: NodeScales, chosen: np.ndarray, wanted: np.ndarray
) -> tuple[float, float]:
    """Mark in `wanted` the candidates, plus the assets within the margin of being bought or kept.

    With μ the value of cash among the candidates, buying pays if ψ > μ ask, and keeping if ψ > μ bid.
    Return about how much the assets that are not candidates could gain, and how many were added.
    """
    (costate, holdings, margin), (weight, wealth) = pricing, scales
    cash = costate.shape[1] - 1
    missed = added = 0.0
    for position in range(len(batch.nodes)):
        node = natural(batch.nodes[position])
        own, ask, bid, has, wants = costate[node], market.ask[node], market.bid[node], chosen[node], wanted[node]
        offered, inherited = wanted[market.parent[node]], holdings[market.parent[node]]
        value = _cash_value(own, ask, has)
        runner_up, best = -np.inf, value
        for i in range(cash):
            if not has[i]:
                ratio = own[i] / ask[i]
                runner_up, best = max(runner_up, min(ratio, best)), max(best, ratio)
                missed += max(own[i] - bid[i] * value, 0.0) * inherited[i]
        missed += (best - value) * wealth[node]
        # Of several assets that beat the candidates, the best two usually leave no gain to the rest.
        tolerance = margin * weight[node] / wealth[node]
        to_buy, to_keep = max(value - tolerance, runner_up - _RUNNER_UP_MARGIN * tolerance), value - tolerance
        for i in range(cash):
            wants[i] = has[i] or own[i] >= to_buy * ask[i] or (offered[i] and own[i] >= to_keep * bid[i])
            added += wants[i] - has[i]
        wants[cash] = 1
    return missed, added
