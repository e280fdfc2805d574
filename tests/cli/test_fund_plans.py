"""A fund's mandate in a plan, from `init` to the report."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyomo_pmp as pmp
from tests.support import ROOT

NAMES = ["SYN01", "SYN02", "SYN03", "SYN04"]
TOP = 'prices = "p.csv"\nstages = 2\n'
CASH = "[portfolio]\ncash = 1000\n"


@pytest.fixture(autouse=True)
def prices(tmp_path, monkeypatch, history):
    monkeypatch.chdir(tmp_path)
    prices = history[NAMES].assign(Index=(1 + history[NAMES].pct_change().fillna(0).mean(axis=1)).cumprod())
    prices.to_csv("p.csv")
    return prices


def plan(text, **files):
    for name, content in ({f"{name}.csv": content for name, content in files.items()} | {"plan.toml": text}).items():
        Path(name).write_text(content)
    return pmp.read_plan("plan.toml")


def rules(*texts):
    return [word for text in texts for word in ("--rule", text)]


def test_init_takes_an_index_as_the_benchmark_and_every_command_takes_its_rules(command):
    given = rules("tracking-error=0.06", "long-short=1.6,borrow_cost=0.02", "turnover=1.5", "market-impact=1e-5")
    assert command("init", "p.csv", "--lot", 1, "--branching", "24,6", *given)[0] == 0
    problem = pmp.read_plan("plan.toml")
    assert problem.tree.assets == tuple(NAMES) and problem.rules[2:] == (pmp.Turnover(1.5), pmp.MarketImpact(1e-5))
    assert (problem.rules[0].limit, problem.rules[1].borrow_cost) == pytest.approx((0.03, 0.005), rel=1e-2)
    code, _, log = command("solve", "plan.toml", "--orders", "o.csv", "--report", "r.html")
    page = Path("r.html").read_text()
    assert code == 0 and "Warning" not in log and "Index" not in Path("o.csv").read_text()
    assert "a stage (6% a year)" in page and "Tracking error, a year" in page and "TrackingError(" not in page
    for words in (["tree", "-o", "t.dat"], ["compare", "--methods", "auto"], ["frontier", "--risk-aversions", "2,4"]):
        assert command(words[0], "plan.toml", *words[1:])[0] == 0
    assert command("backtest", "plan.toml", "--lookback", 230)[0] == 0
    assert pmp.read_dat("t.dat").rules == problem.rules


def test_an_index_that_is_held_or_listed_is_traded(command):
    for flags in (["--holding", "Index=5"], ["--assets", "SYN01,Index"]):
        assert command("init", "p.csv", *flags)[0] == 0 and "Index" in pmp.read_plan("plan.toml").tree.assets
        assert "format = 1" in Path("plan.toml").read_text()
        Path("plan.toml").unlink()


def test_a_search_that_runs_out_of_time_gives_orders_and_states_its_gap(command):
    given = rules("max-names=2", "min-trade=5000", "concentration-limit=0.1,total=0.4")
    assert command("init", "p.csv", "--risk-aversion", 8, "--branching", "24,6", *given)[0] == 0
    outputs = "--orders", "o.csv", "--report", "r.html", "--json"
    code, out, log = command("solve", "plan.toml", "--soft-time-limit", 0, *outputs)
    found, values = json.loads(out), pd.read_csv("o.csv")["value"]
    assert code == 0 and found["status"] == "time_limit" and not found["orders"]["broken"]
    assert all(f"within {found['gap']:.2%} of the optimum" in text for text in (log, Path("r.html").read_text()))
    assert 0 < len(values) <= 2 and values.min() > 4999.99
    assert command("solve", "plan.toml", "--time-limit", 0, "--orders", "none.csv")[0] == 1
    assert not Path("none.csv").exists()


def test_the_report_shows_active_weights_against_a_file_in_per_cent(command):
    text = TOP + 'exclude = ["Index"]\nbenchmark = "w.csv"\n' + CASH + '[[rule]]\nkind = "tracking-error"\nlimit = 0.02'
    problem = plan(text, w="Ticker;Price;Weight (%)\nSYN02;9,5;62,5\nsyn01;3,2;37,5\n")
    assert problem.rules[0].benchmark == {"SYN02": 0.625, "SYN01": 0.375}
    found = json.loads(command("solve", "plan.toml", "--report", "r.html", "--stability", 0, "--json")[1])
    page = Path("r.html").read_text()
    assert "<b>2.00%</b>Tracking error, a year" in page
    assert f"<td>{found['today']['SYN02']['weight'] - 0.625:+.2%}</td>" in page.partition("Active weights")[2]


def test_a_short_position_is_read_and_covered_only_under_long_short(command):
    text = TOP + 'benchmark = "Index"\n' + CASH + 'holdings = "h.csv"\n'
    with pytest.raises(pmp.DataError, match="h.csv, line 3.*needs a plan with the rule long-short"):
        plan(text, h="Symbol,Quantity\nSYN01,2\nSYN02,-3\n")
    text += (
        '[[rule]]\nkind = "long-short"\ngross = 1.6\n[[rule]]\nkind = "weight-limit"\nassets = "SYN02"\nat_most = 0\n'
    )
    assert plan(text).initial_holding.tolist() == [2, -3, 0, 0]
    orders = json.loads(command("solve", "plan.toml", "--lot", 1, "--json")[1])["orders"]
    assert (orders["table"]["SYN02"]["side"], orders["table"]["SYN02"]["units"]) == ("buy", 3)


def test_a_plan_with_a_factor_model_keeps_its_meaning():
    for path in (ROOT / "tests/fixtures").glob("plan[12]-*"):
        shutil.copy(path, ".")
    problem = plan((ROOT / "tests/fixtures/plan2-fund.toml").read_text())
    tree = problem.tree
    growth = tree.prices[tree.parent == 0] / tree.prices[0]
    assert 6 * np.cov(growth.T, ddof=0) == pytest.approx(np.array([[0.0676, 0.024], [0.024, 0.02]]))
    assert problem.rules[0].benchmark == {"A": 0.6, "B.X": 0.4} and problem.rules[0].limit == pytest.approx(
        0.06 / 6**0.5
    )
    assert problem.rules[1] == pmp.ExposureLimit({"A": 1.2, "B.X": 0.5}, at_most=1)


def test_a_covariance_is_read_from_a_file():
    text = TOP + 'assets = ["SYN01", "SYN02"]\nrows_per_year = 52\n' + CASH + '[scenarios]\ncovariance = "c.csv"'
    tree = plan(text, c="Yearly\n,SYN02,SYN01\nSYN02,9%,1%\nSYN01,0.01,0.04\n").tree
    growth = tree.prices[tree.parent == 0] / tree.prices[0]
    assert 4 * np.cov(growth.T, ddof=0) == pytest.approx(np.array([[0.04, 0.01], [0.01, 0.09]]))


@pytest.mark.parametrize(
    ("top", "rule", "message"),
    [
        ('benchmark = "Indx"', "", "benchmark: .*Did you mean 'Index'"),
        ("benchmark = {SYN01 = 60, SYN02 = 40}", "", "benchmark: .*add up to at most 1; got 100"),
        ('benchmark = "w.csv"', "", "w.csv, line 3: there are no prices for .*ZZZ"),
        ("", 'kind = "tracking-error"\nlimit = 0.06', "rule 1: tracking-error needs the key benchmark"),
        ('benchmark = "Index"', 'kind = "tracking-error"\nlimit = 6', "rule 1: limit .* at most 1; got 6"),
        ("", 'kind = "max-names"\ncount = 0', "rule 1: count .* at least 1; got 0"),
    ],
)
def test_a_wrong_value_names_its_key(top, rule, message):
    with pytest.raises(pmp.DataError, match=f"plan.toml: .*{message}"):
        plan(f"{TOP}{top}\n{CASH}" + (rule and f"[[rule]]\n{rule}"), w="asset,weight\nSYN01,0.5\nZZZ,0.5\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("max-name=3", "Did you mean 'max-names'"),
        ("turnover", "needs the key share"),
        ("turnover=1,share=2", "each key once"),
        ("turnover=much", "share of Turnover must be"),
    ],
)
def test_a_wrong_rule_on_the_command_line_writes_no_plan(command, text, message):
    code, _, log = command("init", "p.csv", "--rule", text)
    assert code == 2 and message in log and not Path("plan.toml").exists()


TRACKING = TOP + 'exclude = "Index"\nbenchmark = "w.csv"\n' + CASH + '[[rule]]\nkind = "tracking-error"\nlimit = 0.02'


@pytest.mark.parametrize(
    "content",
    [
        "As of,20241220\nTicker,Share\nSYN01,60\nSYN02,38\nCash,2\nTotal,100\n\nSource: the provider\n",
        ",Ticker,Share\n0,ZZZ,0\n1,SYN01,0.6\n2,SYN02,0.38\n3,Cash,0.02\n",
        "Ticker,Prior weight,Weight\n,%,%\nSYN01,50,60\nSYN02,50,38\nCash,0,2\n",
    ],
)
def test_weights_are_read_among_notes_totals_and_cash(content):
    assert plan(TRACKING, w=content).rules[0].benchmark == {"SYN01": 0.6, "SYN02": 0.38}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Ticker,Share\nSYN01,n/a\nSYN02,0.4\n", "line 2: 'n/a' is not a number"),
        ("Ticker,Price,Weight\nSYN01,0.5,\nSYN02,0.4,0.5\n", "line 2: '' is not a number"),
        ("Ticker,Share\nSYN01,0.3,x\nSYN02,0.3\nSYN03,0.4\n", "line 2: this row has 3 cells"),
        ("Ticker,Weight (%)\nSYN01,60%\nSYN02,40\n", "line 3: this weight has no % sign"),
    ],
)
def test_a_faulty_first_row_of_weights_is_not_passed_over(content, message):
    with pytest.raises(pmp.DataError, match=message):
        plan(TRACKING, w=content)


def test_weights_that_leave_something_get_a_warning():
    with pytest.warns(pmp.PmpWarning, match="add up to 90.00%"):
        assert plan(TRACKING, w="Ticker,Weight (%)\nSYN01,90\n").rules[0].benchmark == {"SYN01": 0.9}


@pytest.mark.parametrize("flags", [["--benchmark", "w.csv"], rules("tracking-error=0.05,benchmark=w.csv")])
def test_init_leaves_an_index_out_if_the_benchmark_is_another(command, flags):
    Path("w.csv").write_text("SYN01,0.5\nSYN02,0.5\n")
    assert "The column Index is left out" in command("init", "p.csv", *flags)[2]
    tree = pmp.read_plan("plan.toml").tree
    assert tree.assets == tuple(NAMES) and not tree.series


def test_a_charge_is_shown_as_the_cash_that_it_takes(command):
    plan(TOP.replace("2", "1") + 'exclude = "Index"\n' + CASH + '[[rule]]\nkind = "market-impact"\ncoefficient = 1e-4')
    today = pmp.solve(pmp.read_plan("plan.toml")).today["traded"].iloc[:-1]
    assert f"a charge  {1e-4 * (today.abs() ** 1.5).sum():.3g}\n" in command("solve", "plan.toml")[1]
