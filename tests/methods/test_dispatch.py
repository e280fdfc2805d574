import json
import warnings

import numpy as np
import pytest
from hypothesis import given, settings

import pyomo_pmp as pmp
from benchmarks.random_problems import audit, random_shape, random_tree
from pyomo_pmp.basics.options import METHODS
from tests.methods.reference import best_certainty_equivalent
from tests.support import icmp, objective, seeds

UTILITIES = [pmp.Quadratic(0.002), pmp.Power(4), pmp.Log(), pmp.Exponential(0.03)]


def small_problem(seed, utility, has_caps=False, has_flows=False):
    rng = np.random.default_rng(seed)
    tree = random_tree(rng, random_shape(rng, 2, 4), rng.uniform(5, 50, 3), 0.12)
    return pmp.Portfolio(
        tree,
        utility,
        initial_cash=60,
        initial_holding=rng.uniform(0, 0.5, 3),
        buy_cost=rng.uniform(0.001, 0.02, 3),
        sell_cost=rng.uniform(0.001, 0.02, 3),
        rate=0.004,
        max_weight=rng.uniform(0.15, 0.5, 3) if has_caps else None,
        cash_flow=rng.uniform(-8, 8, len(tree.parent)) if has_flows else None,
    )


@pytest.mark.parametrize("utility", UTILITIES, ids=repr)
@pytest.mark.parametrize(("has_caps", "has_flows"), [(False, False), (True, False), (False, True), (True, True)])
@settings(max_examples=4)
@given(seed=seeds)
def test_methods_agree_with_a_model_that_shares_no_code(utility, has_caps, has_flows, seed):
    problem = small_problem(seed, utility, has_caps, has_flows)
    best = best_certainty_equivalent(problem)
    for method in ["auto", "ipopt"] + ([] if has_caps or has_flows else ["mann", "newton", "pmptd"]):
        tol = 1e-5 if method == "pmptd" else 1e-8
        found = pmp.solve(problem, method, tol=tol, fallback=False)
        assert found.status == "optimal" and max(audit(problem, found)) < 1e-7
        assert found.certainty_equivalent == pytest.approx(best, rel=5 * tol)


def test_the_audit_sees_a_broken_cap_and_a_missed_cash_flow():
    problem = small_problem(1, pmp.Log())
    found, is_leaf = pmp.solve(problem), ~np.isin(np.arange(len(problem.tree.parent)), problem.tree.parent)
    assert max(audit(problem, found)) < 1e-11
    assert audit(problem.replace(max_weight=0.05), found)[0] > 1e-3
    assert audit(problem.replace(cash_flow=1.0 * ~is_leaf), found)[0] > 1e-3
    assert audit(problem.replace(cash_flow=1.0 * is_leaf), found)[1] > 1e-3


# The changes to a bare problem with a wealth of 100, the options, the status, and whether wealth passes the peak.
CASES = {
    "bare": ({}, {}, "optimal", False),
    "past the peak": ({"utility": pmp.Quadratic(0.006)}, {}, "optimal", True),
    "capped past the peak": ({"utility": pmp.Quadratic(0.006), "max_weight": 0.5}, {}, "optimal", True),
    "power": ({"utility": pmp.Power(3)}, {}, "optimal", False),
    "mean-CVaR": ({"utility": pmp.MeanCVaR(0.5)}, {}, "optimal", False),
    "limit": ({}, {"max_iter": 1}, "iteration_limit", False),
    "infeasible": ({"cash_flow": {1: -1000}}, {}, "infeasible", False),
}
REFUSED = {
    (case, method) for case in ("capped past the peak", "mean-CVaR", "infeasible") for method in ("mann", "pmptd")
}
REFUSED.add(("power", "highs"))
TERMINATIONS = {"maxIterations": "iteration_limit"}


def through_solve(problem, options):
    found = pmp.solve(problem, **options)
    return found.status, found.objective, found.bound, found.gap


def through_pyomo(problem, options):
    results = icmp(model := pmp.build_model(problem), **options)
    status = str(results.solver.termination_condition)
    figures = [np.nan] * 3
    if model.cash[0].value is not None:
        figures = objective(model), results.problem.upper_bound, results.solver.gap
    return TERMINATIONS.get(status, status), *figures


def outcome(route, problem, options):
    """Return the status, the figures and the warnings, which must point at the line that called us."""
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always", pmp.PmpWarning)
        try:
            status, *figures = route(problem, options)
        except pmp.UnsupportedModelError as error:
            assert options["method"] in str(error).lower()
            return "refused", [], []
    assert {each.filename for each in shown} <= {__file__, icmp.__code__.co_filename}
    return status, figures, [str(each.message) for each in shown]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", CASES)
def test_every_route_gives_the_same_status_warnings_and_figures(case, method, history, command, tmp_path):
    changes, options, status, is_past_peak = CASES[case]
    tree = pmp.tree_from_history(history.iloc[:, :2], (6, 6), period=4, sampling="moment-matched")
    problem = pmp.Portfolio(tree, pmp.Quadratic(0.002), initial_cash=100, buy_cost=0.002, sell_cost=0.002)
    problem, tol = problem.replace(**changes), 1e-5 if method == "pmptd" else 1e-8
    options = options | {"method": method, "tol": tol}
    pmp.write_dat(problem, path := tmp_path / "problem.dat")
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    code, printed, errors = command("solve", path, "--json", *flags)
    direct, by_pyomo = (outcome(route, problem, options) for route in (through_solve, through_pyomo))
    if (case, method) in REFUSED:
        assert direct[0] == by_pyomo[0] == "refused" and code == 2 and method in errors.lower()
        return

    saved = json.loads(printed)
    assert direct[0] == by_pyomo[0] == saved["status"] == status and code == (status != "optimal")
    assert direct[2] == by_pyomo[2] == saved["warnings"] and len(direct[2]) == is_past_peak
    by_command = np.array([saved[name] for name in ("objective", "bound", "gap")], dtype=float)
    expected = pytest.approx(np.where(np.isinf(direct[1]), np.nan, direct[1]), rel=3 * tol, abs=tol, nan_ok=True)
    assert by_command == expected  # JSON has null for infinity too
    if case == "limit" and method in ("ipopt", "highs"):
        # These solvers see each route's own rows, so they stop at different points. Each must bracket the optimum.
        optimum = pmp.solve(problem).objective
        for reached, bound, _ in (direct[1], by_pyomo[1]):
            assert np.isnan(reached) or reached <= optimum <= bound
        return
    assert by_pyomo[1] == pytest.approx(direct[1], rel=3 * tol, abs=tol, nan_ok=True)
