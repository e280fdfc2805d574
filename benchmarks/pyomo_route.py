"""Through Pyomo and .dat files, as a user waits for it."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pyomo.environ as pyo
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat

import pyomo_pmp as pmp

from . import peers, reference_cases
from .reference_cases import portfolio
from .speed import LARGEST, MIDDLE
from .timing import heading, ratio_heading, ratio_row, row, timed

ROOT = Path(__file__).resolve().parents[1]


def _solved(model: pyo.ConcreteModel, **options: object) -> object:
    results = pyo.SolverFactory("icmp").solve(model, options=options)
    assert pyo.check_optimal_termination(results)
    return results


def _written(name: str, folder: str) -> Path:
    reference_cases.cases().write_dat(reference_cases.cases().CASES[name], path := Path(folder, "case.dat"))
    return path


def models() -> None:
    _solved(model := pmp.build_model(problem := portfolio(MIDDLE)))
    ratio_heading()
    theirs = timed(peers.ipopt(peers.monolithic(problem)))[0]
    ratio_row(
        f"`solve(model)`, {MIDDLE}",
        timed(partial(_solved, model))[0],
        "Ipopt, not counting its extraction",
        theirs,
    )
    model = pmp.build_model(portfolio(LARGEST))
    ours = timed(partial(_solved, model), budget=9)[0]
    model.expected_utility.deactivate()
    write = partial(LinearStandardFormCompiler().write, model, format=StandardFormFormat.MIXED_STANDARD_FORM)
    theirs = timed(write, budget=9)[0]
    ratio_row(f"`solve(model)`, {LARGEST}", ours, "`LinearStandardFormCompiler` alone", theirs)
    del model
    with tempfile.TemporaryDirectory() as folder:
        path = _written(LARGEST, folder)
        abstract = pyo.AbstractModel()
        abstract.ASSETS, abstract.NODES = pyo.Set(), pyo.Set()
        abstract.parent, abstract.probability = pyo.Param(abstract.NODES), pyo.Param(abstract.NODES)
        abstract.price = pyo.Param(abstract.NODES, abstract.ASSETS)
        for name in ("initial_cash", "rate", "buy_cost", "sell_cost", "utility", "risk_aversion"):
            abstract.add_component(name, pyo.Param(within=pyo.Any))
        theirs = timed(partial(pyo.DataPortal, model=abstract, filename=str(path)))[0]
        ratio_row(f"`read_dat`, {LARGEST}", timed(partial(pmp.read_dat, path), budget=15)[0], "`DataPortal`", theirs)


def accuracy() -> None:
    """Table 1's sizes from .dat files, through the plug-in, by the paper's method alone."""
    heading("Case", "Iterations", "Gap", "Objective's error", "Worst row", "Seconds")
    for name in (name for name in reference_cases.names() if name.startswith("table1")):
        with tempfile.TemporaryDirectory() as folder:
            model = pmp.build_model(pmp.read_dat(_written(name, folder)))
        solver = _solved(model, method="mann").solver
        worst = max(-min(each.lslack(), each.uslack()) for each in model.component_data_objects(pyo.Constraint))
        error = abs(pyo.value(model.expected_utility) - reference_cases.optimum(name)["objective"])
        row(name, solver.iterations, solver.gap, error, float(worst), solver.time)


def commands() -> None:
    def command(*words: object, **environment: str) -> float:
        line = [sys.executable, "-m", "pyomo_pmp", *map(str, words)]
        return timed(
            partial(subprocess.run, line, env=os.environ | environment, check=True, capture_output=True),
            budget=0,
        )[0]

    heading("Command, from start to exit", "Seconds")
    with tempfile.TemporaryDirectory() as folder:
        demo = ROOT / "data/demo.dat"
        row(
            "`solve data/demo.dat`, compiling everything it needs",
            command("solve", demo, NUMBA_CACHE_DIR=folder),
        )
        row("The same again", command("solve", demo, NUMBA_CACHE_DIR=folder))
        row(
            "With `--max-weight 0.2`, compiling the general path",
            command("solve", demo, "--max-weight", 0.2, NUMBA_CACHE_DIR=folder),
        )
        report = [
            "solve",
            reference_cases.SHARED / "histories/ftsemib37.csv",
            "--period",
            4,
            "--report",
            Path(folder, "r.html"),
        ]
        command(*report)
        row("`solve ftsemib37.csv --period 4 --report`, warm", command(*report))
