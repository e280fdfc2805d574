"""`pmp.solve`: from a Portfolio to a Solution, without Pyomo objects."""

import os
from dataclasses import replace
from itertools import zip_longest
from typing import Any, TextIO

from ._log import Log, ending
from .methods import dispatch
from .methods.conflict import narrowed
from .methods.portfolio.distribute import gathered, part_of, require_one_problem, with_others
from .methods.portfolio_forms import PortfolioForms
from .methods.result import Result
from .methods.runtime.monitor import Monitor
from .methods.runtime.mpi import Ranks, together
from .methods.runtime.partition import RankCut
from .problem.errors import DataError, UnsupportedModelError
from .problem.options import MOST_NAMED, Options, Status
from .problem.portfolio import Portfolio
from .problem.share import TreeShare
from .problem.solution import RuleReport, Solution, Tables

Answer = tuple[Result, list[RuleReport], str]  # with the closing message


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
    if ranks is None and isinstance(problem.tree, TreeShare):
        raise DataError("this tree is one rank's share: pass the same comm to pmp.solve")
    options, log = Options.from_mapping(given), Log(tee, is_silent=ranks is not None and ranks.rank > 0)
    monitor = Monitor(options, log.iteration if log.streams else None)
    tree = problem.tree
    log.line(f"pyomo-pmp: {len(tree.assets)} assets, {tree.stages} stages, {tree.scenarios:,} scenarios")
    with log.announcing_compilation(), monitor.catching_interrupts():
        if ranks is None:
            result, rules, message = _answer(problem, None, monitor, log)
        else:
            result, rules, message = _distributed(problem, monitor, log, ranks)
    log.line(message)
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
        Tables(problem, result.decisions, monitor.history, message, rules),
    )


def _answer(problem: Portfolio, rank_cut: RankCut | None, monitor: Monitor, log: Log, may_try: bool = True) -> Answer:
    """Try first without equation (6), unless a limit leaves no room for a second solve, or the solver is another's."""
    forms, is_ours = PortfolioForms(problem, rank_cut), monitor.options.method in ("auto", "newton")
    forms.is_trial = may_try and is_ours and not forms.border.any(monitor.has_limit)
    monitor.agree = forms.border.max
    held = dispatch.HeldNotes(log.line)  # a trial's warnings may not hold for the answer
    result, conflict = dispatch.solve(forms, monitor, held, rank_cut=rank_cut), ""
    if result.status == Status.INFEASIBLE:
        forms, result, conflict = narrowed(forms, result, monitor, log)
    rules: list[RuleReport] = []
    if result.point is not None:
        from .methods.equivalent.answer import answer_of, caution_on

        result, rules = answer_of(forms.equivalent, result)
        if forms.is_trial and result.status == Status.OPTIMAL and result.gap > monitor.options.tol:
            log.line("That optimum wastes money by selling more than a node has. Solving again, with (6) stated.")
            monitor.renew_default_limit()
            return _answer(problem, rank_cut, monitor, log, may_try=False)
        assert result.decisions is not None
        if (
            result.status == Status.OPTIMAL
            and not held.warnings
            and (text := caution_on(forms.equivalent, result.decisions))
        ):
            held.warn(text)
        if not forms.border.is_alone:
            result = replace(result, decisions=with_others(forms.problem.tree, result.decisions))
    for warning in held.warnings:
        log.warn(warning)
    by_rank = forms.border.gather(dispatch.culprits(forms, result))
    culprits = [name for names in zip_longest(*by_rank) for name in names if name]  # each rank's weightiest first
    culprits = culprits if forms.border.is_alone else culprits[:MOST_NAMED]
    gap = result.gap if result.is_feasible else None
    return result, rules, ending(result.status, gap, monitor.options, culprits) + conflict + result.credit


def _distributed(problem: Portfolio, monitor: Monitor, log: Log, ranks: Ranks) -> Answer:
    method, tree = monitor.options.method, problem.tree
    if method not in ("auto", "mann", "newton"):
        raise UnsupportedModelError(
            f"method {method!r} cannot be distributed: MPI runs auto, mann and newton. Use one of those, or solve in "
            "a single process."
        )
    require_one_problem(problem, monitor.options, ranks)
    if tree.stages == 1:
        log.line("A tree of one stage has no subtrees to share out: rank 0 solves all of it.")
        ours = None if ranks.rank else _answer(problem, None, monitor, log)
        record = ours, monitor.iterations, monitor.history, log.warnings
        answer, monitor.iterations, monitor.history, log.warnings = ranks.allgather(record)[0]
        return answer
    part = problem if isinstance(tree, TreeShare) else part_of(problem, ranks.rank, ranks.size)
    share = part.tree
    assert isinstance(share, TreeShare)
    result, rules, message = _answer(part, RankCut(ranks, share._whole.cut), monitor, log)
    if part is not problem and result.decisions is not None:
        result = replace(result, decisions=gathered(tree, share, result.decisions, ranks))
    return result, rules, message
