"""A rule's worth is the one-sided slope of the optimum, also where the multipliers are not unique."""

import pickle

import numpy as np
import pytest
from hypothesis import assume, given, settings

import pyomo_pmp as pmp
from pyomo_pmp.methods.portfolio import worth
from tests.rules.random_mandates import ASSETS, optimum, random_mandate
from tests.rules.test_optimum import EVEN, relaxed
from tests.support import seeds

pytestmark = pytest.mark.filterwarnings("error:The worth", "ignore:.* leaves end at", "ignore:The policy throws")
EXTREMES = {
    "all in two assets": {"rules": [pmp.WeightLimit(["A", "B"], at_least=1)]},
    "none in one": {"rules": [pmp.WeightLimit("A", at_most=0)]},
    "no sales": {"rules": [pmp.SalesLimit(0)]},
    "twice": {"rules": [pmp.WeightLimit("A", at_most=0.2)] * 2},
    "from both sides": {"rules": [pmp.WeightLimit(ASSETS, at_most=0.3), pmp.WeightLimit("cash", at_least=0.7)]},
    "caps that sum to one": {"max_weight": 1 / 3},
    "caps that leave no choice": {"max_weight": 1 / 3, "rules": [pmp.WeightLimit("cash", at_most=0)]},
    "exactly": {"rules": [pmp.WeightLimit("B", 0.25, 0.25)]},
    "exactly, with no rest": {"rules": [pmp.WeightLimit("A", 0.4, 0.4), pmp.WeightLimit("B", 0.6, 0.6)]},
    "no shortfall": {"rules": [pmp.ShortfallLimit(0, below=97)]},
}


def at_extreme(name, seed):
    """Clarabel's slopes are good enough only for linear and quadratic programs."""
    goal = [pmp.Mean(), pmp.Quadratic(0.002), pmp.MeanCVaR(0.3, 0.6), pmp.NestedCVaR(0.2, 0.5)][seed % 4]
    return random_mandate(seed).replace(**{"utility": goal, "max_weight": None, "rules": ()} | EXTREMES[name])


def slopes_by_clarabel(problem):
    """Extrapolate each rule's difference quotient to a step of zero."""
    base, rules, step = optimum(problem, 1e-12), problem.rules, 2e-5
    changes = [lambda h: problem.replace(max_weight=problem.max_weight + h)] * (problem.max_weight is not None)
    for k in range(len(rules)):
        changes.append(lambda h, k=k: problem.replace(rules=[*rules[:k], relaxed(rules[k], h), *rules[k + 1 :]]))
    rises = np.array([[optimum(changed(h), 1e-12) - base for h in (step, 2 * step)] for changed in changes])
    return rises @ [2, -0.5] / step


@pytest.mark.parametrize("name", EXTREMES)
@settings(max_examples=4)
@given(seed=seeds)
def test_the_worth_of_a_rule_at_its_extreme_is_clarabels_slope(name, seed):
    found = pmp.solve(problem := at_extreme(name, seed))
    assume(found.status != "infeasible")
    assert found.rules["worth"].tolist() == pytest.approx(slopes_by_clarabel(problem), rel=1e-3, abs=1e-4)


def test_worth_costs_no_solve_until_it_is_read_and_then_only_once(monkeypatch):
    calls, answered = [], worth.answered
    monkeypatch.setattr(worth, "answered", lambda *given: calls.append(1) or answered(*given))
    rules = [pmp.WeightLimit("A", at_most=0.4), pmp.MeanFloor(50)]
    found = pickle.loads(pickle.dumps(pmp.solve(pmp.Portfolio(EVEN, pmp.Mean(), initial_cash=100, rules=rules))))
    assert found.today["weight"].iloc[0] == pytest.approx(0.4) and not calls
    for _ in range(2):
        assert found.rules["worth"].tolist() == pytest.approx([10, 0], abs=1e-6) and len(calls) == 1


def test_a_worth_that_the_time_limit_leaves_unchecked_comes_with_a_warning():
    found = pmp.solve(pmp.Portfolio(EVEN, pmp.Mean(), initial_cash=100, max_weight=0.4), time_limit=100)
    found._table.worth.options.time_limit = 0
    with pytest.warns(pmp.PmpWarning, match="The worth of max_weight may be too high"):
        assert found.rules["worth"].tolist() == pytest.approx([10])
