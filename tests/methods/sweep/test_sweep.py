import pytest

import pyomo_pmp as pmp


def test_the_gap_is_the_bounds_excess_over_the_objectives_scale(demo):
    found = pmp.solve(demo.replace(utility=pmp.Log()), "mann", max_iter=0)  # for log utility, Σ π U' W = 1
    assert found.gap == pytest.approx(found.bound - found.objective, rel=1e-9) and found.gap > 1e-4


@pytest.mark.filterwarnings("ignore::pyomo_pmp.PmpWarning")
def test_near_the_peak_the_gap_still_covers_what_can_be_gained():
    tree = pmp.ScenarioTree([-1, 0], [1, 1], [[1.0], [2.0]])  # a sure gain, so the peak at 100 is in reach
    problem = pmp.Portfolio(tree, pmp.Quadratic(0.005), initial_cash=99)
    assert pmp.solve(problem).certainty_equivalent == pytest.approx(100)
    start = pmp.solve(problem, "mann", max_iter=0)
    assert start.certainty_equivalent == pytest.approx(99) and start.gap >= 1 / 198 - 1e-12
