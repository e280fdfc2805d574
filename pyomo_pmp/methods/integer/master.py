"""The master program: the top of the tree, with cuts in the place of all the rest. It is a relaxation of every node.

It is small and linear, so the simplex method solves it again in a few pivots. The checker turns its duals into a bound.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from ...program.checker import Checker
from ...program.program import Multipliers, Program, Terms, row_maxima
from ...reductions.scaling import power_of_two
from ...runtime.monitor import Monitor
from ..external.highs import Simplex
from ..result import Proof
from .cuts import Decomposition
from .duality import DualBound
from .node import Box, Relaxed
from .settings import Settings

_SPECK = 1e-12  # of the largest dual: round-off, which would leave a variable without a bound unpriced


class Master:
    """Its variables are the top's, and then each part's share of the objective, in units that are powers of two."""

    def __init__(self, parts: Decomposition, point: np.ndarray, scale: float, monitor: Monitor, settings: Settings):
        """`point` and `scale` give the sizes of the variables and of the objective."""
        program, top, count = parts.checker.program, parts.top, len(parts.has_objective)
        self._parts, self._scale, self._monitor = parts, scale, monitor
        self._integers = np.searchsorted(top, program.integers).astype(np.int32)
        self._unit, self._goal_unit = (
            power_of_two(parts.checker.sizes(point)[top]),
            float(power_of_two(np.array([scale]))[0]),
        )
        self._unit[self._integers] = 1
        rows = sparse.hstack([program.rows[parts.rows][:, top], sparse.csr_array((len(parts.rows), count))], "csr")
        rows, row_unit = self._scaled(rows)
        most = np.where(parts.has_objective, np.inf, 0)
        own = Program(
            np.append(program.linear[top] * self._unit / self._goal_unit, np.ones(count)),
            Terms.none(len(top) + count),
            rows,
            program.row_lower[parts.rows] / row_unit,
            program.row_upper[parts.rows] / row_unit,
            np.append(program.lower[top] / self._unit, -most),
            np.append(program.upper[top] / self._unit, most),
            program.constant / self._goal_unit,
            folded=None if program.folded is None else program.folded[parts.rows] / row_unit,
        )
        self._checker, self._dual_bound = Checker(own), DualBound(own)
        self._simplex = Simplex(own.linear, rows, (own.row_lower, own.row_upper), (own.lower, own.upper))
        self._most_cuts, self._last_used = settings.most_rounds * count, np.empty(0, dtype=int)  # by cut
        self.solves = 0

    def _scaled(self, rows: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
        unit = np.append(self._unit, np.full(len(self._parts.has_objective), self._goal_unit))
        rows = sparse.csr_array((rows.data * unit[rows.indices], rows.indices, rows.indptr), shape=rows.shape)
        row_unit = power_of_two(row_maxima(rows, np.abs(rows.data), 0.0) + (abs(rows).sum(axis=1) == 0))
        rows.data /= np.repeat(row_unit, np.diff(rows.indptr))
        return rows, row_unit

    def add_cuts(self, proof: Proof) -> None:
        slopes, constants = self._parts.cuts(proof, self._scale)
        if not len(kept := np.flatnonzero(np.isfinite(constants + abs(slopes).sum(axis=1)))):
            return
        self._drop_cuts(len(self._last_used) + len(kept) - self._most_cuts)
        rows, row_unit = self._scaled(sparse.hstack([-slopes, sparse.eye_array(len(constants))], "csr")[kept])
        lower, upper, old = np.full(len(kept), -np.inf), constants[kept] / row_unit, self._checker.program
        if self._simplex.add_rows(rows, lower, upper):
            self._last_used = np.append(self._last_used, np.full(len(kept), self.solves))
            self._set_rows(
                sparse.vstack([old.rows, rows], "csr"), np.append(old.row_lower, lower), np.append(old.row_upper, upper)
            )

    def _drop_cuts(self, count: int) -> None:
        """Drop those that have not been binding for longest."""
        if count > 0:
            old, dropped = self._checker.program, np.sort(np.argsort(self._last_used, kind="stable")[:count])
            self._last_used = np.delete(self._last_used, dropped)
            self._simplex.delete_rows(len(self._parts.rows) + dropped)
            kept = np.delete(np.arange(len(old.row_lower)), len(self._parts.rows) + dropped)
            self._set_rows(old.rows[kept], old.row_lower[kept], old.row_upper[kept])

    def _set_rows(self, rows: sparse.csr_array, lower: np.ndarray, upper: np.ndarray) -> None:
        old = self._checker.program
        folded = None if old.folded is None else np.pad(old.folded[: len(self._parts.rows)], (0, len(self._last_used)))
        self._checker = Checker(replace(old, rows=rows, row_lower=lower, row_upper=upper, folded=folded))
        self._dual_bound = DualBound(self._checker.program)

    def relax(self, box: Box) -> Relaxed:
        self._monitor.checkpoint()
        self.solves += 1
        x, duals = self._simplex.solve(self._integers, box, self._monitor.seconds_left)
        if duals is None:
            return Relaxed(math.inf)
        duals[np.abs(duals) < _SPECK * np.abs(duals).max(initial=0)] = 0
        lower, upper = self._checker.program.lower.copy(), self._checker.program.upper.copy()
        lower[self._integers], upper[self._integers] = box
        multipliers = Multipliers(duals, np.empty(0))
        if x is None:
            return Relaxed(-math.inf if self._checker.within(lower, upper).contradiction(multipliers) else math.inf)
        self._last_used[duals[len(self._parts.rows) :] != 0] = self.solves
        x, (bound, reduced) = np.clip(x, lower, upper), self._dual_bound.of(duals, lower, upper)
        if bound == math.inf:  # the duals are less exact than round-off, which the checker can allow for
            found = self._checker.within(lower, upper).certify(x, multipliers)
            if (bound := found.safe_bound(self._monitor.options.tol)) == math.inf or found.reduced_costs is None:
                return Relaxed(math.inf)
            reduced = found.reduced_costs
        return Relaxed(bound * self._goal_unit, x[self._integers], reduced[self._integers] * self._goal_unit)
