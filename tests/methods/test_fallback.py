"""If the tree method gives up, HiGHS or Ipopt finishes, and is named."""

import io
import time

import pyomo.environ as pyo
import pytest

import pyomo_pmp as pmp
from benchmarks.random_problems import plain_problem
from pyomo_pmp.methods import dispatch
from pyomo_pmp.methods.external import highs, monolithic
from pyomo_pmp.methods.interior import iteration as interior
from tests.support import icmp, objective, program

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


def test_each_solver_has_a_budget_and_shows_that_it_is_at_work(stall, monkeypatch):
    stall()
    monkeypatch.setattr(dispatch, "_FALLBACK_FACTOR", 0)
    monkeypatch.setattr(dispatch, "_LEAST_FALLBACK_SECONDS", 1)
    monkeypatch.setattr(dispatch, "find_spec", lambda _: None)
    monkeypatch.setattr(highs, "_PROGRESS_SECONDS", 0.1)
    monkeypatch.setattr(highs.highspy.Highs, "run", lambda _: time.sleep(600))  # as its QP solver may
    found = pmp.solve(plain_problem(3, pmp.MeanCVaR(0.5)), tee=(log := io.StringIO()))
    assert found.status == "stalled" and log.getvalue().count("  highs  ") > 2


def test_ipopt_ignores_a_stray_file_of_options(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("print_level 5\nmax_iter 1\nno_such_option 1\n")
    assert pmp.solve(plain_problem(3, pmp.Log()), method="ipopt").status == "optimal" and not capfd.readouterr().out


def with_ipopt_options(monkeypatch, **options):
    def run(program, monitor, start, settings, factor, honest=monolithic.run_ipopt):
        return honest(program, monitor, start, settings | options, factor)

    monkeypatch.setattr(monolithic, "run_ipopt", run)


def test_ipopts_errors_are_named(monkeypatch):
    with_ipopt_options(monkeypatch, linear_solver="custom")
    with pytest.raises(pmp.PmpError, match=r"Ipopt failed with status -12: .*[Ii]nvalid option"):
        pmp.solve(plain_problem(3, pmp.Log()), method="ipopt")


def test_ipopt_goes_on_past_its_own_3000_iterations(monkeypatch):
    """A barrier that may hardly fall keeps it from converging."""
    slow = {"mu_linear_decrease_factor": 0.999, "mu_superlinear_decrease_power": 1.00001, "barrier_tol_factor": 1e-4}
    with_ipopt_options(monkeypatch, mu_strategy="monotone", mu_allow_fast_monotone_decrease="no", **slow)
    model = program([(0, None)] * 2, lambda x, y: [x + y <= 1], lambda x, y: 2 * x + y)
    results = icmp(model, method="ipopt", max_iter=3100)
    assert (results.solver.termination_condition, results.solver.iterations) == ("maxIterations", 3100)
