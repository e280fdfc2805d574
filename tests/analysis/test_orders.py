import csv
import re

import numpy as np
import pytest
from hypothesis import given, settings

import pyomo_pmp as pmp
from tests.support import seeds

COIN = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10.0], [15.0], [6.0]], ["=cmd()"])


def orders_of(problem, lot):
    return pmp.make_orders(problem, pmp.solve(problem, tol=1e-10), lot=lot)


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
    ("rule", "text"),
    [
        (pmp.WeightLimit("=cmd()", 0.24, 0.26), "the share is [23]0.0000%"),
        (pmp.CVaRFloor(92.5, 0.5), "the CVaR is about 92$"),
        (pmp.MeanFloor(101.6), "the mean is about 101.5$"),
        (pmp.VarianceLimit(75), "the variance is about 81$"),
        (pmp.ShortfallLimit(3.75, below=100), "the shortfall is about 4$"),
    ],
)
def test_a_rule_that_rounding_breaks_is_reported(rule, text):
    (broken,) = orders_of(pmp.Portfolio(COIN, pmp.Log(), initial_cash=100, rules=[rule]), 1).broken
    assert broken.startswith(type(rule).__name__) and re.search(text, broken)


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
