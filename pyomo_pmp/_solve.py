"""`pmp.solve`: from a Portfolio to a Solution, without Pyomo objects."""

import os
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from typing import Any, TextIO

from ._log import Logger, ending
from .basics.checks import explaining_memory_errors
from .basics.errors import DataError
from .basics.options import MOST_NAMED, Options, Status
from .methods import dispatch
from .methods.portfolio.answer import Answer
from .methods.portfolio.conflict import narrowed, unless_emptied
from .methods.portfolio.distribute import border_of, distributed
from .methods.portfolio.forms import PortfolioForms
from .methods.portfolio.solve import answered
from .methods.portfolio.worth import RuleWorth
from .model.portfolio import Portfolio, mandate_of
from .model.solution import Solution, Tables
from .program.border import ALONE, Border
from .runtime.monitor import Monitor
from .runtime.mpi import Ranks, together


def solve(problem: Portfolio, tee: bool | TextIO, comm: Any, given: dict[str, Any]) -> Solution:
    with together(comm) as ranks, explaining_memory_errors():
        return _solution(problem, tee, ranks, given)


def _solution(problem: Portfolio, tee: bool | TextIO, ranks: Ranks | None, given: dict[str, Any]) -> Solution:
    if not isinstance(problem, Portfolio):
        raise DataError(
            f"pmp.solve takes a Portfolio; got {type(problem).__name__}. For a Pyomo model use SolverFactory('icmp')."
        )
    if isinstance(tee, str | os.PathLike):
        raise DataError(f"tee must be True, False or an open file; got {tee!r}")
    if ranks is None and problem.tree.split:
        raise DataError("this tree is one rank's share: pass the same comm to pmp.solve")
    options, log = Options.from_mapping(given), Logger(tee, is_silent=ranks is not None and ranks.rank > 0)
    monitor = Monitor(options, log.iteration if log.streams else None)
    tree = problem.tree
    log.line(f"pyomo-pmp: {len(tree.assets)} assets, {tree.stages} stages, {tree.scenarios:,} scenarios")
    solve_part = partial(_answer, monitor=monitor, log=log)
    with log.announcing_compilation(), monitor.catching_interrupts():
        answer = distributed(solve_part, problem, ranks, monitor, log.line) if ranks else solve_part(problem, ALONE)
    result, reports, wealth, warnings, message, whole = answer
    for warning in warnings:
        log.warn(warning)
    log.line(message)
    worth = None
    # After a search, the multipliers with the integers fixed must do: each further solve would be a search too.
    if reports and result.status == Status.OPTIMAL and result.decisions is not None and not result.nodes:
        cash_worth = result.decisions.worth[0, -1]
        worth = RuleWorth(whole or problem, mandate_of(problem), reports, wealth, cash_worth, options)
        # On a local tree it is collective, so it cannot wait to be read.
        if worth.problem.tree.split and not (border := border_of(ranks)).is_alone:
            worth.options = replace(options, time_limit=options.time_limit and monitor.seconds_left)
            reports, worth = worth(border), None
    tables = Tables(problem, result.decisions, monitor.history, message, reports, worth)
    return Solution(
        result.status,
        float(result.objective),
        float(result.bound),
        float(result.gap),
        monitor.iterations,
        float(result.certainty_equivalent),
        options.method,
        monitor.seconds,
        message,
        tuple(log.warnings),
        tables,
        *tables.record,
    )


def _answer(problem: Portfolio, border: Border, monitor: Monitor, log: Logger) -> Answer:
    """Solve, and say how that ended."""
    answer = answered(forms := PortfolioForms(problem, border), monitor, log.line)
    (forms, result), conflict = unless_emptied(forms, answer.result, monitor, log), ""
    if result.status == Status.INFEASIBLE:
        answer = answer if result is answer.result else Answer(result)
        forms, result, conflict = narrowed(forms, result, monitor, log)
    by_part = border.gather(dispatch.culprits(forms, result))
    culprits = [name for names in zip_longest(*by_part) for name in names if name]  # each part's largest first
    culprits = culprits if border.is_alone else culprits[:MOST_NAMED]
    gap = result.gap if result.is_feasible else None
    message = ending(result.status, gap, monitor.options, culprits, result.nodes > 0) + conflict + result.credit
    return answer._replace(result=result, message=message)
