"""One run of the interior point: when it ends, and which of its points go to the checker."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from ...program.checker import Certificate
from ...reductions.standard import Standard
from ...runtime.monitor import Monitor, Stopped
from .cleanup import Point, cleaned, projected, without_rounding
from .incumbent import Incumbent
from .iteration import Interior
from .newton import Resources
from .settings import Settings
from .warm_start import WarmStart


def new_interior(
    form: Standard, settings: Settings, monitor: Monitor, warm: WarmStart | None = None, guess: np.ndarray | None = None
) -> Interior:
    """Ranks can stop only together, between iterations."""
    checkpoint = monitor.checkpoint if form.program.border.is_alone else lambda: None
    resources = Resources(monitor.options.threads, checkpoint, warm is not None, warm.system if warm else None)
    interior = Interior(form.program, form.tree, settings, resources, guess)
    if warm:
        warm.begin(interior, form.layout)
    return interior


def iterates(
    interior: Interior, monitor: Monitor, phase: str, least_scale: float, restate: Callable[[float], float] = float
) -> Iterator[Certificate]:
    """Yield the figures of each iterate until progress ends, and log them restated. Raise `Stopped` at a limit."""
    settings, errors, record = interior.settings, list[tuple[float, float]](), 1.0
    while True:
        found = interior.measure(least_scale)
        monitor.record(phase, restate(found.objective), restate(found.bound), found.gap)
        yield found
        now = interior.now
        if 2 * record < now.largest < settings.diverged:  # the errors rise while the iterate grows to its size
            errors, record = [], now.largest
        errors.append((now.excess, max(now.primal_error, 1e-13)))
        earlier, lately = errors[: -settings.patience], errors[-settings.patience :]
        if earlier and not (np.min(lately, axis=0) < 0.5 * np.min(earlier, axis=0)).any():
            return
        if not now.largest < 1e30 or now.excess + now.primal_error < 1e-30 * now.scale:
            return
        if status := monitor.limit(settings.default_iterations):
            raise Stopped(status)
        interior.step()


class Run:
    """Iterates on the standard form, and offers its points to the incumbent."""

    def __init__(
        self,
        incumbent: Incumbent,
        form: Standard,
        settings: Settings,
        monitor: Monitor,
        warm: WarmStart | None,
        guess: np.ndarray | None = None,
    ) -> None:
        """With a `guess`, the caller is to move the run to an earlier solve's iterate."""
        self._incumbent, self._form, self._monitor, self._warm = incumbent, form, monitor, warm
        self.interior = new_interior(form, settings, monitor, warm, guess)
        phase = "newton" if guess is None else "warm"
        self._iterates = enumerate(iterates(self.interior, monitor, phase, incumbent.least_scale, incumbent.objective))
        self._best: Point | None = None  # of the feasible iterates. It is checked only if it is needed.
        self._highest, self._last_gap, self._tries = -np.inf, np.inf, 0
        self._is_widened = self._was_feasible = self._has_offered = False

    def advance(self) -> bool:
        """Iterate until the incumbent is settled or progress ends. Or pause where the iterate diverges, and say so."""
        incumbent, interior = self._incumbent, self.interior
        try:
            for steps, found in self._iterates:
                if self._warm:
                    self._warm.note(interior, steps)
                if found.is_feasible(incumbent.tol) and found.objective > self._highest:
                    self._best, self._highest = (interior.x.copy(), interior.y.copy()), found.objective
                self._widen_curved_rows()
                if self._has_converged(found):
                    if self._offer_optimum():
                        return False
                elif interior.now.largest > interior.settings.diverged and not incumbent.is_optimal:
                    self._offer_best()
                    return True
                elif incumbent.objective(found.bound) < incumbent.cutoff:
                    self._offer((interior.x, interior.y), is_thorough=False)
                if incumbent.is_cut_off:
                    return False
        except Stopped:
            self._offer_best()
            if incumbent.best is None and self._monitor.iterations:  # it may be only a projection from feasible
                with suppress(Stopped):
                    self._offer(projected(interior, np.zeros(len(interior.x), dtype=bool), incumbent.tol))
            raise
        self._offer_best()
        return False

    def _widen_curved_rows(self) -> None:
        interior, curved = self.interior, self._incumbent.program.curved
        if curved and (self._is_widened or interior.now.largest_y > interior.settings.widening_multiplier):
            self._is_widened = True
            interior.widen(np.flatnonzero(np.isin(self._form.layout.kept, curved.rows)))

    def _has_converged(self, found: Certificate) -> bool:
        """Say whether the iterate is worth cleaning and checking."""
        interior, tol = self.interior, self._incumbent.tol
        now, goal = interior.now, interior.objective
        # We wait for the narrower gap one iteration at most, and only where cleaning takes time.
        wanted = tol * (1 if self._last_gap <= tol or interior.is_small else interior.settings.cleaning_gap)
        self._last_gap = now.gap
        are_penalties_avoided = abs(found.objective - goal.constant) <= wanted * now.scale * goal.unit
        if (now.gap <= wanted or are_penalties_avoided) and now.primal_error <= interior.settings.cleanable:
            return True
        # With large multipliers, residuals at the level of rounding keep the run's own gap from closing.
        worth = 10 * max(now.primal_error, 1e-9 * self._is_widened) * now.largest_y * (now.primal_error <= 1e-8)
        worth *= interior.is_small or now.largest_y > interior.settings.thin_multiplier  # else a check is too dear
        return now.complementarity <= max(0.01 * tol * now.scale, min(worth, 1e-3 * now.scale))

    def _offer_optimum(self) -> bool:
        """Offer the iterate, cleaned and as it is. Say whether the run is over."""
        interior, tol, most = self.interior, self._incumbent.tol, self.interior.settings.cleaning_tries
        clean = cleaned(interior, tol, is_bold=self._tries < most - 1)
        is_first, self._has_offered = not self._has_offered, True
        if clean and is_first and not interior.is_small:
            # A check costs more than an iteration here, so try the likeliest multipliers, and else go on.
            return self._offer((clean[0], interior.y), is_clean=True, is_thorough=False)
        if clean:
            # Where every penalty is avoided, or a quadratic is at its peak, the rows need no multipliers. Where the
            # active bounds are dependent, cleaning can spoil multipliers that were good enough.
            is_flat = interior.now.magnitude <= interior.now.scale * 0.01
            duals = [0 * interior.y] * is_flat + [clean[1], interior.y]
            for y in duals:
                if self._offer((clean[0], y), is_clean=True):
                    return True
                if not self._was_feasible:
                    break
        self._offer((interior.x, interior.y))
        self._tries += self._incumbent.is_optimal
        if interior.now.complementarity <= tol * interior.now.scale and self._was_feasible:
            interior.regularisation.lighten()
        return self._tries == most

    def _offer_best(self) -> None:
        if not self._incumbent.is_optimal:
            self._offer(self._best)
        self._best = None

    def _offer(self, point: Point | None, is_clean: bool = False, is_thorough: bool = True) -> bool:
        """Say whether the checker finds a point of the standard form optimal."""
        if point is None:
            return False
        incumbent = self._incumbent
        x, y = self._form.restore(point[0], self.interior.objective.unit * point[1])
        rounded = without_rounding(x, incumbent.conic, incumbent.units) if is_clean else x
        found = incumbent.offer(rounded, y, is_thorough)
        if is_clean and not found.is_feasible(incumbent.tol):  # some row needs the values that were taken for rounding
            found = incumbent.offer(x, y, is_thorough)
        self._was_feasible = found.is_feasible(incumbent.tol)
        return found.is_optimal(incumbent.tol)
