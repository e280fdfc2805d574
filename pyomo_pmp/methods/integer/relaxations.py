"""Solves of the whole program within a box. They give bounds, cuts and the best point so far."""

import math
from contextlib import nullcontext

import numpy as np

from ...basics.options import Status
from ...program.program import Program
from ...program.tree import NodeBlocks
from ...runtime.monitor import Monitor, Stopped
from ..interior.solver import Solver
from ..result import Result
from .master import Master
from .node import Box, Relaxed
from .tightening import ForcingRows


class Relaxations:
    def __init__(self, program: Program, blocks: NodeBlocks, monitor: Monitor) -> None:
        self._program, self._integers, self._monitor = program, program.integers, monitor
        self._solver = Solver(program, blocks, is_reused=True)
        self._forcing = ForcingRows(program)
        self.master: Master | None = None  # receives the cuts
        self.best: Result | None = None  # of a solve with all integers fixed
        self.solves = 0
        self._tried: dict[bytes, Relaxed] = {}  # the points

    def solve(self, box: Box, cutoff: float = -math.inf) -> Result:
        """Only the first solve shows its iterations."""
        lower, upper, monitor = self._program.lower.copy(), self._program.upper.copy(), self._monitor
        lower[self._integers], upper[self._integers] = box.lower + 0.0, box.upper + 0.0  # which turns -0 into 0
        self._forcing.fix(lower, upper)
        self._solver.update(lower=lower, upper=upper)
        monitor.renew_default_limit()
        with monitor.unrecorded() if self.solves else nullcontext():
            found = self._solver.solve(monitor, cutoff)
        self.solves += 1
        if box.is_point and found.is_feasible and self._is_better(found, cutoff):
            self.best = found
        return found

    def _is_better(self, found: Result, cutoff: float) -> bool:
        """A solve that was ended early leaves the other variables short of optimal, and serves only for want of any."""
        is_finished = found.status == Status.OPTIMAL or not (self._is_stopped(found) or bound_of(found) <= cutoff)
        return self.best is None or (is_finished and found.objective > self.best.objective)

    def _is_stopped(self, found: Result) -> bool:
        is_at_limit = found.status == Status.ITERATION_LIMIT and self._monitor.has_max_iter
        return is_at_limit or found.status in (Status.TIME_LIMIT, Status.INTERRUPTED)

    def relaxed(self, found: Result) -> Relaxed:
        """Take a result's cuts. Raise `Stopped` if a limit ended it."""
        if self._is_stopped(found):
            raise Stopped(found.status)
        if found.proof and self.master:
            self.master.add_cuts(self.master.cuts(found.proof))
        values = None if found.point is None else found.point[self._integers]
        return Relaxed(bound_of(found), values, is_stalled=found.status != Status.OPTIMAL)

    def relax(self, box: Box, cutoff: float) -> Relaxed:
        return self.try_point(box.lower) if box.is_point else self.relaxed(self.solve(box, cutoff))

    def has_tried(self, values: np.ndarray) -> bool:
        return _whole(values).tobytes() in self._tried

    def try_point(self, values: np.ndarray) -> Relaxed:
        """Fix the integers at the nearest whole numbers, and solve for the other variables."""
        whole = _whole(values)
        if (key := whole.tobytes()) not in self._tried:
            cutoff = -math.inf if self.best is None else self.best.objective
            self._tried[key] = self.relaxed(self.solve(Box(whole, whole), cutoff))
        return self._tried[key]


def bound_of(found: Result) -> float:
    return -math.inf if found.status == Status.INFEASIBLE else found.proof.bound if found.proof else math.inf


def _whole(values: np.ndarray) -> np.ndarray:
    return np.round(values) + 0.0
