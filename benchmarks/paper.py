"""The paper's Table 1 again, and the convergence of its three weight rules."""

import resource
import warnings
from argparse import Namespace

import psutil

import pyomo_pmp as pmp
from pyomo_pmp.analysis.plots import picture
from pyomo_pmp.basics.options import WEIGHT_RULES, Options
from pyomo_pmp.methods.sweep.driver import certified, start_sweep
from pyomo_pmp.model.market import market_of
from pyomo_pmp.reductions.equivalent.model import equivalent_of
from pyomo_pmp.runtime.monitor import Monitor

from . import peers
from .timing import heading, in_new_process, row

# Assets and branches; then the paper's iterations and seconds for PMPTD, ICGLOBAL and ICMP.
TABLE_1 = [
    (4, 4, "1196 / 141", "392 / 0.3", "10 / 0.2"),
    (6, 8, "837 / 379", "2186 / 78", "9 / 0.5"),
    (7, 14, "1266 / 2416", "9218 / 7707", "40 / 3"),
    (8, 14, "657 / 1395", "memory", "38 / 3"),
    (10, 13, "959 / 2130", "9357 / 7853", "51 / 4"),
    (11, 13, "1451 / 3666", "memory", "40 / 3"),
    (13, 12, "2951 / 4429", "10407 / 8611", "41 / 3"),
    (14, 12, "7612 / 11363", "memory", "28 / 2"),
    (17, 11, "6042 / 8389", "10401 / 9714", "31 / 3"),
    (18, 11, "9931 / 18261", "memory", "37 / 4"),
    (22, 10, "9389 / 16370", "9799 / 7678", "30 / 3"),
    (23, 10, "13790 / 17313", "memory", "29 / 3"),
    (30, 30, "time", "memory", "279 / 319"),
    (30, 45, "time", "memory", "453 / 2218"),
    (30, 52, "time", "memory", "551 / 3774"),
]
_PAPERS_RULES = {"eps1": 0.5e-5, "eps2": 1e-3, "tol": 1e-300, "max_iter": 10**9}


def _problem(history: str, assets: int, branches: int) -> pmp.Portfolio:
    warnings.simplefilter("ignore", pmp.PmpWarning)
    prices = pmp.read_prices(history)
    if prices.shape[1] < assets:
        raise pmp.DataError(f"{history} has {prices.shape[1]} assets, and {assets} are needed")
    tree = pmp.tree_from_history(prices.iloc[:, :assets], (branches,) * 3, period=4, lookback=157)
    return pmp.Portfolio(
        tree, pmp.Quadratic(0.002), initial_cash=100, buy_cost=0.002, sell_cost=0.002, rate=0.02 * 4 / 52
    )


def _icglobal(problem: pmp.Portfolio, seconds: float) -> tuple[str, int, float, float]:
    """Ipopt at its default tolerance. The gap is that of its policy, made exactly feasible."""
    model, program = equivalent_of(problem), peers.monolithic(problem)
    monitor = Monitor(Options("ipopt", time_limit=seconds))
    point, status = peers.ipopt_point(program, monitor)
    taken, sweep = monitor.seconds, start_sweep(market_of(problem), problem.tree.shape, problem.utility, monitor)
    return (
        status,
        monitor.iterations,
        taken,
        certified(sweep, monitor, sweep.begin(model.policy(point.clip(0))), status).gap,
    )


def _cell(method: str, assets: int, branches: int, settings: Namespace) -> str:
    limit = int(settings.memory_limit * 1e9) if settings.memory_limit else psutil.virtual_memory().available
    resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
    options = _PAPERS_RULES | {"time_limit": settings.time_limit} | ({"rho": settings.rho} if method == "pmptd" else {})
    try:
        problem = _problem(settings.history, assets, branches)
        if method == "ipopt":
            status, iterations, seconds, gap = _icglobal(problem, settings.time_limit)
        else:
            pmp.solve(_problem(settings.history, 4, 4), method, max_iter=9)  # loads the compiled code
            found = pmp.solve(problem, method, **options)
            status, iterations, seconds, gap = found.status, found.iterations, found.seconds, found.gap
    except MemoryError:
        return "memory limit"
    except pmp.DataError as error:
        return "memory limit" if "of memory" in str(error) else "too few assets"
    return f"{iterations} / {float(f'{seconds:.2g}'):g} / {gap:.0e}" + (
        " (time limit)" if status == "time_limit" else ""
    )


def table(settings: Namespace) -> None:
    pmp.read_prices(settings.history)  # so that a bad file is one error, not forty-five
    print(f"Iterations / seconds / true gap. Time limit {settings.time_limit:g} s.")
    heading("Assets", "Scenarios", "PMPTD", "Paper", "ICGLOBAL (Ipopt)", "Paper", "ICMP", "Paper")
    for assets, branches, *printed in TABLE_1:
        cells = []
        for method, theirs in zip(("pmptd", "ipopt", "mann"), printed):
            found = in_new_process(_cell, method, assets, branches, settings, timeout=2 * settings.time_limit + 60)
            cells += [{"timeout": "time limit", "died": "memory limit"}.get(found, found), theirs]
        row(assets, branches**3, *cells)


def weight_rules(settings: Namespace) -> None:
    problem = _problem(settings.history, 13, 12)
    runs = {rule: pmp.solve(problem, "mann", weights=rule, max_iter=300) for rule in WEIGHT_RULES}
    heading("Weights", "Iterations", "Gap")
    for rule, found in runs.items():
        row(rule, found.iterations, found.gap)
    if settings.plot:
        with open(settings.plot, "wb") as file:
            file.write(picture(pmp.plot_convergence, runs))
