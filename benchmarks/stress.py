"""The stress run: every `optimal` is audited, and challenged by methods that share none of its passes."""

import warnings
from collections import Counter

import pyomo_pmp as pmp
from pyomo_pmp.basics.options import Options
from pyomo_pmp.methods.external.monolithic import solve_monolithic
from pyomo_pmp.methods.interior.solver import Solver
from pyomo_pmp.methods.sweep.driver import start_sweep
from pyomo_pmp.model.market import market_of
from pyomo_pmp.reductions.equivalent.model import equivalent_of
from pyomo_pmp.runtime.monitor import Monitor

from .random_problems import audit, stress_problem

_RIVAL_SECONDS = 20  # Ipopt takes over a quarter of an hour on one chain of 500 stages


def rival_equivalent(problem: pmp.Portfolio, method: str) -> float:
    """Return the certainty equivalent of a rival's policy, made exactly feasible; zero if it has none."""
    model, monitor = equivalent_of(problem), Monitor(Options(method, tol=1e-9, max_iter=150, time_limit=_RIVAL_SECONDS))
    answer = (
        solve_monolithic(model.program, monitor, method)
        if method == "ipopt"
        else Solver(model.program, model.blocks).solve(monitor)
    )
    if answer.point is None:
        return 0.0
    sweep = start_sweep(market_of(problem), problem.tree.shape, problem.utility, monitor)
    return problem.utility.certainty_equivalent(
        sweep.settled(model.policy(answer.point)).wealth, sweep.market.probability
    )


def verdict(seed: int, rivals: tuple[str, ...] = ("newton", "ipopt")) -> str:
    """Return the status, with "false optimal" for an optimum that is infeasible, misvalued or beaten."""
    problem = stress_problem(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmp.PmpWarning)
        solution = pmp.solve(problem, fallback=False)
    if solution.status != "optimal":
        return str(solution.status)
    violation, misvaluation = audit(problem, solution)
    best = max(rival_equivalent(problem, method) for method in rivals) / solution.certainty_equivalent
    if violation > 1e-10 or misvaluation > 1e-9 or best > 1 + 3e-8:
        return "false optimal"
    if best == 0:
        return "optimal, but no rival found a point"
    return "optimal, and a rival agrees" if best > 1 - 1e-6 else "optimal, and ahead of the rivals"


def run(count: int = 2000) -> None:
    verdicts = {seed: verdict(seed) for seed in range(count)}
    for name, number in Counter(verdicts.values()).most_common():
        seeds = [seed for seed, found in verdicts.items() if found == name]
        print(f"{name}: {number}" + (f" (seeds {seeds})" if number < 12 else ""))
