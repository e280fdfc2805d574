"""A Pyomo model as the dispatcher sees it, and the names of its rows and variables in messages."""

import math
import time
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from .._log import Logger
from ..methods.formulation import NotClosedForm
from ..methods.result import Result
from ..model.solution import Decisions
from ..program.checker import Delivered
from ..program.program import Program, Terms
from ..program.structure import linking_rows
from ..program.tree import NodeBlocks
from ..reductions.convexity.as_written import delivered
from ..reductions.recognition.match import Match
from ..reductions.recognition.mismatch import Mismatch
from .memory import FoundTree, Memory
from .reading.bulk import are_same, identities
from .reading.discovery import find_blocks
from .reading.names import described
from .reading.reader import ModelData
from .reading.slots import component_of

if TYPE_CHECKING:
    from ..methods.interior.solver import Solver


class ModelForms:
    """The program that was read, the closed form recognised in it, and the tree found from its indices."""

    match: Match  # once `closed_form` has found one
    point: np.ndarray  # of the closed form's solution, once it is confirmed
    last_checked: np.ndarray | None = None  # a point of the model's own variables, whatever the check found

    def __init__(
        self, data: ModelData, declared_tree: Any, log: Logger, memory: Memory, check_clock: Callable[[], None]
    ) -> None:
        self.data, self._fixed, self._declared_tree, self._log = data, data.fixed, declared_tree, log
        self._memory, self._check_clock = memory, check_clock
        self.tree_seconds = 0.0  # spent finding the tree, which counts as reading

    @cached_property
    def program(self) -> Program:
        """Its last columns are the fixed variables."""
        return self._fixed.restored(self.data.program, self.data.convex.rows, self.data.convex.replaced)

    def solved(self, found: Result) -> np.ndarray | None:
        """Return a result's values for the variables of `data.program`."""
        point = found.point if found.decisions is None else self.point
        return None if point is None else point[: len(self.data.program.linear)]

    def delivered(self, found: Result) -> Delivered | None:
        """The objective is the model's own, restated for the program if that lacks its outer functions."""
        convex, solved = self.data.convex, self.solved(found)
        assert solved is not None
        if found.decisions is None and not convex.is_restated:
            return None
        self.last_checked = convex.point(solved)
        violation, objective, magnitude = delivered(convex.written, self._fixed, self.last_checked)
        return Delivered(violation, *convex.in_program(math.nan if convex.repaired else objective, magnitude))

    def closed_form(self) -> Match:
        data, convex = self.data, self.data.convex
        for column in data.program.integers[:1]:
            raise NotClosedForm(f"variable {data.variables[column].name} is integer")
        rows = np.flatnonzero(convex.rows >= convex.written.own_rows)
        if (curved := data.program.curved) is not None:
            rows = np.append(rows, curved.rows)
            if not len(rows):
                raise NotClosedForm(f"{described(data.objective)} has an absolute value or a norm")
        if len(rows):
            owner = data.owner(rows.min())
            raise NotClosedForm(
                f"{described(owner)} is not {'a plain utility' if owner is data.objective else 'linear'}"
            )
        try:
            self.match = Match(self.data.program)
        except Mismatch as mismatch:
            raise NotClosedForm(self._blame(mismatch)) from None
        shape, assets = self.match.shape, len(self.match.market.endowment) - 1
        self._log.line(f"{assets} assets, {len(shape.stages)} stages, {len(shape.leaves):,} scenarios")
        return self.match

    def confirm(self, decisions: Decisions) -> None:
        self.point = self.match.point(decisions)
        try:
            self.match.check_bounds(self.point)
        except Mismatch as mismatch:
            raise NotClosedForm(self._blame(mismatch)) from None

    @cached_property
    def blocks(self) -> NodeBlocks:
        started = time.perf_counter()
        blocks = self._tree().blocks
        if len(self.data.variables) < len(self.data.program.linear):
            blocks = blocks.with_more(blocks.nodes_of(self.data.convex.origin))
        self.tree_seconds = time.perf_counter() - started
        if blocks.label(0) or len(blocks.forest.parent) > 1:
            sizes = np.bincount(blocks.node_of, minlength=1)
            self._log.line(f"{np.count_nonzero(sizes):,} nodes, the largest with {sizes.max():,} variables")
        else:
            self._log.line("Neither the indices nor the rows show a tree, so the model is solved as one sparse node.")
        return blocks.with_more(np.full(len(self._fixed.variables), blocks.root))

    def _tree(self) -> FoundTree:
        """Return the last solve's tree if the same variables are tied together in the same way, or else find it."""
        program, variables, last = self.data.program, self.data.variables, self._memory.tree
        rows = linking_rows(program)
        if len(variables) < len(program.linear):  # the added variables have no indices, and are placed afterwards
            rows, limits = rows[:, : len(variables)], np.zeros(rows.shape[0])
            own = np.zeros(len(variables))
            program = Program(own, Terms.none(len(own)), rows, limits, limits, own, own)
        pattern = rows.indptr, rows.indices
        if (
            last is None
            or last.declared != self._declared_tree
            or not (are_same(last.variables, variables) and all(map(np.array_equal, last.pattern, pattern)))
        ):
            blocks = find_blocks(program, variables, self._declared_tree, self._check_clock)
            self._memory.tree = last = FoundTree(blocks, variables, pattern, self._declared_tree)
        return last

    def solver(self) -> "Solver":
        from ..methods.interior.solver import Solver

        self._memory.solver = solver = self._memory.solver or Solver(self.program, self.blocks, is_reused=True)
        solver.update(self.program, self.blocks)
        return solver

    def describe_row(self, row: int) -> str:
        name, blocks = self.data.owner(row).name, vars(self).get("blocks")
        if blocks is None or not blocks.label(0):
            return name
        parts = [self.program.rows[[row]]]
        if self.program.curved is not None:
            terms, term_row, norms = self.program.curved
            parts += [terms.forms[term_row == row], norms.forms[norms.row[norms.owner] == row]]
        columns = np.unique(np.concatenate([part.indices for part in parts]))
        node = blocks.nodes_of(sparse.csr_array((np.ones(len(columns)), columns, [0, len(columns)]), parts[0].shape))[0]
        return f"{name} at node {blocks.label(node)}" if node > 0 else name

    def describe_variable(self, variable: int) -> str:
        free, fixed = self.data.variables, self._fixed.variables
        if (place := variable - len(self.data.program.linear)) >= 0:
            return f"{fixed[place].name} (fixed)"
        if variable < len(free):
            return free[variable].name
        inside = self.data.convex.origin[[variable - len(free)]].indices
        return f"a term in {free[inside[0]].name}" if len(inside) else "a constant term"

    def _blame(self, mismatch: Mismatch) -> str:
        """Of several suspect rows, blame one from the Constraint in which the suspects are the largest fraction."""
        data = self.data
        if len(mismatch.rows):
            suspects = data.owners(mismatch.rows)
            _, first, owner, counts = np.unique(identities([*map(component_of, suspects)]), True, True, True)
            fractions = (counts / [len(suspects[k].parent_component()) for k in first])[owner]
            own = np.flatnonzero(owner == owner[len(owner) - 1 - fractions[::-1].argmax()])
            return mismatch.why.format(suspects[own[0 if fractions.max() == 1 else -1]].name)
        culprit = data.objective if mismatch.variable is None else data.variables[mismatch.variable]
        return mismatch.why.format("(none)" if culprit is None else culprit.name)
