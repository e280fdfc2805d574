"""Run by test_mpi.py on every rank. Rank 0 prints what each saw, as JSON."""

import json
import warnings
from dataclasses import astuple
from unittest.mock import patch

import numpy as np
from mpi4py import MPI

import pyomo_pmp as pmp
from benchmarks.random_problems import audit, plain_problem, random_shape, random_tree
from pyomo_pmp.methods.newton import screening
from pyomo_pmp.methods.newton.interior import Interior
from tests.support import ROOT

comm, seen = MPI.COMM_WORLD, {}
history, rng = pmp.read_prices(ROOT / "data/prices.csv").iloc[:, :8], np.random.default_rng(5)
terms = {"initial_cash": 100, "buy_cost": 0.002, "sell_cost": 0.002}
for branching in [(12, 9, 9), (2, 10, 12), (1, 1, 9), (20,)]:
    tree = pmp.tree_from_history(history, branching, period=13, comm=comm)
    found = pmp.solve(pmp.Portfolio(tree, pmp.Power(5), **terms), comm=comm)
    seen[str(branching)] = {
        "status": found.status,
        "equivalent": found.certainty_equivalent,
        "nodes": len(tree.parent),
    }

uneven = pmp.Portfolio(random_tree(rng, random_shape(rng, 5, 5), np.ones(4), 0.1), pmp.Log(), **terms)
for name, problem in {
    "uneven": uneven,
    **{f"small {seed}": plain_problem(seed) for seed in range(12)},
}.items():
    found = pmp.solve(problem, comm=comm)
    seen[name] = {
        "status": found.status,
        "equivalent": found.certainty_equivalent,
        "audit": max(audit(problem, found)),
    }

with patch.object(screening, "_pays", lambda *_: comm.Get_rank() == 1):
    for name, problem in {
        "uneven": uneven,
        "even": pmp.Portfolio(pmp.tree_from_history(history, (6, 5, 20), comm=comm), pmp.Power(5), **terms),
    }.items():
        found = pmp.solve(problem, comm=comm)
        seen[f"{name}, screened on one rank"] = {"status": found.status, "equivalent": found.certainty_equivalent}

three = history.iloc[:, :3]
matched = pmp.tree_from_history(three, (6, 6), period=13, sampling="moment-matched", comm=comm)
found = pmp.solve(pmp.Portfolio(matched, pmp.Power(5), **terms), comm=comm)
seen["moment-matched"] = {"status": found.status, "equivalent": found.certainty_equivalent}

small_changes = [
    [(found := pmp.solve(uneven, "mann", weights=rule, eps2=eps2, comm=on)).status, found.iterations]
    for on in (None, comm)
    for rule, eps2 in [("cesaro", 1.0), ("cesaro", 5.0), ("line-search", 1.0), ("optimal", 5.0)]
]


def few(branching=(7, 4), prices=three, comm=comm, **drawing):
    return pmp.Portfolio(pmp.tree_from_history(prices, branching, comm=comm, **drawing), pmp.Power(3), **terms)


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
        Interior.step = lambda *_: 1 / 0
    pmp.solve(uneven, "newton", comm=comm)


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
    "other comm": lambda: pmp.solve(share, comm=comm.Split(0, -comm.Get_rank())),
    "caps": lambda: pmp.solve(share.replace(max_weight=0.5), comm=comm),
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
