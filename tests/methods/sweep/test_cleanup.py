import pytest
from hypothesis import given, strategies

import pyomo_pmp as pmp
from benchmarks.random_problems import plain_problem, stress_problem
from tests.support import seeds


@pytest.mark.filterwarnings("ignore::pyomo_pmp.PmpWarning")
def test_cleaning_at_a_limit_gives_up_no_objective():
    found = pmp.solve(stress_problem(5462), max_iter=8)
    assert found.objective == pytest.approx(found.history["objective"].max(), rel=1e-10)


@given(seeds, strategies.sampled_from([0.0, 0.01]))
def test_decisions_are_clean(seed, cost):
    problem = plain_problem(seed).replace(buy_cost=cost, sell_cost=cost)
    found = pmp.solve(problem)
    bought, sold = found.purchases.to_numpy(), found.sales.to_numpy()
    money = (bought + sold) * problem.tree.prices[found.holdings.index]
    assert not (bought * sold).any() and not ((money > 0) & (money < 1e-6)).any()
