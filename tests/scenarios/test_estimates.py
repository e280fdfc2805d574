import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies
from scipy.optimize import linprog

import pyomo_pmp as pmp
from pyomo_pmp.scenarios.calendar import measured_rows_per_year
from tests.support import seeds


def first_stage(prices, branches=40, **options):
    tree = pmp.tree_from_history(prices, [branches], **{"period": 13, "sampling": "antithetic"} | options)
    return tree.prices[1:] / tree.prices[0]


def corrected_spread(prices, period):
    """From the windows' covariance matrix under independent returns, which shares nothing with `variance_kept`."""
    starts = np.arange(len(prices) - period)
    overlap = np.maximum(1 - np.abs(starts[:, None] - starts) / period, 0)
    return (prices / prices.shift(period)).std(ddof=0).to_numpy() / np.sqrt(1 - overlap.mean())


def test_without_the_historys_part_shrunk_returns_make_inverse_volatility_weights_optimal(history):
    prices, share = history.iloc[:, :6], 259 / 52 / (259 / 52 + 100)
    growth, past = first_stage(prices, expected_returns="shrunk", rate=0.004), (prices / prices.shift(13)).mean()
    excess = (growth.mean(axis=0) - share * past.to_numpy()) / (1 - share) - 1.004
    tangency = np.linalg.solve(np.cov(growth.T, ddof=0), excess)
    assert np.ptp(tangency * growth.std(axis=0)) < 1e-9 and np.sqrt(4 * excess @ tangency) == pytest.approx(0.4)


def test_a_view_changes_the_unconstrained_holding_of_that_asset_alone(history):
    before, after = (first_stage(history.iloc[:, :4], expected_returns=each) for each in ("shrunk", {"SYN02": 0.2}))
    change = np.linalg.solve(np.cov(before.T), after.mean(axis=0) - before.mean(axis=0))
    assert after[:, 1].mean() ** 4 == pytest.approx(1.2) and (np.abs(change) > 1e-9).tolist() == [0, 1, 0, 0]


@pytest.mark.parametrize("sampling", ["historical", "moment-matched"])
def test_given_returns_are_the_trees(history, sampling):
    growth = first_stage(
        history.iloc[:, :2], 20_000 if sampling == "historical" else 9, sampling=sampling, expected_returns=[0.3, -0.2]
    )
    assert growth.mean(axis=0) ** 4 == pytest.approx([1.3, 0.8], abs=0.01)


@settings(max_examples=30)
@given(seeds, strategies.integers(1, 8), strategies.integers(3, 40), strategies.sampled_from([0.01, 0.04, 0.12]))
def test_antithetic_branches_have_the_moments_and_positive_state_prices(seed, assets, branches, volatility):
    rng = np.random.default_rng(seed)
    shocks = volatility * (rng.standard_t(6, (200, 1)) + rng.normal(size=(200, assets))) / 2
    prices = pd.DataFrame(np.exp(shocks.cumsum(axis=0)))
    growth = first_stage(prices, branches, seed=seed, expected_returns=[0.05] * assets, rows_per_year=52, rate=0.01)
    assert growth.mean(axis=0) ** 4 == pytest.approx(1.05)
    assert growth.std(axis=0) == pytest.approx(corrected_spread(prices, 13))
    assert branches <= assets or np.corrcoef(growth.T) == pytest.approx(prices.pct_change().corr().to_numpy().squeeze())
    assert linprog(np.ones(branches), A_eq=(growth - 1.01).T, b_eq=np.zeros(assets), bounds=(1, 1e3)).success


def test_very_volatile_prices_stay_positive_and_keep_their_moments():
    prices = pd.DataFrame(np.exp(np.random.default_rng(0).normal(0, 0.14, (300, 8)).cumsum(axis=0)))
    growth = first_stage(prices, period=26, expected_returns="shrunk", rows_per_year=52)
    assert growth.std(axis=0) == pytest.approx(corrected_spread(prices, 26))


def test_antithetic_advice_hardly_moves_with_the_seed(history):
    def moved(sampling):
        options = {"period": 13, "sampling": sampling, "expected_returns": "shrunk"}
        trees = [pmp.tree_from_history(history, [120], seed=seed, **options) for seed in (1, 2)]
        one, other = (pmp.solve(pmp.Portfolio(tree, pmp.Power(3), initial_cash=1)).today["weight"] for tree in trees)
        return (one - other).abs().sum() / 2

    assert moved("antithetic") < 0.03 < moved("moment-matched")


@pytest.mark.filterwarnings("ignore:With 40 branches")
@pytest.mark.parametrize(("rows", "period"), [(261, 13), (261, 52), (105, 26), (41, 10)])
def test_antithetic_trees_have_the_true_variance_on_average(rows, period):
    """Each of 600 independent assets is one trial."""
    steps = np.random.default_rng(rows + period).normal(0.001, 0.025, (rows, 600))
    parts = (pd.DataFrame(part) for part in np.hsplit(np.exp(steps.cumsum(axis=0)), 12))
    options = {"period": period, "expected_returns": "shrunk", "rows_per_year": 52}
    found = np.mean([first_stage(prices, **options).var(axis=0) for prices in parts])
    assert found == pytest.approx(np.expm1(period * 0.025**2) * np.exp(period * (0.002 + 0.025**2)), rel=0.1)


@pytest.mark.parametrize("sampling", ["historical", "moment-matched"])
def test_the_other_samplings_warn_where_they_understate_risk(history, sampling):
    with pytest.warns(pmp.PmpWarning, match="only about 77% of the true variance.*understates"):
        first_stage(history.iloc[:, :2], period=52, sampling=sampling, expected_returns="shrunk")
    with warnings.catch_warnings(action="error"):
        first_stage(history.iloc[:, :2], period=13, sampling=sampling, expected_returns="shrunk")
        first_stage(history.iloc[:, :2], period=52, expected_returns="shrunk")
    with pytest.warns(pmp.PmpWarning, match="little more than a guess"):
        first_stage(history.iloc[:, :2], period=52, lookback=80, expected_returns="shrunk")


@pytest.mark.filterwarnings("ignore::pyomo_pmp.PmpWarning")
def test_row_numbers_are_not_years_however_the_history_is_cut(read):
    prices = pd.DataFrame({"A": np.exp(np.random.default_rng(0).normal(0, 0.02, 2100).cumsum())})
    view = {"expected_returns": {"A": 0.06}}
    assert first_stage(prices, lookback=200, **view).mean() ** 4 == pytest.approx(1.06)
    late = read(prices.assign(A=prices["A"][1900:], B=prices["A"] + 1).to_csv(index_label="period"))
    assert late.index[0] == 1900 and first_stage(late, **view)[:, 0].mean() ** 4 == pytest.approx(1.06)
    years = prices[:200].set_axis(range(1821, 2021))
    assert first_stage(years, lookback=50, period=1, **view).mean() == pytest.approx(1.06)
    options = {"lookback": 200, "period": 60, "sampling": "antithetic", "expected_returns": {"A": 0.01}}
    found, stated = (pmp.backtest(prices, pmp.Log(), [6], rows_per_year=rows, **options) for rows in (None, 52))
    assert found.holdings.equals(stated.holdings) and found.holdings.index[0] == 199


@pytest.mark.parametrize(("step", "rows"), [("B", 260), ("D", 365), ("W", 52), ("ME", 12), ("QS", 4), ("YE", 1)])
def test_rows_a_year_are_read_off_the_dates(step, rows):
    assert measured_rows_per_year(pd.date_range("1900-01-01", periods=200, freq=step)) == rows


def test_doubtful_assumptions_are_warned_of(history):
    prices = history.iloc[:, :2]
    with pytest.warns(pmp.PmpWarning, match="taken to be weekly"):
        undated = first_stage(prices.reset_index(drop=True), expected_returns="shrunk")
    assert np.array_equal(undated, first_stage(prices, expected_returns="shrunk"))
    with pytest.warns(pmp.PmpWarning, match="Rows 1950 to 2009 are taken to be years"):
        first_stage(prices[:60].set_axis(range(1950, 2010)), period=1, expected_returns="shrunk")
    with pytest.warns(pmp.PmpWarning, match="For 7%, write 0.07"):
        first_stage(prices, period=1, expected_returns={"SYN01": 7})
    with pytest.warns(pmp.PmpWarning, match="pyomo-pmp init"):
        pmp.tree_from_history(prices, [3])
    with warnings.catch_warnings(action="error"):
        pmp.tree_from_history(prices, [3], expected_returns="historical")


@pytest.mark.parametrize(
    ("given", "message"), [("shrink", "'shrunk'"), ({"SYN1": 0}, "Did you mean"), (0.05, "30 assets")]
)
def test_bad_expected_returns_are_refused(history, given, message):
    with pytest.raises(pmp.DataError, match=message):
        first_stage(history, expected_returns=given)
