"""Pyomo's two suites for solvers, run from the installed Pyomo."""

import inspect
from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules
from unittest import TestCase

import pyomo.environ as pyo
import pytest
from pyomo.core.kernel.block import IBlock
from pyomo.solvers.tests import models
from pyomo.solvers.tests.models.base import all_models

import pyomo_pmp as pmp
from benchmarks.reference_cases import SHARED
from pyomo_pmp.plugin.adapters.classic import ClassicSolver
from pyomo_pmp.plugin.adapters.solver import IcmpSolver

for module in iter_modules(models.__path__):
    import_module(f"{models.__name__}.{module.name}")


def why_refused(case):
    """Return the words of our refusal, if the model is of a kind that we do not solve."""
    if isinstance(case.model, IBlock):  # pyomo.kernel
        return "icmp solves a Pyomo ConcreteModel"
    return "SOSConstraint" if case.description.startswith("SOS") else None


@pytest.mark.parametrize("solver", ["icmp", "icmp_persistent"])
@pytest.mark.parametrize("loads", [True, False])
@pytest.mark.parametrize("name", sorted(all_models()))
def test_the_classic_suite(name, loads, solver):
    case = all_models(name)()
    case.generate_model(["dual", "rc"])
    case.warmstart_model()
    if refusal := why_refused(case):
        with pytest.raises(pmp.UnsupportedModelError, match=refusal):
            case.solve(solver, None, {}, {}, False, loads)
        return
    _, results = case.solve(solver, None, {}, {"tol": 1e-10}, False, loads)
    if not loads:
        case.post_solve_test_validation(TestCase(), results)
    if not pyo.check_optimal_termination(results):
        assert str(results.solver.termination_condition) in name.lower()
        return
    if not loads:
        case.model.solutions.load_from(results)
    if name == "LP_unique_duals":  # y is unused, and we document that it gets a value
        assert {each.value for each in case.model.y.values()} == {0}
        case.model.y.set_values(dict.fromkeys(case.model.y))
    if not Path(case.results_file).exists():  # Pyomo's wheel lacks the expected results
        case.results_file = SHARED / "pyomo-baselines" / Path(case.results_file).name
        if not case.results_file.exists():
            pytest.skip("Pyomo's expected results (pyomo-baselines, among the reference data) are absent")
    agrees, difference = case.validate_current_solution(suffixes=case.test_suffixes, exclude_suffixes={})
    assert agrees, difference


# Tests that expect an answer to a model that we refuse, and the words of the refusal.
REFUSED = {
    "test_sos": "SOSConstraint",
    "test_fixed_vars_4": "must be convex",  # x == 2 / y, where y may have either sign
}
# These test options of HiGHS and Ipopt, and functions from a compiled AMPL library.
NOT_ABOUT_US = {"test_node_limit", "test_presolve_with_zero_coef", "test_external_function"}


def new_suite():
    """Yield each test as it was written, before it was repeated for each of Pyomo's solvers."""
    try:
        import_module("parameterized")
    except ImportError:
        yield pytest.param(None, None, marks=pytest.mark.skip(reason="Pyomo's suite needs the package parameterized"))
        return
    suite = import_module("pyomo.contrib.solver.tests.solvers.test_solvers")
    for case in (suite.TestDualSignConvention, suite.TestSolvers, suite.TestLegacySolverInterface):
        written = {test.place_as for test in vars(case).values() if hasattr(test, "place_as")}
        for test in sorted(written, key=lambda test: test.__name__):
            if test.__name__ not in NOT_ABOUT_US:
                yield pytest.param(case, test, id=f"{case.__name__}.{test.__name__}")


@pytest.mark.parametrize(("case", "test"), list(new_suite()))
def test_the_suite_of_the_new_interface(case, test, monkeypatch):
    monkeypatch.setitem(pyo.SolverFactory._cls, "icmp_v2", ClassicSolver)  # the suite's name for the classic one
    arguments = (case(), "icmp", IcmpSolver, None)[: len(inspect.signature(test).parameters)]
    if test.__name__ in REFUSED:
        with pytest.raises(pmp.UnsupportedModelError, match=REFUSED[test.__name__]):
            test(*arguments)
    elif test.__name__ == "test_add_and_remove_vars":  # near its end, it expects an unused variable to stay None
        with pytest.raises(AssertionError, match="^0.0 != None$"):
            test(*arguments)
    else:
        test(*arguments)
