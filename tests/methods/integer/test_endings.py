"""Limits, stalls, the log, the other methods and Pyomo's interfaces, with integer variables."""

import math
import signal
import subprocess
import sys

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory

import pyomo_pmp as pmp
from pyomo_pmp.methods.integer.master import Master
from pyomo_pmp.methods.integer.node import Relaxed
from pyomo_pmp.methods.interior.solver import Solver
from pyomo_pmp.methods.result import Path, Result
from tests.methods.integer.funds import fund, optimum
from tests.support import ROOT, icmp, objective, program, values, worst_violation


@pytest.fixture
def model():
    return fund(1, "list")


@pytest.fixture(scope="module")
def best():
    return optimum(fund(1, "list"))


def assert_is_honest(model, found, best):
    assert all(each.value in (0, 1) for each in model.pick.values()) and worst_violation(model) < 1e-6
    assert objective(model) <= best * (1 + 1e-8) and best * (1 - 1e-8) <= found.bound < math.inf
    assert found.gap == pytest.approx(found.bound / objective(model) - 1, abs=1e-9)


def before_solve(monkeypatch, number, act):
    """Call `act` with the monitor before each solve on the tree from this one on. What it returns is the result."""
    solve, calls = Solver.solve, []

    def spied(self, monitor, *more):
        calls.append(None)
        return (len(calls) >= number and act(monitor)) or solve(self, monitor, *more)

    monkeypatch.setattr(Solver, "solve", spied)


def test_each_iteration_limit_leaves_a_true_bound(best):
    full, with_point = icmp(fund(1, "list"), max_iter=10**6).solver.iterations, 0
    for limit in range(0, full, full // 8):
        found = icmp(model := fund(1, "list"), max_iter=limit).solver
        assert found.termination_condition == "maxIterations" and found.iterations == limit
        if model.pick[0, 0].value is not None:
            with_point += 1
            assert_is_honest(model, found, best)
    assert with_point >= 4


@pytest.mark.parametrize(
    ("stop", "status"),
    [
        (lambda _: signal.raise_signal(signal.SIGINT), "userInterrupt"),
        (lambda monitor: setattr(monitor, "started", monitor.started - 1000), "maxTimeLimit"),
    ],
)
def test_ctrl_c_and_the_clock_leave_the_best_point(model, best, monkeypatch, stop, status):
    before_solve(monkeypatch, 3, stop)
    found = icmp(model, time_limit=500).solver
    assert found.termination_condition == status and found.gap > 1e-6
    assert_is_honest(model, found, best)


def test_a_node_that_stalls_stays_in_the_bound(model, best, monkeypatch):
    before_solve(monkeypatch, 3, lambda _: Result(pmp.Status.STALLED, Path.GENERAL))
    found = icmp(model).solver
    assert found.termination_condition == "minStepLength" and "could not be settled" in found.message
    assert_is_honest(model, found, best)


def test_stalls_are_not_taken_for_infeasibility(model, monkeypatch):
    before_solve(monkeypatch, 1, lambda _: Result(pmp.Status.STALLED, Path.GENERAL))
    assert icmp(model).solver.termination_condition == "minStepLength" and model.pick[0, 0].value is None


def test_the_search_does_without_a_master_that_fails(model, best, monkeypatch):
    monkeypatch.setattr(Master, "relax", lambda *_: Relaxed(math.inf))
    assert pyo.check_optimal_termination(icmp(model)) and objective(model) == pytest.approx(best, rel=1e-6)


@pytest.mark.fallback
def test_the_fallback_is_named_and_only_for_linear_models(model, best, monkeypatch):
    before_solve(monkeypatch, 1, lambda _: Result(pmp.Status.STALLED, Path.GENERAL))
    found = icmp(model).solver
    assert (found.termination_condition, found.path) == ("optimal", "fallback") and "by highs" in found.message
    assert objective(model) == pytest.approx(best, rel=1e-6)
    assert icmp(fund(1, goal="quadratic")).solver.termination_condition == "minStepLength"


def test_highs_takes_a_linear_model_and_says_what_is_unchecked(model, best):
    found = icmp(model, method="highs").solver
    assert (found.termination_condition, found.path) == ("optimal", "monolithic") and "not checked" in found.message
    assert_is_honest(model, found, best)


@pytest.mark.parametrize(
    ("method", "goal"), [("ipopt", "cvar"), ("highs", "quadratic"), ("mann", "log"), ("pmptd", "log")]
)
def test_other_methods_refuse_and_never_relax(method, goal):
    with pytest.raises(pmp.UnsupportedModelError, match=r"pick\[0,0\]"):
        icmp(model := fund(1, goal=goal), method=method)
    assert set(values(model)) == {None}


def test_an_integer_is_never_set_by_a_definition():
    model = program([(0, 2), (None, None)], lambda x, n: [n == x**2], lambda x, n: x - n)
    model.x[1].domain = pyo.Integers
    with pytest.raises(pmp.UnsupportedModelError, match=r"rows\[1\]"):
        icmp(model)


def test_mipgap_ends_the_search_early(model, best):
    full, found = icmp(fund(1, "list")).solver, icmp(model, mipgap=0.2).solver
    assert found.termination_condition == "optimal" and 1e-6 < found.gap <= 0.2 and found.nodes < full.nodes
    assert_is_honest(model, found, best)
    assert icmp(fund(1, "list"), mipgap=0).solver.gap <= 1e-8
    with pytest.raises(pmp.DataError, match="mipgap"):
        icmp(model, mipgap=-1)


def test_mipgap_changes_nothing_in_a_continuous_model(model):
    model.pick.domain = pyo.UnitInterval
    found = icmp(model, mipgap=0.5).solver
    assert found.termination_condition == "optimal" and found.gap <= 1e-8 and found.nodes == 0


def test_the_log_shows_the_point_and_the_bound_as_they_move(model, best, capsys):
    pyo.SolverFactory("icmp").solve(model, tee=True)
    log = capsys.readouterr().out
    lines = [line.split()[-4:-2] for line in log.splitlines() if "new point" in line or "branching" in line]
    points, bounds = ([float(each) for each in column if each != "nan"] for column in zip(*lines))
    assert points == sorted(points) and bounds == sorted(bounds, reverse=True) and bounds[0] > bounds[-1]
    assert points[-1] == pytest.approx(best) and "later nodes" not in log
    pyo.SolverFactory("icmp").solve(fund(1, "later", branches=8), tee=True, options={"max_iter": 0})
    assert "48 of them are decided at later nodes" in capsys.readouterr().out


def test_a_warm_start_is_the_first_point(model):
    for (_, i), pick in model.pick.items():
        pick.value = int(i in (0, 5))
    results = pyo.SolverFactory("icmp").solve(model, warmstart=True, options={"mipgap": 10})
    assert results.solver.nodes == 2 and [each.value for each in model.pick.values()] == [1, 0, 0, 0, 0, 1]


def test_the_new_interface(model, best):
    results = NewFactory("icmp").solve(model, rel_gap=0.2)
    assert results.incumbent_objective <= best * (1 + 1e-8) < results.objective_bound and results.extra_info.nodes >= 2
    assert NewFactory("icmp").solve(model).incumbent_objective == pytest.approx(best, rel=1e-6)


def test_the_persistent_interface_follows_changes_of_domain(model, best):
    solver = pyo.SolverFactory("icmp_persistent")
    solver.set_instance(model)
    for domain in (pyo.Binary, pyo.UnitInterval, pyo.Binary):
        for pick in model.pick.values():
            pick.domain = domain
            solver.update_var(pick)
        assert pyo.check_optimal_termination(solver.solve())
        assert (objective(model) == pytest.approx(best, rel=1e-6)) == (domain is pyo.Binary)


def test_highs_can_still_be_given_any_number_of_threads():
    """It fixes that number at its first run in a process."""
    script = """
import highspy
from tests.methods.integer.funds import fund
from tests.support import icmp
icmp(fund(1))
highs = highspy.Highs()
highs.setOptionValue("threads", 97)
highs.addVar(0, 1)
assert highs.run() == highspy.HighsStatus.kOk
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT, timeout=200).returncode == 0
