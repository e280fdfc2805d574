import math

import numpy as np
import pytest
from hypothesis import given

import pyomo_pmp as pmp
from benchmarks.random_problems import audit, plain_problem, stress_problem
from tests.support import by_pyomos_highs, objective, seeds


def with_features(problem, seed):
    flow = np.random.default_rng(seed).uniform(-4, 2, len(problem.tree.parent))
    return problem.replace(cash_flow=flow, max_weight={0: 0.3} if seed % 3 else None)


@given(seeds)
def test_cash_flows_and_caps_agree_with_ipopt(seed):
    problem = with_features(plain_problem(seed), seed)
    ours, theirs = pmp.solve(problem), pmp.solve(problem, "ipopt")
    assert ours.status == "optimal"
    assert ours.certainty_equivalent == pytest.approx(theirs.certainty_equivalent, rel=1e-7)
    assert ours.bound >= theirs.objective - 1e-9 * abs(theirs.objective)
    assert problem.max_weight is None or ours.today["weight"].iloc[0] <= 0.3 + 1e-8


@given(seeds)
def test_mean_cvar_agrees_with_highs_on_the_pyomo_model(seed):
    problem = with_features(plain_problem(seed, pmp.MeanCVaR(0.6, 0.8)), seed)
    ours = pmp.solve(problem)
    assert ours.objective == pytest.approx(objective(by_pyomos_highs(pmp.build_model(problem))[0]), rel=1e-7)
    assert ours.certainty_equivalent == pytest.approx(ours.objective, rel=1e-7)


def test_a_liability_that_cannot_be_paid_is_infeasible_and_its_node_is_named(demo):
    found = pmp.solve(demo.replace(cash_flow={17: -500}))
    assert found.status == "infeasible" and "at node 17" in found.message and math.isnan(found.objective)
    with pytest.raises(pmp.SolveError, match="no solution"):
        _ = found.holdings


def test_a_limit_on_general_blocks_gives_no_point_or_a_feasible_one_with_a_true_bound(demo):
    problem = demo.replace(max_weight=0.2)
    optimum = pmp.solve(problem, tol=1e-10)
    early = [pmp.solve(problem, max_iter=count, tol=1e-10) for count in range(optimum.iterations)]
    feasible = [found for found in early if not math.isnan(found.objective)]
    assert {found.status for found in early} == {"iteration_limit"} and 0 < len(feasible) < len(early)
    assert all(found.objective - 1e-7 <= optimum.objective <= found.bound for found in feasible)


@pytest.mark.parametrize("seed", [10, 13, 37, 640])
@pytest.mark.parametrize(("method", "cap"), [("ipopt", None), ("ipopt", 0.9), ("auto", 0.9)])
def test_no_node_sells_more_than_it_inherits_even_at_probability_zero(seed, method, cap):
    problem = stress_problem(seed).replace(max_weight=cap)
    found = pmp.solve(problem, method)
    assert problem.tree.path_probability.min() == 0
    assert found.status == "optimal" and max(audit(problem, found)) < 1e-7


@pytest.mark.parametrize("method", ["auto", "ipopt"])
def test_nor_at_a_limit_where_the_objective_is_still_that_of_the_policy(method):
    problem = plain_problem(6, pmp.Log()).replace(max_weight=0.9)
    # A fine tolerance leaves iterates that are feasible and not yet optimal.
    needed = pmp.solve(problem, method, tol=1e-12).iterations
    early = [pmp.solve(problem, method, max_iter=count, tol=1e-12) for count in range(1, needed)]
    feasible = [found for found in early if found.status != "optimal" and not math.isnan(found.objective)]
    assert feasible
    for found in feasible:
        assert max(audit(problem, found)) < 1e-7
        assert math.log(found.certainty_equivalent) == pytest.approx(found.objective, abs=1e-12)


@pytest.mark.parametrize("method", ["mann", "pmptd"])
def test_the_papers_methods_say_why_they_cannot(demo, method):
    with pytest.raises(pmp.UnsupportedModelError, match="max_weight"):
        pmp.solve(demo.replace(max_weight=0.2), method)


@pytest.mark.parametrize("seed", [25, 75, 191, 200])
def test_general_blocks_follow_a_utility_whose_slope_falls_by_many_powers_of_ten(seed):
    problem = stress_problem(seed)
    general = pmp.solve(problem.replace(cash_flow={0: 1e-12 * problem.initial_wealth}))
    assert general.status == "optimal" and set(general.history["phase"]) == {"newton"}
    assert general.certainty_equivalent == pytest.approx(pmp.solve(problem).certainty_equivalent, rel=1e-7)
