"""The general solver: reduce a program, run the interior point, and find out why if there is no optimum."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ...basics.options import Status
from ...program.program import Program
from ...program.tree import NodeBlocks
from ...reductions.copies import Copies
from ...reductions.presolve import Presolve
from ...reductions.scaling import grown_units
from ...reductions.standard import Standard
from ...runtime.monitor import Monitor, Stopped
from ...runtime.threads import at_once, thread_count
from ..result import Path, Result
from .cleanup import cleaned
from .diagnosis import Auxiliary, diagnose
from .incumbent import Incumbent
from .run import Run, iterates, new_interior
from .settings import Settings
from .warm_start import WarmStart

_PASSES = 10  # over the entries in presolve, roughly, when counted against the cost of waking a thread


class Solver:
    """Solves any convex program on a tree.

    One that `is_reused` keeps its ordering and a few iterates from each solve for the next. The ordering serves as
    long as presolve leaves no variable, row or second bound that the first program lacked.
    """

    def __init__(
        self, program: Program, blocks: NodeBlocks, is_reused: bool = False, settings: Settings | None = None
    ) -> None:
        self.program, self.blocks, self.settings = program, blocks, settings or Settings()
        self._warm = WarmStart() if is_reused else None

    def update(self, program: Program | None = None, blocks: NodeBlocks | None = None, **arrays: np.ndarray) -> None:
        """Take another program, or new `lower`, `upper`, `row_lower`, `row_upper` or `linear` for this one."""
        self.program, self.blocks = replace(program or self.program, **arrays), blocks or self.blocks  # type: ignore[arg-type]

    def solve(self, monitor: Monitor, cutoff: float = -math.inf) -> Result:
        """Stop early once the optimum is proved to be at most `cutoff`. Such a result is a stall with that bound."""
        with np.errstate(all="ignore"):  # a diverging iterate overflows, and the certificate then says so
            incumbent = Incumbent(self.program, self.blocks, monitor.options.tol, cutoff, Copies.of(self.program))
            try:
                self._solve(incumbent, monitor)
            except Stopped as stop:
                return incumbent.result(Path.GENERAL, stop.status)
            return incumbent.result(Path.GENERAL, Status.STALLED)

    def _solve(self, incumbent: Incumbent, monitor: Monitor) -> None:
        conic, settings, warm = incumbent.lifted.conic, self.settings, self._warm
        # The ranks must exchange their messages in one order.
        threads = thread_count(monitor.options.threads, _PASSES * conic.rows.nnz) if conic.border.is_alone else 1
        presolve = None
        if threads > 1:  # presolve meanwhile, in the hope that no round-off is removed
            tasks = lambda: (Presolve(conic), incumbent.checker), lambda: incumbent.units
            (presolve, _), _ = at_once(tasks, threads)
        if presolve is None or incumbent.conic is not conic:
            presolve = Presolve(conic := incumbent.conic)
        if incumbent.offer_crossed_limits():
            return
        if presolve.conflict is not None and conic.border.is_alone:
            inside = np.clip(incumbent.units.variable, conic.lower, conic.upper)
            if incumbent.offer_contradiction(inside, presolve.conflict):
                return
        if warm:
            incumbent.units = warm.units_near(incumbent.units)
        form = Standard(presolve, incumbent.units, incumbent.tree, threads, warm.layout if warm else None)
        # With max_iter a solve starts cold, so that where it stops does not depend on earlier solves.
        if warm and (guess := warm.guess_for(form)) is not None and not monitor.has_max_iter:
            run = Run(incumbent, form, settings, monitor, warm, guess)
            if warm.resume(run.interior, incumbent.least_scale):
                run.advance()  # if this diverges or stalls, the start is the likeliest cause
            if incumbent.is_settled:
                return
        is_diagnosed = False
        for _ in range(1 + settings.most_rescalings):
            run = Run(incumbent, form, settings, monitor, warm)
            interior, is_diverging = run.interior, run.advance()
            if not (incumbent.is_settled or is_diagnosed):
                is_diagnosed = True
                # Diverging multipliers are often a proof already. Otherwise auxiliary programs look for one.
                if incumbent.best or not incumbent.offer_contradiction(*form.restore(interior.x, interior.y, False)):
                    diagnose(incumbent, partial(self._auxiliary_points, monitor))
            while is_diverging and not incumbent.is_settled and not interior.now.largest_x > settings.outgrown:
                is_diverging = run.advance()
            if incumbent.is_settled or not settings.outgrown < interior.now.largest_x < np.inf:
                return
            incumbent.units = grown_units(conic, incumbent.units, form.restore(interior.x, interior.y)[0])
            form = Standard(presolve, incumbent.units, incumbent.tree, threads, form.layout)

    def _auxiliary_points(self, monitor: Monitor, problem: Auxiliary) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        form = Standard(Presolve(problem.program), problem.units, problem.tree)
        interior = new_interior(form, self.settings, monitor)
        for found in iterates(interior, monitor, problem.phase, 1.0):
            if found.gap < 1e-3:
                yield form.restore(interior.x, interior.objective.unit * interior.y)
            if found.gap < 1e-7 and (clean := cleaned(interior, 0.0)) is not None:
                yield form.restore(clean[0], interior.objective.unit * clean[1])
            if found.gap < 1e-15 or (problem.phase == "ray" and found.bound < 1e-13):
                return
