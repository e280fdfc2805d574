"""The general path on problems that are no portfolio: public SMPS files, and random programs of every status."""

import logging
import statistics
from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np
import pyomo.environ as pyo

import pyomo_pmp as pmp
from pyomo_pmp._log import Logger
from pyomo_pmp.plugin.reading.reader import read_model

from . import peers, reference_cases
from .random_programs import Case, small_case, tree_case
from .timing import heading, row, timed

_LARGE = 5000  # rows: smaller problems are left out of the mean


def smps() -> None:
    entrants = {
        "HiGHS's interior point": partial(peers.highs, solver="ipm", run_crossover="off"),
        "HiGHS's simplex": partial(peers.highs, solver="simplex"),
        "PIQP": peers.piqp,
    }
    heading("Problem", "Rows", "Iterations", "Error", "Ours, s", *(f"{name}, s" for name in entrants))
    ratios = []
    for name, optimum in reference_cases.optima("smps/optima.json").items():
        model = pmp.read_smps(reference_cases.SHARED / f"smps/{name}.cor")
        options = {"parent": model.parent, "fallback": False, "threads": 1}
        runs = [pyo.SolverFactory("icmp").solve(model, options=options).solver for _ in range(4)][1:]
        assert runs[0].termination_condition == "optimal"
        ours, program = statistics.median(run.solve_time for run in runs), read_model(model, Logger()).program
        theirs = [timed(peer(program)) for peer in entrants.values()]
        cells = [seconds if abs(value / optimum + 1) < 1e-6 else f"{seconds:.2g}, wrong" for seconds, value in theirs]
        row(
            name, program.rows.shape[0], runs[0].iterations, abs(pyo.value(model.objective) / optimum - 1), ours, *cells
        )
        ratios += [[seconds / ours for seconds, _ in theirs]] * (program.rows.shape[0] > _LARGE)
    row("Peer's time over ours, geometric mean", *[""] * 4, *map(statistics.geometric_mean, zip(*ratios)))


def verdict(case: Case, answer: float | str, **options: object) -> str:
    """Solve through Pyomo, and return the status if it is right, "stalled", or what is wrong.

    An optimum must meet the rows as NumPy evaluates them. One that then beats the reference's is named as such.
    """
    model = case.model()
    status = str(
        pyo.SolverFactory("icmp").solve(model, options={"fallback": False, **options}).solver.termination_condition
    )
    if status not in ("optimal", "infeasible", "unbounded"):
        return "stalled"
    if status != (answer if isinstance(answer, str) else "optimal"):
        return f"wrongly {status}"
    if status != "optimal":
        return status
    x = np.array([variable.value for variable in model.x.values()])
    activity, size = case.rows @ x, np.abs(case.rows) @ np.maximum(np.abs(x), 1e-2 * case.unit)
    is_feasible = (np.maximum(case.row_limits[0] - activity, activity - case.row_limits[1]) <= 1e-8 * size).all()
    if not (is_feasible and (np.clip(x, *case.bounds) == x).all()):
        return "wrongly feasible"
    if isinstance(answer, str):
        return "optimal, where the reference gave no value"
    error = (pyo.value(model.goal) - answer) / max(abs(answer), 1)
    return "wrong value" if error < -1e-7 else "optimal, and above the reference" if error > 1e-7 else "optimal"


def small_verdict(seed: int, **options: object) -> str:
    return verdict(case := small_case(seed), case.answer(), **options)


def tree_verdict(seed: int) -> str:
    return verdict(*tree_case(seed))


def _count(judge: Callable[[int], str], count: int) -> None:
    logging.getLogger("pyomo.solvers").setLevel(logging.ERROR)
    verdicts = [judge(seed) for seed in range(count)]
    for name, number in Counter(verdicts).most_common():
        seeds = [seed for seed, found in enumerate(verdicts) if found == name]
        print(f"{name}: {number:,}" + (f" (seeds {seeds})" if number < 20 else ""), flush=True)


small_programs, tree_models = partial(_count, small_verdict, 20_000), partial(_count, tree_verdict, 5000)
