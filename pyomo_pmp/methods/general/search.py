"""One solve of a general program, by any solver: keep the best point that the judge accepts, and report the outcome."""

from functools import cached_property

import numpy as np

from ...problem.conic import lift
from ...problem.options import MOST_NAMED, Status
from ...problem.program import NodeBlocks, Program
from ...problem.shape import Forest
from ..result import Path, Result
from .certificate import Certificate, Judge, feasibility_tolerance
from .diagnosis import Finding, Solver, diagnose
from .rows import Rows
from .scaling import Units, natural_units
from .tree import Tree


class Search:
    """Solvers work on `conic`, the program with its terms and norms lifted, and `offer` what they find."""

    def __init__(self, program: Program, blocks: NodeBlocks, tol: float) -> None:
        self.program, self.tol = program, tol
        self.conic, self._origin = lift(program)
        self._blocks = blocks
        Rows.of(self.conic.rows)  # narrows the matrix now, so that threads only read it
        self.best: tuple[np.ndarray, np.ndarray, Certificate] | None = None
        self.finding = Finding()

    @cached_property
    def units(self) -> Units:
        return natural_units(self.conic)

    @cached_property
    def judge(self) -> Judge:
        return Judge(self.conic, self.units)

    @cached_property
    def tree(self) -> Tree:
        own, origin = Tree(self._blocks.node_of, Forest(self._blocks.parent)), self._origin
        return Tree(np.append(own.node_of, own.nodes_of(origin)), own.forest) if origin.shape[0] else own

    @property
    def is_optimal(self) -> bool:
        return self.best is not None and self.best[2].is_optimal(self.tol)

    @property
    def is_settled(self) -> bool:
        return self.is_optimal or self.finding.status is not None

    def offer(self, x: np.ndarray, y: np.ndarray) -> Certificate:
        """Keep the point if it is feasible, and either optimal or better than the best so far."""
        y = self.judge.signed(y)
        found = self.judge.certify(x, y)
        if found.bound == self.judge.ceiling < np.inf and found.is_optimal(self.tol):
            y = np.zeros(len(y))  # the bound that ignores the rows is that of zero multipliers
        if found.is_feasible(self.tol) and (
            self.best is None
            or found.is_optimal(self.tol)
            or (found.objective > self.best[2].objective and not self.is_optimal)
        ):
            self.best = x, y, found
        return found

    def diagnose(self, solver: Solver) -> None:
        """Try to prove that there is no optimum."""
        self.finding = diagnose(self.judge, self.tree, solver, feasibility_tolerance(self.tol), self.best is not None)
        if self.finding.point is not None:
            self.offer(self.finding.point, np.zeros(len(self.units.row)))

    def result(self, path: Path, unsettled: Status) -> Result:
        """Return the outcome on the program before lifting. Its status is `unsettled` if nothing was proven."""
        (height, count), finding = self.program.rows.shape, self.finding
        if finding.status:
            rows = tuple(row for row in finding.rows if row < height)[:MOST_NAMED]
            variables = tuple(variable for variable in finding.variables if variable < count)[:MOST_NAMED]
            return Result(finding.status, path, culprit_rows=rows, culprit_variables=variables)
        if self.best is None:
            return Result(unsettled, path)
        x, y, found = self.best
        # Away from the optimum, a variable that stands for a norm may be above it.
        may_differ = self.program.curved is not None and self.program.border.is_alone
        objective = self.program.objective(x[:count]) if may_differ else found.objective
        objective = objective if np.isfinite(objective) else found.objective
        return Result(
            Status.OPTIMAL if self.is_optimal else unsettled,
            path,
            objective,
            max(found.bound, objective),
            found.gap,
            point=x[:count],
            duals=y[:height],
            reduced_costs=self._reduced_costs(x, y),
            residuals=(found.primal_residual, found.dual_residual),
        )

    def _reduced_costs(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The multiplier of a lifted term's row is only near that term's slope, so the slope itself is used."""
        program, (height, count) = self.program, self.program.rows.shape
        if len(x) > count and program.curved is None and program.border.is_alone:
            return program.gradient(x[:count]) - y[:height] @ program.rows
        return self.judge.reduced_costs(x, y)[:count]
