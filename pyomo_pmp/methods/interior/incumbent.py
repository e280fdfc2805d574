"""The best that any solver has proved of a general program so far. Only the checker can give it a status."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...basics.options import MOST_NAMED, Status
from ...program.checker import Certificate, Checker, least_denominator
from ...program.conic import Conic
from ...program.program import OBJECTIVE, Multipliers, Program
from ...program.rows import Rows
from ...program.tree import NodeBlocks
from ...reductions.copies import Copies
from ...reductions.lifting import lift
from ...reductions.logarithms import Logarithms
from ...reductions.round_off import without_round_off
from ...reductions.scaling import Units
from ..result import Path, Proof, Result

# An interior point leaves tiny values where a proof has zeros. These shares of the largest are tried as the cut-off.
_CUT_OFFS = 1e-13, 1e-10, 1e-7, 1e-4


class Incumbent:
    """Solvers work on `conic` in its `units`, and offer their points, multipliers and rays."""

    def __init__(
        self, program: Program, blocks: NodeBlocks, tol: float, cutoff: float = -math.inf, copies: Copies | None = None
    ) -> None:
        self.program, self.tol, self._blocks, self.cutoff, self._copies = program, tol, blocks, cutoff, copies
        self.bound = math.inf  # the least that any multipliers have proved
        self._tightest: Proof | None = None
        self.lifted = lift(copies.program if copies else program)
        Rows.of(self.lifted.conic.rows)  # narrows the matrix now, so that threads only read it
        self.best: tuple[np.ndarray, Multipliers, Certificate] | None = None
        self.no_optimum: Result | None = None

    @cached_property
    def logarithms(self) -> Logarithms:
        return Logarithms(*without_round_off(self.lifted.conic))

    @property
    def conic(self) -> Conic:
        """For most programs this is the lifted one itself."""
        return self.logarithms.program

    @cached_property
    def units(self) -> Units:
        return self.logarithms.units

    @cached_property
    def checker(self) -> Checker:
        return Checker(self.program)

    @cached_property
    def tree(self) -> NodeBlocks:
        tree, origin = self._copies.tree() if self._copies else self._blocks, self.lifted.origin
        return self.logarithms.tree(tree.with_more(tree.nodes_of(origin)) if origin.shape[0] else tree)

    @property
    def is_optimal(self) -> bool:
        return self.best is not None and self.best[2].is_optimal(self.tol)

    @property
    def is_settled(self) -> bool:
        return self.is_optimal or self.is_cut_off or self.no_optimum is not None

    @property
    def is_cut_off(self) -> bool:
        return self.bound <= self.cutoff

    @cached_property
    def least_scale(self) -> float:
        """A floor for the gap's denominator like the checker's, but in the natural units, to steer a run by."""
        program, unit = self.conic, self.units.variable * max(self.units.fine, 1e-3)
        terms = program.terms[program.terms.row == OBJECTIVE]
        if program.border.any(terms.is_monotone.any()):
            return 0.0
        curved = terms.weight * np.abs(terms.factor * unit[terms.variable]) ** np.maximum(terms.exponent, 1)
        return least_denominator(np.abs(program.linear * unit), np.abs(curved), program.border) or 1.0

    def objective(self, value: float) -> float:
        """Return the program's objective for a value of that of `conic`."""
        return self.logarithms.objective(value)

    def _with_zeros(self, values: np.ndarray, unit: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the values, and then copies with more and more of the smallest set to zero."""
        yield values
        border, size = self.conic.border, np.abs(values * unit)
        largest, is_kept = border.max(size.max(initial=0)), values != 0
        for share in _CUT_OFFS:
            is_kept, was_kept = size > share * largest, is_kept
            if border.any((is_kept != was_kept).any()):
                yield np.where(is_kept, values, 0.0)

    def _point(self, x: np.ndarray) -> np.ndarray:
        """Return the program's part of a point of `conic`, or of a direction."""
        return self._copies.point(x) if self._copies else x[: len(self.program.linear)]

    def _multipliers(self, x: np.ndarray, y: np.ndarray, has_objective: bool = True) -> Multipliers:
        x, y, log_scale = self.logarithms.restore(x, y)
        found = self.lifted.multipliers(x, y, log_scale if has_objective else -np.inf)
        return self._copies.multipliers(found) if self._copies else found

    def offer(self, x: np.ndarray, y: np.ndarray, is_thorough: bool = True) -> Certificate:
        """Keep the point if it is feasible, and either optimal or better than the best so far."""
        point, found = np.clip(self._point(x), self.program.lower, self.program.upper), None
        # Where every penalty can be avoided, or a quadratic is at its peak, the rows need no multipliers at all.
        for duals in (*self._with_zeros(y, self.units.row), 0 * y) if is_thorough else (y,):
            multipliers = self._multipliers(x, duals)
            certificate = self.checker.certify(point, multipliers)
            if (bound := certificate.safe_bound(self.tol)) < self.bound:
                self.bound, self._tightest = bound, Proof(bound, point, multipliers)
            if found is None or certificate.gap < found[2].gap:
                found = point, multipliers, certificate
            if certificate.gap <= self.tol or not certificate.is_feasible(self.tol):
                break
        assert found is not None
        if found[2].is_feasible(self.tol) and (
            self.best is None
            or found[2].is_optimal(self.tol)
            or (found[2].objective > self.best[2].objective and not self.is_optimal)
        ):
            self.best = found
        if self.best and self.bound - self.best[2].objective <= self.tol * self.best[2].denominator:
            self._use_tightest()
        return found[2]

    def offer_cleaned(self, x: np.ndarray, y: np.ndarray) -> Certificate:
        """For a point that meets the rows to an absolute tolerance, and so may miss one whose terms are all tiny."""
        for point in self._with_zeros(x, 1 / self.units.variable):
            if (found := self.offer(point, y)).is_feasible(self.tol):
                break
        return found

    def _use_tightest(self) -> None:
        """The best point and the best multipliers may come from different iterates."""
        tightest = self._tightest and self._tightest.multipliers
        if self.best and tightest is not None and tightest is not self.best[1] and not self.is_optimal:
            point, _, own = self.best
            if (paired := self.checker.certify(point, tightest)).gap < own.gap:
                self.best = point, tightest, paired

    def offer_crossed_limits(self) -> bool:
        rows, variables = self.checker.crossed_limits()
        return self.conic.border.any(len(rows) + len(variables)) and self._settle(Status.INFEASIBLE, rows, variables)

    def offer_contradiction(self, x: np.ndarray, y: np.ndarray) -> bool:
        """Say whether the multipliers prove the program infeasible. Curved rows enter by their tangents near `x`."""
        for duals in self._with_zeros(y, self.units.row):
            if weights := self.checker.contradiction(self._multipliers(x, duals, has_objective=False)):
                least = 1e-6 * self.conic.border.max(max(each.max(initial=0) for each in weights))
                return self._settle(Status.INFEASIBLE, *(_ranked(each, least) for each in weights))
        return False

    def offer_ray(self, direction: np.ndarray) -> bool:
        """Say whether the program is unbounded along this direction, from the best point."""
        count = len(self.program.linear)
        for ray in self._with_zeros(direction[:count], 1 / self.units.variable[:count]):
            if self.best is not None and self.checker.is_ray(self._point(ray)):
                size = np.abs(ray / self.units.variable[:count]) * (1 + (self.program.linear != 0))
                return self._settle(Status.UNBOUNDED, np.empty(0), _ranked(size, 1e-3 * size.max()))
        return False

    def _settle(self, status: Status, rows: np.ndarray, variables: np.ndarray) -> bool:
        named = (tuple(each[:MOST_NAMED].tolist()) for each in (rows, variables))
        self.no_optimum = Result(status, Path.NONE, culprit_rows=next(named), culprit_variables=next(named))
        return True

    def _by_true_slopes(self, x: np.ndarray, multipliers: Multipliers, reduced: np.ndarray | None) -> np.ndarray | None:
        """The proof has a multiplier for each term of the objective. Users expect its slope in the reduced costs."""
        terms = self.program.terms
        if reduced is None or multipliers.log_scale or not len(terms):
            return reduced
        change = terms.at(x)[1] - multipliers.arguments[: len(terms)]
        return reduced + terms.forms.T @ np.where(np.isfinite(change), change, 0)

    def result(self, path: Path, unsettled: Status) -> Result:
        """Return the outcome. Its status is `unsettled` if neither an optimum nor the lack of one was proven."""
        if self.no_optimum:
            return replace(self.no_optimum, path=path)
        if self.best is None:
            return Result(
                unsettled, path, bound=self.bound if self.bound < math.inf else math.nan, proof=self._tightest
            )
        self._use_tightest()
        x, multipliers, found = self.best
        return Result(
            Status.OPTIMAL if self.is_optimal else unsettled,
            path,
            *found[:3],
            point=x,
            duals=found.duals,
            reduced_costs=self._by_true_slopes(x, multipliers, found.reduced_costs),
            denominator=found.denominator,
            residuals=(found.primal_residual, found.dual_residual),
            proof=self._tightest,
        )


def _ranked(weights: np.ndarray, least: float) -> np.ndarray:
    return np.argsort(-weights, kind="stable")[: np.count_nonzero(weights > least)]
