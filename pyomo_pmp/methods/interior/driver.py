"""The general path: run the interior point, clean and certify its answer, and find out why if there is none."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from ...basics.options import Status
from ...program.checker import Certificate, least_denominator
from ...program.program import OBJECTIVE, Program
from ...program.tree import NodeBlocks
from ...reductions.presolve import Presolve
from ...reductions.scaling import grown_units
from ...reductions.standard import Standard
from ...runtime.monitor import Monitor, Stopped
from ...runtime.threads import at_once, thread_count
from ..result import Path, Result
from .cleanup import Point, cleaned, projected, without_rounding
from .diagnosis import Auxiliary, diagnose
from .incumbent import Incumbent
from .iteration import Interior, Settings
from .newton import Resources
from .warm_start import WarmStart

DEFAULT_ITERATIONS = 1000
_PASSES = 10  # over the entries in presolve, roughly, when counted against the cost of waking a thread
_PATIENCE = 15  # iterations in which one of the errors must halve
_DIVERGED = 1e7  # natural units, of a variable or a multiplier: time to ask whether there is an optimum
_CLEANABLE = 1e-6  # natural units: rows that are missed by less are mended by the cleaning
# Of the tolerance. Cleaning may widen the gap several times, and one that fails costs as much as four iterations.
_CLEANING_GAP = 0.1
_CLEANING_TRIES = 3  # iterations that may be spent on a clean optimum, once there is one with dust
_OUTGROWN = 1e3


def solve_general(program: Program, blocks: NodeBlocks, monitor: Monitor, warm: WarmStart | None = None) -> Result:
    """Solve `program` on the tree `blocks`. `warm` has what earlier solves left, and takes what this one leaves."""
    with np.errstate(all="ignore"):  # a diverging iterate overflows, and the certificate then says so
        incumbent = Incumbent(program, blocks, monitor.options.tol)
        try:
            _solve(incumbent, monitor, warm)
        except Stopped as stop:
            return incumbent.result(Path.GENERAL, stop.status)
        return incumbent.result(Path.GENERAL, Status.STALLED)


def _solve(incumbent: Incumbent, monitor: Monitor, warm: WarmStart | None) -> None:
    conic = incumbent.conic
    # The ranks must exchange their messages in one order.
    threads = thread_count(monitor.options.threads, _PASSES * conic.rows.nnz) if conic.border.is_alone else 1
    presolve, _ = at_once([partial(Presolve, conic), lambda: (incumbent.checker, incumbent.tree)], threads)
    if incumbent.offer_crossed_limits():
        return
    inside = np.clip(incumbent.units.variable, conic.lower, conic.upper)
    if (
        presolve.conflict is not None
        and conic.border.is_alone
        and incumbent.offer_contradiction(inside, presolve.conflict)
    ):
        return
    form, is_diagnosed = Standard(presolve, incumbent.units, incumbent.tree, threads), False
    # A solve with a limit starts cold, so that where it stops does not depend on earlier solves.
    if warm and (resuming := warm.settings_for(form.program)) and not monitor.has_limit:
        run = _Run(incumbent, form, resuming, monitor, warm)
        if warm.resume(run.interior, _least_scale(incumbent)):
            next(run.doubts("warm"), None)  # a doubt is most likely the start's fault
        if incumbent.is_settled:
            return
    for _ in range(6):
        run = _Run(incumbent, form, Settings(), monitor, warm)
        for _ in run.doubts():
            if run.interior.now.largest_x > _OUTGROWN and is_diagnosed:
                break
            if not is_diagnosed:
                is_diagnosed = True
                _diagnose(incumbent, form, run.interior, monitor)
            if incumbent.is_settled:
                return
        if incumbent.is_settled:
            return
        if not _OUTGROWN < run.interior.now.largest_x < np.inf:
            return
        incumbent.units = grown_units(conic, incumbent.units, form.restore(run.interior.x, run.interior.y)[0])
        form = Standard(presolve, incumbent.units, incumbent.tree, threads)


def _diagnose(incumbent: Incumbent, form: Standard, interior: Interior, monitor: Monitor) -> None:
    """Diverging multipliers are often a proof already. Otherwise auxiliary programs look for one."""
    proof = form.restore(interior.x, interior.y, has_objective=False)
    if incumbent.best or not incumbent.offer_contradiction(*proof):
        diagnose(incumbent, partial(_auxiliary_points, monitor))


def _least_scale(incumbent: Incumbent) -> float:
    """Return a floor for the gap's denominator like the checker's, but in the natural units, to steer a run by."""
    program, units = incumbent.conic, incumbent.units
    terms, unit = program.terms[program.terms.row == OBJECTIVE], units.variable * max(units.fine, 1e-3)
    if program.border.any(terms.is_monotone.any()):
        return 0.0
    curved = terms.weight * np.abs(terms.factor * unit[terms.variable]) ** np.maximum(terms.exponent, 1)
    return least_denominator(np.abs(program.linear * unit), np.abs(curved), program.border) or 1.0


def _interior(form: Standard, settings: Settings, monitor: Monitor, warm: WarmStart | None = None) -> Interior:
    """Ranks can stop only together, between iterations."""
    checkpoint = monitor.checkpoint if form.program.border.is_alone else lambda: None
    resources = Resources(monitor.options.threads, checkpoint, warm is not None, warm.system if warm else None)
    interior = Interior(form.program, form.tree, settings, resources)
    if warm:
        warm.begin(interior)
    return interior


def _iterates(interior: Interior, monitor: Monitor, phase: str, least_scale: float) -> Iterator[Certificate]:
    """Yield the figures of each iterate until progress ends. Raise `Stopped` at a limit."""
    errors, record = list[tuple[float, float]](), 1.0
    while True:
        found = interior.measure(least_scale)
        monitor.record(phase, *found[:3])
        yield found
        if 2 * record < interior.now.largest < _DIVERGED:  # the errors rise while the iterate grows to its size
            errors, record = [], interior.now.largest
        errors.append((interior.now.excess, max(interior.now.primal_error, 1e-13)))
        earlier, lately = errors[:-_PATIENCE], errors[-_PATIENCE:]
        if earlier and not (np.min(lately, axis=0) < 0.5 * np.min(earlier, axis=0)).any():
            return
        if (
            not interior.now.largest < 1e30
            or interior.now.excess + interior.now.primal_error < 1e-30 * interior.now.scale
        ):
            return
        if status := monitor.limit(DEFAULT_ITERATIONS):
            raise Stopped(status)
        interior.step()


class _Run:
    """One run of the interior point on the standard form, which offers its points to the incumbent."""

    def __init__(
        self, incumbent: Incumbent, form: Standard, settings: Settings, monitor: Monitor, warm: WarmStart | None
    ) -> None:
        self.incumbent, self.form, self.monitor, self.warm = incumbent, form, monitor, warm
        self.interior = _interior(form, settings, monitor, warm)
        self._was_feasible = False
        self._best: Point | None = None  # of the feasible iterates. It is judged only if it is needed.

    def doubts(self, phase: str = "newton") -> Iterator[None]:
        """Iterate until the search has a clean optimum. Yield whenever it seems that there is none, and at a stall."""
        incumbent, interior, highest, tries, gap = self.incumbent, self.interior, -np.inf, 0, np.inf
        is_widened = False
        try:
            for steps, found in enumerate(_iterates(interior, self.monitor, phase, _least_scale(incumbent))):
                if self.warm:
                    self.warm.note(interior, steps)
                if found.is_feasible(incumbent.tol) and found.objective > highest:
                    self._best, highest = (interior.x.copy(), interior.y.copy()), found.objective
                # We wait for the narrower gap one iteration at most, and only where cleaning takes time.
                wanted = incumbent.tol * (1 if gap <= incumbent.tol or interior.is_small else _CLEANING_GAP)
                gap = interior.now.gap
                now = interior.now
                if now.largest_y > 300 and not is_widened and (curved := incumbent.program.curved):
                    is_widened = True
                    rows = np.flatnonzero(np.isin(self.form.kept, np.append(curved.term_row, curved.norms.row)))
                    interior.widen(rows, 4e-10)
                # With large multipliers, residuals at the level of rounding keep the run's own gap from closing.
                is_spent = now.complementarity <= 0.01 * incumbent.tol * now.scale or (
                    now.primal_error <= 1e-8
                    and now.complementarity
                    <= min(10 * max(now.primal_error, 1e-9 * is_widened) * now.largest_y, 1e-3 * now.scale)
                )
                is_avoided = (
                    abs(found.objective - interior.objective.constant) <= wanted * now.scale * interior.objective.unit
                )
                if is_spent or ((gap <= wanted or is_avoided) and found.primal_residual <= _CLEANABLE):
                    clean = cleaned(interior, incumbent.tol, is_bold=tries < _CLEANING_TRIES - 1)
                    # Where the active bounds are dependent, cleaning can spoil multipliers that were good enough.
                    if clean and any(self._offer((clean[0], y), is_clean=True) for y in (clean[1], interior.y)):
                        return
                    tries += self._offer((interior.x, interior.y))
                    if tries == _CLEANING_TRIES:
                        return
                    if now.complementarity <= incumbent.tol * now.scale and self._was_feasible:
                        interior.regularisation.lighten()
                elif interior.now.largest > _DIVERGED and not incumbent.is_optimal:
                    self._offer_best()
                    yield
        except Stopped:
            self._offer_best()
            if incumbent.best is None and self.monitor.iterations:  # the iterate may be only a projection from feasible
                with suppress(Stopped):
                    self._offer(projected(interior, np.zeros(len(interior.x), dtype=bool), incumbent.tol))
            raise
        self._offer_best()
        if not incumbent.is_optimal:
            yield

    def _offer_best(self) -> None:
        if not self.incumbent.is_optimal:
            self._offer(self._best)
        self._best = None

    def _offer(self, point: Point | None, is_clean: bool = False) -> bool:
        """Say whether the judge finds a point of the standard form optimal."""
        if point is None:
            return False
        incumbent = self.incumbent
        x, y = self.form.restore(point[0], self.interior.objective.unit * point[1])
        found = incumbent.offer(without_rounding(x, incumbent.conic, incumbent.units) if is_clean else x, y)
        if is_clean and not found.is_feasible(incumbent.tol):  # those tiny values were meant
            found = incumbent.offer(x, y)
        self._was_feasible = found.is_feasible(incumbent.tol)
        return found.is_optimal(incumbent.tol)


def _auxiliary_points(monitor: Monitor, problem: Auxiliary) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    form = Standard(Presolve(problem.program), problem.units, problem.tree)
    for settings in (Settings(),):
        interior = _interior(form, settings, monitor)
        for found in _iterates(interior, monitor, problem.phase, 1.0):
            if found.gap < 1e-3:
                yield form.restore(interior.x, interior.objective.unit * interior.y)
            if found.gap < 1e-7 and (clean := cleaned(interior, 0.0)) is not None:
                yield form.restore(clean[0], interior.objective.unit * clean[1])
            if found.gap < 1e-15 or (problem.phase == "ray" and found.bound < 1e-13):
                return
