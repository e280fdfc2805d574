"""The one place that picks a method, for `pmp.solve` and the plug-in alike.

Each path is imported when it is chosen, to keep the start quick.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from importlib.util import find_spec
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ..basics.errors import PmpError, UnsupportedModelError
from ..basics.options import Status
from ..model.utility import peak_warning
from ..program.checker import ROUND_OFF, feasibility_tolerance
from ..reductions.lifting import lift
from ..reductions.recognition.peak import terms_past_peak
from ..runtime.monitor import Monitor
from .formulation import ClosedForm, Formulation, NotClosedForm
from .result import Path, Result

if TYPE_CHECKING:
    from .sweep.sweep import Sweep

_MONOLITHIC, _NEED_CLOSED_FORM = ("ipopt", "highs"), ("mann", "pmptd")
# Each solver of the fallback gets this multiple of the time that we took.
_FALLBACK_FACTOR, _LEAST_FALLBACK_SECONDS = 20, 10
_NOTABLE_SLACK = 1e-5  # between an optimum and its bound, relative to the objective or to one


class Notes(Protocol):
    """Where the choice of path, and warnings, are written."""

    def line(self, text: str) -> None: ...

    def warn(self, text: str) -> None: ...


class HeldNotes:
    """Passes lines on, if at all, and keeps the warnings: for a solve whose result may not be the answer."""

    def __init__(self, line: Callable[[str], None] = lambda _: None) -> None:
        self._line, self.warnings = line, list[str]()

    def line(self, text: str) -> None:
        self._line(text)

    def warn(self, text: str) -> None:
        self.warnings.append(text)


def solve(problem: Formulation, monitor: Monitor, log: Notes, start: np.ndarray | None = None) -> Result:
    """Solve by the method in the monitor's options. `start` is a point of the program, with NaN for no value."""
    method = monitor.options.method
    if method in _MONOLITHIC:
        log.line(f"Path: the monolithic model, by {method}")
        return _reported(problem, _monolithic(problem, monitor, log, method), log)
    found = _checked(problem, _on_the_tree(problem, monitor, log, start), monitor, log)
    # Without max_iter, the iteration limit is only our own patience running out.
    gave_up = found.status == Status.STALLED or (found.status == Status.ITERATION_LIMIT and not monitor.has_max_iter)
    if gave_up and method == "auto" and monitor.options.fallback:
        found = _fallback(problem, monitor, log, found)
    return _reported(problem, found, log)


def _on_the_tree(problem: Formulation, monitor: Monitor, log: Notes, start: np.ndarray | None) -> Result:
    method = monitor.options.method
    try:
        return _closed_form(problem, monitor, log, start)
    except NotClosedForm as obstacle:
        reason = str(obstacle)
    if method in _NEED_CLOSED_FORM:
        raise UnsupportedModelError(
            f"method {method!r} needs the closed-form node solutions, but {reason}. Use method 'auto'."
        )
    log.line(f"Path: general node blocks, because {reason}")
    if _has_integers(problem):
        from .integer.solve import branch_and_bound

        return branch_and_bound(problem.program, problem.blocks, monitor, log.line, start)
    if start is not None:
        log.line("The variables' values are not used: this path can start only from an iterate of an earlier solve.")
    return problem.solver().solve(monitor)


def _has_integers(problem: Formulation) -> bool:
    border = problem.program.border
    if (found := bool(border.any(len(problem.program.integers)))) and not border.is_alone:
        raise UnsupportedModelError("integer decisions cannot be spread over MPI ranks. Solve in one process.")
    return found


def culprits(problem: Formulation, result: Result) -> list[str]:
    """Name the rows and variables that make the problem infeasible or unbounded."""
    prefix = "the bounds of " if result.status == Status.INFEASIBLE else ""
    rows = [problem.describe_row(row) for row in result.culprit_rows]
    return rows + [prefix + problem.describe_variable(variable) for variable in result.culprit_variables]


def _closed_form(problem: Formulation, monitor: Monitor, log: Notes, start: np.ndarray | None) -> Result:
    form = problem.closed_form()
    from .sweep.driver import solve_closed_form, start_sweep

    log.line("Path: closed-form node solutions")
    policy = None if start is None else form.policy_at(start)
    if start is not None:
        log.line("Starting from the variables' values." if policy else "No warm start: some holdings have no value.")
    sweep = start_sweep(form.market, form.shape, form.utility, monitor, form.border)
    with monitor.restating(form.objective):
        found = solve_closed_form(sweep, form.shape, monitor, policy)
    return _accepted(problem, form, sweep, found, log)


def _accepted(problem: Formulation, form: ClosedForm, sweep: "Sweep", found: Result, log: Notes) -> Result:
    """Return a result of the sweep in the problem's own terms, unless it does not hold for that problem."""
    from .sweep.driver import leaves_past_peak

    assert found.decisions is not None
    found = replace(found, objective=form.objective(found.objective), bound=form.objective(found.bound))
    assert found.decisions is not None
    if sweep.bound_wastes_cash and form.allows_round_trips:
        # The policy is feasible, but the problem can waste money faster than the bound allows for.
        if found.status in (Status.OPTIMAL, Status.STALLED):
            raise NotClosedForm("the objective pays for wasting money past its peak, and no row like (6) limits sales")
        return replace(found, bound=math.inf, gap=math.inf)
    problem.confirm(found.decisions)
    if count := leaves_past_peak(sweep, found.decisions.wealth):
        log.warn(peak_warning(count, sweep.utility.peak))  # type: ignore[attr-defined]
    return found


def _fallback(problem: Formulation, monitor: Monitor, log: Notes, ours: Result) -> Result:
    """Let HiGHS and then Ipopt try the monolithic model. Keep our own result unless one of them settles it."""
    if _has_integers(problem):
        solvers = ["highs"] * problem.program.is_linear
    else:
        solvers = ["highs"] * lift(problem.program).conic.is_quadratic + ["ipopt"] * bool(find_spec("cyipopt"))
    budget = max(_FALLBACK_FACTOR * monitor.seconds, _LEAST_FALLBACK_SECONDS)
    for solver in solvers:
        log.line(f"Path: fallback. The tree method gave up, so {solver} takes the monolithic model for {budget:.0f} s.")
        monitor.renew_default_limit()
        try:
            with monitor.budget(budget):
                theirs = _monolithic(problem, monitor, log, solver)
        except PmpError as error:  # as when the monolithic model does not fit in memory. Our result still stands.
            log.line(f"The fallback failed: {error}")
            continue
        if theirs.status in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED):
            return replace(theirs, path=Path.FALLBACK, finished_by=solver)
        if theirs.status == Status.INTERRUPTED or (theirs.status == Status.TIME_LIMIT and not monitor.seconds_left):
            return replace(ours, status=theirs.status)
    log.line("No fallback settled it either, so the result is the tree method's.")
    return ours


def _monolithic(problem: Formulation, monitor: Monitor, log: Notes, solver: str) -> Result:
    from .external.monolithic import solve_monolithic
    from .sweep.driver import certified, start_sweep

    if _has_integers(problem):
        from .integer.solve import by_highs

        if solver == "ipopt" or not problem.program.is_linear:
            name, where = (
                problem.describe_variable(problem.program.integers[0]),
                "" if solver == "ipopt" else " in a non-linear model",
            )
            raise UnsupportedModelError(
                f"method {solver!r} takes no integer variables{where}, such as {name}. Use method 'auto'."
            )
        return _checked(problem, by_highs(problem.program, monitor), monitor, log)
    found = solve_monolithic(problem.program, monitor, solver)
    if found.point is not None and found.status != Status.OPTIMAL:
        # The sweep's bound needs no multipliers, and may prove what the solver's duals did not.
        with suppress(NotClosedForm):
            form = problem.closed_form()
            sweep = start_sweep(form.market, form.shape, form.utility, monitor)
            swept = certified(sweep, monitor, sweep.begin(form.policy_at(found.point)), found.status)
            found = replace(_accepted(problem, form, sweep, swept, log), path=Path.MONOLITHIC)
    return _checked(problem, found, monitor, log)


def _checked(problem: Formulation, found: Result, monitor: Monitor, log: Notes) -> Result:
    """The last step of every method: a status stands only if it holds for the point that the user gets."""
    tol, unproven = monitor.options.tol, Status.STALLED if found.status == Status.OPTIMAL else found.status
    if found.point is not None and (found.point[problem.program.integers] % 1).any():
        log.line("The point is withdrawn. An integer variable is not whole in it.")
        return Result(unproven, found.path, nodes=found.nodes)
    with np.errstate(all="ignore"):
        written = problem.delivered(found) if found.is_feasible else None
    if written is None:
        return found
    if not written.violation <= feasibility_tolerance(tol):
        log.line(f"The point is withdrawn. It misses a row of the model as written by {written.violation:.1e}.")
        return Result(unproven, found.path, nodes=found.nodes)
    tol = monitor.options.gap_tolerance(found.nodes > 0)
    denominator = found.denominator if found.decisions is None else written.magnitude
    shortfall = max(found.objective - written.objective, written.objective - found.bound)
    if not (shortfall := shortfall - 0.01 * ROUND_OFF * written.magnitude) > 0:
        return found
    gap = found.gap + shortfall / max(denominator, 1e-300)
    bound = math.inf if gap > tol and written.objective > found.bound else max(found.bound, written.objective)
    status = found.status if gap <= tol else unproven
    return replace(found, status=status, objective=written.objective, bound=bound, gap=gap)


def _reported(problem: Formulation, found: Result, log: Notes) -> Result:
    if found.point is not None and found.residuals is not None:
        log.line("Residuals: primal {:.1e}, dual {:.1e}".format(*found.residuals))
        slack, size = found.bound - found.objective, max(abs(found.objective), 1.0)
        if found.status == Status.OPTIMAL and slack > max(_NOTABLE_SLACK, 100 * found.gap) * size:
            log.warn(
                f"The objective is small beside the model's own numbers, so the tolerance is relative to those. "
                f"The optimum may be up to {slack:.2g} better. For more digits, lower tol or shift the variables "
                "nearer zero."
            )
        count, peak = terms_past_peak(problem.program, found.point)
        if count and problem.program.border.is_alone:  # across ranks, the portfolio counts its own leaves
            log.warn(peak_warning(count, peak))
    return found
