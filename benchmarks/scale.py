"""Millions of scenarios, on one machine and on MPI ranks. Run as a module, this is one MPI rank."""

import json
import os
import pickle
import re
import shutil
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import pyomo_pmp as pmp

from . import reference_cases
from .timing import heading, in_new_process, row, timed

_LAUNCHES = 9  # on a shared machine, one launch can be a third slower than the next


def _problem(branches: int, comm: Any = None, weeks: int = 4) -> pmp.Portfolio:
    """The terms of Table 1's largest case, on a tree that is built without a second copy of its prices."""
    warnings.simplefilter("ignore", pmp.PmpWarning)
    history = pmp.read_prices(reference_cases.SHARED / "histories/ftsemib37.csv").iloc[:, :30]
    tree = pmp.tree_from_history(history, (branches,) * 3, period=weeks, lookback=157, comm=comm)
    terms = {"initial_cash": 100, "buy_cost": 0.002, "sell_cost": 0.002, "rate": 0.02 * weeks / 52}
    return pmp.Portfolio(tree, pmp.Quadratic(0.002), **terms)


def peak_bytes() -> int:
    """Linux's own figure for this process; getrusage would count the parent's peak too."""
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def _measure(branches: int) -> tuple:
    pmp.solve(_problem(20))
    problem = _problem(branches)
    found = pmp.solve(problem)
    prices, peak = problem.tree.prices.nbytes, peak_bytes()
    seconds = timed(partial(pmp.solve, problem))[0]
    return (
        str(found.status),
        found.iterations,
        seconds,
        1e6 * seconds / branches**3,
        prices / 1e6,
        peak / 1e6,
        peak / prices,
    )


def sizes() -> None:
    heading(
        "Scenarios",
        "Status",
        "Iterations",
        "Seconds",
        "µs a scenario",
        "Prices, MB",
        "Process's peak, MB",
        "Ratio",
    )
    for branches in (52, 100, 216):
        row(f"{branches}³", *in_new_process(_measure, branches))


class _Counting:
    """A communicator that counts what this rank sends."""

    def __init__(self, comm: Any) -> None:
        self.comm, self.Get_rank, self.Get_size = comm, comm.Get_rank, comm.Get_size
        self.messages = self.bytes = 0

    def allgather(self, value: Any) -> list:
        self.messages, self.bytes = self.messages + 1, self.bytes + len(pickle.dumps(value))
        return self.comm.allgather(value)


def _one_rank(is_apart: bool) -> None:
    from mpi4py import MPI

    comm = MPI.COMM_SELF if is_apart else MPI.COMM_WORLD
    problem, counting = _problem(100, comm), _Counting(comm)
    found = pmp.solve(problem, comm=counting, threads=1)
    MPI.COMM_WORLD.Barrier()
    seconds = timed(partial(pmp.solve, problem, comm=comm, threads=1), budget=np.inf, most=7)[0]
    tree = problem.tree
    held = sum(
        array.nbytes for array in (tree.prices, tree.parent, tree.probability, tree.path_probability, *tree.shape)
    )
    figures = MPI.COMM_WORLD.gather([seconds, held / 1e6, peak_bytes() / 1e6, counting.messages, counting.bytes / 1e3])
    if figures:
        print(json.dumps([found.certainty_equivalent, found.iterations, *np.max(figures, axis=0).tolist()]))


def _one_rank_with_rules(name: str) -> None:
    from mpi4py import MPI

    def mandate(branches: int) -> pmp.Portfolio:
        problem = _problem(branches, MPI.COMM_WORLD, weeks=13)
        flows = np.where(problem.tree.parent < 0, 0, -2.0)
        terms = {"capped": {"cash_flow": flows, "max_weight": 0.2}, "mean_cvar": {"utility": pmp.MeanCVaR(0.5)}}
        return problem.replace(**terms[name])

    solve = partial(pmp.solve, comm=MPI.COMM_WORLD, threads=1)
    solve(mandate(20))
    problem = mandate(100)
    MPI.COMM_WORLD.Barrier()
    seconds, found = timed(partial(solve, problem), budget=0)
    assert found.status == "optimal"
    if figures := MPI.COMM_WORLD.gather([seconds, peak_bytes() / 1e6]):
        print(json.dumps([found.objective, found.iterations, *np.max(figures, axis=0).tolist()]))


def _launch(count: int, *words: str) -> list:
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    line = [mpiexec, "-n", str(count), sys.executable, "-m", "benchmarks.scale", *words]
    done = subprocess.run(line, capture_output=True, check=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    return json.loads(done.stdout)


def ranks() -> None:
    runs: dict[int, list] = {1: [], 2: []}
    apart = []
    for _ in range(_LAUNCHES):  # in turn, so that a busy spell on the machine hits all alike
        for count, found in runs.items():
            found.append(_launch(count))
        apart.append(_launch(2, "apart")[2])
    heading(
        "Ranks",
        "CE",
        "Iterations",
        "Seconds",
        "Tree held, MB",
        "Process's peak, MB",
        "Messages",
        "Sent, kB",
        "Speed-up",
    )
    medians = {count: np.median(found, axis=0).tolist() for count, found in runs.items()}
    for count, (equivalent, *figures) in medians.items():
        row(count, f"{equivalent:.7f}", *figures, medians[1][2] / figures[1])
    one, two = (np.array(runs[count])[:, 2] for count in (1, 2))
    print(
        f"\nThe {_LAUNCHES} pairs of launches give speed-ups from {min(one / two):.2f} to {max(one / two):.2f}. "
        f"The fastest launch of each gives {one.min() / two.min():.2f}. "
        f"Two ranks that each solve the whole tree and never meet do {2 * np.median(one) / np.median(apart):.2f} "
        "times the work of one."
    )


def ranks_with_rules() -> None:
    heading("Mandate", "Ranks", "Objective", "Iterations", "Seconds", "Process's peak, MB", "Speed-up")
    for name in ("capped", "mean_cvar"):
        one, two = np.median([[_launch(count, "rules", name) for count in (1, 2)] for _ in range(3)], axis=0).tolist()
        for count, (objective, iterations, seconds, peak) in enumerate((one, two), 1):
            row(name, count, f"{objective:.7f}", int(iterations), seconds, peak, one[2] / seconds)


if __name__ == "__main__":
    if "rules" in sys.argv:
        _one_rank_with_rules(sys.argv[-1])
    else:
        _one_rank(is_apart="apart" in sys.argv)
