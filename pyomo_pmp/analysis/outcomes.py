"""What every analysis needs: certified solves, and figures of final wealth."""

import warnings
from typing import Any

import numpy as np

from .. import _solve
from ..problem.errors import PmpWarning, SolveError
from ..problem.options import Status
from ..problem.portfolio import Portfolio, lower_tail
from ..problem.solution import Solution


def solved(problem: Portfolio, purpose: str, options: dict[str, Any]) -> Solution:
    """Return the optimum. An analysis built on anything less would mislead."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PmpWarning)
        solution = _solve.solve(problem, False, None, options)
    if solution.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    if solution.status != Status.OPTIMAL:
        raise SolveError(f"{purpose} was not solved. {solution.message}")
    return solution


def final_wealth(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Return the wealth and probability of each leaf."""
    leaves = solution.wealth[solution.wealth["leaf"]]
    return leaves["wealth"].to_numpy(), leaves["probability"].to_numpy()


def risk_figures(solution: Solution, level: float = 0.95) -> dict[str, float]:
    """Return final wealth's mean and standard deviation, and VaR and CVaR as levels of wealth."""
    wealth, probability = final_wealth(solution)
    mean = float((probability * wealth).sum())
    edge, tail = lower_tail(wealth, probability, level)
    return {
        "mean": mean,
        "std": float(np.sqrt((probability * (wealth - mean) ** 2).sum())),
        "var": edge,
        "cvar": tail,
    }
