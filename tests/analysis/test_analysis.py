import math
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import pyomo_pmp as pmp
from benchmarks.random_problems import plain_problem
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:At the first date")


def test_evpi_and_vss_of_a_case_worked_by_hand():
    """Twice, one asset gains 50% or loses 40%; cash earns 1%; log utility; no costs."""
    prices = np.array([1, 1.5, 0.6, 2.25, 0.9, 0.9, 0.36])[:, None]
    tree = pmp.ScenarioTree([-1, 0, 0, 1, 1, 2, 2], [1] + [0.5] * 6, prices)
    found = pmp.value_of_information(pmp.Portfolio(tree, pmp.Log(), initial_cash=60, initial_holding=40, rate=0.01))
    kelly = 1.01 * (0.5 / 0.41 - 0.5 / 0.49)
    best_stage = math.sqrt((1.01 + 0.49 * kelly) * (1.01 - 0.41 * kelly))
    assert found.evpi == pytest.approx(100 * (1.5 * 1.01 - best_stage**2), rel=1e-6)  # foresight dodges each fall
    assert found.vss == pytest.approx(
        100 * best_stage * (best_stage - math.sqrt(1.5 * 0.6)), rel=1e-6
    )  # all in, at first


@pytest.mark.parametrize("seed", [1, 6, 8])
def test_foresight_is_each_scenario_solved_alone(seed):
    problem = plain_problem(seed)
    tree, flow = problem.tree, np.linspace(1, -2, len(problem.tree.parent))
    problem = problem.replace(cash_flow=flow, max_weight=0.1)
    leaves, best = np.setdiff1d(range(len(flow)), tree.parent), []
    for leaf in leaves:
        path = [leaf]
        while path[0]:
            path.insert(0, tree.parent[path[0]])
        alone = pmp.ScenarioTree(np.arange(-1, len(path) - 1), np.ones(len(path)), tree.prices[path])
        best.append(pmp.solve(problem.replace(tree=alone, cash_flow=flow[path]), "ipopt").certainty_equivalent)
    expected = problem.utility.certainty_equivalent(best, tree.path_probability[leaves])
    assert pmp.value_of_information(problem).wait_and_see == pytest.approx(expected, rel=1e-7)


def run_backtest(prices, **terms):
    return pmp.backtest(prices, pmp.Power(3), (6, 4), lookback=40, period=4, **terms)


def test_the_backtest_never_sees_the_future(history):
    prices = history.iloc[:80, :4]
    changed = prices.copy()
    changed.iloc[60:] *= np.random.default_rng(0).uniform(0.7, 1.4, (20, 4))
    one, other = run_backtest(prices), run_backtest(changed)
    last_alike = prices.index[59]  # a trading date
    pd.testing.assert_frame_equal(one.holdings[:last_alike], other.holdings[:last_alike], check_exact=True)
    pd.testing.assert_frame_equal(one.wealth[:last_alike], other.wealth[:last_alike], check_exact=True)
    assert last_alike in one.holdings.index and not one.holdings.equals(other.holdings)


def test_the_backtest_keeps_its_books(history):
    prices = history.iloc[:80, :4]
    found, free = run_backtest(prices, buy_cost=0.01, sell_cost=0.01, rate=0.002), run_backtest(prices)
    quoted = prices.loc[found.wealth.index]
    assert found.wealth["buy and hold"].iloc[-1] == pytest.approx(
        100 / 1.01 * (quoted.iloc[-1] / quoted.iloc[0]).mean()
    )
    assert free.wealth["equal weights"].iloc[-1] == pytest.approx(100 * (quoted / quoted.shift()).mean(axis=1).prod())
    carried = (found.holdings.to_numpy() * quoted.assign(cash=1.002).to_numpy()[1:]).sum(axis=1)
    assert found.wealth["multistage"].iloc[1:].to_numpy() == pytest.approx(carried)
    assert found.summary.loc["buy and hold", "costs"] == pytest.approx(100 - 100 / 1.01)


def test_along_the_frontier_risk_and_return_fall_together(demo):
    table = pmp.frontier(demo.replace(utility=pmp.Power(2)), [1, 4, 16])
    assert all(table[name].is_monotonic_decreasing for name in ("mean", "std", "certainty_equivalent"))
    assert table.loc[1, "certainty_equivalent"] == pytest.approx(
        pmp.solve(demo.replace(utility=pmp.Log())).certainty_equivalent
    )


def test_stability_is_the_spread_of_todays_trades(demo, history):
    trees = [pmp.tree_from_history(history.iloc[:, :6], (12, 3), period=13, seed=seed) for seed in range(3)]
    problem = demo.replace(utility=pmp.Power(8))
    trades = np.array([pmp.solve(problem.replace(tree=tree)).today["traded"] for tree in trees])
    assert pmp.trade_stability(problem, trees)["std"].to_numpy() == pytest.approx(trades.std(axis=0, ddof=1))


def test_the_report_is_self_contained_and_names_stay_text(tmp_path):
    problem = pmp.read_dat(ROOT / "tests/fixtures/format1.dat")
    tree = problem.tree
    names = ["<b>x</b>", "$\\bad{$"]
    problem = pmp.Portfolio(
        pmp.ScenarioTree(tree.parent, tree.probability, tree.prices, names), pmp.Power(9), initial_cash=1
    )
    extra = {"<i>title</i>": pd.DataFrame({"=1+1": [1.0]}, index=["<script>"])}
    pmp.write_report(problem, pmp.solve(problem), tmp_path / "r.html", warnings=["<u>careful</u>"], tables=extra)
    tags, texts = [], []
    page = HTMLParser()
    page.handle_starttag, page.handle_data = (
        lambda tag, attributes: tags.append((tag, dict(attributes))),
        texts.append,
    )
    page.feed((tmp_path / "r.html").read_text())
    assert {"<b>x</b>", "<u>careful</u>", "<i>title</i>", "<script>", "=1+1"} <= set(texts)
    sources = [
        attributes.get("src") or attributes["href"] for _, attributes in tags if {"src", "href"} & set(attributes)
    ]
    assert len(sources) == 5 and all(source.startswith("data:image/png") for source in sources)


@pytest.mark.parametrize("change", [{"initial_cash": 50}, "prices", "shape"])
def test_a_report_refuses_the_solution_of_another_problem(demo, change, tmp_path):
    tree = demo.tree
    if change == "prices":
        change = {"tree": pmp.ScenarioTree(tree.parent, tree.probability, tree.prices**1.01, tree.assets)}
    other = plain_problem(1) if change == "shape" else demo.replace(**change)
    with pytest.raises(pmp.DataError, match="not one of this problem"):
        pmp.write_report(other, pmp.solve(demo), tmp_path / "r.html")


def test_risk_is_shown_at_the_level_of_a_cvar_objective(demo):
    row = pmp.frontier(demo.replace(utility=pmp.MeanCVaR(0.5, level=0.8)), [0.1]).iloc[0]
    assert row["certainty_equivalent"] == pytest.approx(0.9 * row["mean"] + 0.1 * row["cvar"], rel=1e-9)
    assert row["cvar"] < row["value_at_risk"] < row["mean"]


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%d %b %Y"])
def test_a_history_that_runs_backwards_is_refused_however_its_dates_are_spelt(history, spelling):
    prices = history.iloc[:60, :2].set_axis(history.index[:60].strftime(spelling))
    assert pmp.tree_from_history(prices, [3]).prices[0].tolist() == prices.iloc[-1].tolist()
    with pytest.raises(pmp.DataError, match="must ascend"):
        run_backtest(prices[::-1])


def test_plots_draw_the_solution(demo):
    from matplotlib.figure import Figure

    solution = pmp.solve(demo)
    bars = pmp.plot_allocation(demo, solution, ax=Figure().subplots()).patches
    assert sum(bar.get_height() for bar in bars) == pytest.approx(300, abs=0.1)
    assert sum(bar.get_width() for bar in pmp.plot_trades(solution, ax=Figure().subplots()).patches) == pytest.approx(
        solution.today["traded"].iloc[:-1].sum()
    )
    assert sum(
        bar.get_height() for bar in pmp.plot_final_wealth(solution, ax=Figure().subplots()).patches
    ) == pytest.approx(100)


def test_plots_label_their_curves():
    from matplotlib.figure import Figure

    def labels(plot, drawn, **settings):
        return plot(drawn, ax=Figure().subplots(), **settings).get_legend_handles_labels()[1]

    tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]])
    found = pmp.solve(pmp.Portfolio(tree, pmp.Mean(), initial_cash=100))
    assert labels(pmp.plot_wealth_fan, found) == ["5% to 95%", "25% to 75%", "median"]
    assert labels(pmp.plot_final_wealth, found, level=0.9) == ["90% VaR: 60", "90% CVaR: 60"]
    assert labels(pmp.plot_convergence, {"one": found, "other": found}) == ["one", "other"]


@pytest.mark.parametrize(("goal", "sure"), [(pmp.Log(), 100), (pmp.Power(2), 80), (pmp.MeanCVaR(0.5, 0.5), 87.5)])
def test_certainty_equivalents_of_a_coin_toss(goal, sure):
    assert goal.certainty_equivalent([50, 200], [0.5, 0.5]) == pytest.approx(sure)


def test_holdings_follow_their_asset_to_another_tree(history):
    one, other = (pmp.tree_from_history(history[names], (3,)) for names in (["SYN01", "SYN02"], ["SYN02", "SYN01"]))
    problem = pmp.Portfolio(one, pmp.Log(), initial_holding={"SYN01": 1}, buy_cost=[0.1, 0.2]).replace(tree=other)
    assert problem.initial_holding.tolist() == [0, 1] and problem.buy_cost.tolist() == [0.2, 0.1]


def test_a_frontier_past_the_peak_says_so(demo):
    with pytest.warns(pmp.PmpWarning, match="At risk aversion 0.01, .* peak"):
        pmp.frontier(demo, [0.01])


def test_vss_is_the_same_by_subtrees_and_by_fixed_variables(demo):
    slack_flow = demo.replace(cash_flow={100: 1e-12})
    assert pmp.value_of_information(slack_flow).vss == pytest.approx(pmp.value_of_information(demo).vss, abs=1e-5)


def test_a_capped_backtest_survives_the_round_off_in_its_own_solutions(history):
    prices = history.iloc[:160, :8]
    found = run_backtest(prices, max_weight=0.3, buy_cost=0.002, sell_cost=0.002)
    money = found.holdings * prices.assign(cash=1).loc[found.holdings.index]
    assert money.iloc[:, :-1].div(money.sum(axis=1), axis=0).max().max() == pytest.approx(0.3, abs=1e-6)
