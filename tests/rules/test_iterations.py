"""A ceiling on each mandate's iterations, so that a change which slows the general solver is noticed."""

import numpy as np
import pytest

import pyomo_pmp as pmp

BRANCHES, ASSETS = (20, 20, 20), 24
STAGE = np.repeat(np.arange(len(BRANCHES) + 1), np.cumprod((1, *BRANCHES)))
SECTORS = [pmp.WeightLimit(range(first, ASSETS, 4), at_most=0.35) for first in range(4)]
# Each ceiling is a fifth above the count. Without steps that overshoot, ten of the twelve go over it.
MANDATES = {
    "saver": (14, {"cash_flow": 5.0 * (STAGE > 0)}),
    "payout": (13, {"cash_flow": -2.0 * (STAGE > 0)}),
    "capped": (17, {"cash_flow": -2.0 * (STAGE > 0), "max_weight": 0.2}),
    "sectors": (22, {"rules": [*SECTORS, pmp.SalesLimit(0.15)]}),
    "impact": (13, {"rules": [pmp.TradePenalty(2e-4)]}),
    "mean_cvar": (35, {"utility": pmp.MeanCVaR(0.5)}),
    "goals": (36, {"utility": pmp.Goals(100 * 1.02**STAGE, penalty=3)}),
    "cvar_floor": (23, {"utility": pmp.Mean(), "rules": [pmp.CVaRFloor(97)]}),
    "markowitz": (23, {"utility": pmp.MinVariance(), "rules": [pmp.MeanFloor(115)]}),
    "chance": (26, {"utility": pmp.Mean(), "rules": [pmp.ShortfallLimit(0.25, below=95)]}),
    "nested": (20, {"utility": pmp.NestedCVaR(0.3, 0.8)}),
    "variance_cap": (22, {"utility": pmp.Mean(), "rules": [pmp.VarianceLimit(64)]}),
}


def make_tree():
    """Quarterly returns of stocks that follow one market."""
    rng = np.random.default_rng(0)
    parent = np.append(-1, np.repeat(np.arange((len(BRANCHES) > STAGE).sum()), BRANCHES[0]))
    returns = 0.01 + rng.normal(0, 0.08, (len(STAGE), 1)) + rng.normal(0, 0.08, (len(STAGE), ASSETS))
    prices = np.ones_like(returns)
    for stage in range(1, len(BRANCHES) + 1):
        prices[stage == STAGE] = prices[parent[stage == STAGE]] * np.exp(returns[stage == STAGE])
    return pmp.ScenarioTree(parent, np.where(STAGE > 0, 1 / BRANCHES[0], 1), prices)


def mandate(tree, name):
    terms = {"utility": pmp.Quadratic(0.002), "initial_cash": 100, "buy_cost": 0.002, "sell_cost": 0.002, "rate": 0.005}
    return pmp.Portfolio(tree, **terms | MANDATES[name][1])


@pytest.mark.filterwarnings("ignore::pyomo_pmp.PmpWarning")
@pytest.mark.parametrize("name", MANDATES)
def test_a_mandate_takes_no_more_iterations_than_its_ceiling(name):
    found = pmp.solve(mandate(make_tree(), name))
    assert found.status == "optimal" and found.iterations <= MANDATES[name][0]
