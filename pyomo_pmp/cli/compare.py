"""pyomo-pmp compare"""

import math
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from .. import solve
from .._log import Logger
from ..analysis import plots
from ..basics.checks import choice
from ..basics.errors import DataError, PmpWarning, SolveError, UnsupportedModelError, import_extra
from ..basics.options import METHODS, Options, Status
from ..files.disk import writing
from ..files.solutions import summary
from ..model.objectives.base import moved
from ..model.portfolio import Portfolio
from ..model.rules import SalesLimit
from ..model.solution import Solution
from ..model.tree import ScenarioTree
from . import smps
from .arguments import SOLVING, given
from .inputs import Inputs, is_smps
from .outputs import print_json

_OWN_OPTIONS = {"mann": ("weights", "eps1", "eps2"), "pmptd": ("rho", "eps1", "eps2")}

Found = Solution | smps.ModelSummary


class _Subject(NamedTuple):
    """A Portfolio or an SMPS model, as the comparison sees it."""

    warm_up: Callable[[str], None]  # takes a method
    solve: Callable[[dict[str, Any]], Found]  # takes options
    best: Callable[..., float]  # of several objectives


def _read(arguments: Namespace, log: Logger) -> _Subject:
    if is_smps(arguments):
        model = smps.read(arguments, log)
        best = min if model.objective.is_minimizing() else max
        return _Subject(smps.warm_up, lambda options: smps.solve_model(model, options), best)
    if arguments.plot:
        import_extra("matplotlib", "plot")
    problem = Inputs(arguments, log).problem()
    return _Subject(lambda method: _warm_up(problem, method), lambda options: solve(problem, **options), max)


def run(arguments: Namespace, log: Logger) -> int:
    usual = ("auto", "ipopt", "highs") if is_smps(arguments) else ("auto", "mann", "ipopt", "highs")
    methods = [choice("a method", name, METHODS) for name in arguments.methods or usual]
    common = {"time_limit": 60.0} | given(arguments, ("tol", "max_iter", "time_limit", "threads", "fallback"))
    settings = {name: {"method": name, **common, **given(arguments, _OWN_OPTIONS.get(name, ()))} for name in methods}
    for options in settings.values():
        Options.from_mapping(options)
    for option in given(arguments, SOLVING):
        if not any(option in options for options in settings.values()):
            users = " or ".join(name for name, own in _OWN_OPTIONS.items() if option in own)
            raise DataError(f"--{option} needs {users} among the methods")
    subject = _read(arguments, log)
    solutions: dict[str, Found] = {}
    skipped = {}
    for name, options in settings.items():
        log.line(f"Solving with {name}")
        try:
            subject.warm_up(name)
            solutions[name] = subject.solve(options)
        except (SolveError, UnsupportedModelError) as error:
            skipped[name] = str(error)
        if name in solutions and solutions[name].status == Status.INTERRUPTED:
            break
    best = subject.best((s.objective for s in solutions.values() if not math.isnan(s.objective)), default=math.nan)
    _show(solutions, skipped, best, arguments.json)
    if arguments.plot and solutions:
        kind = Path(arguments.plot).suffix.lower()[1:] or "png"
        with writing(arguments.plot, binary=True) as file:
            file.write(plots.picture(plots.plot_convergence, solutions, kind=kind, against="seconds"))
    if any(found.status == Status.INTERRUPTED for found in solutions.values()):
        return 130
    is_short = bool(skipped and arguments.methods) or not any(s.status == Status.OPTIMAL for s in solutions.values())
    return int(is_short)


def _warm_up(problem: Portfolio, method: str) -> None:
    """Load or compile the method's code on a toy of the same kind, so that its time is the solve's alone."""
    assets, utility = problem.tree.assets, problem.utility
    prices = [[price] * len(assets) for price in (1, 1.2, 0.85, 1.4, 1.02)]
    series = dict.fromkeys(problem.tree.series, [1, 1.1, 0.9, 1.2, 1])
    toy_problem = problem.replace(
        tree=ScenarioTree([-1, 0, 0, 1, 1], [1, 0.5, 0.5, 0.5, 0.5], prices, assets, series=series),
        utility=moved(utility, problem.tree, lambda _: problem.initial_wealth),
        initial_cash=problem.initial_wealth or 1,
        initial_holding=0,
        cash_flow=None if problem.cash_flow is None else [1, 0, 0, 0, 0],
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PmpWarning)
        solve(toy_problem, method, max_iter=5)
        if problem.rules:  # a floor that the toy cannot reach ends the solve before all its code is loaded
            solve(toy_problem.replace(rules=[SalesLimit(1)]), method, max_iter=5)
        if method == "auto":
            solve(toy_problem, "newton", max_iter=5)


def _show(solutions: dict[str, Found], skipped: dict[str, str], best: float, as_json: bool) -> None:
    if as_json:
        rows: list[dict[str, Any]] = [
            (summary(s) if isinstance(s, Solution) else asdict(s)) | {"difference": s.objective - best}
            for s in solutions.values()
        ]
        rows += [{"method": name, "status": "skipped", "message": reason} for name, reason in skipped.items()]
        print_json(rows)
        return
    print(f"{'method':<8}{'status':<16}{'objective':>18}{'difference':>12}{'gap':>10}{'iterations':>12}{'seconds':>10}")
    for name, found in solutions.items():
        figures = f"{found.objective:>18.11g}{found.objective - best:>12.1e}{found.gap:>10.1e}"
        print(f"{name:<8}{found.status:<16}{figures}{found.iterations:>12,}{found.seconds:>10.3f}")
    for name, found in solutions.items():
        if getattr(found, "path", None) == "fallback":
            print(f"{name:<8}gave up, and another solver finished. --no-fallback forbids that.")
    for name, reason in skipped.items():
        print(f"{name:<8}skipped: {reason}")
