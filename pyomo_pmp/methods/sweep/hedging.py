"""PMPTD: progressive hedging over the scenarios, each solved by the maximum principle.

Every scenario gets its own copy of the nodes on its path, so the copies form a forest of chains.
Scenario s maximises U(W) - w·m - ρ/2 |m - m̄|² over its money holdings m, where m̄ is the mean
over the scenarios through a node and w prices the explicit non-anticipativity constraints. The
same passes as in ICMP solve that, with optimal weights over each scenario's own past iterates.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...basics.checks import require_memory
from ...basics.options import Status
from ...basics.shape import Shape, levels, offsets, shape_of
from ...model.market import Market, Policy, market_on, policy_towards
from ...runtime.jit import helper, kernel
from ...runtime.monitor import Monitor
from ...runtime.partition import NodeBatch
from ...runtime.simd import add_scaled, clear, copy, dot, natural, span
from ...runtime.threads import side_by_side, thread_count
from .mann.simplex_qp import pivot_weights, workspace_size
from .progress import ChangeRules, report
from .scaled_utility import ScaledUtility, evaluate
from .subproblems import Choices, Duals, Gradient, backward_pass, state_equation
from .sweep import Sweep

DEFAULT_ITERATIONS = 50_000
_MOST_ITERATES = 16  # that a scenario keeps; its optimum seldom mixes more, and memory grows with each
_OTHER_COPIES = 12  # arrays as large as one iterate of every scenario, beside the iterates
_WORK_A_HOLDING = 20  # an iteration reads about this many numbers for each holding of each scenario
_LEAST_PROBABILITY = 1e-200  # so that a node whose scenarios all have probability zero still has a mean
_RHO = 0.03  # the default ρ, in units of Σ π (|U'| W + |U''| W²) / W²


class Scenarios(NamedTuple):
    """Rows of `money` and `linear` are copies of nodes, in the order of their scenarios' paths."""

    start: np.ndarray  # of each scenario's rows
    chain_node: np.ndarray  # each row's node in the forest of chains
    chain_leaf: np.ndarray  # each scenario's leaf there
    price: np.ndarray  # by row
    money: np.ndarray
    linear: np.ndarray  # w - ρ m̄, the penalty's gradient at m = 0
    iterates: np.ndarray  # by scenario: past iterates' money holdings, with the final wealth last
    weights: np.ndarray


class _Passes(NamedTuple):
    gradient: Gradient
    duals: Duals
    choices: Choices
    holdings: np.ndarray
    wealth: np.ndarray


@helper
def _mixed_wealth(iterates: np.ndarray, weights: np.ndarray) -> float:
    wealth = 0.0
    for j in range(len(weights)):
        wealth += weights[j] * iterates[j, iterates.shape[1] - 1]
    return wealth


@kernel
def _set_gradients(
    part: tuple[int, int], scenarios: Scenarios, scaled: ScaledUtility, rho: float, passes: _Passes
) -> None:
    for s in range(natural(part[0]), part[1]):
        wealth = _mixed_wealth(scenarios.iterates[s], scenarios.weights[s])
        passes.gradient.marginal[scenarios.chain_leaf[s]] = evaluate(scaled, wealth)[1]
        for row in range(*span(scenarios.start, s)):
            reward = passes.gradient.reward[natural(scenarios.chain_node[row])]
            for i in range(len(reward)):
                reward[i] = -scenarios.price[row, i] * (scenarios.linear[row, i] + rho * scenarios.money[row, i])


@helper
def _free_one_row(iterates: np.ndarray, weights: np.ndarray) -> int:
    """Move the iterates in use to the front, merging the first two if all are. Return their number."""
    width, count = iterates.shape[1], 0
    for j in range(len(weights)):
        if weights[j] > 0:
            copy(iterates, count * width, iterates, j * width, width)
            weights[count] = weights[j]
            count += 1
    if count == len(weights):
        count -= 1
        fraction = weights[1] / (weights[0] + weights[1])
        for k in range(width):
            iterates[0, k] += fraction * (iterates[1, k] - iterates[0, k])
            iterates[1, k] = iterates[count, k]
        weights[0], weights[1] = weights[0] + weights[1], weights[count]
    for j in range(count, len(weights)):
        weights[j] = 0.0
    return natural(count)


@kernel
def _optimal_weights(
    part: tuple[int, int],
    scenarios: Scenarios,
    scaled: ScaledUtility,
    rho: float,
    passes: _Passes,
    scratch: tuple[np.ndarray, np.ndarray],
) -> None:
    """Add each scenario's new iterate, and choose its optimal weights."""
    gram, work = scratch
    states, width = scenarios.price.shape[1], scenarios.iterates.shape[2]
    for s in range(natural(part[0]), part[1]):
        first, last = span(scenarios.start, s)
        iterates, weights = scenarios.iterates[s], scenarios.weights[s]
        at, length = first * states, (last - first) * states
        newest = _free_one_row(iterates, weights)
        for row in range(first, last):
            units = passes.holdings[natural(scenarios.chain_node[row])]
            out = iterates[newest, (row - first) * states :]
            for i in range(states):
                out[i] = units[i] * scenarios.price[row, i]
        least = iterates[newest, width - 1] = passes.wealth[scenarios.chain_leaf[s]]
        for j in range(newest):
            least = min(least, iterates[j, width - 1])
        # The curvature at the lowest wealth bounds it at every other, so the step cannot overshoot.
        wealth, curvature = _mixed_wealth(iterates, weights), evaluate(scaled, least)[2]
        marginal, slope = evaluate(scaled, wealth)[1], work[: newest + 1]
        for j in range(newest + 1):
            excess = iterates[j, width - 1] - wealth
            slope[j] = marginal * excess - dot(iterates, j * width, scenarios.linear, at, length)
            slope[j] -= rho * dot(iterates, j * width, scenarios.money, at, length)
            for k in range(j + 1):
                entry = rho * dot(iterates, j * width, iterates, k * width, length)
                gram[j, k] = gram[k, j] = entry + curvature * excess * (iterates[k, width - 1] - wealth)
        pivot_weights(gram, slope, weights[: newest + 1], work[newest + 1 :])
        clear(scenarios.money, at, length)
        for j in range(newest + 1):
            add_scaled(scenarios.money, at, weights[j], iterates, j * width, length)


class _Hedging:
    """The scenarios' subproblems, and the multipliers that draw them together."""

    def __init__(self, sweep: Sweep, shape: Shape, start: Policy, rho: float, threads: int | None) -> None:
        self.sweep, self.rho = sweep, rho
        market, (nodes, states) = sweep.market, sweep.market.ask.shape
        depth = shape.depth
        lengths = depth[shape.leaf_parent] + 1
        edges, width = offsets(lengths), int(lengths.max()) * states + 1
        most = min(_MOST_ITERATES, width + 1)
        require_memory(8.0 * len(lengths) * width * (most + _OTHER_COPIES), "Progressive hedging")
        self.origin = np.empty(edges[-1], dtype=np.int64)  # each row's node in the tree
        row, node = edges[1:] - 1, shape.leaf_parent
        while len(row):
            self.origin[row] = node
            has_parent = market.parent[node] < nodes
            row, node = row[has_parent] - 1, market.parent[node[has_parent]]
        self.chains, chain_shape = _chains(market, self.origin, edges)
        self.price = (market.ask + market.bid) / 2
        self.price[:, -1] = 1
        money = (start.holdings[:-1] * self.price)[self.origin]
        iterates, weights = np.zeros((len(lengths), most, width)), np.zeros((len(lengths), most))
        scenario = np.repeat(np.arange(len(lengths)), lengths)
        iterates[scenario[:, None], 0, depth[self.origin][:, None] * states + np.arange(states)] = money
        iterates[:, 0, -1], weights[:, 0] = start.wealth, 1
        chain_node, chain_leaf = np.argsort(chain_shape.inner), np.argsort(chain_shape.leaves)
        self.scenarios = Scenarios(
            edges, chain_node, chain_leaf, self.price[self.origin], money, -rho * money, iterates, weights
        )
        self.mean = start.holdings[:-1] * self.price
        probability = np.maximum(market.probability, _LEAST_PROBABILITY)[scenario]
        self.averaging = sparse.csr_array(
            (probability / np.bincount(self.origin, probability)[self.origin], (self.origin, np.arange(len(scenario))))
        )
        copies = self.chains.ask.shape
        self.passes = _Passes(
            Gradient(np.zeros(len(lengths)), np.zeros(copies)),
            Duals(np.zeros(copies), np.zeros(copies)),
            Choices(np.zeros(copies[0], dtype=np.int32), np.zeros(copies, dtype=np.uint8)),
            np.zeros((copies[0] + 1, states)),
            np.zeros(len(lengths)),
        )
        self.passes.holdings[-1] = market.endowment
        parts = thread_count(threads, _WORK_A_HOLDING * money.size)
        cuts = np.linspace(0, len(lengths), parts + 1).astype(int).tolist()
        self.parts = [
            ((first, last), np.sort(chain_node[edges[first] : edges[last]])) for first, last in zip(cuts, cuts[1:])
        ]

    def _solve_scenarios(self, part: tuple[tuple[int, int], np.ndarray]) -> None:
        (scenarios, nodes), passes = part, self.passes
        common = scenarios, self.scenarios, self.sweep.scaled, self.rho, passes
        most = self.scenarios.weights.shape[1]
        # One Mann step is enough: the iterates carry over, and the penalty's centre moves little.
        _set_gradients(*common)
        backward_pass(NodeBatch(nodes[::-1].copy(), 0), self.chains, passes.gradient, passes.duals, passes.choices)
        state_equation(NodeBatch(nodes, 0), self.chains, passes.choices, passes.holdings, passes.wealth)
        _optimal_weights(*common, (np.empty((most, most)), np.empty(workspace_size(most) + most)))

    def advance(self) -> Policy:
        """Take one iteration, and return the feasible policy that follows the scenarios' mean."""
        side_by_side(self._solve_scenarios, self.parts)
        money, linear = self.scenarios.money, self.scenarios.linear
        before, self.mean = self.mean, self.averaging @ money
        # w += ρ (m - m̄), and the term -ρ m̄ moves to the new mean.
        linear += self.rho * (money - (2 * self.mean - before)[self.origin])
        return self.sweep.settled(policy_towards(self.sweep.market, self.mean / self.price))


def _chains(market: Market, origin: np.ndarray, edges: np.ndarray) -> tuple[Market, Shape]:
    parent = np.append(np.arange(len(origin)) - 1, edges[1:] - 1)
    parent[edges[:-1]] = -1
    shape = shape_of(parent, levels(parent), np.arange(len(parent)) < len(origin))
    node, leaf = origin[shape.inner], shape.leaves - len(origin)
    leaves = market.prices, market.leaf_row[leaf], market.leaf_cash[leaf], market.probability[leaf]
    return market_on(shape, market.ask[node], market.bid[node], market.endowment, *leaves), shape


def progressive_hedging(sweep: Sweep, shape: Shape, start: Policy, monitor: Monitor) -> tuple[Policy, Status]:
    """Iterate from `start`, and return the best policy met. The tree's own sweep certifies each one."""
    options, policy = monitor.options, start
    value = sweep.value(start.wealth)
    if options.rho is None:
        wealth = (sweep.market.probability * start.wealth).sum()
        size = value.scale + (sweep.curvature * start.wealth**2).sum()
        rho = _RHO * size / wealth**2
    else:
        rho = options.rho / sweep.scaled.factor
    hedging, changes = _Hedging(sweep, shape, start, float(rho), options.threads), ChangeRules(options, sweep)
    best, highest = start, -math.inf
    while True:
        sweep.certify(value)
        if value.objective > highest:
            best, highest = policy, value.objective
        if report(sweep, monitor, "pmptd", value) <= options.tol:
            return best, Status.OPTIMAL
        if changes.are_met(value, lambda: hedging.mean / hedging.price):
            return best, Status.SMALL_CHANGE
        if status := monitor.limit(DEFAULT_ITERATIONS):
            return best, status
        policy = hedging.advance()
        value = sweep.value(policy.wealth)
