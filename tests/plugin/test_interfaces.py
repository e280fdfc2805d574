import math
import subprocess

import pyomo.environ as pyo
import pytest
import yaml
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError

import pyomo_pmp as pmp
from tests.support import BIN, ROOT, by_pyomos_highs, objective, values, with_suffixes, worst_violation


@pytest.fixture
def model(demo):
    return with_suffixes(pmp.build_model(demo))


@pytest.fixture
def solver():
    return pyo.SolverFactory("icmp")


def test_results_carry_the_bound_and_iterations_and_duals_have_pyomos_signs(model, solver, capsys):
    reference, results = by_pyomos_highs(model)[0], solver.solve(model)
    assert results.problem.lower_bound == pytest.approx(objective(model), abs=1e-10)
    assert results.problem.upper_bound >= objective(reference) - 1e-9 and results.solver.iterations > 0
    for name in ("cash_balance[0]", "final_wealth[100]"):
        assert model.dual[model.find_component(name)] == pytest.approx(
            reference.dual[reference.find_component(name)], rel=1e-4
        )
    assert model.rc[model.sell[3, "SYN03"]] <= 0 and not model.cash[0].stale and capsys.readouterr().out == ""


def test_one_calls_options_do_not_leak_into_the_next(model, solver):
    assert solver.solve(model, options={"max_iter": 1}).solver.termination_condition == "maxIterations"
    assert worst_violation(model) < 1e-9
    assert solver.solve(model, timelimit=1e-9).solver.termination_condition == "maxTimeLimit"
    assert pyo.check_optimal_termination(solver.solve(model, timelimit=0))
    solver.options["max_iter"] = 2
    assert solver.solve(model).solver.iterations == 2


def test_misspelt_options_and_keywords_are_errors(model, solver):
    for keywords in (
        {"options": {"tolerance": 1}},
        {"time_limt": 1},
        {"suffixes": ["slack"]},
        {"options": "tol"},
    ):
        with pytest.raises(pmp.DataError):
            solver.solve(model, **keywords)


def test_load_solutions_false_leaves_the_model_until_asked(model, solver):
    before, results = values(model), solver.solve(model, load_solutions=False)
    assert values(model) == before and not model.dual
    model.solutions.load_from(results)
    assert objective(model) == pytest.approx(results.problem.lower_bound) and model.dual[model.cash_balance[0]] > 0


def test_tee_logfile_suffixes_and_timing(demo, solver, tmp_path, capsys):
    model = pmp.build_model(demo)
    solver.solve(model, tee=True, logfile=tmp_path / "log", suffixes=["dual"], report_timing=True, keepfiles=True)
    log = (tmp_path / "log").read_text()
    assert "512 scenarios" in log and capsys.readouterr().out.startswith(log) and model.dual[model.cash_balance[0]] > 0


def test_a_warm_start_saves_iterations(model, solver):
    options = {"method": "mann", "tol": 1e-6}
    cold = solver.solve(model, warmstart=True, options=options).solver.iterations  # no values yet
    assert solver.solve(model, warmstart=True, options=options).solver.iterations < cold / 2
    model.initial_cash = 90  # the old values are now infeasible
    assert pyo.check_optimal_termination(solver.solve(model, warmstart=True)) and worst_violation(model) < 1e-9


def test_the_new_factory(model, demo):
    solver, before = NewFactory("icmp"), values(model)
    results = solver.solve(model, load_solutions=False, solver_options={"method": "mann", "parent": {1: 0}})
    assert results.solution_status == SolutionStatus.optimal and values(model) == before
    assert results.incumbent_objective <= results.objective_bound and "mann" in results.solver_log
    results.solution_loader.load_solution()
    assert objective(model) == pytest.approx(pmp.solve(demo).objective) and model.dual[model.cash_balance[0]] > 0
    with pytest.raises(NoOptimalSolutionError, match="time limit"):
        solver.solve(model, time_limit=0)
    solver.config.solver_options["max_iter"] = 1
    stopped = solver.solve(model, raise_exception_on_nonoptimal_result=False)
    assert stopped.termination_condition == TerminationCondition.iterationLimit
    assert stopped.solution_status == SolutionStatus.feasible and stopped.extra_info.iterations == 1


def test_pyomo_solve_writes_the_values(tmp_path, demo):
    files = [ROOT / "models/portfolio.py", ROOT / "data/demo.dat"]
    flags = ["--solver=icmp", "--solver-options=method=mann tol=1e-9", "--solver-suffix=dual"]
    subprocess.run([BIN / "pyomo", "solve", *flags, *files], cwd=tmp_path, check=True, capture_output=True)
    saved = yaml.safe_load((tmp_path / "results.yml").read_text())["Solution"][1]
    assert saved["Objective"]["expected_utility"]["Value"] == pytest.approx(pmp.solve(demo).objective)
    assert saved["Variable"]["cash[0]"]["Value"] > 0 and saved["Constraint"]["cash_balance[0]"]["Dual"] > 0


@pytest.mark.parametrize("interface", ["icmp", "icmp_persistent", "new"])
@pytest.mark.parametrize("floor", [None, 200])
def test_every_field_of_the_results_exists_whatever_the_ending(interface, floor):
    """The bare model has no residuals, and the infeasible one no gap either."""
    tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]])
    model = pmp.build_model(pmp.Portfolio(tree, pmp.Log(), initial_cash=100, rules=floor and [pmp.MeanFloor(floor)]))
    if interface == "new":
        lenient = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}
        found = NewFactory("icmp").solve(model, **lenient).extra_info
    else:
        found = pyo.SolverFactory(interface).solve(model).solver
    figures = [found.gap, found.bound, found.primal_residual, found.dual_residual]
    assert list(map(math.isnan, figures)) == [bool(floor), bool(floor), True, True]
