import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings

import pyomo_pmp as pmp
from pyomo_pmp.scenarios.risk_models import shrunk_correlation
from tests.support import seeds

QUARTERS = {"period": 13, "rows_per_year": 52, "expected_returns": "shrunk"}


def first_stage(tree):
    frame = tree.to_frame()
    levels = frame.drop(columns=["parent", "stage", "probability"])
    return levels[frame["stage"] == 1] / levels.iloc[0]


@settings(max_examples=8)
@given(seeds)
def test_the_branches_have_the_users_covariance_in_any_order(history, seed):
    rng, names = np.random.default_rng(seed), list(history.columns[:5])
    loadings = pd.DataFrame(rng.uniform(-0.5, 1.2, (5, 2)), names, ["market", "size"])
    specific = dict(zip(names, rng.uniform(0.01, 0.04, 5)))
    yearly = loadings @ np.diag([0.03, 0.01]) @ loadings.to_numpy().T + np.diag(list(specific.values()))
    yearly.columns = names
    model = pmp.FactorModel(loadings.iloc[::-1], {"size": 0.01, "market": 0.03}, specific)
    for given_as in (model, yearly.iloc[rng.permutation(5), ::-1], yearly.to_numpy()[:4, :4]):
        sampling = ("antithetic", "moment-matched")[seed % 2]
        tree = pmp.tree_from_history(history[names[:4]], [24], sampling=sampling, covariance=given_as, **QUARTERS)
        assert first_stage(tree).cov(ddof=0).to_numpy() == pytest.approx(yearly.to_numpy()[:4, :4] / 4, rel=1e-6)


@pytest.mark.filterwarnings("error::pyomo_pmp.PmpWarning")
def test_a_series_that_lags_its_assets_is_no_arbitrage(history):
    """As a price index lags, by the dividends."""
    prices, means = history.iloc[:, :2], {"SYN01": 0.08, "SYN02": 0.08, "Index": 0.04}
    prices = prices.assign(Index=(1 + prices.pct_change().fillna(0).mean(axis=1)).cumprod())
    terms = QUARTERS | {"expected_returns": means}
    growth = first_stage(pmp.tree_from_history(prices, [24], sampling="antithetic", series="Index", **terms))
    assert (growth.mean() ** 4 - 1).to_dict() == pytest.approx(means)


def test_an_index_follows_its_assets_under_a_covariance_that_leaves_it_out(history):
    prices = history.iloc[:, :3]
    prices = prices.assign(Index=(1 + prices.pct_change().fillna(0).mean(axis=1)).cumprod())
    terms = {"sampling": "antithetic", "series": "Index", **QUARTERS}
    for covariance in (None, 0.09 * np.eye(3)):
        growth = first_stage(tree := pmp.tree_from_history(prices, [24], covariance=covariance, **terms))
        assert tree.assets == tuple(history.columns[:3]) and list(tree.series) == ["Index"]
        assert (growth.iloc[:, :3].mean(axis=1) - growth["Index"]).std() < 0.1 * growth["Index"].std()


def test_the_shrinkage_is_that_of_ledoit_and_wolf_term_by_term():
    rng = np.random.default_rng(0)
    returns = rng.normal(size=(40, 2)) @ rng.uniform(0, 1, (2, 6)) + 0.5 * rng.normal(size=(40, 6))
    y = ((returns - returns.mean(axis=0)) / returns.std(axis=0)).T
    s, pairs = np.corrcoef(y), [(i, j) for i in range(6) for j in range(6) if i != j]
    mean = np.mean([s[pair] for pair in pairs])
    pi = sum(np.mean((y[i] * y[j] - s[i, j]) ** 2) for i in range(6) for j in range(6))
    rho = sum(np.mean((y[i] ** 2 - 1) ** 2) for i in range(6))
    rho += sum(mean / 2 * np.mean((y[i] ** 2 + y[j] ** 2 - 2) * (y[i] * y[j] - s[i, j])) for i, j in pairs)
    weight = (pi - rho) / sum((mean - s[pair]) ** 2 for pair in pairs) / 40
    shrunk, found = shrunk_correlation(returns)
    assert 0 < weight < 1 and found == pytest.approx(weight)
    assert shrunk == pytest.approx(weight * (mean + (1 - mean) * np.eye(6)) + (1 - weight) * s)


def test_more_assets_than_returns_get_a_covariance_of_full_rank(history):
    with pytest.warns(pmp.PmpWarning, match="too few for the correlations of 30 assets"):
        tree = pmp.tree_from_history(history[-25:], [120], sampling="antithetic", expected_returns="shrunk")
    assert np.linalg.eigvalsh(first_stage(tree).corr())[0] > 0.05 and "shrunk" in tree.assumptions["Risk"]


@pytest.mark.filterwarnings("ignore::pyomo_pmp.PmpWarning")
def test_a_backtest_gives_its_function_only_the_past(history):
    seen, prices = [], history.iloc[:58, :2]

    def forecast(past):
        seen.append(past.index[-1])
        return {"SYN01": 0.5, "SYN02": -0.5} if len(seen) == 1 else {"SYN01": -0.5, "SYN02": 0.5}

    found = pmp.backtest(prices, pmp.Log(), [12], lookback=50, period=4, expected_returns=forecast)
    assert seen == list(found.holdings.index) == list(prices.index[[49, 53]])
    assert (found.holdings.iloc[:, :2] > 1e-6).to_numpy().tolist() == [[True, False], [False, True]]


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (np.eye(3), "must have 2 rows"),
        ([[1, 0.5], [0.1, 1]], "symmetric"),
        ([[1, 2], [2, 1]], "positive semidefinite"),
        ([[1, np.nan], [0, 1]], "finite numbers"),
        (pd.DataFrame(np.eye(2), ["SYN01", "X"], ["SYN01", "X"]), "a row and a column for SYN02"),
        ("shrink", "Did you mean 'shrunk'"),
    ],
)
def test_a_wrong_covariance_is_refused(history, covariance, message):
    with pytest.raises(pmp.DataError, match=message):
        pmp.tree_from_history(history.iloc[:, :2], [8], covariance=covariance, **QUARTERS)


def active_risk(tree, weights, node=0):
    """Return the tracking error against the series Index, for a stage."""
    children, index = tree.parent == node, tree.series["Index"]
    return (tree.prices[children] / tree.prices[node] @ weights - index[children] / index[node]).std()


def with_index(prices, noise=0.0):
    returns = prices.pct_change().fillna(0).mean(axis=1) + np.random.default_rng(0).normal(0, noise, len(prices))
    return prices.assign(Index=(1 + returns).cumprod())


QUARTER = {"period": 13, "sampling": "antithetic", "series": "Index", "expected_returns": "shrunk"}


@pytest.mark.parametrize("covariance", [None, "shrunk", 0.02 + 0.04 * np.eye(12)])
def test_the_portfolio_that_an_index_stands_for_has_no_tracking_error(history, covariance):
    tree = pmp.tree_from_history(with_index(history.iloc[:, :12]), [52, 4], covariance=covariance, **QUARTER)
    assert max(active_risk(tree, np.full(12, 1 / 12), node) for node in (0, 1)) < 1e-5


def test_a_short_history_promises_no_perfect_hedge(history):
    prices = with_index(history.iloc[-60:], noise=0.01)
    tree = pmp.tree_from_history(prices, [124], covariance=0.02 + 0.04 * np.eye(30), **QUARTER | {"period": 4})
    growth, index = tree.prices[1:] / tree.prices[0], tree.series["Index"][1:] / tree.series["Index"][0]
    best = np.linalg.lstsq(growth - growth.mean(axis=0), index - index.mean(), rcond=None)[0]
    assert active_risk(tree, best) == pytest.approx(0.01 * 4**0.5, rel=0.3)


@pytest.mark.parametrize("expected", ["shrunk", [0.05, 0.06, 0.07]])
def test_a_series_leaves_the_expected_returns_of_the_assets_alone(history, expected):
    prices, terms = history.iloc[:, :3], QUARTER | {"expected_returns": expected}
    tree = pmp.tree_from_history(with_index(prices), [40], **terms)
    plain = pmp.tree_from_history(prices, [40], **terms | {"series": ()})
    assert tree.prices[1:].mean(axis=0) == pytest.approx(plain.prices[1:].mean(axis=0))


def test_labels_count_wherever_a_risk_model_has_them(history):
    prices = history.iloc[:, :2]
    backwards = pd.DataFrame([[0.09, 0.01], [0.01, 0.04]], prices.columns[::-1], prices.columns[::-1])
    model = pmp.FactorModel([[1], [1]], [0.01], pd.Series([0.08, 0.03], backwards.index))
    for given_ in (backwards.to_dict(), backwards.set_axis(range(2), axis=1), model):
        tree = pmp.tree_from_history(prices, [12], covariance=given_, **QUARTER | {"series": ()})
        assert 4 * (tree.prices[1:] / tree.prices[0]).var(axis=0) == pytest.approx([0.04, 0.09], rel=1e-2)


def test_a_matrix_of_correlations_gets_a_warning(history):
    with pytest.warns(pmp.PmpWarning, match="a volatility of 100% a year"):
        pmp.tree_from_history(history.iloc[:, :2], [12], sampling="antithetic", covariance=[[1, 0.3], [0.3, 1]])
