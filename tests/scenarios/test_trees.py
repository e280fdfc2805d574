import numpy as np
import pytest
from scipy.optimize import linprog

import pyomo_pmp as pmp
from pyomo_pmp.scenarios import arbitrage
from tests.support import ROOT, icmp


def windows(history, period):
    return (history / history.shift(period)).dropna().to_numpy()


def test_historical_branches_are_windows_of_the_history_and_seeded(history):
    tree = pmp.tree_from_history(history, (3, 4), period=4, lookback=60, seed=1)
    growth = tree.prices[1:] / tree.prices[tree.parent[1:]]
    assert tree.scenarios == 12 and np.array_equal(tree.prices[0], history.iloc[-1])
    assert np.abs(growth[:, None] - windows(history[-60:], 4)).max(axis=2).min(axis=1).max() < 1e-14
    again, other = (pmp.tree_from_history(history, (3, 4), period=4, lookback=60, seed=seed) for seed in (1, 2))
    assert np.array_equal(tree.prices, again.prices) and not np.array_equal(tree.prices, other.prices)


@pytest.mark.parametrize(("assets", "branches"), [(4, 6), (30, 6), (30, 40), (1, 3)])
def test_matched_trees_have_the_moments_and_positive_state_prices(history, assets, branches):
    history = history.iloc[:, :assets]
    tree = pmp.tree_from_history(history, (branches, branches), period=4, sampling="moment-matched", rate=0.002)
    past = windows(history, 4)
    for node in range(3):
        growth = tree.prices[tree.parent == node] / tree.prices[node]
        assert growth.mean(axis=0) == pytest.approx(past.mean(axis=0)) and growth.std(axis=0) == pytest.approx(
            past.std(axis=0)
        )
        assert branches <= assets or np.corrcoef(growth.T) == pytest.approx(np.corrcoef(past.T))
        assert linprog(np.ones(branches), A_eq=(growth - 1.002).T, b_eq=np.zeros(assets), bounds=(1, 1e3)).success
    assert not pmp.find_arbitrage(pmp.Portfolio(tree, pmp.Log(), initial_cash=1, rate=0.002))


def test_means_that_few_branches_cannot_carry_are_cut_with_a_warning(history):
    with pytest.warns(pmp.PmpWarning, match="was cut to"):
        tree = pmp.tree_from_history(history, (3,), period=26, sampling="moment-matched")
    assert not pmp.find_arbitrage(pmp.Portfolio(tree, pmp.Log(), initial_cash=1))


@pytest.mark.parametrize(
    ("children", "cost", "textbook", "long_only"),
    [
        ([[1.1, 0.9], [0.9, 1.1]], 0, False, False),
        ([[1.2, 0.9], [0.9, 1.2]], 0, True, True),
        ([[1.2, 0.9], [0.9, 1.2]], 0.05, True, False),
        ([[1.2, 1.1], [0.9, 0.8]], 0, True, False),
    ],
)
def test_arbitrage_is_found_where_it_is(children, cost, textbook, long_only):
    tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[1, 1], *children])
    found = pmp.find_arbitrage(pmp.Portfolio(tree, pmp.Log(), initial_cash=1, buy_cost=cost, sell_cost=cost))
    assert (bool(found.with_short_sales), bool(found.long_only)) == (textbook, long_only)
    assert ("too good to be true" in str(found)) == long_only


def test_a_large_tree_is_sampled(history):
    found = pmp.find_arbitrage(
        pmp.Portfolio(pmp.tree_from_history(history, (4,) * 4), pmp.Log(), initial_cash=1), sample=9
    )
    assert len(found.with_short_sales) == 9 and "sampled from 85" in str(found)


def test_a_tree_that_cannot_fit_is_refused_with_its_size(history):
    with pytest.raises(pmp.DataError, match=r"would need 352,\d+.\d GB"):
        pmp.tree_from_history(history, (1000,) * 4)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda h: h[::-1], "must ascend"),
        (lambda h: h.shift(), "SYN01 at 2020-01-03"),
        (lambda h: h[:2], "3 rows"),
    ],
)
def test_a_bad_history_is_refused(history, spoil, message):
    with pytest.raises(pmp.DataError, match=message):
        pmp.tree_from_history(spoil(history), (2,))


@pytest.mark.parametrize(
    "spoil", [lambda h: h.reset_index(), lambda h: h.set_axis(h.index.astype(str))[::-1], lambda h: h.to_period()[::-1]]
)
def test_dates_are_never_taken_for_prices_or_run_backwards(history, spoil):
    with pytest.raises(pmp.DataError, match="holds no prices|must ascend"):
        pmp.tree_from_history(spoil(history.asfreq("W-FRI")), (2,))


def test_a_riskless_asset_that_beats_cash_is_named(history):
    with pytest.warns(pmp.PmpWarning, match="If BOND is nearly riskless"):
        pmp.tree_from_history(
            history.iloc[:, :3].assign(BOND=1.001 ** np.arange(len(history))), (9,), sampling="moment-matched"
        )


def test_state_prices_settle_most_nodes_and_agree_with_a_linear_program():
    rng, found = np.random.default_rng(0), []
    for assets in rng.integers(1, 12, 100):
        excess = rng.normal(0.02, 0.1, (rng.integers(1, 4 * assets), assets))
        best = linprog(-excess.sum(axis=0), -excess, np.zeros(len(excess)), bounds=(-1, 1))
        found.append(arbitrage._by_state_prices(excess, np.inf))
        assert found[-1] in (None, -best.fun > 1e-6)
    assert min(found.count(True), found.count(False)) > 2 * found.count(None)


def test_the_check_for_arbitrage_can_be_cut_short_or_skipped(command, demo):
    assert pmp.find_arbitrage(demo, time_limit=0).checked == 0 < pmp.find_arbitrage(demo, time_limit=100).checked
    words = "solve", ROOT / "tests/fixtures/format2.dat"
    assert "arbitrage" in command(*words)[2] and "arbitrage" not in command(*words, "--no-arbitrage-check")[2]


def test_a_lack_of_memory_is_told_in_our_words(demo, monkeypatch):
    monkeypatch.setattr("pyomo_pmp.methods.dispatch._on_the_tree", lambda *_: np.empty(2**50))
    for solve in (lambda: pmp.solve(demo), lambda: icmp(pmp.build_model(demo))):
        with pytest.raises(MemoryError, match="does not fit in memory. Use fewer branches"):
            solve()
