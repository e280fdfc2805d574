import csv
import itertools
import re

import numpy as np
import pytest
from hypothesis import assume, given, settings

import pyomo_pmp as pmp
from tests.rules.random_mandates import tail_mean
from tests.support import seeds

COIN = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10.0], [15.0], [6.0]], ["=cmd()"])


def orders_of(problem, lot, **options):
    return pmp.make_orders(problem, pmp.solve(problem, tol=1e-10), lot=lot, **options)


def test_the_loss_of_rounding_a_kelly_bet_is_the_closed_form(tmp_path):
    orders = orders_of(pmp.Portfolio(COIN, pmp.Log(), initial_cash=110), 2)  # the optimum is 2.75 units
    assert orders.loss == pytest.approx(np.sqrt(123.75 * 99) - np.sqrt(120 * 102)) and not orders.broken
    assert orders.cash == 90 and orders.deviation == pytest.approx(7.5 / 110, rel=1e-4)
    pmp.write_orders(orders, tmp_path / "o.csv")
    assert list(csv.reader((tmp_path / "o.csv").read_text().splitlines())) == [
        ["asset", "side", "units", "price", "value", "cost"],
        ["'=cmd()", "buy", "2", "10", "20", "0"],
    ]


def test_rounding_goes_the_way_that_keeps_a_cap():
    orders = orders_of(pmp.Portfolio(COIN, pmp.Log(), initial_cash=100, max_weight=0.19), 1)
    assert orders.table["units"].tolist() == [1] and not orders.broken


@pytest.mark.parametrize(
    ("rule", "text", "units"),
    [
        (pmp.WeightLimit("=cmd()", 0.24, 0.26), "the share is [23]0.0000%", None),
        (pmp.CVaRFloor(92.5, 0.5), "the CVaR is about 92$", 1),
        (pmp.MeanFloor(101.6), "the mean is about 101.5$", 4),
        (pmp.VarianceLimit(75), "the variance is about 81$", 1),
        (pmp.ShortfallLimit(3.75, below=100), "the shortfall is about 4$", 1),
    ],
)
def test_a_rule_that_rounding_breaks_is_reported_unless_the_search_keeps_it(rule, text, units):
    problem = pmp.Portfolio(COIN, pmp.Log(), initial_cash=100, rules=[rule])
    (broken,) = orders_of(problem, 1, time_limit=0).broken
    assert broken.startswith(type(rule).__name__) and re.search(text, broken)
    searched = orders_of(problem, 1)
    assert (
        searched.broken == (broken,)
        if units is None
        else (searched.table["units"].sum(), searched.broken) == (units, ())
    )


def test_orders_that_break_a_sales_limit_are_reported():
    """The payment of 15 needs a sale, and the smallest lot sells 20 where 17 is allowed."""
    terms = {"initial_holding": 10, "cash_flow": {0: -15}, "rules": [pmp.SalesLimit(0.2)]}
    orders = orders_of(pmp.Portfolio(COIN, pmp.Log(), **terms), 2)
    assert orders.broken == (f"SalesLimit(share=0.2): {20 / 85:.4%} of wealth is sold",)


def test_orders_that_break_a_cap_name_the_asset():
    orders = orders_of(pmp.Portfolio(COIN, pmp.Log(), initial_holding=3, initial_cash=70, max_weight=0.2), 5)
    assert orders.broken == ("max_weight: =cmd() is 30.0000% of wealth, above 20.0000%",)


@settings(max_examples=60)
@given(seeds)
def test_orders_are_whole_lots_that_cash_and_holdings_cover(seed):
    rng = np.random.default_rng(seed)
    today = rng.uniform(1, 60, 4)
    tree = pmp.ScenarioTree([-1] + [0] * 6, [1] + [1 / 6] * 6, [today, *today * rng.uniform(0.8, 1.4, (6, 4))])
    held, cash, lot = rng.uniform(0, 30, 4), rng.choice([0, 200]), rng.choice([0, 0.1, 1, 10], 4)
    problem = pmp.Portfolio(tree, pmp.Power(2), initial_cash=cash, initial_holding=held, buy_cost=0.01, sell_cost=0.02)
    orders = orders_of(problem, lot)
    signed = (orders.table["units"] * np.where(orders.table["side"] == "buy", 1, -1)).reindex(range(4), fill_value=0)
    left = cash - (signed * today * np.where(signed > 0, 1.01, 0.98)).sum()
    assert orders.cash >= 0 and orders.cash == pytest.approx(left, abs=1e-9) and (held + signed >= -1e-12).all()
    lots = signed[lot > 0] / lot[lot > 0]
    assert np.allclose(lots, lots.round()) and orders.loss > -1e-6
    assert orders_of(problem, None).deviation < 1e-5


@settings(max_examples=25)
@given(seeds)
def test_orders_keep_the_rules_whenever_any_whole_lots_do(seed):
    """With one stage and three assets, every choice of lots can be tried."""
    rng = np.random.default_rng(seed)
    today, floor, gross = rng.uniform(9, 25, 3), rng.uniform(96, 101), rng.uniform(0.6, 1.6)
    growth = rng.uniform(0.8, 1.3, (6, 3))
    tree = pmp.ScenarioTree([-1] + [0] * 6, [1] + [1 / 6] * 6, [today, *today * growth])
    rules = [pmp.CVaRFloor(floor, 0.5), pmp.LongShort(gross), pmp.MarketImpact(1e-3), pmp.MaxNames(2)]
    problem = pmp.Portfolio(tree, pmp.Mean(), initial_cash=100, buy_cost=0.01, sell_cost=0.01, rules=rules)

    def keeps_rules(units):
        money = today * units
        cash = 100 - money.sum() - (0.01 * abs(money) + 1e-3 * abs(money) ** 1.5).sum()
        is_allowed = cash >= 0 and abs(money).sum() <= gross * (cash + money.sum()) and not money.all()
        return is_allowed and tail_mean(growth @ money + cash, [1 / 6] * 6, 0.5) >= floor - 1e-4

    assume((solution := pmp.solve(problem)).status == "optimal")
    orders = pmp.make_orders(problem, solution, lot=1)
    signed = (orders.table["units"] * np.where(orders.table["side"] == "buy", 1, -1)).reindex(range(3), fill_value=0)
    assert keeps_rules(signed.to_numpy()) == (not orders.broken) and (signed == signed.round()).all()
    if orders.broken:
        pairs = itertools.product(range(-18, 19), repeat=2)
        assert not any(keeps_rules(np.insert(pair, k, 0)) for pair in pairs for k in range(3))


def test_orders_show_as_a_table_in_a_notebook():
    tree = pmp.ScenarioTree(COIN.parent, COIN.probability, COIN.prices, ["<b>"])
    page = orders_of(pmp.Portfolio(tree, pmp.Log(), initial_cash=110), 2)._repr_html_()
    assert "<th>&lt;b&gt;</th>" in page and "<td>buy</td>" in page and "leave 90.00 in cash" in page


def test_the_search_only_rounds_up_or_down_if_that_keeps_the_rules(history):
    tree = pmp.tree_from_history(
        history.iloc[:, :8], (32, 4), period=13, sampling="antithetic", expected_returns="shrunk"
    )
    problem = pmp.Portfolio(tree, pmp.Power(3), initial_cash=250_000, rules=[pmp.CVaRFloor(230_000)])
    solution = pmp.solve(problem)
    assert pmp.make_orders(problem, solution, lot=1, time_limit=0).broken
    orders = pmp.make_orders(problem, solution, lot=1)
    assert not orders.broken and (orders.table["units"] - solution.today["after"]).abs().max() < 1


@pytest.mark.parametrize("held", [7.5, -7.5])
def test_a_position_that_a_limit_on_names_closes_is_closed_with_its_odd_lot(held):
    tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10, 1], [15, 1], [6, 1]], ["A", "B"])
    rules = [pmp.MaxNames(1), pmp.LongShort(1)]
    orders = orders_of(pmp.Portfolio(tree, pmp.Log(), initial_cash=200, initial_holding=[0, held], rules=rules), 2)
    assert not orders.broken and orders.table.loc["B", "units"] == 7.5 and orders.table.loc["A", "units"] % 2 == 0
