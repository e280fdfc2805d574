"""The leaves' part of a sweep, without reading most prices: a sweep waits on memory more than it computes.

Let m be the marginal utilities at a node's leaves, and m° what they were when its prices g were last read.
Write m = c m° + r, where r sums to zero. By Cauchy-Schwarz, for each asset,

    m·g ≤ c m°·g + |r| |g - ask|.

Candidates are summed exactly, from their packed prices, and other assets get this upper limit. A sweep's
bound can only rise with the costates, so it remains a proof.
"""

import math
from typing import NamedTuple

import numpy as np

from ....model.market import Market
from ....runtime.jit import helper, kernel
from ....runtime.memory import zeros_together
from ....runtime.partition import NodeBatch
from ....runtime.simd import WIDTH, add_product, clear, copy, dot, fill, load, natural, span, store
from ..subproblems import add_leaves
from ..sweep import Sweep, Value
from .working_set import Slots

# How far a limit may be from the sum, as a fraction of the value of cash. It is well inside the margin by which
# candidates are priced in, so that loose limits seldom add any.
_LOOSENESS = 3e-4
_CACHED = 2**23  # prices; fewer are read from the processor's cache about as fast as they are screened
# Numbers that screening reads: for a leaf, beside its candidates' prices, and for each state of a node.
_READS_A_LEAF, _READS_A_STATE = 3, 8
_LEAST_SAVING = 2  # screening must read at most half as much, since some nodes are read in full anyway


class LastRead(NamedTuple):
    marginal: np.ndarray  # m°, by leaf
    sums: np.ndarray  # m°·g, by node and state
    deviation: np.ndarray  # |g - ask| / ask by node and asset, and in the place of cash the widest of them


@helper
def _measure_deviation(market: Market, node: int, deviation: np.ndarray) -> None:
    assets, widest = len(deviation) - 1, 0.0
    for i in range(assets):
        deviation[i] = 1 / market.ask[node, i]
    for i in range(0, assets, WIDTH):
        left = assets - i
        squares, per_ask = fill(0.0), load(deviation, i, left)
        for leaf in range(*span(market.leaf_start, node)):
            change = add_product(fill(-1.0), per_ask, load(market.prices, market.leaf_row[leaf] * assets + i, left))
            squares = add_product(squares, change, change)
        store(deviation, i, left, squares)
    for i in range(assets):
        deviation[i] = math.sqrt(deviation[i])
        widest = max(widest, deviation[i])
    deviation[assets] = widest


@helper
def _residual(now: np.ndarray, then: np.ndarray) -> tuple[float, float]:
    """Return c and |r|, which is not finite if nothing was read."""
    total_now = total_then = squares = 0.0
    for leaf in range(len(now)):
        total_now, total_then = total_now + now[leaf], total_then + then[leaf]
    per_now, per_then = 1 / total_now, 1 / total_then
    for leaf in range(len(now)):
        change = now[leaf] * per_now - then[leaf] * per_then  # of fractions, whose squares cannot underflow
        squares += change * change
    return total_now * per_then, abs(total_now) * math.sqrt(squares)


@helper
def _sum_candidates(slots: Slots, node: int, marginal: np.ndarray, out: np.ndarray) -> float:
    """Set the candidates' exact sums, and return the value of cash among them, max ψ / ask."""
    cash_value, at = -math.inf, slots.price_start[node]
    for slot in range(*span(slots.start, node)):
        out[natural(slots.asset[slot])] = exact = dot(marginal, 0, slots.leaf_price, at, len(marginal))
        cash_value, at = max(cash_value, exact / slots.ask[slot]), at + len(marginal)
    return cash_value


@helper
def _might_enter(market: Market, slots: Slots, node: int, costate: np.ndarray, cash_value: float) -> int:
    """Count the assets that are not candidates, but at this costate might be bought or kept."""
    ask, bid, count = market.ask[node], market.bid[node], 0
    for i in range(len(costate)):
        count += not costate[i] <= cash_value * ask[i]
    for slot in range(*span(slots.start, node)):  # rounding can put the best candidate above itself
        i = natural(slots.asset[slot])
        count -= not costate[i] <= cash_value * ask[i]
    inherited = slots.asset[natural(slots.start[market.parent[node]]) :]
    first_link, end = span(slots.link_start, node)
    for a in range(end - first_link - 1):
        i = natural(inherited[a])
        count += slots.target[first_link + a] < 0 and not costate[i] <= cash_value * bid[i]
    return count


@helper
def _limits_suffice(
    market: Market, slots: Slots, node: int, marginal: np.ndarray, last: LastRead, out: np.ndarray
) -> bool:
    """Set the upper limits, and say whether they are tight and leave the node's choices to its candidates."""
    first, end = span(market.leaf_start, node)
    factor, residual = _residual(marginal[first:end], last.marginal[first:end])
    sums, deviation, ask = last.sums[node], last.deviation[node], market.ask[node]
    cash = len(out) - 1
    if not residual * deviation[cash] <= _LOOSENESS * abs(factor * sums[cash]):
        return False
    for i in range(cash):
        out[i] = factor * sums[i] + residual * deviation[i] * ask[i]
    return _might_enter(market, slots, node, out, _sum_candidates(slots, node, marginal[first:end], out)) == 0


@kernel
def _screen_leaves(
    batch: NodeBatch, market: Market, slots: Slots, marginal: np.ndarray, last: LastRead, out: np.ndarray
) -> None:
    """Set `out` to the leaves' part of each node's costate, or to an upper limit on it."""
    states = out.shape[1]
    for position in range(len(batch.nodes)):
        node = natural(batch.nodes[position])
        first, end = span(market.leaf_start, node)
        has_only_leaves = market.child_start[node] == market.child_start[node + 1]
        if has_only_leaves and _limits_suffice(market, slots, node, marginal, last, out[node]):
            continue
        clear(out, node * states, states)
        add_leaves(market, node, marginal, out[node])
        if has_only_leaves:
            copy(last.marginal, first, marginal, first, end - first)
            copy(last.sums, node * states, out, node * states, states)
            if last.deviation[node, states - 1] == 0:  # once, while the prices are in the cache
                _measure_deviation(market, node, last.deviation[node])


def _pays(market: Market, slots: Slots) -> bool:
    """Say whether the leaves' prices are many, and well above the numbers that screening handles in their place."""
    leaves, (nodes, states) = len(market.leaf_row), market.ask.shape
    handled = leaves * (len(slots.asset) / nodes + _READS_A_LEAF) + _READS_A_STATE * nodes * states
    return leaves * (states - 1) > max(_LEAST_SAVING * handled, _CACHED)


class Screen:
    """Sweeps that remember what they read, on trees where that pays."""

    def __init__(self, sweep: Sweep, slots: Slots) -> None:
        self.sweep, market = sweep, sweep.market
        self.last: LastRead | None = None
        if sweep.partition.largest(_pays(market, slots)):  # in all parts or none, since they share the top of the tree
            self.last = LastRead(*zeros_together(market.leaf_row.shape, market.ask.shape, market.ask.shape))

    def certify(self, slots: Slots, value: Value) -> float:
        """As `Sweep.certify`, except that the costates of assets without a slot may be a little high."""
        sweep = self.sweep
        if self.last is None:
            return sweep.certify(value)
        sweep.partition.forward(_screen_leaves, sweep.market, slots, sweep.marginal, self.last, sweep.costate)
        return sweep.certify(value, from_leaves=sweep.costate)
