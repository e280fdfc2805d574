"""A fund's rules: the convex ones beside the fastest peer, and two whole mandates from the command line."""

import json
import statistics
import subprocess
import sys
import tempfile
from functools import partial

import pyomo_pmp as pmp
from pyomo_pmp.reductions.equivalent.model import equivalent_of

from . import reference_cases
from .mandates import fastest_peer, solved
from .timing import heading, in_turn, row, timed

_ROUNDS = 3
WHOLE_MANDATES = {
    "130/30, tracking error, turnover and impact": (
        "--rule long-short=1.6 --rule tracking-error=0.06 --rule turnover=1 --rule market-impact=2e-6"
    ),
    "20 names, a smallest trade and 5/10/40": (
        "--rule max-names=20 --rule min-trade=50000 --rule concentration-limit --max-weight 0.1"
    ),
}


def portfolios(size: str) -> dict[str, pmp.Portfolio]:
    """Each starts with 100 in equal weights, which are also its benchmark. Stages are quarters."""
    source = reference_cases.mandates()
    problem = source.portfolio("impact", source.SIZES[size])
    prices = problem.tree.prices
    count = prices.shape[1]
    problem = problem.replace(initial_cash=0, initial_holding=100 / count / prices[0])
    first = prices[problem.tree.parent == 0] / prices[0]
    market = first.mean(axis=1) - first.mean()
    rules = {
        "tracking_error": pmp.TrackingError(0.03, [1 / count] * count),
        "long_short": pmp.LongShort(1.6, borrow_cost=0.001),
        "turnover": pmp.Turnover(0.2),
        "market_impact": pmp.MarketImpact(1e-3),
        "exposure": pmp.ExposureLimit(market @ first / (market @ market), 0.7, 0.9),
        "drawdown": pmp.DrawdownLimit(0.15),
    }
    sets = {name: [rule] for name, rule in rules.items()} | {"130/30": list(rules.values())[:4]}
    return {name: problem.replace(rules=each) for name, each in sets.items()}


def beside_peers(size: str = "large") -> None:
    heading("Rules", "Iterations", "Ours, s", "One thread", "Peer", "Peer, s", "Ratio", "One thread")
    ratios = []
    for name, problem in portfolios(size).items():
        found, works = solved(problem), [partial(solved, problem, threads=threads) for threads in (None, 1)]
        if (peer := fastest_peer(equivalent_of(problem).program, found.objective)) is None:  # left out of the mean
            row(name, found.iterations, *in_turn(works, _ROUNDS), "none is right", *[""] * 3)
            continue
        *ours, theirs = in_turn([*works, peer[1]], _ROUNDS)
        ratios.append([theirs / seconds for seconds in ours])
        row(name, found.iterations, *ours, peer[0], theirs, *ratios[-1])
    row("Geometric mean", *[""] * 5, *map(statistics.geometric_mean, zip(*ratios)))


def _two_commands(rules: str) -> dict:
    prices = str(reference_cases.SHARED / "histories/dax85.csv")
    init = ["init", prices, "--cash", "1e7", "--lot", "1", *rules.split()]
    solve = ["solve", "plan.toml", "--orders", "orders.csv", "--report", "report.html", "--json"]
    with tempfile.TemporaryDirectory() as folder:
        for words in (init, solve):
            done = subprocess.run(
                [sys.executable, "-m", "pyomo_pmp", *words], cwd=folder, check=True, capture_output=True
            )
    return json.loads(done.stdout)


def commands() -> None:
    """From start to exit, on 85 assets."""
    heading("Mandate", "Seconds", "Status", "Gap", "Orders", "Rules that they break")
    for name, rules in WHOLE_MANDATES.items():
        _two_commands(rules)  # fills the cache
        seconds, found = timed(partial(_two_commands, rules), budget=0)
        row(name, seconds, found["status"], found["gap"], *(len(found["orders"][key]) for key in ("table", "broken")))
