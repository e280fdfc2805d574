"""If the tree method gives up, HiGHS or Ipopt finishes, and is named."""

import io

import pyomo.environ as pyo
import pytest

import pyomo_pmp as pmp
from benchmarks.random_problems import plain_problem
from pyomo_pmp.methods.external import monolithic
from pyomo_pmp.methods.interior import iteration as interior
from tests.support import icmp, objective

pytestmark = pytest.mark.fallback


@pytest.fixture
def stall(monkeypatch):
    return lambda: monkeypatch.setattr(interior.Interior, "step", lambda _: None)


@pytest.mark.parametrize(("utility", "solver"), [(pmp.MeanCVaR(0.5, 0.8), "highs"), (pmp.Log(), "ipopt")])
def test_another_solver_finishes_and_the_log_and_the_path_say_so(stall, utility, solver):
    problem = plain_problem(3, utility).replace(max_weight=0.5)
    right = pmp.solve(problem, fallback=False).objective
    stall()
    found, results = pmp.solve(problem, tee=(log := io.StringIO())), icmp(model := pmp.build_model(problem))
    assert found.status == "optimal" and f"fallback. The tree method gave up, so {solver} " in log.getvalue()
    assert solver in found.message and "fallback" in found.message
    assert pyo.check_optimal_termination(results) and results.solver.path == "fallback"
    assert [found.objective, objective(model)] == pytest.approx([right] * 2, rel=1e-7)


def test_it_proves_infeasibility_too(stall, demo):
    stall()
    results = icmp(pmp.build_model(demo.replace(utility=pmp.MeanCVaR(0.5), cash_flow={17: -500})))
    assert (results.solver.termination_condition, results.solver.path) == ("infeasible", "fallback")


@pytest.mark.parametrize("options", [{"fallback": False}, {"fallback": "false"}, {"method": "newton"}])
def test_it_can_be_forbidden_and_is_only_for_auto(stall, options):
    stall()
    results = icmp(pmp.build_model(plain_problem(3).replace(max_weight=0.5)), **options)
    assert (results.solver.termination_condition, results.solver.path) == ("minStepLength", "general")


def test_a_wrong_answer_from_it_is_not_believed(stall, monkeypatch):
    def short_of_the_optimum(*arguments):
        x, y, limit = honest(*arguments)
        return 0.9 * x, y, limit

    honest = monolithic._highs
    stall()
    monkeypatch.setattr(monolithic, "_highs", short_of_the_optimum)
    monkeypatch.setattr("pyomo_pmp.methods.dispatch.find_spec", lambda _: None)
    assert pmp.solve(plain_problem(3, pmp.MeanCVaR(0.5))).status == "stalled"


def test_the_users_own_limit_is_not_a_reason(demo):
    assert pmp.solve(demo.replace(max_weight=0.2), max_iter=2).status == "iteration_limit"
