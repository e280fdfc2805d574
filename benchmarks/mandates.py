"""The paper's model under twelve sets of real rules, beside the fastest general solver that gets the right answer."""

import math
import statistics
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pyomo.environ as pyo

import pyomo_pmp as pmp
from pyomo_pmp._log import Logger
from pyomo_pmp.plugin.reading.reader import read_model
from pyomo_pmp.program.program import Program

from . import peers, reference_cases
from .scale import peak_bytes
from .timing import heading, in_new_process, row, timed

_RIGHT = 1e-6  # a peer within this of our optimum counts as right; we are held to 1e-7
_PEERS_LIMIT = 120.0  # seconds
_ROUNDS = 3


def _solve_model(model: pyo.ConcreteModel) -> object:
    results = pyo.SolverFactory("icmp").solve(model, options={"fallback": False})
    assert pyo.check_optimal_termination(results)
    return results.solver


def solved(problem: pmp.Portfolio, **options: object) -> pmp.Solution:
    found = pmp.solve(problem, fallback=False, **options)
    assert found.status == "optimal"
    return found


def fastest_peer(program: Program, optimum: float) -> tuple[str, Callable[[], float]] | None:
    """Return the name and the work of the fastest peer that is right.

    Each may take as long as the fastest so far. Only Clarabel takes a curved row.
    """
    entrants = {"Clarabel": peers.clarabel}
    if program.curved is None:
        by_highs = partial(peers.highs, **({} if len(program.terms) else {"solver": "ipm", "run_crossover": "off"}))
        entrants = {"PIQP": lambda program, _: peers.piqp(program), **entrants, "HiGHS": by_highs}
        entrants |= {} if len(program.terms) else {"HiGHS's simplex": partial(peers.highs, solver="simplex")}
    least, fastest = _PEERS_LIMIT, None
    for name, peer in entrants.items():
        seconds, objective = timed(peer(program, least), budget=0)
        if abs(objective / optimum - 1) < _RIGHT and seconds < least:
            least, fastest = seconds, (name, peer(program, _PEERS_LIMIT))
    return fastest


def _round(problem: pmp.Portfolio, model: pyo.ConcreteModel, peer: Callable[[], float] | None) -> list[float]:
    """Time each once. Taking turns spreads a busy spell on the machine over us and the peer alike."""
    ours = [timed(partial(solved, problem, threads=threads), budget=0)[0] for threads in (None, 1)]
    return [*ours, _solve_model(model).solve_time, timed(peer, budget=0)[0] if peer else math.inf]


def _draw(times: dict[str, tuple[float, float, str]], path: str) -> None:
    """`times` has our seconds, the peer's, and the peer's name."""
    from matplotlib.figure import Figure

    axes = (figure := Figure(figsize=(8, 4.2), layout="constrained")).subplots()
    (ours, theirs, names), places = zip(*times.values()), np.arange(len(times))
    peer = f"The fastest of PIQP, Clarabel and HiGHS ({', '.join(dict.fromkeys(names))})"
    bars = axes.barh(places - 0.2, ours, 0.4, color="#1f6fb2", label="pyomo-pmp")
    axes.bar_label(bars, [f"{other / own:.0f}× as fast" for own, other in zip(ours, theirs)], padding=3, fontsize=8)
    axes.barh(places + 0.2, theirs, 0.4, color="#c4c4c4", label=peer)
    axes.set_yticks(places, list(times))
    axes.set(
        xlabel="Seconds to the optimum", title="Mandates with 30 assets and 27,000 scenarios", ylim=(len(times), -1)
    )
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper right")
    figure.savefig(path, dpi=110)


def beside_peers(size: str, picture: str | None = None) -> None:
    source, ratios, times = reference_cases.mandates(), [], {}
    heading(
        "Mandate",
        "Iterations",
        "Ours, s",
        "One thread",
        "`solve_time`",
        "Peer",
        "Peer, s",
        "Ratio",
        "One thread",
        "Pyomo",
    )
    for name in source.MANDATES:
        problem, model = source.portfolio(name, source.SIZES[size]), source.build(name, source.SIZES[size])
        found, _ = solved(problem), _solve_model(model)
        peer, work = fastest_peer(read_model(model, Logger()).program, pyo.value(model.goal)) or ("", None)
        *ours, theirs = map(statistics.median, zip(*(_round(problem, model, work) for _ in range(_ROUNDS))))
        if work is None:  # left out of the mean
            row(name, found.iterations, *ours, "none is right", *[""] * 4)
            continue
        ratios.append([theirs / seconds for seconds in ours])
        row(name, found.iterations, *ours, peer, theirs, *ratios[-1])
        times[name] = ours[0], theirs, peer
    row("Geometric mean", *[""] * 6, *map(statistics.geometric_mean, zip(*ratios)))
    if picture:
        _draw(times, picture)


def optima() -> None:
    """Relative errors against the reference optima. A positive one is above the reference."""
    source, known = reference_cases.mandates(), reference_cases.optima("mandates.json")
    heading("Mandate", *(f"{size}, {route}" for size in known for route in ("Pyomo", "arrays")))
    for name in source.MANDATES:
        found = []
        for size in known:
            _solve_model(model := source.build(name, source.SIZES[size]))
            values = pyo.value(model.goal), solved(source.portfolio(name, source.SIZES[size])).objective
            found += [f"{(value - known[size][name]) / abs(known[size][name]):.0e}" for value in values]
        row(name, *found)


def _measure(name: str, branches: int) -> tuple[int, float, float]:
    """Return the iterations, the seconds, and the peak memory in MB: of the process, and above a small solve's."""
    warnings.simplefilter("ignore", pmp.PmpWarning)
    source = reference_cases.mandates()
    solved(source.portfolio(name, source.SIZES["small"]._replace(branching=(16, 6, 6))))
    before = peak_bytes()
    problem = source.portfolio(name, source.SIZES["large"]._replace(branching=(branches,) * 3))
    seconds, found = timed(partial(solved, problem), budget=0)
    peak = peak_bytes()
    seconds = timed(partial(solved, problem))[0] if seconds < 3 else seconds
    return found.iterations, seconds, peak / 1e6, (peak - before) / 1e6


def growth() -> None:
    heading(
        "Mandate",
        "Scenarios",
        "Iterations",
        "Seconds",
        "Peak, MB",
        "Added, MB",
        "Times the time",
        "Times the added memory",
    )
    for name, branches in (
        ("markowitz", 65),
        ("variance_cap", 65),
        ("nested", 65),
        ("capped", 100),
        ("mean_cvar", 100),
    ):
        small, large = (in_new_process(_measure, name, each) for each in (30, branches))
        row(name, "30³", *small, "", "")
        row(name, f"{branches}³", *large, large[1] / small[1], large[3] / small[3])
