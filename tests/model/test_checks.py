import numpy as np
import pandas as pd
import pytest

import pyomo_pmp as pmp

PRICES = [[10.0], [12.0], [9.0]]


def tree(parent=(-1, 0, 0), probability=(1, 0.5, 0.5), prices=PRICES, **labels):
    return pmp.ScenarioTree(
        list(parent), probability, prices, **{"nodes": ["r", "up", "down"], "assets": ["A"], **labels}
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parent": (-1, 2, 1)}, "node up is its own ancestor"),
        ({"parent": (1, 0, 0)}, "cycle, and no node is the root"),
        ({"parent": (-1, -1, 0)}, "nodes r and up both have no parent"),
        ({"parent": (-1, 0, 7)}, "node down has the unknown parent 7"),
        ({"parent": (None, "r", "x")}, "node down has the unknown parent x"),
        ({"parent": (-1, 0)}, "one entry for each of the 3 rows"),
        ({"probability": (1, 0.5, 0.49)}, "node r's children sum to 0.99, .* 2e-06 is forgiven"),
        ({"probability": (1, 1.5, -0.5)}, "node up has probability 1.5"),
        ({"probability": (1, np.nan, 1)}, "node up has probability nan"),
        ({"prices": [[10], [np.nan], [9]]}, "price of A at node up is nan"),
        ({"prices": [[10], [12], [0]]}, "price of A at node down is 0"),
        ({"prices": [[10], [12, 1], [9]]}, "prices must be an array of numbers"),
        ({"nodes": ["r", "up", "up"]}, "node up is listed twice"),
    ],
)
def test_a_bad_tree_is_refused_with_the_node_and_cause(changes, message):
    with pytest.raises(pmp.DataError, match=message):
        tree(**changes)


def test_rounded_probabilities_are_rescaled():
    assert tree(probability=(1, 0.333333, 0.666666)).probability[1:] == pytest.approx([1 / 3, 2 / 3], abs=1e-15)


def test_a_small_tree_is_safe_from_later_changes_to_its_array():
    prices = np.array(PRICES)
    made = tree(prices=prices)
    prices[1] = -1
    assert made.prices[1, 0] == 12


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"buy_cost": -0.01}, "buy_cost must be .* at least 0; got -0.01"),
        ({"sell_cost": {"A": 1}}, "sell_cost of A must be .* below 1"),
        ({"initial_holding": {"B": 1}}, "names 'B', which is not in the tree"),
        ({"initial_holding": [1, 2]}, "one number, or 1 of them"),
        ({"rate": -1}, "rate must be .* above -1"),
        ({"initial_cash": 0}, "nothing to invest"),
        ({"max_weight": 20}, "max_weight must be .* at most 1"),
    ],
)
def test_bad_terms_are_refused(terms, message):
    with pytest.raises(pmp.DataError, match=message):
        pmp.Portfolio(tree(), pmp.Log(), **{"initial_cash": 1, **terms})


@pytest.mark.parametrize(("kind", "value"), [(pmp.Quadratic, -0.1), (pmp.Power, -2), (pmp.Exponential, 0)])
def test_a_utility_that_is_not_concave_is_refused(kind, value):
    with pytest.raises(pmp.DataError, match="concave"):
        kind(value)


@pytest.mark.parametrize(
    "utility",
    [pmp.Quadratic(0.002), pmp.Quadratic(0), pmp.Power(5), pmp.Power(0.5), pmp.Log(), pmp.Exponential(0.1)],
)
def test_the_certainty_equivalent_has_the_expected_utility(utility):
    wealth, chance = np.array([80.0, 100, 150]), np.array([0.2, 0.5, 0.3])
    assert utility(utility.certainty_equivalent(wealth, chance)) == pytest.approx(chance @ utility(wealth), rel=1e-12)


def test_cvar_splits_the_outcome_at_the_edge_of_the_tail():
    wealth, chance = np.array([100.0, 50, 80]), np.array([0.8, 0.05, 0.15])
    assert pmp.MeanCVaR(1, 0.9).certainty_equivalent(wealth, chance) == pytest.approx(65)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"toll": 1}, "Did you mean 'tol'"),
        ({"tol": 0}, "above 0"),
        ({"method": "man"}, "Did you mean 'mann'"),
        ({"max_iter": 1.5}, "whole number"),
        ({"weights": "cesaro"}, "needs method 'mann'"),
        ({"rho": 1, "method": "mann"}, "needs method 'pmptd'"),
    ],
)
def test_bad_options_are_errors(demo, options, message):
    with pytest.raises(pmp.DataError, match=message):
        pmp.solve(demo, **options)


def test_pandas_labels_are_used_and_never_contradicted():
    prices = pd.DataFrame({"A": [1, 2, 0.5], "B": [1, 1, 1]}, index=["now", "up", "down"])
    assert pmp.ScenarioTree([-1, 0, 0], [1, 0.7, 0.3], prices).assets == ("A", "B")
    with pytest.raises(pmp.DataError, match="assets and prices .* different orders"):
        pmp.ScenarioTree([-1, 0, 0], [1, 0.7, 0.3], prices, assets=["B", "A"])
    with pytest.raises(pmp.DataError, match="probability and prices .* different orders"):
        pmp.ScenarioTree([-1, 0, 0], pd.Series({"now": 1, "down": 0.3, "up": 0.7}), prices)
