"""`pmp.solve`: from a Portfolio to a Solution, without Pyomo objects."""

import math
import os
from typing import Any, NamedTuple, TextIO

import numpy as np

from ._log import Log, ending
from .methods.closed_form import Outcome, certified, solve_closed_form, start_sweep
from .methods.market import market_of
from .methods.monitor import Monitor
from .methods.ranks import Ranks, together
from .methods.sharing import gathered, require_one_problem, share_of
from .methods.sweep import Sweep
from .methods.team import Spread
from .problem.checks import require_memory
from .problem.errors import DataError, UnsupportedModelError
from .problem.options import Options, Status
from .problem.portfolio import Portfolio, beyond_closed_form
from .problem.share import TreeShare
from .problem.solution import Decisions, Solution, Tables
from .problem.utility import Quadratic, Utility


class _Result(NamedTuple):
    status: Status
    decisions: Decisions | None
    objective: float = math.nan
    bound: float = math.nan
    gap: float = math.nan
    certainty_equivalent: float = math.nan
    culprits: tuple[str, ...] = ()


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
        result = _run(problem, monitor, log, ranks)
    message = ending(result.status, None if result.decisions is None else result.gap, options, result.culprits)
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
        Tables(problem, result.decisions, monitor.history, message),
    )


def _run(problem: Portfolio, monitor: Monitor, log: Log, ranks: Ranks | None) -> _Result:
    method, obstacle = monitor.options.method, beyond_closed_form(problem)
    if ranks is not None and (obstacle or method not in ("auto", "mann", "newton")):
        raise UnsupportedModelError(
            f"{obstacle or f'method {method!r}'} cannot be distributed: MPI runs the closed-form portfolio "
            "model with method auto, mann or newton. Solve this one in a single process."
        )
    if method in ("ipopt", "highs"):
        log.line(f"Path: the monolithic model, by {method}")
        return _general(problem, monitor, log)
    if obstacle is None:
        log.line("Path: closed-form node solutions" + (f", on {ranks.size} ranks" if ranks else ""))
        return _distributed(problem, monitor, log, ranks) if ranks else _closed_form(problem, monitor, log)
    if method in ("mann", "pmptd"):
        raise UnsupportedModelError(
            f"method {method!r} needs the closed-form node solutions, which {obstacle} rules out. Use method 'auto'."
        )
    log.line(f"Path: general node blocks, because of {obstacle}")
    return _general(problem, monitor, log)


def _sweep_for(problem: Portfolio, monitor: Monitor, spread: Spread | None = None) -> Sweep:
    tree, shape = problem.tree, problem.tree._shape
    require_memory(8 * (22 * len(shape.leaves) + 24 * len(shape.inner) * (len(tree.assets) + 1)), "Solving this tree")
    assert isinstance(problem.utility, Utility)
    return start_sweep(
        market_of(problem, shape, tree.prices, tree.path_probability), shape, problem.utility, monitor, spread
    )


def _distributed(problem: Portfolio, monitor: Monitor, log: Log, ranks: Ranks) -> _Result:
    require_one_problem(problem, monitor.options, ranks)
    if problem.tree.stages == 1:
        log.line("A tree of one stage has no subtrees to share out: rank 0 solves all of it.")
        ours = None if ranks.rank else _closed_form(problem, monitor, log)
        record = ours, monitor.iterations, monitor.history, log.warnings
        result, monitor.iterations, monitor.history, log.warnings = ranks.allgather(record)[0]
        return result
    tree = problem.tree
    share = tree if isinstance(tree, TreeShare) else share_of(tree, ranks.rank, ranks.size)
    spread = Spread(ranks, share._whole.cut)
    if share is tree:
        return _closed_form(problem, monitor, log, spread)
    result = _closed_form(problem.replace(tree=share), monitor, log, spread)
    assert result.decisions is not None
    return result._replace(decisions=gathered(tree, share, result.decisions, ranks))


def _closed_form(problem: Portfolio, monitor: Monitor, log: Log, spread: Spread | None = None) -> _Result:
    sweep = _sweep_for(problem, monitor, spread)
    outcome = solve_closed_form(sweep, problem.tree._shape, monitor)
    warn_of_peak(sweep, outcome.policy.wealth, log)
    return _from_outcome(outcome)


def _from_outcome(found: Outcome) -> _Result:
    policy = found.policy
    decisions = Decisions(policy.holdings[:-1], policy.buy, policy.sell, found.costate, found.worth, policy.wealth)
    return _Result(found.status, decisions, found.objective, found.bound, found.gap, found.certainty_equivalent)


def _general(problem: Portfolio, monitor: Monitor, log: Log) -> _Result:
    from .methods.blocks.driver import solve_blocks
    from .methods.equivalent import equivalent_of
    from .methods.monolithic import solve_monolithic

    model, is_monolithic = equivalent_of(problem), monitor.options.method in ("ipopt", "highs")
    answer = (
        solve_monolithic(model.program, monitor)
        if is_monolithic
        else solve_blocks(model.program, model.blocks, monitor)
    )
    if answer.point is None or answer.duals is None or (found := answer.certificate) is None:
        return _Result(answer.status, None, culprits=tuple(map(model.describe_row, answer.culprit_rows)))
    point = model.within_sales_limit(answer.point, problem.tree._shape)
    policy = model.policy(point)
    if isinstance(problem.utility, Quadratic):
        _warn(int((policy.wealth > _PAST * problem.utility.peak).sum()), problem.utility, log)
    if beyond_closed_form(problem) is None and answer.status != Status.OPTIMAL:
        # The sweep's bound needs no multipliers, and may prove what the solver's did not.
        sweep = _sweep_for(problem, monitor)
        return _from_outcome(certified(sweep, monitor, sweep.begin(policy), answer.status))
    log.line(f"Residuals: primal {found.primal_residual:.1e}, dual {found.dual_residual:.1e}")
    decisions = Decisions(policy.holdings[:-1], policy.buy, policy.sell, *model.prices(answer.duals), policy.wealth)
    equivalent = problem.utility.certainty_equivalent(policy.wealth, model.market.probability)
    objective = model.program.objective(point)
    return _Result(answer.status, decisions, objective, max(found.bound, objective), found.gap, equivalent)


_PAST = 1 - 1e-6  # a leaf that stops right at the peak has thrown money away to stay there


def warn_of_peak(sweep: Sweep, wealth: np.ndarray, log: Log) -> None:
    if isinstance(utility := sweep.utility, Quadratic):
        edge = _PAST * utility.peak
        _warn(
            int(sweep.team.over_leaves(lambda own: np.count_nonzero(wealth[slice(*own)] > edge))),
            utility,
            log,
        )


def _warn(count: int, utility: Quadratic, log: Log) -> None:
    if count:
        log.warn(
            f"{count:,} leaves end at or past the quadratic utility's peak at wealth {utility.peak:.6g}. More "
            "money counts as worse there, so the policy may throw some away. Lower the risk aversion, or use "
            "power utility."
        )
