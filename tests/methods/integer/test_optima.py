"""The search finds what enumeration and other solvers find."""

import math
from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from scipy import optimize, sparse

from benchmarks import random_integers, reference_cases
from pyomo_pmp.methods.integer import solve
from pyomo_pmp.methods.integer.duality import DualBound
from pyomo_pmp.methods.integer.settings import Settings
from pyomo_pmp.program.program import Program, Terms
from tests.methods.integer.funds import ASSETS, UTILITIES, fund, optimum
from tests.support import icmp, needs_shared, objective, program, seeds, with_suffixes, worst_violation


def test_small_models_agree_with_enumeration():
    verdicts = {seed: random_integers.verdict(seed) for seed in range(60)}
    assert set(verdicts.values()) == {"agrees: optimal", "agrees: infeasible", "agrees: unbounded"}, verdicts


@needs_shared
@pytest.mark.parametrize(
    "name", ["few_names", "large_positions", "fixed_fees", "round_lots", "five_ten_forty", "approved_list"]
)
def test_the_reference_mandates(name):
    script = reference_cases.script("integers")
    results = icmp(model := script.build(name, script.SIZES["small"]))
    assert pyo.check_optimal_termination(results) and results.solver.nodes <= 30
    assert objective(model) == pytest.approx(reference_cases.optima("integers.json")["small"][name], rel=1e-6)


@pytest.mark.parametrize("goal", ["cvar", "floor"])
@pytest.mark.parametrize("rule", ["names", "lots", "list", "later"])
@settings(max_examples=2)
@given(seed=seeds)
def test_funds_agree_with_highs(rule, goal, seed):
    model = fund(seed, rule, goal, branches=2 if rule == "later" else 4)
    best, found = optimum(model), icmp(model).solver
    assert found.termination_condition == ("optimal" if best > -math.inf else "infeasible")
    if best > -math.inf:
        assert objective(model) == pytest.approx(best, rel=1e-6) and found.bound >= best * (1 - 1e-8)
        assert all(each.value % 1 == 0 for each in model.pick.values()) and worst_violation(model) < 1e-6


@pytest.mark.parametrize("method", ["auto", "highs"])
@pytest.mark.parametrize("rule", ["names", "lots"])
def test_the_unit_of_money_does_not_matter(rule, method):
    best = optimum(fund(1, rule))
    for money in 1e-6, 1e7, 1e10:
        assert pyo.check_optimal_termination(icmp(model := fund(1, rule, money=money), method=method, time_limit=20))
        assert objective(model) == pytest.approx(best * money, rel=1e-6)


@pytest.mark.parametrize(
    "tuning",
    [
        Settings(most_cost=0),
        Settings(span=1, least_progress=1),
        Settings(most_rounds=1),
        Settings(most_parts=1),
        Settings(most_variables=0),
    ],
)
def test_no_setting_changes_the_optimum(tuning, monkeypatch):
    monkeypatch.setattr(solve, "Settings", lambda: tuning)
    assert pyo.check_optimal_termination(icmp(model := fund(1, "list")))
    assert objective(model) == pytest.approx(optimum(model), rel=1e-6)


@pytest.mark.parametrize("goal", UTILITIES)
def test_every_utility_agrees_with_trying_each_pair_of_names(goal):
    model, solver, by_pair = fund(2, "list", goal, branches=3), pyo.SolverFactory("icmp"), []
    assert pyo.check_optimal_termination(solver.solve(model))
    found = objective(model)
    for pair in combinations(ASSETS, 2):
        for i in ASSETS:
            model.pick[0, i].fix(int(i in pair))
        assert pyo.check_optimal_termination(solver.solve(model))
        by_pair.append(objective(model))
    assert found == pytest.approx(max(by_pair), rel=1e-6)


def with_integers(model, *columns):
    for column in columns:
        model.x[column].domain = pyo.Integers
    return model


@pytest.mark.parametrize("method", ["auto", "highs"])
@pytest.mark.parametrize("big", [1e3, 1e7, 1e10])
def test_a_big_m_leaks_nothing(big, method):
    """The relaxation earns 5 with a switch that is all but off. Turning it on costs 6."""
    model = program([(0, 5), (0, 1)], lambda x, on: [x <= big * on], lambda x, on: 1 + x - 6 * on)
    found = icmp(with_integers(model, 1), method=method).solver
    assert (model.x[0].value, model.x[1].value) == (0, 0)
    assert found.termination_condition == "optimal" or (method == "highs" and found.gap > 1e-6)


def test_a_switch_that_is_off_stays_whole_in_a_denominator():
    model = program([(0, 10), (0, 1)], lambda x, on: [], lambda x, on: 1 + x - x**2 / on - on)
    assert pyo.check_optimal_termination(icmp(with_integers(model, 1))) and model.x[1].value == 0


@pytest.mark.parametrize("spread", [pyo.sqrt, lambda x: -x * pyo.log(x)])
def test_a_holding_that_is_switched_off_may_have_an_infinite_slope(spread):
    model = program(
        [(0, None)] * 3 + [(0, 1)] * 3,
        lambda *v: [sum(v[:3]) == 1, sum(v[3:]) <= 2, v[0] <= v[3], 9 * v[4] >= v[1], v[2] - v[5] <= 0],
        lambda *v: v[0] + 2 * v[1] + 2 * v[2] + sum(map(spread, v[:3])),
    )
    found = icmp(with_integers(model, 3, 4, 5)).solver
    assert found.termination_condition == "optimal"
    assert objective(model) == pytest.approx(2 + 2 * spread(0.5), rel=1e-6)


def test_duals_are_those_with_the_integers_fixed():
    model = program([(0, None), (0, None)], lambda x, n: [x + 2 * n <= 7], lambda x, n: x + 3 * n)
    icmp(with_suffixes(with_integers(model, 1)))
    assert model.x[1].value == 3 and model.dual[model.rows[1]] == pytest.approx(1)  # the relaxation's is 1.5
    assert model.rc[model.x[1]] == pytest.approx(1)


@pytest.mark.parametrize("method", ["auto", "highs"])
@pytest.mark.parametrize(
    ("bounds", "rows", "status"),
    [
        ((None, None), lambda a, b, x: [2 * a - 2 * b == 1, x <= 1], "infeasible"),
        ((None, None), lambda a, b, x: [1.15 * a - 4.6 * b == 1, x <= 1], "infeasible"),
        ((0, 3), lambda a, b, x: [(0.2, a - b, 0.8)], "infeasible"),  # though the relaxation is unbounded
        ((0.2, 0.8), lambda a, b, x: [x <= a + b], "infeasible"),
        ((None, None), lambda a, b, x: [2 * a - 3 * b == 1, x <= a], "unbounded"),
    ],
)
def test_models_without_an_optimum(bounds, rows, status, method):
    model = with_integers(program([bounds, bounds, (0, None)], rows, lambda a, b, x: x), 0, 1)
    assert icmp(model, method=method, time_limit=10).solver.termination_condition == status
    assert model.x[0].value is None


def test_round_off_in_a_bound_or_a_row_costs_no_whole_unit():
    model = program([(0, 0.3 / 0.1), (0, None)], lambda a, b: [0.1 * b <= 0.3], lambda a, b: a + b)
    assert pyo.check_optimal_termination(icmp(with_integers(model, 0, 1))) and objective(model) == 6


@given(seeds)
def test_the_dual_bound_holds_for_any_duals_and_is_tight_for_the_best(seed):
    rng = np.random.default_rng(seed)
    rows, linear, limits = rng.normal(size=(4, 5)), rng.normal(size=5), rng.uniform(0, 2, 4)
    lower, upper = -rng.uniform(0, 3, 5), rng.uniform(0, 3, 5)
    best = optimize.linprog(-linear, rows, limits, bounds=np.transpose([lower, upper]))
    bound = DualBound(
        Program(linear, Terms.none(5), sparse.csr_array(rows), limits - np.inf, limits, lower, upper, 2.0)
    )
    assert bound.of(-best.ineqlin.marginals, lower, upper)[0] == pytest.approx(2 - best.fun)
    assert 2 - best.fun - 1e-12 <= bound.of(duals := rng.normal(size=4), lower, upper)[0] < math.inf
    assert bound.of(duals, lower - np.inf, upper + np.inf)[0] == math.inf
