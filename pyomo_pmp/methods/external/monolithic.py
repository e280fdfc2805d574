"""The whole program handed to Ipopt or HiGHS, for comparison or as a fallback. Their answers are judged like ours."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ...basics.errors import UnsupportedModelError
from ...basics.options import Status
from ...program.conic import Conic
from ...program.program import Program, entry_rows
from ...program.tree import NodeBlocks
from ...reductions.scaling import Units
from ...runtime.monitor import Monitor, Stopped
from ..interior.diagnosis import diagnose
from ..interior.incumbent import Incumbent
from ..result import Path, Result
from .highs import run_highs
from .ipopt import run_ipopt

_AUXILIARY_TOL = 1e-11  # a proof needs more digits than an optimum
_NEARLY_OPTIMAL = 1e-3  # with a proven gap below this, there is no use in looking for a ray
# Ipopt refuses more equalities than variables, ignores the objective if there are as many, and needs an interior.
# So a second attempt widens all rows by this, in natural units, which is well within the feasibility tolerance.
# It also asks for more digits.
_MARGIN = 1e-12
_DIVERGED = 1e13  # natural units

Point = tuple[np.ndarray, np.ndarray, Status | None]  # with its duals, and the limit that stopped the solver


def solve_monolithic(program: Program, monitor: Monitor, solver: str) -> Result:
    """Solve with "ipopt" or "highs", asking for enough digits to certify."""
    with np.errstate(all="ignore"):
        incumbent = Incumbent(program, NodeBlocks.single(len(program.linear)), monitor.options.tol)
        if solver == "highs" and not incumbent.conic.is_quadratic:
            raise UnsupportedModelError(
                "HiGHS takes linear and quadratic objectives only, with linear rows; use method 'auto' or 'ipopt'"
            )
        try:
            return incumbent.result(Path.MONOLITHIC, _solve(incumbent, monitor, solver))
        except Stopped as stop:
            return incumbent.result(Path.MONOLITHIC, stop.status)


def _solve(incumbent: Incumbent, monitor: Monitor, solver: str) -> Status:
    """Return the status in case the incumbent is not settled."""
    attempts: list[Callable[..., Point]] = [_highs] if solver == "highs" else [_ipopt, partial(_ipopt, margin=_MARGIN)]
    unsettled = Status.STALLED

    def points(program: Conic, units: Units, tol: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        nonlocal unsettled
        for attempt in attempts:
            monitor.renew_default_limit()
            x, y, limit = attempt(program, units, monitor, tol)
            yield x, y
            if limit == Status.ITERATION_LIMIT and not monitor.has_max_iter:  # the solver's own patience ran out
                unsettled = limit
                return
            if limit:
                raise Stopped(limit)

    for x, y in () if incumbent.offer_crossed_limits() else points(incumbent.conic, incumbent.units, incumbent.tol):
        found = incumbent.offer_cleaned(x, y)
        monitor.record(solver, *found[:3])
        if incumbent.is_optimal:
            return unsettled
    if not incumbent.is_settled and not (incumbent.best and incumbent.best[2].gap < _NEARLY_OPTIMAL):
        diagnose(incumbent, lambda problem: points(problem.program, problem.units, _AUXILIARY_TOL))
    return unsettled


def _scaled(program: Conic, units: Units, factor: float) -> Conic:
    """Return the program in its natural units, with its objective times `factor`."""
    rows, terms, unit = program.rows.copy(), program.terms, units.variable
    rows.data *= unit[rows.indices] / units.row[entry_rows(rows)]
    weight = terms.weight * np.append(1 / units.row, factor)[terms.row]
    return Conic(
        program.linear * unit * factor,
        replace(terms, weight=weight, factor=terms.factor * unit[terms.variable]),
        rows,
        program.row_lower / units.row,
        program.row_upper / units.row,
        program.lower / unit,
        program.upper / unit,
        program.cones,
        program.constant * factor,
    )


def _objective_factor(program: Conic, units: Units, x: np.ndarray) -> float:
    """Return the factor that gives the objective a magnitude of about one for each variable."""
    magnitude = np.abs(program.gradient(x) * units.variable).sum()
    return len(x) / magnitude if 0 < magnitude < np.inf else 1.0


def _in_user_units(program: Conic, units: Units, factor: float, found: Point) -> Point:
    x, y, limit = found
    return np.clip(x * units.variable, program.lower, program.upper), y / (factor * units.row), limit


def _ipopt(program: Conic, units: Units, monitor: Monitor, tol: float, margin: float = 0.0) -> Point:
    x = np.clip(units.variable, program.lower, program.upper)
    if not (program.lower < program.upper).any():  # Ipopt needs a variable
        return x, np.zeros(len(units.row)), None
    settings = {
        "tol": (1e-5 if margin else 1e-2) * tol,
        "bound_relax_factor": 0.0,
        "mu_strategy": "adaptive",
        "acceptable_tol": tol,
    }
    settings["diverging_iterates_tol"], width = _DIVERGED, margin * units.row
    program = replace(program, row_lower=program.row_lower - width, row_upper=program.row_upper + width)
    for _ in range(2):  # a steep utility's size is known only after a first solve
        factor = _objective_factor(program, units, x)
        found = run_ipopt(_scaled(program, units, factor), monitor, x / units.variable, settings, factor)
        x, y, limit = _in_user_units(program, units, factor, found)
        if limit or not np.isfinite(x).all() or 0.01 < _objective_factor(program, units, x) / factor < 30:
            break
    return x, y, limit


def _highs(program: Conic, units: Units, monitor: Monitor, _: float) -> Point:
    count, most = len(program.linear), monitor.options.max_iter
    if not count:
        return np.empty(0), np.zeros(len(units.row)), None
    factor = _objective_factor(program, units, units.variable)
    scaled, origin = _scaled(program, units, factor), np.zeros(count)
    settings: dict[str, Any] = {
        "time_limit": monitor.seconds_left,
        "primal_feasibility_tolerance": 1e-10,
        "dual_feasibility_tolerance": 1e-10,
        "qp_regularization_value": 1e-11,
        "qp_iteration_limit": 100 * count + 1000,  # its active-set method can cycle
    }
    if most is not None:
        settings |= {f"{kind}_iteration_limit": max(most - monitor.iterations, 0) for kind in ("simplex", "ipm", "qp")}
    hessian = sparse.csc_array(
        sparse.diags_array(np.bincount(scaled.terms.variable, scaled.terms.at(origin)[2], count) * 1.0)
    )
    hessian.eliminate_zeros()
    limits = (scaled.row_lower, scaled.row_upper), (scaled.lower, scaled.upper)

    def should_stop() -> bool:
        return monitor.interrupted or not monitor.seconds_left

    def show_progress() -> None:
        monitor.record("highs", math.nan, math.inf, math.inf)

    found = run_highs(scaled.gradient(origin), hessian, scaled.rows, *limits, settings, should_stop, show_progress)
    monitor.iterations += found.iterations
    is_at_most = found.status == "kIterationLimit" and most is not None
    limit = Status.ITERATION_LIMIT if is_at_most else None
    if found.status in ("kTimeLimit", "kInterrupt"):
        limit = Status.INTERRUPTED if monitor.interrupted else Status.TIME_LIMIT
    return _in_user_units(program, units, factor, (found.point, found.duals, limit))
