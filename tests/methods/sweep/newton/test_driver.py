from unittest import mock

import pytest

import pyomo_pmp as pmp
from benchmarks.random_problems import audit, stress_problem
from pyomo_pmp.methods.sweep.newton.driver import NewtonRun


@pytest.mark.filterwarnings("ignore::pyomo_pmp.PmpWarning")
@pytest.mark.parametrize("seed", [3092, 4249, 6291, 8972, 11509, 27071])
def test_the_gap_closes_when_all_but_very_rare_leaves_reach_the_peak(seed):
    """The weights rest on their floor, and the barrier's Hessian falls below the rounding of the utility's."""
    problem = stress_problem(seed)
    found = pmp.solve(problem, fallback=False)
    assert found.status == "optimal" and found.gap <= 1e-8
    assert max(audit(problem, found)) < 1e-10
    assert found.certainty_equivalent == pytest.approx(problem.utility.peak, rel=1e-3)


@pytest.mark.filterwarnings("ignore::pyomo_pmp.PmpWarning")
def test_a_run_is_not_restarted_for_weights_that_rest_on_their_floor():
    with mock.patch.object(NewtonRun, "run", autospec=True, side_effect=NewtonRun.run) as run:
        assert pmp.solve(stress_problem(26381), "newton").status == "optimal"
    assert run.call_count <= 3
