"""What several test modules share."""

import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import strategies

from benchmarks import reference_cases

ROOT = Path(__file__).resolve().parents[1]
BIN = Path(sys.executable).parent
seeds = strategies.integers(0, 10**6)
needs_shared = pytest.mark.skipif(not reference_cases.is_present(), reason=reference_cases.ABSENT)
SMALL_CASES = [name for name in reference_cases.names() if name.startswith("table1") and "-30x" not in name]


def example(name):
    sys.path.insert(0, str(ROOT / "models"))
    try:
        return runpy.run_path(str(ROOT / f"models/{name}.py"))["model"]
    finally:
        sys.path.pop(0)


def icmp(model, **options):
    return pyo.SolverFactory("icmp").solve(model, options=options)


def objective(model):
    return pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))


def values(model):
    return [variable.value for variable in model.component_data_objects(pyo.Var)]


def with_suffixes(model):
    model.dual, model.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


def worst_violation(model):
    """Of any row or bound, as Pyomo evaluates it."""
    rows = [(c.lb, pyo.value(c.body), c.ub) for c in model.component_data_objects(pyo.Constraint, active=True)]
    bounds = [(v.lb, v.value, v.ub) for v in model.component_data_objects(pyo.Var)]
    low, level, high = np.array(rows + bounds, dtype=float).T
    assert not np.isnan(level).any()
    return np.nanmax([low - level, level - high, 0 * level])


def as_read(data, point):
    """Return the objective that the reader found, and each row's distance from its lower and its upper limit."""
    written = data.convex.written
    rows = np.arange(written.own_rows)
    levels = written.sums(written.completed(point), np.append(rows, -1))
    return levels[-1], levels[:-1] - written.affine.row_lower[rows], written.affine.row_upper[rows] - levels[:-1]


def by_pyomos_highs(model):
    """Solve a copy through Pyomo's own HiGHS interface, which shares no code with ours."""
    copy = model.clone()
    options = {"qp_regularization_value": 1e-11, "dual_feasibility_tolerance": 1e-9, "qp_iteration_limit": 20_000}
    results = pyo.SolverFactory("highs").solve(copy, load_solutions=False, options=options, timelimit=30)
    if results.solver.termination_condition == "optimal":
        copy.solutions.load_from(results)
    return copy, str(results.solver.termination_condition)


MPIEXEC = shutil.which("mpiexec", path=BIN) or shutil.which("mpiexec")
needs_mpi = pytest.mark.skipif(MPIEXEC is None, reason="mpiexec is not installed")


def launch(ranks, *words, run_as="-m"):
    command = [MPIEXEC, "-n", str(ranks), sys.executable, run_as, *map(str, words)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=200, stdin=subprocess.DEVNULL)


def program(bounds, rows, goal):
    """Return a model to maximise. `rows` and `goal` are functions of the variables."""
    m = pyo.ConcreteModel()
    m.x, m.rows = pyo.Var(range(len(bounds)), bounds=lambda m, j: bounds[j]), pyo.ConstraintList()
    for row in rows(*m.x.values()):
        m.rows.add(row)
    m.goal = pyo.Objective(expr=goal(*m.x.values()), sense=pyo.maximize)
    return m
