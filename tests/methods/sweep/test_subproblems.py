import numpy as np
import pytest
from hypothesis import given
from scipy.optimize import linprog

import pyomo_pmp as pmp
from pyomo_pmp.methods.sweep.subproblems import Choices, Duals, Gradient, backward_pass, control_problem, state_equation
from pyomo_pmp.model.market import market_of
from pyomo_pmp.runtime.partition import NodeBatch
from tests.support import seeds


@given(seeds)
def test_closed_form_solves_the_node_programs_47_to_52_as_highs_does(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 6))
    tree = pmp.ScenarioTree([-1, 0], [1, 1], rng.uniform(1, 50, (2, n)))
    costs = {"buy_cost": rng.uniform(0, 0.1, n), "sell_cost": rng.uniform(0, 0.1, n)}
    problem = pmp.Portfolio(
        tree, pmp.Log(), initial_cash=rng.uniform(1, 9), initial_holding=rng.uniform(0, 2, n), **costs
    )
    market = market_of(problem)
    # Any costates, negative ones too, enter as the reward on holdings.
    psi = market.ask * rng.normal(rng.choice([-1, 0, 1]), 0.2, n + 1)
    costate, worth = np.zeros((2, 1, n + 1))
    choices = Choices(np.zeros(1, dtype=np.int32), np.zeros((1, n + 1), dtype=np.uint8))
    batch, holdings = NodeBatch(np.zeros(1, dtype=int), 0), np.vstack([np.zeros(n + 1), market.endowment])
    backward_pass(batch, market, Gradient(np.zeros(1), psi), Duals(costate, worth), choices)
    state_equation(batch, market, choices, holdings, np.zeros(1))

    ask, bid, x, psi = market.ask[0, :-1], market.bid[0, :-1], market.endowment, psi[0]
    b = np.block([[np.eye(n), -np.eye(n)], [-ask, bid]])
    h = np.block([[np.zeros((n, n)), np.eye(n)], [ask, -bid]])
    primal, dual = linprog(-psi @ b, h, x), linprog(x, -h.T, -psi @ b)
    assert psi @ (holdings[0] - x) == pytest.approx(-primal.fun, abs=1e-9)
    assert worth[0] - psi == pytest.approx(dual.x, abs=1e-9)


def test_ties_go_to_cash():
    assert control_problem.py_func(np.array([2.0, 4.0, 1.0]), np.array([2.0, 4.0, 1.0])) == 2
