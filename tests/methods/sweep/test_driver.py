import _thread
import io
import math

import numpy as np
import pytest
from hypothesis import given, settings, strategies

import pyomo_pmp as pmp
from benchmarks import reference_cases, stress
from benchmarks.paper import TABLE_1
from benchmarks.random_problems import audit, plain_problem
from pyomo_pmp.basics.options import Options
from pyomo_pmp.methods.sweep.driver import certified
from pyomo_pmp.runtime.monitor import Monitor
from tests.methods.sweep.sweeps import sweep_of
from tests.support import needs_shared, seeds

METHODS = ["auto", "mann", "newton", "pmptd", "ipopt", "highs"]


@pytest.mark.parametrize("utility", [pmp.Quadratic(0.002), pmp.Power(4), pmp.Log(), pmp.Exponential(0.03)], ids=repr)
@settings(max_examples=12)
@given(seed=seeds)
def test_every_method_agrees_with_ipopt_and_never_bounds_below_it(utility, seed):
    problem = plain_problem(seed, utility)
    reference = pmp.solve(problem, "ipopt")
    for method, tol in (("auto", 1e-8), ("mann", 1e-8), ("newton", 1e-8), ("pmptd", 1e-5)):
        found = pmp.solve(problem, method, tol=tol)
        assert found.status == "optimal" and found.gap <= tol
        assert found.certainty_equivalent == pytest.approx(reference.certainty_equivalent, rel=3 * tol)
        assert found.history["bound"].min() >= reference.objective - 1e-10 * abs(reference.objective)
        assert max(audit(problem, found)) < 1e-11


@pytest.mark.parametrize("method", METHODS[:5])
def test_log_utility_bets_the_kelly_fraction_at_every_node(method):
    parent = [-1, 0, 0, 1, 1, 2, 2]
    prices = np.array([1, 1.5, 0.6, 2.25, 0.9, 0.9, 0.36])[:, None]
    problem = pmp.Portfolio(pmp.ScenarioTree(parent, [1] + [0.5] * 6, prices), pmp.Log(), initial_cash=1)
    found = pmp.solve(problem, method)
    share = 0.5 / 0.4 - 0.5 / 0.5
    assert found.objective == pytest.approx(math.log(1 + 0.5 * share) + math.log(1 - 0.4 * share), abs=1e-8)
    assert (found.holdings[0] * prices[:3, 0] / found.wealth["wealth"][:3]).tolist() == pytest.approx(
        [share] * 3, abs=1e-4
    )


@needs_shared
@pytest.mark.parametrize("name", reference_cases.names())
def test_reference_cases(name):
    found = pmp.solve(reference_cases.portfolio(name))
    assert found.status == "optimal"
    assert found.certainty_equivalent == pytest.approx(reference_cases.optimum(name)["certainty_equivalent"], rel=3e-8)


@pytest.mark.parametrize(("assets", "branches"), [row[:2] for row in TABLE_1])
def test_the_sizes_of_table_1_on_synthetic_prices(history, assets, branches):
    tree = pmp.tree_from_history(history.iloc[:, :assets], (branches,) * 3, period=4)
    assert (len(tree.assets), tree.scenarios) == (assets, branches**3)
    problem = pmp.Portfolio(tree, pmp.Quadratic(0.002), initial_cash=100, buy_cost=0.002, sell_cost=0.002, rate=0.0015)
    by_mann, by_newton = pmp.solve(problem, "mann"), pmp.solve(problem, "newton")
    for found in (by_mann, by_newton):
        assert found.status == "optimal" and max(audit(problem, found)) < 1e-11
    assert by_mann.certainty_equivalent == pytest.approx(by_newton.certainty_equivalent, rel=3e-8)


def test_a_rival_without_a_point_confirms_nothing(monkeypatch):
    monkeypatch.setattr(stress, "rival_equivalent", lambda *_: 0.0)
    assert stress.verdict(1) == "optimal, but no rival found a point"


def test_a_slice_of_the_stress_run():
    verdicts = {seed: stress.verdict(seed, rivals=("newton",)) for seed in range(100)}
    unconfirmed = {seed: verdict for seed, verdict in verdicts.items() if verdict != "optimal, and a rival agrees"}
    # The rival itself stops short on a few, such as a chain of 500 stages.
    assert len(unconfirmed) <= 4 and set(unconfirmed.values()) <= {"optimal, and ahead of the rivals"}, unconfirmed


@pytest.mark.parametrize("method", METHODS[:4])
@pytest.mark.parametrize(("limit", "status"), [({"max_iter": 5}, "iteration_limit"), ({"time_limit": 0}, "time_limit")])
def test_a_limit_returns_the_best_feasible_point(demo, method, limit, status):
    found = pmp.solve(demo, method, **limit)
    assert found.status == status and found.iterations == limit.get("max_iter", 0)
    assert found.objective >= found.history["objective"].max() - 1e-9
    assert found.objective < pmp.solve(demo).objective < found.bound
    assert max(audit(demo, found)) < 1e-11


def test_ctrl_c_returns_the_best_feasible_point(demo):
    class Impatient(io.StringIO):
        def write(self, text):
            if "newton" in text:
                _thread.interrupt_main()

    found = pmp.solve(demo, tee=Impatient())
    assert found.status == "interrupted" and max(audit(demo, found)) < 1e-11


def test_past_the_peak_it_warns_and_wastes_money_as_ipopt_does(demo):
    problem = demo.replace(utility=pmp.Quadratic(0.006), initial_holding=0.05, buy_cost=0.01)
    with pytest.warns(pmp.PmpWarning, match="peak at wealth 83.33"):
        ours, theirs = pmp.solve(problem), pmp.solve(problem, "ipopt")
    assert ours.objective == pytest.approx(theirs.objective, abs=1e-6)
    assert (ours.purchases * ours.sales).to_numpy().any()


@settings(max_examples=15)
@given(seeds, strategies.sampled_from([None, 0.6]))
def test_costates_and_multipliers_price_the_endowment(seed, cap):
    problem = plain_problem(seed).replace(initial_holding=0.3, max_weight=cap)
    found = pmp.solve(problem, tol=1e-10)
    worth = (found.costates + found.multipliers).iloc[0].to_numpy()
    for state, step in enumerate(1e-4 * np.eye(len(worth))):
        moved = [
            problem.replace(initial_holding=0.3 + sign * step[:-1], initial_cash=60 + sign * step[-1])
            for sign in (1, -1)
        ]
        up, down = (pmp.solve(each, tol=1e-10).objective for each in moved)
        assert worth[state] == pytest.approx((up - down) / 2e-4, rel=5e-4)


def test_costates_below_the_root_agree_with_ipopt(demo):
    ours, theirs = pmp.solve(demo, tol=1e-10), pmp.solve(demo, "ipopt", tol=1e-10)
    is_held = ours.holdings.to_numpy() > 1e-3  # the costate of what is not held is not unique
    assert ours.costates.to_numpy()[is_held] == pytest.approx(theirs.costates.to_numpy()[is_held], rel=1e-4)


@given(seeds)
def test_the_order_and_labels_of_nodes_do_not_matter(seed):
    problem = plain_problem(seed)
    tree, order = problem.tree, np.random.default_rng(seed).permutation(len(problem.tree.parent))
    parents = [None if tree.parent[k] < 0 else f"n{tree.parent[k]}" for k in order]
    shuffled = pmp.ScenarioTree(parents, tree.probability[order], tree.prices[order], nodes=[f"n{k}" for k in order])
    one, other = pmp.solve(problem), pmp.solve(problem.replace(tree=shuffled))
    assert other.certainty_equivalent == pytest.approx(one.certainty_equivalent, rel=2e-8)
    assert other.wealth.loc["n0", "wealth"] == pytest.approx(one.wealth.loc[0, "wealth"], rel=1e-5)


def test_the_log_shows_the_size_both_phases_and_the_status(demo):
    pmp.solve(demo, tee=(log := io.StringIO()))
    assert all(part in log.getvalue() for part in ("6 assets, 3 stages, 512 scenarios", "mann", "newton", "Optimal."))


def test_a_missing_extra_gives_the_command_that_installs_it(demo, monkeypatch):
    monkeypatch.setitem(__import__("sys").modules, "cyipopt", None)
    with pytest.raises(pmp.SolveError, match=r'pip install "\.\[ipopt\]"'):
        pmp.solve(demo, "ipopt")


def test_a_methods_claim_of_optimality_is_not_taken_on_trust(demo):
    sweep = sweep_of(demo)
    assert certified(sweep, Monitor(Options()), sweep.begin(), pmp.Status.OPTIMAL).status == "stalled"


def test_a_leaf_that_cannot_happen_gives_no_warning_of_the_peak():
    tree = pmp.ScenarioTree([-1, 0, 0], [1, 1, 0], [[1.0], [1.1], [9.0]])
    found = pmp.solve(pmp.Portfolio(tree, pmp.Quadratic(0.002), initial_cash=100))
    assert found.wealth["wealth"][2] == pytest.approx(900) and not found.warnings
