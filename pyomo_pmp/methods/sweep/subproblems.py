"""The paper's four node subproblems (43)-(52), as passes over the tree.

I    `state_equation`      forward    the holdings x
II   `costate_equation`    backward   the costates ψ
III  `control_problem`     backward   the purchases
IV   `multiplier_problem`  backward   the multipliers λ, and with them the sales
"""

from typing import Any, NamedTuple

import numpy as np

from ...model.market import Market, Policy
from ...runtime.jit import helper, kernel
from ...runtime.partition import NodeBatch
from ...runtime.simd import WIDTH, add_product, add_scaled, dot, fill, load, natural, prefetch, span, store

_AHEAD = 1024  # prices; anything from 512 to 4096 does as well


class Gradient(NamedTuple):
    """The linear objective that a backward pass maximises. Either part may be empty."""

    marginal: np.ndarray  # in each leaf's wealth
    reward: np.ndarray  # in each node's holdings


class Duals(NamedTuple):
    """The value of one unit, by node and state."""

    costate: np.ndarray  # ψ: of a unit passed on to the children
    worth: np.ndarray  # ψ + λ: of a unit inherited


class Choices(NamedTuple):
    """The solutions of subproblems III and IV, which fix a vertex of the feasible set."""

    best: np.ndarray  # by node: the state that all cash goes to
    sells: np.ndarray  # by node and state: 1 if all inherited units are sold


@helper
def _stream(prices: np.ndarray, at: int, count: int) -> Any:
    """Load prices, and ask for those of later leaves: a sweep waits on memory more than it computes."""
    prefetch(prices, at + _AHEAD)
    return load(prices, at, count)


@helper
def add_leaves(market: Market, node: int, marginal: np.ndarray, out: np.ndarray) -> None:
    """Add to `out` Σ π U'(W) × price over the node's leaves, for each state."""
    assets, first, last = len(out) - 1, market.leaf_start[node], market.leaf_start[node + 1]
    out[assets] += dot(marginal, first, market.leaf_cash, first, last - first)
    prices = market.prices
    for i in range(0, assets if last > first else 0, 4 * WIDTH):  # 32 sums stay in registers
        left = assets - i
        a = b = c = d = fill(0.0)
        for leaf in range(first, last):
            at, weight = market.leaf_row[leaf] * assets + i, fill(marginal[leaf])
            a = add_product(a, weight, _stream(prices, at, left))
            b = add_product(b, weight, _stream(prices, at + WIDTH, left - WIDTH))
            if left > 2 * WIDTH:
                c = add_product(c, weight, _stream(prices, at + 2 * WIDTH, left - 2 * WIDTH))
                d = add_product(d, weight, _stream(prices, at + 3 * WIDTH, left - 3 * WIDTH))
        for sums in (a, b, c, d):
            store(out, assets - left, left, add_product(load(out, assets - left, left), fill(1.0), sums))
            left -= WIDTH


@helper
def costate_equation(market: Market, node: int, marginal: np.ndarray, worth: np.ndarray, out: np.ndarray) -> None:
    """Subproblem II, (45)-(46): add to `out` ψ = Σ worth over the node's children and leaves.

    If `marginal` is empty, `out` has the leaves' part already.
    """
    if len(marginal):
        add_leaves(market, node, marginal, out)
    for child in range(*span(market.child_start, node)):
        add_scaled(out, 0, 1.0, worth, child * len(out), len(out))


@helper
def control_problem(costate: np.ndarray, ask: np.ndarray) -> int:
    """Subproblem III, (47)-(49): return the state with the highest ψ / ask, which gets all cash. Ties go to cash."""
    best = len(costate) - 1
    most = costate[best]
    for i in range(len(costate) - 1):
        if costate[i] > most * ask[i]:
            best, most = i, costate[i] / ask[i]
    return best


@helper
def multiplier_problem(
    costate: np.ndarray, bid: np.ndarray, cash_value: float, worth: np.ndarray, sells: np.ndarray
) -> None:
    """Subproblem IV, (50)-(52): worth = max(ψ, bid × cash value), the better of keeping and selling."""
    cash = len(costate) - 1
    for i in range(cash):
        sells[i] = bid[i] * cash_value > costate[i]
        worth[i] = max(costate[i], bid[i] * cash_value)
    worth[cash] = bid[cash] * cash_value


@kernel
def backward_pass(batch: NodeBatch, market: Market, gradient: Gradient, duals: Duals, choices: Choices) -> int:
    """Solve subproblems II, III and IV at each node.

    Return the number of nodes at which money has a negative value.
    """
    (marginal, reward), (costate, worth), (best, sells) = gradient, duals, choices
    wasteful = 0
    for position in range(len(batch.nodes)):
        node = natural(batch.nodes[position])
        own = costate[node]
        for i in range(len(own)):
            own[i] = reward[node, i] if len(reward) else 0.0
        costate_equation(market, node, marginal, worth, own)
        use = control_problem(own, market.ask[node])
        best[node] = use
        multiplier_problem(own, market.bid[node], own[use] / market.ask[node, use], worth[node], sells[node])
        wasteful += own[use] < 0
    return wasteful


@helper
def value_holdings(market: Market, node: int, holdings: np.ndarray, wealth: np.ndarray) -> None:
    """Set the wealth of the node's leaves, reading only the prices of assets that are held."""
    first, last = span(market.leaf_start, node)
    own, rows, leaf_cash = wealth[first:last], market.leaf_row[first:last], market.leaf_cash[first:last]
    cash = len(holdings) - 1
    for leaf in range(len(own)):
        own[leaf] = leaf_cash[leaf] * holdings[cash]
    for i in range(cash if len(own) else 0):
        units = holdings[i]
        if units != 0:
            for leaf in range(len(own)):
                own[leaf] += units * market.prices[natural(rows[leaf]), i]


@helper
def _follow_choices(market: Market, node: int, choices: Choices, holdings: np.ndarray) -> float:
    """Sell where selling wins and put all cash to its best use. Return the units bought."""
    best, sells = choices
    cash = holdings.shape[1] - 1
    inherited, own, bid, sold = holdings[market.parent[node]], holdings[node], market.bid[node], sells[node]
    money = bid[cash] * inherited[cash]
    for i in range(cash):
        money += sold[i] * bid[i] * inherited[i]
        own[i] = (1 - sold[i]) * inherited[i]
    own[cash], bought = 0.0, money / market.ask[node, best[node]]
    own[best[node]] += bought
    return bought


@kernel
def state_equation(
    batch: NodeBatch, market: Market, choices: Choices, holdings: np.ndarray, wealth: np.ndarray
) -> None:
    """Subproblem I, (43)-(44): the holdings and final wealths that the choices lead to."""
    for position in range(len(batch.nodes)):
        node = natural(batch.nodes[position])
        _follow_choices(market, node, choices, holdings)
        if len(wealth):
            value_holdings(market, node, holdings[node], wealth)


@kernel
def add_trades(
    batch: NodeBatch, market: Market, choices: Choices, holdings: np.ndarray, mix: tuple[float, float], policy: Policy
) -> None:
    """Set policy = retained × policy + weight × the choices' trades, where `mix` is (retained, weight)."""
    (best, sells), (retained, weight) = choices, mix
    cash = holdings.shape[1] - 1
    for position in range(len(batch.nodes)):
        node = natural(batch.nodes[position])
        bought = _follow_choices(market, node, choices, holdings)
        inherited, sold = holdings[market.parent[node]], sells[node]
        buy, keep, sell = policy.buy[node], policy.keep[node], policy.sell[node]
        for i in range(cash):
            sell[i] = retained * sell[i] + weight * sold[i] * inherited[i]
            keep[i] = retained * keep[i] + weight * (1 - sold[i]) * inherited[i]
            buy[i] *= retained
        buy[cash] *= retained
        buy[best[node]] += weight * bought


@kernel
def settle(batch: NodeBatch, market: Market, policy: Policy) -> None:
    """Make a policy feasible from the root down.

    Each node sells the fraction sell / (keep + sell) of what it inherits, and scales its purchases to its cash.
    """
    cash = market.ask.shape[1] - 1
    for position in range(len(batch.nodes)):
        node = natural(batch.nodes[position])
        inherited, own = policy.holdings[market.parent[node]], policy.holdings[node]
        buy, keep, sell = policy.buy[node], policy.keep[node], policy.sell[node]
        ask, bid = market.ask[node], market.bid[node]
        money, spent = bid[cash] * inherited[cash], buy[cash]
        for i in range(cash):
            whole = keep[i] + sell[i]
            sold = inherited[i] if keep[i] == 0 else min(inherited[i] * (sell[i] / whole), inherited[i])
            sell[i] = sold if whole > 0 else 0.0
            keep[i] = inherited[i] - sell[i]
            money += bid[i] * sell[i]
            spent += ask[i] * buy[i]
        if spent == 0:
            buy[cash] = spent = 1.0
        for i in range(cash + 1):
            buy[i] *= money / spent
            own[i] = keep[i] + buy[i]
        value_holdings(market, node, own, policy.wealth)
