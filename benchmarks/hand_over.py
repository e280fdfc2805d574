"""What a Pyomo user waits for besides the method: the start, the reading, a re-solve and the compilation."""

import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial

import pyomo.environ as pyo
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat

from . import reference_cases
from .pyomo_route import ROOT
from .timing import heading, in_turn, row, timed

_SCRIPT = """
import runpy, sys
import pyomo.environ as pyo
if sys.argv[1] == "icmp":
    import pyomo_pmp
results = pyo.SolverFactory(sys.argv[1]).solve(runpy.run_path("models/financial_planning.py")["model"])
assert pyo.check_optimal_termination(results)
"""


def _process(*words: object, **settings: str) -> None:
    environment = os.environ | settings
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode, as Pyomo has
    subprocess.run([sys.executable, *map(str, words)], cwd=ROOT, env=environment, check=True, capture_output=True)


def _heading() -> None:
    heading("What", "Seconds", "Against", "Seconds", "Ratio")


def _row(what: str, ours: float, other: str, theirs: float) -> None:
    row(what, ours, other, theirs, ours / theirs)


def start() -> None:
    _process("-c", _SCRIPT, "icmp")
    ours, theirs = in_turn([partial(_process, "-c", _SCRIPT, solver) for solver in ("icmp", "highs")], 15)
    _heading()
    _row("A process that solves `financial_planning.py`", ours, "The same with `highs`", theirs)


def compilation() -> None:
    solve = "-m", "pyomo_pmp", "solve", "data/demo.dat"
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        ours = timed(partial(_process, "-m", "pyomo_pmp", "compile", NUMBA_CACHE_DIR=one), budget=0)[0]
        firsts = [partial(_process, *solve, *flags, NUMBA_CACHE_DIR=other) for flags in ([], ["--max-weight", 0.2])]
        theirs = sum(timed(first, budget=0)[0] for first in firsts)
    _heading()
    _row("`pyomo-pmp compile`", ours, "A first solve on each path", theirs)


def _solved(solver: object, model: pyo.ConcreteModel) -> object:
    results = solver.solve(model)
    assert pyo.check_optimal_termination(results)
    return results.solver


def _model(name: str, size: str) -> pyo.ConcreteModel:
    """Return a mandate, or the bare model, with the initial cash as a mutable Param."""
    mandates = reference_cases.mandates()
    case = mandates.SIZES[size]
    if name == "bare":
        model = (fund := mandates.Fund(case)).model
        model.goal = pyo.Objective(expr=fund.utility(), sense=pyo.maximize)
    else:
        model = mandates.build(name, case)
    model.gift = pyo.Param(initialize=0.0, mutable=True)
    cash, available = model.budget[0].expr.args
    model.budget[0].set_value(cash == available + model.gift)
    return model


def _first_solve(model: pyo.ConcreteModel) -> object:
    return _solved(pyo.SolverFactory("icmp"), model)


def _again(solver: object, model: pyo.ConcreteModel) -> object:
    model.gift = model.gift.value + 1
    return _solved(solver, model)


def _compile_rows(model: pyo.ConcreteModel) -> None:
    model.goal.deactivate()  # the compiler takes no quadratic
    LinearStandardFormCompiler().write(model, format=StandardFormFormat.MIXED_STANDARD_FORM)
    model.goal.activate()


def _reading_of(name: str) -> None:
    _first_solve(_model(name, "medium"))  # loads the kernels
    model, readings, rereadings = _model(name, "large"), [], []
    _solved(solver := pyo.SolverFactory("icmp"), model)
    works = [
        lambda: readings.append(_first_solve(model).read_time),
        lambda: rereadings.append(_again(solver, model).read_time),
        partial(_compile_rows, model),
    ]
    (first, again, theirs), reading = in_turn(works, 9), statistics.median(readings)
    _row(f"`solve(model)`, {name} at large", first, "`LinearStandardFormCompiler`", theirs)
    _row("Its reading alone", reading, "The same", theirs)
    _row("A re-solve after one Param changes", again, "The first solve", first)
    _row("Its reading alone", statistics.median(rereadings), "The first reading", reading)


def reading() -> None:
    _heading()
    for name in ("bare", "capped"):
        _reading_of(name)
