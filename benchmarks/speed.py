"""Solves from arrays, compiled code warm, beside general solvers."""

import timeit
from collections.abc import Callable
from functools import partial
from unittest import mock

import numpy as np

import pyomo_pmp as pmp
from pyomo_pmp.basics.options import Options
from pyomo_pmp.methods.sweep.driver import start_sweep
from pyomo_pmp.methods.sweep.mann import simplex_qp
from pyomo_pmp.model.market import market_of
from pyomo_pmp.runtime.monitor import Monitor

from . import peers, reference_cases
from .reference_cases import portfolio
from .timing import heading, ratio_heading, ratio_row, row, timed

MIDDLE, LARGEST = "table1-30x27000", "table1-30x140608"


def solve_time(problem: pmp.Portfolio, **options: object) -> tuple[float, pmp.Solution]:
    assert pmp.solve(problem, **options).status == "optimal"  # and the code is now warm
    return timed(partial(pmp.solve, problem, **options))


def cases() -> None:
    heading("Case", "Iterations", "Gap", "CE error", "Ours, s", "PIQP, s", "Ratio", "PIQP's objective less ours")
    for name in reference_cases.names():
        seconds, found = solve_time(problem := portfolio(name))
        error = abs(found.certainty_equivalent / reference_cases.optimum(name)["certainty_equivalent"] - 1)
        peer = ["not a QP", "", ""]
        if isinstance(problem.utility, pmp.Quadratic):
            theirs, objective = timed(peers.piqp(peers.monolithic(problem)))
            peer = [theirs, theirs / seconds, objective - found.objective]
        row(name, found.iterations, found.gap, error, seconds, *peer)


def largest() -> None:
    problem = portfolio(LARGEST)
    (both, found), (one, _) = solve_time(problem), solve_time(problem, threads=1)
    ratio_heading(["Peer's objective less ours"])
    program = peers.monolithic(problem)
    for name, work in (
        ("PIQP", peers.piqp(program)),
        ("Clarabel", peers.clarabel(program)),
        ("PIQP, leaves summed into its Hessian beforehand", peers.piqp(peers.without_leaves(problem))),
    ):
        theirs, objective = timed(work)
        ratio_row(LARGEST, both, name, theirs, objective - found.objective)
        if name == "PIQP":
            ratio_row(f"{LARGEST}, one thread", one, name, theirs, objective - found.objective)


def mann() -> None:
    problem = portfolio(MIDDLE)
    ours, found = solve_time(problem, method="mann", tol=1e-6)
    ratio_heading()
    ratio_row(
        f"{MIDDLE}, Mann to 1e-6 in {found.iterations} iterations",
        ours,
        "Ipopt",
        timed(peers.ipopt(peers.monolithic(problem)))[0],
    )
    with mock.patch.object(simplex_qp, "pivot_weights", return_value=False):
        ratio_row(
            "The same",
            ours,
            "Mann with HiGHS for every weights' QP",
            solve_time(problem, method="mann", tol=1e-6)[0],
        )
    problem = portfolio(LARGEST)
    tree = problem.tree
    market = market_of(problem)
    sweep, vertex = (
        start_sweep(market, tree.shape, problem.utility, Monitor(Options())),
        np.empty(tree.scenarios),
    )

    start = sweep.begin()

    def one_sweep() -> None:
        sweep.certify(sweep.value(start.wealth))
        sweep.vertex(vertex)

    def seconds(work: Callable[[], object]) -> float:
        return float(np.median(timeit.repeat(work, number=1, repeat=9)))

    ours, read = np.median([(seconds(one_sweep), seconds(tree.prices.sum)) for _ in range(15)], axis=0)
    ratio_row(
        f"{LARGEST}, one sweep = {ours / read:.1f} reads",
        float(ours),
        "NumPy's sum of the prices",
        float(read),
    )
