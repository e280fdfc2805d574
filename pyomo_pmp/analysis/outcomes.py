"""What every analysis needs: certified solves, and figures of final wealth."""

import warnings
from typing import Any

import numpy as np

from .. import _solve
from ..basics.checks import instance
from ..basics.errors import DataError, PmpWarning, SolveError
from ..basics.options import Status
from ..model.local_tree import require_whole
from ..model.modelling.policy import lower_tail, moments
from ..model.portfolio import Portfolio, mandate_of
from ..model.solution import Solution, whole_solution


def solved(problem: Portfolio, purpose: str, options: dict[str, Any], may_be_infeasible: bool = False) -> Solution:
    """Return the optimum, without raising its warnings. An analysis built on anything less would mislead."""
    require_whole(instance("problem", problem, Portfolio).tree, "this analysis")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PmpWarning)
        solution = _solve.solve(problem, False, None, options)
    if solution.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    if solution.status != Status.OPTIMAL and not (may_be_infeasible and solution.status == Status.INFEASIBLE):
        raise SolveError(f"{purpose} was not solved. {solution.message}")
    return solution


def final_wealth(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Return the wealth and probability of each leaf."""
    leaves = solution.wealth[solution.wealth["leaf"]]
    return leaves["wealth"].to_numpy(), leaves["probability"].to_numpy()


def require_solution_of(problem: Portfolio, solution: Solution) -> None:
    tree, today = instance("problem", problem, Portfolio).tree, whole_solution(solution, "a plot or report").today
    holdings, shape = solution.holdings.to_numpy(), tree.shape
    if holdings.shape == (len(shape.inner), len(tree.assets) + 1) and len(solution.wealth) == len(tree.parent):
        inner = np.sort(shape.inner)
        worth = (holdings[:, :-1] * tree.prices[inner]).sum(axis=1) + holdings[:, -1]
        is_same_start = np.allclose(today["before"], [*problem.initial_holding, problem.initial_cash], atol=0)
        if is_same_start and np.allclose(worth, solution.wealth["wealth"].to_numpy()[inner]):
            return
    raise DataError("the solution is not one of this problem: its tree, prices or endowment differ")


def risk_level(problem: Portfolio) -> float:
    """Return the level at which VaR and CVaR are shown."""
    return 0.95 if (level := mandate_of(problem).cvar_level) is None else level


def risk_figures(solution: Solution, level: float) -> dict[str, float]:
    """Return final wealth's mean and standard deviation, and VaR and CVaR as levels of wealth."""
    wealth, probability = final_wealth(solution)
    mean, variance = moments(wealth, probability)
    edge, tail = lower_tail(wealth, probability, level)
    return {"mean": mean, "std": float(np.sqrt(variance)), "value_at_risk": edge, "cvar": tail}
