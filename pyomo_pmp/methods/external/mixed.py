"""A linear program with integers, handed to HiGHS.

Its point is checked like ours. But its search leaves no certificate, so the bound is taken on trust, and says so.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from ...basics.options import Status
from ...program.checker import Checker
from ...program.program import Program, row_maxima
from ...reductions.scaling import power_of_two
from ...runtime.monitor import Monitor
from ..result import Path, Result
from .highs import run_highs
from .monolithic import solve_monolithic

_LARGEST_COEFFICIENT = 1e12  # HiGHS refuses a model with one of 1e15


def solve_mixed(program: Program, monitor: Monitor) -> Result:
    """The status `UNBOUNDED` is that of the relaxation."""
    assert program.is_linear
    tolerance = monitor.options.gap_tolerance(has_integers=True)

    def should_stop() -> bool:
        return monitor.interrupted or not monitor.seconds_left

    column, row = _units(program, should_stop)
    # HiGHS ignores a coefficient below its absolute tolerances, and measures its gap with the constant.
    unit = np.abs(program.linear * column).max(initial=0) or 1.0
    settings = {"time_limit": monitor.seconds_left, "mip_rel_gap": 0.5 * tolerance, "mip_abs_gap": 0.0}
    settings |= {"mip_feasibility_tolerance": 1e-9}
    if monitor.options.max_iter is not None:  # it cannot limit the iterations of a search
        settings["mip_max_nodes"] = min(max(monitor.options.max_iter - monitor.iterations, 0), 2**31 - 1)
    found = run_highs(
        program.linear * column / unit,
        None,
        sparse.diags_array(1 / row) @ program.rows @ sparse.diags_array(column),
        (program.row_lower / row, program.row_upper / row),
        (program.lower / column, program.upper / column),
        settings,
        should_stop,
        lambda: monitor.record("highs", math.nan, math.inf, math.inf),
        program.is_integer,
        program.constant / unit,
    )
    limits = {
        "kTimeLimit": Status.TIME_LIMIT,
        "kInterrupt": Status.TIME_LIMIT,
        "kSolutionLimit": Status.ITERATION_LIMIT,
    }
    limit, nodes = Status.INTERRUPTED if monitor.interrupted else limits.get(found.status), max(found.nodes, 1)
    monitor.iterations += found.iterations
    if found.status.startswith("kUnbounded") or not np.isfinite(found.point).all():
        relaxed = Result(limit, Path.MONOLITHIC) if limit else solve_monolithic(program, monitor, "highs")
        if limit or relaxed.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return replace(relaxed, nodes=nodes)
        if "Infeasible" in found.status and relaxed.status == Status.OPTIMAL:
            return Result(Status.INFEASIBLE, Path.MONOLITHIC, nodes=nodes, is_on_trust=True)
        return Result(Status.STALLED, Path.MONOLITHIC, nodes=nodes)
    # No limit may keep the point from being made exact.
    fixed = solve_monolithic(
        program.with_integers_at(found.point * column),
        Monitor(replace(monitor.options, time_limit=None, max_iter=None)),
        "highs",
    )
    if not fixed.is_feasible:
        return Result(limit or Status.STALLED, Path.MONOLITHIC, nodes=nodes)
    bound = max(found.bound * unit, fixed.objective)
    gap = (bound - fixed.objective) / fixed.denominator
    status = Status.OPTIMAL if gap <= tolerance else limit or Status.STALLED
    monitor.record("highs", fixed.objective, bound, gap)
    return replace(fixed, status=status, bound=bound, gap=gap, nodes=nodes, proof=None, is_on_trust=True)


def _units(program: Program, should_stop: Callable[[], bool]) -> tuple[np.ndarray, np.ndarray]:
    """Return the units of the variables and of the rows, from a rough solution of the relaxation.

    HiGHS's tolerances are absolute. With amounts near 1e9 its search cuts off the optimum, and reports a false bound.
    A row is sized by its continuous terms, which a big M would hide, or else by its smallest coefficient.
    """
    assert program.is_integer is not None
    rows, limits = program.rows, ((program.row_lower, program.row_upper), (program.lower, program.upper))
    linear = program.linear / (np.abs(program.linear).max(initial=0) or 1.0)
    relaxed = run_highs(linear, None, rows, *limits, {"large_matrix_value": math.inf}, should_stop).point
    column = np.ones(len(linear))
    if np.isfinite(relaxed).all():
        column = np.where(program.is_integer, 1, power_of_two(Checker(program).sizes(relaxed)))
    terms = np.abs(rows.data) * column[rows.indices]
    continuous = row_maxima(rows, terms * ~program.is_integer[rows.indices], 0.0)
    row = np.where(continuous > 0, continuous, -row_maxima(rows, -terms, -1.0))
    return column, power_of_two(np.maximum(row, row_maxima(rows, terms, 0.0) / _LARGEST_COEFFICIENT))
