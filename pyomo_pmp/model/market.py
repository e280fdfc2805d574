"""The closed-form model as flat arrays: what the sweeps and Newton passes read."""

from typing import NamedTuple

import numpy as np

from ..basics.shape import Shape
from ..runtime.memory import empty_together, zeros_together
from .labelled import frozen
from .portfolio import Portfolio


class Market(NamedTuple):
    """Inner nodes and leaves are numbered as in `Shape`. Cash is the last of a node's n + 1 states."""

    parent: np.ndarray
    child_start: np.ndarray
    leaf_start: np.ndarray
    ask: np.ndarray  # cash paid for a unit, by inner node and state: d⁺p, and 1 for cash
    bid: np.ndarray  # cash received for an inherited unit: d⁻p, and 1 + r for cash
    endowment: np.ndarray
    prices: np.ndarray  # the leaves' prices are its rows `leaf_row`
    leaf_row: np.ndarray
    leaf_cash: np.ndarray  # what a unit of the parent's cash is worth at each leaf
    probability: np.ndarray  # of each leaf, unconditional


class Policy(NamedTuple):
    """Decisions by inner node and state. `buy`'s last column is the cash that is kept."""

    buy: np.ndarray
    keep: np.ndarray
    sell: np.ndarray
    holdings: np.ndarray  # after trading; one more row holds the endowment
    wealth: np.ndarray  # by leaf; allocated on its own, so that it can outlive the rest

    def copy(self) -> "Policy":
        twin = Policy(*empty_together(*[array.shape for array in self[:-1]]), *empty_together(self.wealth.shape))
        for new, old in zip(twin, self):
            new[:] = old
        return twin


def empty_policy(market: Market, wealth: np.ndarray | None = None) -> Policy:
    """Return a policy without trades, yet to be settled. It takes over the array `wealth`, if given one."""
    inner, states = market.ask.shape
    buy, keep, sell, holdings = zeros_together(*[(inner, states)] * 3, (inner + 1, states))
    holdings[inner] = market.endowment
    return Policy(buy, keep, sell, holdings, zeros_together(market.leaf_row.shape)[0] if wealth is None else wealth)


def policy_towards(market: Market, holdings: np.ndarray) -> Policy:
    """Return the trades between consecutive `holdings`, yet to be settled. They need not be feasible."""
    policy = empty_policy(market)
    policy.holdings[:-1] = np.maximum(holdings, 0)
    wanted, inherited = policy.holdings[:-1], policy.holdings[market.parent]
    inherited[:, -1] = 0  # cash is never kept: all of it is bought anew
    policy.keep[:] = np.minimum(wanted, inherited)
    policy.buy[:], policy.sell[:] = wanted - policy.keep, inherited - policy.keep
    return policy


def market_on(shape: Shape, *arrays: np.ndarray) -> Market:
    """Return the market on a shape, given its fields from `ask` on."""
    market = Market(shape.parent, shape.child_start, shape.leaf_start, *arrays)
    # Always read-only, like a tree's own arrays, so that each kernel is compiled once.
    return market._replace(prices=frozen(market.prices), probability=frozen(market.probability))


def market_of(problem: Portfolio) -> Market:
    tree, shape = problem.tree, problem.tree.shape
    quoted = tree.prices[shape.inner]
    by_state = len(quoted), quoted.shape[1] + 1
    ask, bid, leaf_cash = empty_together(by_state, by_state, shape.leaves.shape)
    np.multiply(quoted, 1 + problem.buy_cost, out=ask[:, :-1])
    np.multiply(quoted, 1 - problem.sell_cost, out=bid[:, :-1])
    ask[:, -1], bid[0, -1], bid[1:, -1] = 1, 1, 1 + problem.rate
    endowment = np.concatenate((problem.initial_holding, (problem.initial_cash,)))
    leaf_cash.fill(1 + problem.rate)
    probability = _at(tree.path_probability, shape.leaves)
    return market_on(shape, ask, bid, endowment, tree.prices, shape.leaves, leaf_cash, probability)


def _at(values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return values[nodes], with no copy if the nodes are consecutive, as a generated tree's leaves are."""
    is_run = len(nodes) > 0 and nodes[-1] - nodes[0] + 1 == len(nodes) and (nodes[1:] > nodes[:-1]).all()
    return values[nodes[0] : nodes[-1] + 1] if is_run else values[nodes]
