"""Run by test_mpi.py on every rank. Rank 0 prints what each saw, as JSON."""

import json

import numpy as np
from mpi4py import MPI

import pyomo_pmp as pmp
from benchmarks.random_problems import audit, plain_problem, random_shape, random_tree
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

# Only the last rank runs out of time, and later only the last rank fails.
is_last = comm.Get_rank() == comm.Get_size() - 1
stopped = pmp.solve(uneven, comm=comm, time_limit=0 if is_last else 100)
endings = {"limit": stopped.status, "audit": max(audit(uneven, stopped))}
if is_last:
    Interior.step = lambda *_: 1 / 0
try:
    pmp.solve(uneven, "newton", comm=comm)
except pmp.SolveError as error:
    endings["failure"] = str(error)
everything = comm.gather({"solves": seen, **endings})
if comm.Get_rank() == 0:
    print(json.dumps(everything))
