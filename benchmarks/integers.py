"""Integer decisions: six mandates beside HiGHS and SCIP, a case too hard to finish, and seeded small models."""

import logging
import math
import statistics
import time
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from pyomo_pmp._log import Logger
from pyomo_pmp.basics.errors import import_extra
from pyomo_pmp.methods.external.highs import run_highs
from pyomo_pmp.plugin.reading.reader import read_model
from pyomo_pmp.program.program import Program

from . import random_integers, reference_cases
from .timing import heading, row

_GAP = 1e-6  # ours by default, and so the peers' too


class Outcome(NamedTuple):
    """Of a program, which is maximised. The time leaves out building the solver's model."""

    seconds: float
    objective: float
    bound: float
    is_optimal: bool


def _ours(model: pyo.ConcreteModel, **options: Any) -> Any:
    return pyo.SolverFactory("icmp").solve(model, options={"fallback": False, "threads": 1, **options}).solver


def highs(program: Program, limit: float) -> Outcome:
    options, started = {"threads": 1, "time_limit": limit, "mip_rel_gap": _GAP}, time.perf_counter()
    limits = (program.row_lower, program.row_upper), (program.lower, program.upper)
    found = run_highs(
        program.linear, None, program.rows, *limits, options, is_integer=program.is_integer, constant=program.constant
    )
    return Outcome(
        time.perf_counter() - started, program.objective(found.point), found.bound, found.status == "kOptimal"
    )


def scip(program: Program, limit: float) -> Outcome:
    """Give each square a variable for its argument and a row of its own: SCIP's cuts are strongest so."""
    library, terms = import_extra("pyscipopt", "dev"), program.terms
    assert program.curved is None and program.is_integer is not None and terms.is_square.all()
    model = library.Model()
    model.hideOutput()
    model.setParams({"limits/time": limit, "limits/gap": _GAP, "lp/threads": 1})
    x = [
        model.addVar(vtype="I" if is_integer else "C", lb=_finite(low), ub=_finite(high))
        for is_integer, low, high in zip(program.is_integer, program.lower, program.upper)
    ]

    def form(matrix: Any, k: int) -> Any:
        own = slice(*matrix.indptr[k : k + 2])
        return library.quicksum(a * x[j] for a, j in zip(matrix.data[own].tolist(), matrix.indices[own].tolist()))

    for k, (low, high) in enumerate(zip(program.row_lower, program.row_upper)):
        model.addCons(library.ExprCons(form(program.rows, k), lhs=_finite(low), rhs=_finite(high)))
    goal = [a * x[j] for j, a in enumerate(program.linear.tolist()) if a]
    for k, (weight, offset) in enumerate(zip(terms.weight.tolist(), terms.offset.tolist())):
        argument, square = model.addVar(lb=None), model.addVar()
        model.addCons(argument == form(terms.forms, k) + offset)
        model.addCons(argument * argument <= square)
        goal.append(weight * square)
    model.setObjective(library.quicksum(goal) + program.constant, "maximize")
    started = time.perf_counter()
    model.optimize()
    seconds, objective = time.perf_counter() - started, math.nan
    if model.getNSols():
        objective = program.objective(np.array([model.getVal(variable) for variable in x]))
    return Outcome(seconds, objective, model.getDualbound(), model.getStatus() in ("optimal", "gaplimit"))


def _finite(limit: float) -> float | None:
    return float(limit) if math.isfinite(limit) else None


def _mandates(size: str) -> dict[str, Any]:
    """Return a builder for each. One small solve first loads the compiled kernels."""
    script = reference_cases.script("integers")
    _ours(script.build("fixed_fees", script.SIZES["small"]))
    return {name: lambda name=name: script.build(name, script.SIZES[size]) for name in script.MANDATES}


def beside_peers(limit: float = 120.0, size: str = "medium") -> None:
    """A peer that is stopped counts as if it had finished then, so its ratio is a lower bound."""
    heading("Mandate", "Ours, s", "Nodes", "Error", "HiGHS, s", "SCIP, s", "Ratio")
    ratios = []
    for name, build in _mandates(size).items():
        program = read_model(model := build(), Logger()).program
        found, optimum = _ours(model), reference_cases.optima("integers.json")[size][name]
        assert str(found.termination_condition) == "optimal"
        peers = [highs(program, limit) if program.is_linear else None, scip(program, limit)]
        ratios.append(min(peer.seconds if peer.is_optimal else limit for peer in peers if peer) / found.solve_time)
        times = ["not linear" if not peer else peer.seconds if peer.is_optimal else f"over {limit:g}" for peer in peers]
        row(name, found.solve_time, found.nodes, abs(pyo.value(model.goal) / optimum - 1), *times, ratios[-1])
    print(f"\nGeometric mean {statistics.geometric_mean(ratios):.3g}, least {min(ratios):.3g}")


def in_relaxations(size: str = "large") -> None:
    heading("Mandate", "Relaxation, s", "Search, s", "Nodes", "Ratio of iterations", "Ratio of times")
    ratios = []
    for name, build in _mandates(size).items():
        pyo.TransformationFactory("core.relax_integer_vars").apply_to(model := build())
        relaxed, found = _ours(model), _ours(build())
        assert str(found.termination_condition) == str(relaxed.termination_condition) == "optimal"
        ratios.append(found.solve_time / relaxed.solve_time)
        row(name, relaxed.solve_time, found.solve_time, found.nodes, found.iterations / relaxed.iterations, ratios[-1])
    print(f"\nGeometric mean {statistics.geometric_mean(ratios):.3g}")


def tracking_model(names: int = 20) -> pyo.ConcreteModel:
    """Minimise the mean square of the weekly tracking error in per cent, with so many of the DAX's 85 stocks."""
    path = reference_cases.SHARED / "histories/dax85.csv"
    prices = np.genfromtxt(path, delimiter=",", skip_header=1)[:, 1:]
    returns, stocks = (100 * (prices[1:] / prices[:-1] - 1)).tolist(), range(prices.shape[1] - 1)
    model = pyo.ConcreteModel()
    model.weight, model.held = pyo.Var(stocks, bounds=(0, 1)), pyo.Var(stocks, domain=pyo.Binary)
    model.invested = pyo.Constraint(expr=sum(model.weight.values()) == 1)
    model.only_if_held = pyo.Constraint(stocks, rule=lambda m, i: m.weight[i] <= m.held[i])
    model.names = pyo.Constraint(expr=sum(model.held.values()) <= names)
    errors = (sum(week[1 + i] * model.weight[i] for i in stocks) - week[0] for week in returns)
    model.goal = pyo.Objective(expr=sum(error**2 for error in errors) / len(returns))
    return model


def tracking(limit: float = 30.0) -> None:
    _mandates("small")
    program = read_model(model := tracking_model(), Logger()).program
    found, theirs = _ours(model, time_limit=limit), scip(program, limit)
    heading(f"After {limit:g} s", "Mean square", "Bound", "Gap")
    for name, best, bound in (
        ("Ours", pyo.value(model.goal, exception=False), found.bound),
        ("SCIP", -theirs.objective, -theirs.bound),
    ):
        row(name, f"{best or math.nan:.5f}", f"{bound:.5f}", f"{1 - bound / (best or math.nan):.1%}")


def small_models(count: int = 2000) -> None:
    logging.getLogger("pyomo.solvers").setLevel(logging.ERROR)  # it warns of each model without an optimum
    seeds = defaultdict(list)
    for seed in range(count):
        seeds[random_integers.verdict(seed)].append(seed)
    for name, own in sorted(seeds.items()):
        print(f"{name}: {len(own)}" + (f" (seeds {own[:20]})" if not name.startswith("agrees") else ""))
