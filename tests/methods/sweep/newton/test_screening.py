from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import example, given, settings

import pyomo_pmp as pmp
from benchmarks.random_problems import stress_problem
from pyomo_pmp.methods.sweep.newton import screening
from tests.support import seeds

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_pmp.PmpWarning")


def solve_screened(problem):
    """Screen however small the tree, and check each screened sweep against one that reads every price.

    Return the solution, and for each sweep the fraction of nodes at which some costate is only a limit.
    """
    screened, unread = screening.Screen.certify, []

    def checked(screen, slots, value):
        sweep, proven = screen.sweep, screen.sweep.bound
        true_bound, exact = sweep.certify(value), sweep.costate.copy()
        sweep.bound = proven  # the solve must close its gap without this sweep
        bound = screened(screen, slots, value)
        per_money = np.abs(exact / sweep.market.ask).max(axis=1, keepdims=True)
        # Around the quadratic's peak, a costate is what is left of far larger terms.
        rounding = (1e-9 * per_money + 1e-14 * np.abs(sweep.marginal).sum()) * sweep.market.ask
        assert (sweep.costate >= exact - rounding).all()
        assert bound >= true_bound - 1e-12 * (value.scale + abs(true_bound))
        unread.append((sweep.costate > exact + rounding).any(axis=1).mean())
        return bound

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(screening, "_pays", lambda *_: True)
        patch.setattr(screening.Screen, "certify", checked)
        return pmp.solve(problem, "newton"), unread


@settings(max_examples=100)
@given(seeds)
@example(1798)
def test_screened_sweeps_never_prove_more_than_whole_ones(seed):
    problem = stress_problem(seed)
    found, _ = solve_screened(problem)
    assert found.status == "optimal"
    assert found.certainty_equivalent == pytest.approx(pmp.solve(problem).certainty_equivalent, rel=3e-8)


@pytest.mark.parametrize("utility", [pmp.Quadratic(0.002), pmp.Power(5), pmp.Exponential(0.03)], ids=repr)
def test_late_sweeps_leave_most_prices_unread_and_reach_ipopts_optimum(history, utility):
    tree = pmp.tree_from_history(history, (8, 30), period=4)
    problem = pmp.Portfolio(tree, utility, initial_cash=100, buy_cost=0.002, sell_cost=0.002)
    found, unread = solve_screened(problem)
    assert found.status == "optimal" and unread[0] == 0 and unread[-1] > 0.5
    assert found.certainty_equivalent == pytest.approx(pmp.solve(problem, "ipopt").certainty_equivalent, rel=3e-8)


@pytest.mark.parametrize(("branching", "pays"), [((100,) * 3, True), ((30,) * 3, False), ((4,) * 9, False)])
def test_only_large_bushy_trees_are_screened(branching, pays):
    leaves, nodes = np.prod(branching), 1 + np.cumprod(branching[:-1]).sum()
    market = SimpleNamespace(leaf_row=range(leaves), ask=np.empty((nodes, 61)))
    assert screening._pays(market, SimpleNamespace(asset=range(4 * nodes))) == pays
