import numpy as np
from hypothesis import given, strategies
from scipy.linalg import null_space

from benchmarks.random_problems import plain_problem
from pyomo_pmp.methods.sweep.newton.interior import FeasibleIterate
from pyomo_pmp.methods.sweep.newton.steps import Dense
from pyomo_pmp.methods.sweep.newton.working_set import BUY, KEEP, SELL, pack
from pyomo_pmp.methods.sweep.node_scales import scales_at
from tests.methods.sweep.sweeps import sweep_of
from tests.support import seeds


def off_centre_point(seed):
    """Return an interior point on a random working set, with random multipliers, and that set."""
    problem, rng = plain_problem(seed), np.random.default_rng(seed)
    sweep = sweep_of(problem)
    market = sweep.market
    policy = sweep.begin()
    chosen = (rng.random(policy.holdings.shape) < 0.7).astype(np.uint8)
    chosen[-1], chosen[:, -1] = market.endowment > 0, 1
    scales = scales_at(sweep, policy, sweep.value(policy.wealth))
    interior = FeasibleIterate(sweep, scales, pack(market, sweep.partition, chosen))
    interior.place(Dense(policy, np.zeros((*market.ask.shape, 3))), 0.1, 1e-3)
    interior.point.multiplier[:] *= rng.uniform(0.1, 10, interior.point.multiplier.shape)
    return interior, chosen


def dense_model(market, chosen):
    """Return the balances' matrix, the leaves' wealth matrix, and each variable's slot, kind, node and ask."""
    nodes, cash = len(market.ask), market.ask.shape[1] - 1
    variables = [
        (slot, kind, node, i)
        for slot, (node, i) in enumerate(np.argwhere(chosen[:-1]))
        for kind in ((BUY, KEEP, SELL) if i < cash and chosen[market.parent[node], i] else (BUY,))
    ]
    slot, kind, node, state = np.array(variables).T
    amount = np.zeros((3, nodes + 1, cash + 1, len(variables)))  # the endowment's row stays constant
    amount[kind, node, state, np.arange(len(variables))] = 1
    held = amount[BUY] + amount[KEEP]
    balances, wealth = [], []
    for k, parent in enumerate(market.parent):
        sold = held[parent] - amount[KEEP, k]
        balances += [market.ask[k] @ amount[BUY, k] - market.bid[k] @ sold]
        balances += [sold[i] - amount[SELL, k, i] for i in range(cash) if amount[SELL, k, i].any()]
        for leaf in range(*market.leaf_start[k : k + 2]):
            wealth += [np.append(market.prices[market.leaf_row[leaf]], market.leaf_cash[leaf]) @ held[k]]
    return np.array(balances), np.array(wealth), slot, kind, node, market.ask[node, state]


@given(seeds, strategies.sampled_from([1e-2, 1e-6]), strategies.sampled_from([0.0, 1e-2]))
def test_the_direction_solves_the_newton_system(seed, barrier, proximal):
    interior, chosen = off_centre_point(seed)
    balances, wealth, slot, kind, node, ask = dense_model(interior.market, chosen)
    sweep, (weight, money) = interior.sweep, interior.scales
    amount, multiplier = interior.point.amount[slot, kind], interior.point.multiplier[slot, kind]
    diagonal = multiplier / amount + proximal * weight[node] * (ask / money[node]) ** 2
    hessian = wealth.T @ (sweep.curvature[:, None] * wealth) + np.diag(diagonal)
    gradient = wealth.T @ sweep.marginal + barrier * weight[node] / amount

    assert interior.step(barrier, proximal, 0.02) > 0
    step = interior.direction[slot, kind]
    assert np.abs(balances @ step).max() <= 1e-11 * (np.abs(balances) @ np.abs(step)).max()
    assert np.abs(null_space(balances).T @ (gradient - hessian @ step)).max() <= 1e-11 * np.abs(gradient).max()
