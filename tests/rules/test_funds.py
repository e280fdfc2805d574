"""The rules of a fund: a benchmark, short sales, costs in cash, and today's yes-or-no decisions."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import assume, given, reject, settings

import pyomo_pmp as pmp
from tests.rules.random_mandates import (
    ASSETS,
    Audit,
    NoReference,
    best_choice,
    expected,
    optimum,
    random_choices,
    random_fund,
)
from tests.rules.test_optimum import EVEN, assert_slope, near
from tests.support import ROOT, example, icmp, objective, seeds

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_pmp.PmpWarning")


def assert_right(problem, independent):
    found = pmp.solve(problem, mipgap=1e-8)
    try:
        reference = expected(independent, problem, found.status)
    except NoReference:
        reject()
    assert found.status == ("infeasible" if reference is None else "optimal")
    if reference is not None:
        audit = Audit(problem, found)
        assert found.objective == near(reference, problem) and max(audit.errors()) < 1e-6
        assert min(min(audit.slacks(rule), default=0) for rule in problem.rules) > -1e-6


@settings(max_examples=70)
@given(seeds)
def test_convex_rules_agree_with_clarabel_and_are_kept(seed):
    assert_right(random_fund(seed), optimum)


@settings(max_examples=15)
@given(seeds)
def test_rules_with_integers_agree_with_trying_every_choice(seed):
    assert_right(random_choices(seed), best_choice)


def test_a_fixed_fee_gives_later_nodes_no_way_to_burn_cash():
    """After the fall, only that would bring the weight back to a half."""
    tree = pmp.ScenarioTree([-1, 0, 1, 1], [1, 1, 0.5, 0.5], [[10], [5], [6], [4]], ["A"])
    rules = [pmp.WeightLimit("A", at_least=0.5), pmp.Turnover(0), pmp.FixedFee(1)]
    problem = pmp.Portfolio(tree, pmp.Mean(), initial_cash=50, initial_holding=6, rules=rules)
    assert pmp.solve(problem).status == "infeasible"


@settings(max_examples=15)
@given(seeds)
def test_a_dat_file_and_both_pyomo_models_hold_the_same_problem(tmp_path, seed):
    problem = random_fund(seed) if seed % 3 else random_choices(seed)
    found, path = pmp.solve(problem), tmp_path / "p.dat"
    pmp.write_dat(problem, path)
    again = pmp.read_dat(path)
    assert again.rules == problem.rules and again.tree.to_frame().equals(problem.tree.to_frame())
    assume(found.status == "optimal" and abs(found.objective) > 1e-6)
    models = [pmp.build_model(problem)] + ([example("portfolio").create_instance(str(path))] if seed % 3 else [])
    for model in models:
        assert icmp(model).solver.termination_condition == "optimal"
        assert objective(model) == pytest.approx(found.objective, rel=2e-6)


def test_format_three_keeps_its_meaning(tmp_path):
    problem = pmp.read_dat(path := ROOT / "tests/fixtures/format3.dat")
    assert problem.tree.series["Index"].tolist() == [100, 110, 95] and problem.initial_holding.tolist() == [-1, 2]
    assert problem.rules == (
        pmp.TrackingError(0.05, "Index"),
        pmp.LongShort(1.6, 0.001),
        pmp.ExposureLimit({"A": 1.2, "B": 0.8}, at_most=1),
        pmp.MaxNames(1),
    )
    pmp.write_dat(problem, tmp_path / "p.dat")
    assert (tmp_path / "p.dat").read_bytes() == path.read_bytes()


@settings(max_examples=12)
@given(seeds)
def test_the_worth_of_a_rule_is_the_slope_of_the_optimum(seed):
    problem = random_fund(seed)
    found, rules = pmp.solve(problem, tol=1e-10), problem.rules
    assume(found.status == "optimal" and abs(found.objective) > 1e-6)
    numbers = {pmp.TrackingError: "limit", pmp.LongShort: "gross", pmp.Turnover: "share", pmp.DrawdownLimit: "share"}
    for k, (rule, worth) in enumerate(zip(rules, found.rules["worth"].iloc[-len(rules) :])):
        if name := numbers.get(type(rule)):

            def changed(h, k=k, name=name):
                relaxed = replace(rules[k], **{name: getattr(rules[k], name) + h})
                return problem.replace(rules=[*rules[:k], relaxed, *rules[k + 1 :]])

            assert_slope(worth, found.objective, changed, 1e-4)


@pytest.mark.parametrize(
    "guilty",
    [
        [pmp.TrackingError(0.001, [0.2] * 5 + [0]), pmp.Turnover(0.1)],
        [pmp.MeanFloor(108), pmp.LongShort(0.01)],
        [pmp.ExposureLimit(1, at_least=0.9), pmp.DrawdownLimit(0.001)],
        [pmp.ExposureLimit(1, at_least=0.9), pmp.ConcentrationLimit(0.05, 0.2)],
    ],
)
def test_an_impossible_set_names_its_rules(demo, guilty):
    message = pmp.solve(demo.replace(rules=[pmp.MarketImpact(1e-4), *guilty, pmp.MeanFloor(1)])).message
    assert message.endswith(f". {guilty[0]} and {guilty[1]} cannot hold together.")


@pytest.mark.parametrize("means", [pmp.LongShort(1.6), pmp.MarketImpact(1e-4)])
def test_rules_that_only_an_empty_fund_meets_are_impossible(means):
    """Round trips and overpaid costs can take all wealth, and a limit on a share of nothing always holds."""
    tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], ["A"])
    guilty = pmp.WeightLimit("A", at_least=0.6), pmp.ExposureLimit(1, at_most=0.5)
    found = pmp.solve(pmp.Portfolio(tree, pmp.Mean(), initial_cash=100, buy_cost=0.01, rules=[means, *guilty]))
    assert found.status == "infeasible" and f". {guilty[0]} and {guilty[1]} " in found.message


def test_a_search_stops_at_its_soft_time_limit_only_once_it_has_a_point(demo):
    problem = demo.replace(utility=pmp.Power(8), rules=[pmp.MaxNames(2)])
    found, best = pmp.solve(problem, soft_time_limit=0), pmp.solve(problem)
    assert found.status == "time_limit" and found.objective <= best.objective <= found.bound
    assert (found.today["weight"].iloc[:-1] > 1e-6).sum() <= 2
    assert pmp.solve(demo.replace(max_weight=0.3), soft_time_limit=0).status == "optimal"


def test_a_saved_solution_has_its_weights_its_date_and_what_was_assumed(history, tmp_path):
    prices = history.iloc[:, :4]
    tree = pmp.tree_from_history(prices, (9, 4), period=13, series="SYN04", expected_returns={"SYN02": -0.3})
    rules = [pmp.LongShort(1.6), pmp.TrackingError(0.2, "SYN04"), pmp.MaxNames(2)]
    found = pmp.solve(pmp.Portfolio(tree, pmp.Power(3), initial_cash=100, rules=rules))
    money = found.holdings * tree.to_frame().loc[found.holdings.index, list(tree.assets)].assign(cash=1)
    assert found.weights.to_numpy() == pytest.approx(money.div(money.sum(axis=1), axis=0).to_numpy())
    assert found.weights.loc[0, "SYN02"] < 0
    pmp.write_solution(found, tmp_path / "s.json")
    saved = pmp.read_solution(tmp_path / "s.json")
    assert saved.date == f"{prices.index[-1]:%Y-%m-%d}" and saved.assumptions["Rule 3"] == "At most 2 names today"
    for name in ("weights", "rules"):
        pd.testing.assert_frame_equal(getattr(saved, name), getattr(found, name))


def test_a_backtest_holds_shorts_pays_impact_and_never_trades_a_series(history):
    rules = [pmp.LongShort(1), pmp.MarketImpact(1e-3), pmp.TrackingError(0.2, "SYN03")]
    terms = {"lookback": 50, "period": 4, "series": "SYN03", "expected_returns": {"SYN01": -0.5}, "rules": rules}
    found = pmp.backtest(prices := history.iloc[:54, :3], pmp.Log(), (12, 3), **terms)
    money = found.holdings.iloc[0, :-1] * prices.iloc[49, :2]
    assert list(found.holdings) == ["SYN01", "SYN02", "cash"] and money["SYN01"] < -10
    assert found.summary.loc["multistage", "costs"] == pytest.approx(1e-3 * (money.abs() ** 1.5).sum(), rel=1e-5)
    assert "<th>multistage</th>" in found._repr_html_()


class TestSolutionFrom:
    @pytest.fixture
    def model(self, demo):
        """Its own row says what the rule `WeightLimit(first, at_most=0.1)` would."""
        model, first = pmp.build_model(demo.replace(rules=[pmp.Turnover(0.9)])), demo.tree.assets[0]
        price = dict(zip(demo.tree.nodes, demo.tree.prices[:, 0].tolist()))
        model.own = pyo.Constraint(
            model.INNER, rule=lambda m, k: price[k] * m.holding[k, first] <= 0.1 * m.node_wealth[k]
        )
        return model

    def test_a_row_of_ones_own_gives_what_the_same_rule_does(self, demo, model, tmp_path):
        problem = demo.replace(rules=[pmp.Turnover(0.9)])
        ruled = pmp.solve(problem.replace(rules=[*problem.rules, pmp.WeightLimit(demo.tree.assets[0], at_most=0.1)]))
        icmp(model)
        found = pmp.solution_from(model)
        assert found.status == "optimal" and found.objective == pytest.approx(ruled.objective, rel=1e-7)
        assert found.objective < pmp.solve(problem).objective - 1e-4
        assert found.today["weight"].to_numpy() == pytest.approx(ruled.today["weight"].to_numpy(), abs=1e-3)
        orders = pmp.make_orders(problem, found)
        pmp.write_report(problem, found, tmp_path / "r.html", orders=orders)
        assert len(orders.table) and "90% of wealth bought and sold" in (tmp_path / "r.html").read_text()

    def test_values_that_are_only_feasible_are_not_called_optimal(self, model):
        icmp(model)
        model.own.deactivate()
        found = pmp.solution_from(model)
        assert found.status != "optimal" and found.gap > 1e-6 and found.bound > found.objective

    def test_stale_or_missing_values_are_refused(self, model):
        with pytest.raises(pmp.SolveError, match="solve it first"):
            pmp.solution_from(model)
        model.own.deactivate()
        icmp(model)
        model.own.activate()
        with pytest.raises(pmp.SolveError, match=r"miss own\["):
            pmp.solution_from(model)
        with pytest.raises(pmp.DataError, match="must come from build_model"):
            pmp.solution_from(pyo.ConcreteModel())


def test_the_search_for_lots_does_not_trade_what_a_row_of_ones_own_forbids():
    tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[30, 1], [45, 1.5], [18, 0.5]], ["A", "B"])
    problem = pmp.Portfolio(tree, pmp.Log(), initial_cash=100, rules=[pmp.WeightLimit(["A", "B"], 0.4, 0.45)])
    model = pmp.build_model(problem)
    model.barred = pyo.Constraint(expr=model.holding[0, "B"] <= 0)
    icmp(model)
    orders = pmp.make_orders(problem, pmp.solution_from(model), lot=1)
    assert list(orders.table.index) == ["A"] and orders.broken


def test_an_arbitrage_that_short_sales_can_use_is_said_to_be_one():
    tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [9], [6]])
    problem = pmp.Portfolio(tree, pmp.Log(), initial_cash=100)
    assert "which this model lacks" in str(pmp.find_arbitrage(problem))
    assert "which this model allows" in str(pmp.find_arbitrage(problem.replace(rules=[pmp.LongShort(1)])))


def on_even(*rules, **terms):
    return pmp.Portfolio(EVEN, pmp.Mean(), initial_cash=1, rules=rules, **terms)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pmp.TrackingError(6, "Index"), "limit of TrackingError .* at most 1; got 6"),
        (lambda: pmp.TrackingError(0.1, {"A": -1}), "benchmark of TrackingError for A .* at least 0"),
        (lambda: on_even(pmp.TrackingError(0.1, "Index")), "a series, of which the tree has none; got 'Index'"),
        (lambda: on_even(pmp.TrackingError(0.1, {"A": 100})), "add up to at most 1; got 100"),
        (lambda: pmp.LongShort(0), "gross of LongShort .* above 0"),
        (lambda: pmp.LongShort(1.6, 2), "borrow_cost of LongShort .* below 1"),
        (lambda: pmp.LongShort(160), "gross of LongShort .* at most 50"),
        (lambda: pmp.Turnover(50), "share of Turnover .* at most 10"),
        (lambda: pmp.ConcentrationLimit(total=40), "total of ConcentrationLimit .* at most 10"),
        (lambda: pmp.Turnover(-1), "share of Turnover .* at least 0"),
        (lambda: pmp.MarketImpact(1, power=0.5), "power of MarketImpact .* above 1"),
        (lambda: on_even(pmp.MarketImpact({"B": 1})), "names 'B'"),
        (lambda: pmp.ExposureLimit([1]), "needs at_least, at_most or both"),
        (lambda: pmp.ExposureLimit([math.nan], 0), "loadings of ExposureLimit"),
        (lambda: pmp.DrawdownLimit(10), "share of DrawdownLimit .* below 1"),
        (lambda: pmp.MaxNames(2.5), "count of MaxNames must be a whole number of at least 1"),
        (lambda: pmp.MinPosition(5), "share of MinPosition .* at most 1"),
        (lambda: pmp.MinTrade(-1), "amount of MinTrade"),
        (lambda: pmp.FixedFee(math.inf), "amount of FixedFee"),
        (lambda: pmp.ConcentrationLimit(5, 40), "above of ConcentrationLimit .* at most 1"),
        (lambda: on_even(initial_holding=-0.5), "needs the rule LongShort"),
        (lambda: on_even(pmp.LongShort(2), initial_holding=-5), "exceed all else that is held, by 4"),
        (lambda: pmp.ScenarioTree([-1, 0], [1, 1], np.ones((2, 3)), ASSETS, series={"A": [1, 1]}), "no asset or other"),
        (lambda: pmp.ScenarioTree([-1, 0], [1, 1], np.ones((2, 3)), series={"I": [1]}), "each of the 2 nodes"),
    ],
)
def test_bad_arguments_are_refused_on_creation(make, message):
    with pytest.raises(pmp.DataError, match=message):
        make()
