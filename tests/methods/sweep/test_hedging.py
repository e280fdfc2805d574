import pytest

import pyomo_pmp as pmp
from benchmarks import reference_cases
from benchmarks.random_problems import audit, plain_problem
from tests.support import SMALL_CASES, needs_shared


@needs_shared
@pytest.mark.parametrize("name", SMALL_CASES)
def test_progressive_hedging_on_the_small_cases(name):
    problem = reference_cases.portfolio(name)
    found = pmp.solve(problem, "pmptd", tol=1e-5)
    assert found.status == "optimal" and max(audit(problem, found)) < 1e-11
    assert found.objective - 1e-7 <= reference_cases.optimum(name)["objective"] <= found.bound + 1e-7


def test_rho_is_in_the_users_units():
    """With k times the money, U = -1/W is divided by k and squared distances grow by k², so ρ/k³ acts the same."""
    problem = plain_problem(1, pmp.Power(2))
    richer = problem.replace(initial_cash=10 * problem.initial_cash, initial_holding=10 * problem.initial_holding)
    gaps = [
        pmp.solve(each, "pmptd", rho=rho, max_iter=8).history["gap"].tolist()
        for each, rho in [(problem, 1e-5), (richer, 1e-8), (problem, 1e-6)]
    ]
    assert gaps[0] == pytest.approx(gaps[1], rel=1e-6) and gaps[0] != pytest.approx(gaps[2], rel=1e-2)
