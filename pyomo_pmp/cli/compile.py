"""`pyomo-pmp compile`: build every kernel ahead of its first use.

A kernel's argument types are known only when it is called, so small problems are solved that reach them all.
Each of four groups does so in a process of its own, since numba compiles one kernel at a time.
"""

import io
import multiprocessing
import pkgutil
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr
from importlib import import_module
from multiprocessing.connection import Connection, wait
from typing import Any

import numpy as np

from .. import _solve, methods, program, reductions, runtime
from .._log import Logger, progress_bar
from ..basics.errors import PmpError, PmpWarning
from ..basics.options import WEIGHT_RULES
from ..methods.interior.ldl.kkt import TreeSystem
from ..model.objectives import MeanCVaR
from ..model.portfolio import Portfolio
from ..model.rules import VarianceLimit
from ..model.tree import ScenarioTree
from ..model.utility import Exponential, Log, Power, Quadratic
from ..plugin.adapters.classic import ClassicSolver
from ..plugin.building.build import build_model
from ..reductions.equivalent.model import equivalent_of
from ..runtime import jit
from ..runtime.threads import usable_cores

_UTILITIES = Quadratic(0.002), Power(3), Log(), Exponential(0.03)
_BRANCHING, _ASSETS = (12, 6, 6), 12  # enough like subtrees to be factorised side by side
_WIDE, _MANY_ASSETS = (4, 22_000), 100  # leaves are screened only if their prices overflow the processor's cache
_ONE_STAGE = (600,)  # enough leaves under one node for the dense kernels
_FEW = 5  # iterations, which take a slow method through all its steps


def _problem(utility: Any, branching: tuple[int, ...] = _BRANCHING, assets: int = _ASSETS, **terms: Any) -> Portfolio:
    rng, parent, chance, level = np.random.default_rng(0), [-1], [1.0], range(1)
    for branches in branching:
        parent += [node for node in level for _ in range(branches)]
        chance += [1 / branches] * (len(parent) - level.stop)
        level = range(level.stop, len(parent))
    prices = rng.uniform(0.9, 1.12, (len(parent), assets))
    tree = ScenarioTree(parent, chance, prices)
    return Portfolio(tree, utility, initial_cash=100, buy_cost=0.002, sell_cost=0.002, **terms)


def _solved(problem: Portfolio, **options: Any) -> None:
    _solve.solve(problem, False, None, {"fallback": False, **options})


def tree_newton() -> None:
    for utility in _UTILITIES:
        _solved(_problem(utility), method="newton")
    _solved(_problem(Power(3), _WIDE, _MANY_ASSETS), method="newton", max_iter=_FEW)


def papers_methods() -> None:
    for utility in _UTILITIES:
        problem = _problem(utility)
        for weights in WEIGHT_RULES:
            _solved(problem, method="mann", weights=weights, max_iter=10 * _FEW)
        _solved(problem, method="pmptd", max_iter=_FEW)
        _solved(problem, method="auto")


def factorisation() -> None:
    """The general path comes to these kernels late, and by then finds them in the cache."""
    model = equivalent_of(_problem(Quadratic(0.002), max_weight=0.2))
    rows, blocks = model.program.rows, model.blocks
    system = TreeSystem(rows, blocks.node_of, blocks.forest, np.zeros(sum(rows.shape), dtype=bool))
    diagonal = np.repeat([1.0, -1.0], rows.shape[::-1])
    system.solve(diagonal, np.empty_like(diagonal), diagonal)
    system.multiply(diagonal, np.empty_like(diagonal))


def general_path() -> None:
    _solved(_problem(Quadratic(0.002), max_weight=0.2))
    _solved(_problem(MeanCVaR(0.5)))
    _solved(_problem(MeanCVaR(0.5), _ONE_STAGE, 40))
    # As a Pyomo model, this has definitions and rows of one variable for the presolve to remove.
    model = build_model(_problem(Quadratic(0), max_weight=0.2))
    ClassicSolver().solve(model, options={"fallback": False})
    _solved(_problem(Power(3), rules=[VarianceLimit(64)]))


# Dealt out in turn. With two cores, one gets the closed-form path and the other the general path.
PATHS = tree_newton, general_path, papers_methods, factorisation


def every_kernel() -> list[Any]:
    for module in (
        each
        for part in (runtime, program, reductions, methods)
        for each in pkgutil.walk_packages(part.__path__, f"{part.__name__}.")
    ):
        import_module(module.name)
    return jit.KERNELS


def _work(paths: Sequence[Callable[[], None]], pipe: Connection) -> None:
    """Send the name of each kernel that is compiled, and an exception if a solve fails."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the command's own process ends this one
    warnings.simplefilter("ignore", PmpWarning)
    try:
        with redirect_stderr(io.StringIO()), jit.announcing_compilation(pipe.send):
            for path in paths:
                path()
    except Exception as error:
        pipe.send(PmpError(f"compiling failed with {type(error).__name__}: {error}"))


@contextmanager
def _workers() -> Iterator[dict[Any, Any]]:
    """Yield the processes, each by the pipe that it writes to."""
    context, count, workers = multiprocessing.get_context("spawn"), min(usable_cores(), len(PATHS)), {}
    try:
        for first in range(count):
            ours, theirs = context.Pipe(duplex=False)
            (process := context.Process(target=_work, args=(PATHS[first::count], theirs))).start()
            workers[ours] = process
            theirs.close()
        yield workers
    finally:
        for process in workers.values():
            process.terminate()
            process.join()


def _compiled(workers: dict[Any, Any]) -> Iterator[str]:
    """Yield each kernel's name as its compilation starts."""
    while workers:
        ready: list[Any] = wait(list(workers))
        for pipe in ready:
            try:
                message = pipe.recv()
            except EOFError:
                (process := workers.pop(pipe)).join()
                if process.exitcode:
                    raise PmpError(f"a compiling process ended with code {process.exitcode}") from None
                continue
            if isinstance(message, PmpError):
                raise message
            yield message


def run(log: Logger) -> int:
    started, kernels, count = time.perf_counter(), every_kernel(), 0
    if not all(map(jit.is_cached, kernels)):
        raise PmpError("no folder can hold the compiled kernels. Set NUMBA_CACHE_DIR to one that you may write to.")
    bar = progress_bar(sys.stderr, desc="Compiling", total=len(kernels), unit="kernel", disable=not log.streams)
    with bar, _workers() as workers:
        for count, name in enumerate(_compiled(workers), 1):  # noqa: B007
            bar.set_postfix_str(name, refresh=False)
            bar.update(bar.n < bar.total)  # a few are compiled for two kinds of argument
        bar.update(bar.total - bar.n)  # the others were in the cache
    print(
        f"Compiled {count} kernels in {time.perf_counter() - started:.0f} s."
        if count
        else "All kernels were compiled already."
    )
    return 0
