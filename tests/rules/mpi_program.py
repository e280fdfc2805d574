"""Run by test_rules_under_mpi.py on every rank. Rank 0 prints what each saw, as JSON."""

import json
import sys
import warnings

import numpy as np
from mpi4py import MPI

import pyomo_pmp as pmp
from tests.rules.random_mandates import Audit, random_fund, random_mandate
from tests.support import ROOT

warnings.simplefilter("ignore", pmp.PmpWarning)
comm = MPI.COMM_WORLD


def figures(found):
    rules = found.rules.reset_index().to_numpy().tolist() if found.status == "optimal" else []
    return {"status": found.status, "objective": found.objective, "rules": rules, "message": found.message}


def on_whole_tree(problem):
    found = pmp.solve(problem, comm=comm)
    if found.status != "optimal":
        return figures(found)
    audit, rules = Audit(problem, found), ["max_weight"] * (problem.max_weight is not None) + list(problem.rules)
    broken = max([*audit.errors(), *(-slack for rule in rules for slack in audit.slacks(rule))])
    return figures(found) | {"broken": float(broken)}


class Careful(pmp.Rule):
    def constraints(self, fund):
        return [fund.mean() - 2 * fund.std() >= 95, fund.held("cash") / fund.wealth <= 0.9]


def mandates(comm):
    """The tree is large enough for vector lanes. Values by node are given for the whole tree, in each form."""
    history = pmp.read_prices(ROOT / "data/prices.csv").iloc[:, :8]
    tree = pmp.tree_from_history(history, (14, 9, 9), period=13, comm=comm)
    stage = np.repeat(np.arange(4), [1, 14, 126, 1134])
    problem = pmp.Portfolio(tree, pmp.Quadratic(0.002), initial_cash=100, buy_cost=0.002, sell_cost=0.002)
    return {
        "capped": problem.replace(cash_flow=-2.0 * (stage > 0), max_weight=0.2),
        "one flow": problem.replace(utility=pmp.Power(3), cash_flow={14: -5}),
        "goals": problem.replace(utility=pmp.Goals(100 * 1.02**stage, 3), rules=[pmp.TradePenalty(1e-4)]),
        "nested": problem.replace(utility=pmp.NestedCVaR(0.3, 0.8), rules=[pmp.ShortfallLimit(1, below=95)]),
        "floors": problem.replace(utility=pmp.Mean(), rules=[pmp.CVaRFloor(97), pmp.VarianceLimit(30)]),
        "short": problem.replace(rules=[pmp.LongShort(1.6, 0.002), pmp.Turnover(1.2), pmp.MarketImpact(1e-3)]),
        "drawdown": problem.replace(rules=[pmp.DrawdownLimit(0.1), pmp.ExposureLimit(np.arange(8), at_most=2)]),
        "tracking": problem.replace(rules=[pmp.TrackingError(0.02, [0.125] * 8)]),
        "own": problem.replace(utility=pmp.Mean(), rules=[Careful()]),
        "impossible": problem.replace(rules=[pmp.SalesLimit(0.5), pmp.MeanFloor(300)]),
    }


def on_share(problem, comm):
    found = pmp.solve(problem, comm=comm, fallback=False)
    seen = figures(found) | {"nodes": len(problem.tree.parent)}
    if found.status == "optimal":
        seen |= {"wealth": found.wealth["wealth"].to_dict(), "costates": found.costates["cash"].to_dict()}
    return seen


shares, seeds = mandates(comm), range(*map(int, sys.argv[1:]))
is_last = comm.Get_rank() == comm.Get_size() - 1
seen = {
    "random": [on_whole_tree(random_mandate(seed)) for seed in seeds],
    "funds": [on_whole_tree(random_fund(seed)) for seed in seeds[::3]],
    "shares": {name: on_share(problem, comm) for name, problem in shares.items()},
    "alone": {name: on_share(problem, None) for name, problem in mandates(None).items()} if is_last else None,
    "limit": pmp.solve(shares["capped"], comm=comm, time_limit=0 if is_last else 100).status,
}
everything = comm.gather(seen)
if comm.Get_rank() == 0:
    print(json.dumps(everything))
