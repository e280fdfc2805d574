"""Trees of every shape, and models written in every way, beside the fastest general solver that is right."""

import statistics
from functools import partial
from typing import Any

import pyomo.environ as pyo

import pyomo_pmp as pmp
from pyomo_pmp._log import Logger
from pyomo_pmp.plugin.reading.reader import read_model

from . import reference_cases
from .mandates import fastest_peer
from .timing import heading, in_turn, row, timed

_ROUNDS = 3
_LARGE = 4000  # rows: smaller SMPS problems are left out
_MEANS_CARRIED_ON = 984_577.737


def _solve(model: pyo.ConcreteModel, **keywords: Any) -> Any:
    """A new solver object each time, so that nothing is kept from the last solve."""
    results = pyo.SolverFactory("icmp").solve(model, options={"fallback": False, "threads": 1}, **keywords)
    assert pyo.check_optimal_termination(results)
    return results.solver


def _beside_peer(name: str, model: pyo.ConcreteModel, optimum: float) -> float:
    """Print a row, and return its ratio."""
    data, found = read_model(model, Logger()), _solve(model)
    error = abs(pyo.value(data.objective) / optimum - 1)
    assert (fastest := fastest_peer(data.program, data.sign * optimum)) is not None
    rounds = [(_solve(model).solve_time, timed(fastest[1], budget=0.1)[0]) for _ in range(_ROUNDS)]
    ours, theirs = map(statistics.median, zip(*rounds))
    row(name, data.program.rows.shape[0], found.iterations, error, ours, fastest[0], theirs, theirs / ours)
    return theirs / ours


def _heading(first: str) -> None:
    heading(first, "Rows", "Iterations", "Error", "Ours, s", "Peer", "Peer, s", "Ratio")


def shapes() -> None:
    source, optima = reference_cases.script("shapes"), reference_cases.optima("shapes.json")
    _heading("Shape")
    ratios = [_beside_peer(name, build(), optima[name]) for name, build in source.SHAPES.items()]
    row("Geometric mean", *[""] * 6, statistics.geometric_mean(ratios))


def other_problems() -> None:
    _heading("Problem")
    for name, optimum in reference_cases.optima("smps/optima.json").items():
        if (model := pmp.read_smps(reference_cases.SHARED / f"smps/{name}.cor")).nconstraints() > _LARGE:
            _beside_peer(name, model, optimum)
    _beside_peer("means_carried_on", reference_cases.script("shapes").means_carried_on(), _MEANS_CARRIED_ON)


def not_loading() -> None:
    source = reference_cases.mandates()
    _solve(model := source.build("capped", source.SIZES["large"]))
    loaded, attached = in_turn([partial(_solve, model, load_solutions=each) for each in (True, False)], 5)
    heading("`solve(model)`, s", "With `load_solutions=False`, s", "Ratio")
    row(loaded, attached, attached / loaded)
