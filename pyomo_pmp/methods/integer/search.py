"""Best-first branch and bound."""

import heapq
import math
from collections.abc import Callable
from dataclasses import replace
from itertools import count

import numpy as np

from ...basics.options import Status
from ...runtime.monitor import Monitor
from ..interior.solver import Solver
from ..result import Path, Result


def branch_and_bound(solver: Solver, monitor: Monitor, line: Callable[[str], None]) -> Result:
    program, order, nodes = solver.program, count(), 0
    integers, tolerance = program.integers, monitor.options.gap_tolerance(True)
    solver = Solver(program, solver.blocks, is_reused=True)
    best, closed, status = Result(Status.STALLED, Path.GENERAL), -math.inf, Status.STALLED
    queue = [(-math.inf, next(order), np.ceil(program.lower[integers]), np.floor(program.upper[integers]))]

    def relaxed(low: np.ndarray, high: np.ndarray, cutoff: float) -> Result:
        nonlocal nodes
        lower, upper, nodes = program.lower.copy(), program.upper.copy(), nodes + 1
        lower[integers], upper[integers] = low, high
        solver.update(lower=lower, upper=upper)
        monitor.renew_default_limit()
        return solver.solve(monitor, cutoff)

    while queue and status == Status.STALLED:
        cutoff = best.objective + 0.9 * tolerance * best.denominator if best.is_feasible else -math.inf
        bound, _, low, high = heapq.heappop(queue)
        if (bound := -bound) > cutoff:
            found = relaxed(low, high, cutoff)
            if found.status == Status.INFEASIBLE:
                continue
            bound = min(bound, found.bound if found.status == Status.OPTIMAL or found.point is None else bound)
            if found.status in (Status.TIME_LIMIT, Status.INTERRUPTED, Status.ITERATION_LIMIT):
                status = found.status
            elif found.point is not None and bound > cutoff:
                x = found.point[integers]
                whole = np.round(x) + 0.0
                if np.abs(x - whole).max() < 1e-6:
                    fixed = found if (low == high).all() else relaxed(whole, whole, cutoff)
                    if fixed.status == Status.OPTIMAL and not fixed.objective <= best.objective:
                        best, cutoff = fixed, fixed.objective + 0.9 * tolerance * fixed.denominator
                if bound > cutoff and (low < high).any():
                    k = np.where(low < high, np.abs(x - whole), -1).argmax()
                    below, above = high.copy(), low.copy()
                    below[k] = min(np.floor(x[k]), high[k] - 1)
                    above[k] = below[k] + 1
                    heapq.heappush(queue, (-bound, next(order), low, below))
                    heapq.heappush(queue, (-bound, next(order), above, high))
                    continue
        closed = max(closed, bound)
    bound = max(closed, -queue[0][0] if queue else -math.inf)
    if not best.is_feasible:
        return Result(Status.INFEASIBLE if bound == -math.inf else status, Path.GENERAL, nodes=nodes)
    bound = max(bound, best.bound)
    gap = (bound - best.objective) / best.denominator
    return replace(best, status=Status.OPTIMAL if gap <= tolerance else status, bound=bound, gap=gap, nodes=nodes)
