"""A Pyomo model as the dispatcher sees it, and the names of its rows and variables in messages."""

import math
import time
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from .._log import Log
from ..methods.formulation import NotClosedForm
from ..methods.result import Result
from ..model.solution import Decisions
from ..program.checker import Delivered
from ..program.program import OBJECTIVE, Program
from ..program.tree import NodeBlocks
from ..reductions.recognition.match import Match
from ..reductions.recognition.mismatch import Mismatch
from .memory import FoundTree, Memory
from .reading.bulk import are_same, identities
from .reading.discovery import find_blocks, linking_rows
from .reading.names import described
from .reading.reader import ModelData
from .reading.slots import component_of

if TYPE_CHECKING:
    from ..methods.interior.warm_start import WarmStart


class ModelForms:
    """The program that was read, the closed form recognised in it, and the tree found from its indices."""

    match: Match  # once `closed_form` has found one
    point: np.ndarray  # of the closed form's solution, once it is confirmed

    def __init__(
        self, data: ModelData, declared_tree: Any, log: Log, memory: Memory, check_clock: Callable[[], None]
    ) -> None:
        self.data, self._fixed, self._declared_tree, self._log = data, data.as_written.fixed, declared_tree, log
        self._memory, self._check_clock = memory, check_clock
        self.tree_seconds = 0.0  # spent finding the tree, which counts as reading

    @cached_property
    def program(self) -> Program:
        """Its last columns are the fixed variables."""
        return self._fixed.restored(self.data.program, self.data.definitions.rows)

    def solved(self, found: Result) -> np.ndarray | None:
        """Return a result's values for the variables of `data.program`."""
        point = found.point if found.decisions is None else self.point
        return None if point is None else point[: len(self.data.variables)]

    def delivered(self, found: Result) -> Delivered | None:
        data, solved = self.data, self.solved(found)
        assert solved is not None
        if found.decisions is None and not (data.definitions.steps or data.as_written.has_products):
            return None
        written = data.as_written.delivered(data.definitions.point(solved))
        return written._replace(objective=math.nan) if data.is_repaired else written

    def closed_form(self) -> Match:
        if (curved := self.data.program.curved) is not None:
            rows = np.append(curved.term_row, curved.norms.row)
            if (rows == OBJECTIVE).all():
                raise NotClosedForm(f"{described(self.data.objective)} has an absolute value or a norm")
            raise NotClosedForm(f"{described(self.data.constraints[rows[rows != OBJECTIVE].min()])} is not linear")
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
        self.tree_seconds = time.perf_counter() - started
        if blocks.label(0):
            sizes = np.bincount(blocks.node_of, minlength=1)
            self._log.line(f"{np.count_nonzero(sizes):,} nodes, the largest with {sizes.max():,} variables")
        else:
            self._log.line("The indices show no tree, so the model is solved as one sparse node.")
        return blocks.with_more(np.full(len(self._fixed.variables), blocks.root))

    def _tree(self) -> FoundTree:
        """Return the last solve's tree if the same variables are tied together in the same way, or else find it."""
        rows, variables, last = linking_rows(self.data.program), self.data.variables, self._memory.tree
        pattern = rows.indptr, rows.indices
        if (
            last is None
            or last.declared != self._declared_tree
            or not (are_same(last.variables, variables) and all(map(np.array_equal, last.pattern, pattern)))
        ):
            blocks = find_blocks(self.data.program, variables, self._declared_tree, self._check_clock)
            self._memory.tree = last = FoundTree(blocks, variables, pattern, self._declared_tree)
        return last

    def warm_start(self) -> "WarmStart":
        from ..methods.interior.warm_start import WarmStart

        self._memory.warm_start = self._memory.warm_start or WarmStart()
        return self._memory.warm_start

    def describe_row(self, row: int) -> str:
        name, blocks = self.data.constraints[row].name, vars(self).get("blocks")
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
        return free[variable].name if variable < len(free) else f"{fixed[variable - len(free)].name} (fixed)"

    def _blame(self, mismatch: Mismatch) -> str:
        """Of several suspect rows, blame one from the Constraint in which the suspects are the largest fraction."""
        data = self.data
        if len(mismatch.rows):
            suspects = [data.constraints[row] for row in mismatch.rows.tolist()]
            _, first, owner, counts = np.unique(identities([*map(component_of, suspects)]), True, True, True)
            fractions = (counts / [len(suspects[k].parent_component()) for k in first])[owner]
            own = np.flatnonzero(owner == owner[len(owner) - 1 - fractions[::-1].argmax()])
            return mismatch.why.format(suspects[own[0 if fractions.max() == 1 else -1]].name)
        culprit = data.objective if mismatch.variable is None else data.variables[mismatch.variable]
        return mismatch.why.format("(none)" if culprit is None else culprit.name)
