import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import pyomo_pmp as pmp
from benchmarks.random_problems import plain_problem
from pyomo_pmp.methods.sweep.mann.weights import Cesaro, LineSearch
from tests.methods.sweep.sweeps import sweep_of


def test_the_weight_rules_rank_as_the_paper_says(demo):
    gaps = [pmp.solve(demo, "mann", weights=rule, max_iter=60).gap for rule in ("optimal", "line-search", "cesaro")]
    assert gaps[0] < 1e-8 < min(gaps[1:]) and max(gaps[1:]) < 1e-3


def steps(rule_type, problem, count):
    """Yield the final wealths of z, of F(z) and of the next z."""
    sweep = sweep_of(problem)
    rule = rule_type(sweep, sweep.begin())
    value = sweep.value(rule.wealth)
    for _ in range(count):
        sweep.certify(value)
        before = rule.wealth.copy()
        value = rule.advance(value)
        assert rule.policy().wealth == pytest.approx(rule.wealth, rel=1e-12)
        yield before, rule.vertex.copy(), rule.wealth.copy()


def test_cesaro_takes_the_plain_mean_of_the_iterates(demo):
    _, vertices, means = zip(*steps(Cesaro, demo, 6))
    assert means[-1] == pytest.approx(np.mean(vertices, axis=0), rel=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_the_line_search_finds_the_best_point_of_its_segment(demo, seed):
    problem = demo.replace(utility=plain_problem(seed).utility)
    probability = problem.tree.path_probability[problem.tree.shape.leaves]

    def loss(step, start, end):
        return -problem.utility.certainty_equivalent(start + step * (end - start), probability)

    for start, end, found in steps(LineSearch, problem, 4):
        best = minimize_scalar(loss, bounds=(0, 1), args=(start, end), options={"xatol": 1e-9})
        assert loss(1, start, found) <= best.fun + 1e-9


def test_cesaro_returns_its_best_mean_and_not_its_last(demo):
    objectives = pmp.solve(demo, "mann", weights="cesaro", max_iter=60).history["objective"]
    worst = int((objectives.cummax() - objectives).argmax())
    found = pmp.solve(demo, "mann", weights="cesaro", max_iter=worst)
    assert found.objective >= objectives[:worst].max() - 1e-10 > objectives[worst]
