"""Run by test_mpi.py on every rank. Rank 0 prints what each saw, as JSON."""

import json
import warnings
from dataclasses import astuple
from unittest.mock import patch

import numpy as np
from mpi4py import MPI

import pyomo_pmp as pmp
from benchmarks.random_problems import audit, plain_problem, random_shape, random_tree, stress_problem
from pyomo_pmp.methods.sweep import driver
from pyomo_pmp.methods.sweep.mann import weights
from pyomo_pmp.methods.sweep.newton import screening
from pyomo_pmp.methods.sweep.newton.interior import FeasibleIterate
from tests.support import ROOT

comm, seen = MPI.COMM_WORLD, {}
history, rng = pmp.read_prices(ROOT / "data/prices.csv").iloc[:, :8], np.random.default_rng(5)
three = history.iloc[:, :3]
terms = {"initial_cash": 100, "buy_cost": 0.002, "sell_cost": 0.002}


def record(name, problem, is_whole=False):
    with warnings.catch_warnings(action="ignore", category=pmp.PmpWarning):
        found = pmp.solve(problem, comm=comm)
    seen[name] = {
        "status": found.status,
        "equivalent": found.certainty_equivalent,
        "bounds": found.history["bound"].tolist(),
        "nodes": len(problem.tree.parent),
        "audit": max(audit(problem, found)) if is_whole else 0,
    }


def few(branching=(7, 4), prices=three, comm=comm, aversion=3, **drawing):
    return pmp.Portfolio(pmp.tree_from_history(prices, branching, comm=comm, **drawing), pmp.Power(aversion), **terms)


for branching in [(12, 9, 9), (2, 10, 12), (1, 1, 9), (20,)]:
    record(str(branching), few(branching, history, aversion=5, period=13))
record("moment-matched", few((6, 6), aversion=5, period=13, sampling="moment-matched"))

uneven = pmp.Portfolio(random_tree(rng, random_shape(rng, 5, 5), np.ones(4), 0.1), pmp.Log(), **terms)
record("uneven", uneven, is_whole=True)
for seed in range(12):
    record(f"small {seed}", plain_problem(seed), is_whole=True)
for seed in (159, 401, 640, 1322, *range(1, 25)):  # the first four turn on how leaves above the cut are rounded
    record(f"awkward {seed}", stress_problem(seed), is_whole=True)

# Nodes 1 and 2 have only leaves and lie above the cut, because the tree's weight is below node 3.
lopsided = np.concatenate([[-1, 0, 0, 0], np.repeat([1, 2, 3], [15, 15, 6]), np.repeat(np.arange(34, 40), 60)])
with patch.object(screening, "_pays", lambda *_: comm.Get_rank() == comm.Get_size() - 1):
    record("screened", few((6, 5, 20), history, aversion=5, period=13))
    for k in range(8):
        tree = random_tree(np.random.default_rng(k), lopsided, np.ones(20), 0.02)
        record(f"screened {k}", pmp.Portfolio(tree, pmp.Power(3), **terms), is_whole=True)

small_changes = [
    [(found := pmp.solve(uneven, "mann", weights=rule, eps2=eps2, comm=on)).status, found.iterations]
    for on in (None, comm)
    for rule, eps2 in [("cesaro", 1.0), ("cesaro", 5.0), ("line-search", 1.0), ("optimal", 5.0)]
]


share, whole = few(period=13), few(period=13, comm=None)
part = pmp.solve(share, comm=comm)
nodes = {
    "wealth": part.wealth["wealth"].tolist(),
    "in the whole tree": pmp.solve(whole).wealth["wealth"][part.wealth.index].tolist(),
}
arbitrage = [
    [astuple(pmp.find_arbitrage(problem, sample=sample, comm=comm)) for problem in (share, whole)] for sample in (5, 50)
]

# From here on, the last rank does something else than the others.
is_last = comm.Get_rank() == comm.Get_size() - 1
limit = 0 if is_last else 100
stopped, one_stage = (pmp.solve(problem, comm=comm, time_limit=limit) for problem in (uneven, few((20,))))
endings = {"limit": stopped.status, "audit": max(audit(uneven, stopped))}
endings["one stage"] = [one_stage.status, one_stage.iterations, one_stage.today["after"].tolist()]
with warnings.catch_warnings(record=True) as shown:
    warnings.simplefilter("always")
    past_peak = pmp.solve(few(lookback=10**6).replace(utility=pmp.Quadratic(0.006)), comm=comm)
endings["warnings"] = [len(shown), len(past_peak.warnings)]


def failing_step():
    if is_last:
        FeasibleIterate.step = lambda *_: 1 / 0
    pmp.solve(uneven, "newton", comm=comm)


def drifting(module, name, on_last_rank, **options):
    with patch.object(module, name, on_last_rank if is_last else getattr(module, name)):
        pmp.solve(uneven, comm=comm, **options)


other_share = few(period=13, seed=1)
mistakes = {
    "seed": lambda: few(seed=int(is_last)),
    "history": lambda: few(prices=history.iloc[int(is_last) :]),
    "bad price": lambda: few(prices=history * (-1 if is_last else 1)),
    "whole tree": lambda: pmp.solve(few(seed=int(is_last), comm=None), comm=comm),
    "share": lambda: pmp.solve(other_share if is_last else share, comm=comm),
    "utility": lambda: pmp.solve(share.replace(utility=pmp.Power(3 + is_last)), comm=comm),
    "cost": lambda: pmp.solve(share.replace(sell_cost=[0, 0, 0.01 * is_last]), comm=comm),
    "option": lambda: pmp.solve(share, max_iter=5 + is_last, comm=comm),
    "bad option": lambda: pmp.solve(share, tol=-1 if is_last else 1e-8, comm=comm),
    "no problem": lambda: pmp.solve(None if is_last else share, comm=comm),
    "saved alone": lambda: pmp.write_solution(part, "none/saved.json"),
    "other solution": lambda: pmp.write_solution(stopped if is_last else part, "none/saved.json", comm=comm),
    "no folder": lambda: pmp.write_solution(part, "none/saved.json", comm=comm),
    "other comm": lambda: pmp.solve(share, comm=comm.Split(0, -comm.Get_rank())),
    "caps": lambda: pmp.solve(share.replace(max_weight=0.5 + 0.1 * is_last), comm=comm),
    "rule": lambda: pmp.solve(share.replace(rules=[pmp.MeanFloor(90 + is_last)]), comm=comm),
    "flow": lambda: pmp.solve(share.replace(cash_flow={0: 1 + is_last}), comm=comm),
    "target": lambda: pmp.solve(share.replace(utility=pmp.Goals({0: 1 + is_last}, 2)), comm=comm),
    "method": lambda: pmp.solve(share, "highs", comm=comm),
    "no closed form": lambda: pmp.solve(share.replace(cash_flow={35: 1}), "mann", comm=comm),
    "other numbers": lambda: drifting(
        weights.Cesaro, "step", lambda _: 0.3, method="mann", weights="cesaro", max_iter=2
    ),
    "other branch": lambda: drifting(driver, "_has_slowed", lambda _: True),
    "failure": failing_step,
}
errors = {}
for name, mistake in mistakes.items():
    try:
        mistake()
    except pmp.PmpError as error:
        errors[name] = f"{type(error).__name__}: {error}"

findings = {"solves": seen, "small changes": small_changes, "nodes": nodes, "arbitrage": arbitrage, "errors": errors}
everything = comm.gather(findings | endings)
if comm.Get_rank() == 0:
    print(json.dumps(everything))
