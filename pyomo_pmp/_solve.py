"""`pmp.solve`: from a Portfolio to a Solution, without Pyomo objects."""

import os
from dataclasses import replace
from itertools import zip_longest
from typing import Any, TextIO

from ._log import Log, ending
from .basics.errors import DataError, UnsupportedModelError
from .basics.options import MOST_NAMED, Options, Status
from .methods import dispatch
from .methods.portfolio.answer import Answer
from .methods.portfolio.conflict import narrowed
from .methods.portfolio.distribute import gathered, part_of, require_one_problem, with_others
from .methods.portfolio.forms import PortfolioForms
from .methods.portfolio.solve import answered
from .methods.portfolio.worth import RuleWorth
from .model.mandate import Mandate
from .model.portfolio import Portfolio
from .model.solution import Solution, Tables
from .runtime.monitor import Monitor
from .runtime.mpi import Ranks, together
from .runtime.partition import RankCut

Ending = tuple[Answer, Mandate, str]  # with the closing message


def solve(problem: Portfolio, tee: bool | TextIO, comm: Any, given: dict[str, Any]) -> Solution:
    with together(comm) as ranks:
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
    options, log = Options.from_mapping(given), Log(tee, is_silent=ranks is not None and ranks.rank > 0)
    monitor = Monitor(options, log.iteration if log.streams else None)
    tree = problem.tree
    log.line(f"pyomo-pmp: {len(tree.assets)} assets, {tree.stages} stages, {tree.scenarios:,} scenarios")
    with log.announcing_compilation(), monitor.catching_interrupts():
        found = _distributed(problem, monitor, log, ranks) if ranks else _ending(problem, None, monitor, log)
    answer, mandate, message = found
    log.line(message)
    result, reports, worth = answer.result, answer.rules, None
    if reports and result.status == Status.OPTIMAL and result.decisions is not None:
        worth = RuleWorth(problem, mandate, reports, answer.wealth, result.decisions.worth[0, -1], options)
        if ranks and ranks.size > 1 and tree.split:  # it needs all ranks, and only one may go on to read the table
            worth.options = replace(options, time_limit=options.time_limit and monitor.seconds_left)
            reports, worth = worth(RankCut(ranks, tree.split.cut)), None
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
        Tables(problem, result.decisions, monitor.history, message, reports, worth),
    )


def _ending(problem: Portfolio, rank_cut: RankCut | None, monitor: Monitor, log: Log) -> Ending:
    answer, warnings = answered(forms := PortfolioForms(problem, rank_cut), monitor, log.line)
    mandate, result, conflict = forms.mandate, answer.result, ""
    if result.status == Status.INFEASIBLE:
        forms, result, conflict = narrowed(forms, result, monitor, log)
    elif result.point is not None and result.decisions is not None and not forms.border.is_alone:
        result = replace(result, decisions=with_others(problem.tree, result.decisions))
    for warning in warnings:
        log.warn(warning)
    by_rank = forms.border.gather(dispatch.culprits(forms, result))
    culprits = [name for names in zip_longest(*by_rank) for name in names if name]  # each rank's weightiest first
    culprits = culprits if forms.border.is_alone else culprits[:MOST_NAMED]
    gap = result.gap if result.is_feasible else None
    message = ending(result.status, gap, monitor.options, culprits) + conflict + result.credit
    return answer._replace(result=result), mandate, message


def _distributed(problem: Portfolio, monitor: Monitor, log: Log, ranks: Ranks) -> Ending:
    method, tree = monitor.options.method, problem.tree
    if method not in ("auto", "mann", "newton"):
        raise UnsupportedModelError(
            f"method {method!r} cannot be distributed: MPI runs auto, mann and newton. Use one of those, or solve in "
            "a single process."
        )
    require_one_problem(problem, monitor.options, ranks)
    if tree.stages == 1:
        log.line("A tree of one stage has no subtrees to share out: rank 0 solves all of it.")
        ours = None if ranks.rank else _ending(problem, None, monitor, log)
        record = ours, monitor.iterations, monitor.history, log.warnings
        answer, monitor.iterations, monitor.history, log.warnings = ranks.allgather(record)[0]
        return answer
    part = problem if tree.split else part_of(problem, ranks.rank, ranks.size)
    assert part.tree.split is not None
    answer, mandate, message = _ending(part, RankCut(ranks, part.tree.split.cut), monitor, log)
    if part is not problem and (decisions := answer.result.decisions) is not None:
        answer = answer._replace(result=replace(answer.result, decisions=gathered(tree, part.tree, decisions, ranks)))
    return answer, mandate, message
