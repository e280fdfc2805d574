import numpy as np
from hypothesis import given

from benchmarks.random_problems import plain_problem
from pyomo_pmp.methods.sweep.newton.working_set import pack
from pyomo_pmp.model.market import market_of
from pyomo_pmp.runtime.partition import Partition
from tests.support import seeds


@given(seeds)
def test_packed_prices_stay_right_as_candidates_are_added(seed):
    problem, rng = plain_problem(seed), np.random.default_rng(seed)
    tree, shape = problem.tree, problem.tree.shape
    market = market_of(problem)
    at_leaves = np.column_stack([tree.prices[shape.leaves], market.leaf_cash])
    chosen, slots = np.zeros((len(shape.inner) + 1, at_leaves.shape[1]), dtype=np.uint8), None
    chosen[:, -1] = 1
    for _ in range(8):
        chosen[:-1] |= rng.random(market.ask.shape) < 0.15
        slots = pack(market, Partition(shape, at_leaves.shape[1], 1), chosen, slots)
        for node, start in enumerate(slots.price_start[: len(shape.inner)]):
            expected = at_leaves[slice(*shape.leaf_start[node : node + 2]), chosen[node] > 0].T.ravel()
            assert np.array_equal(slots.leaf_price[start : start + len(expected)], expected)
