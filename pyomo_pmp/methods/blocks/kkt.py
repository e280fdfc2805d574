"""The Newton system [D A'; A -E] of a standard-form program, solved over its tree."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...problem.shape import Forest
from ..compiled import kernel
from ..lanes import copy
from ..threads import side_by_side
from . import elimination
from .fronts import plan
from .runs import Runs
from .standard import deepest_nodes


class _Split(NamedTuple):
    """Vectors of unknowns hold the core variables, then the rows, then one spare place."""

    core: np.ndarray
    lone: np.ndarray
    lone_row: np.ndarray
    coefficient: np.ndarray
    compliance: np.ndarray  # of each lone variable
    folded: np.ndarray
    stiffness: np.ndarray  # of each folded row


@kernel
def _set_diagonal(split: _Split, stiffness: np.ndarray, softness: np.ndarray, diagonal: np.ndarray) -> None:
    """A folded row's place gets its stiffness, which is what its front needs."""
    rows = diagonal[len(split.core) :]
    for k in range(len(split.core)):
        diagonal[k] = stiffness[split.core[k]]
    for k in range(len(softness)):
        rows[k] = -softness[k]
    for k in range(len(split.lone)):
        split.compliance[k] = 1 / stiffness[split.lone[k]]
        rows[split.lone_row[k]] -= split.coefficient[k] * split.coefficient[k] * split.compliance[k]
    for k in range(len(split.folded)):
        rows[split.folded[k]] = split.stiffness[k] = -1 / rows[split.folded[k]]


@kernel
def _gather(split: _Split, force: np.ndarray, shortfall: np.ndarray, vector: np.ndarray, pull: np.ndarray) -> None:
    rows = vector[len(split.core) :]
    for k in range(len(split.core)):
        vector[k] = force[split.core[k]]
    copy(rows, 0, shortfall, 0, len(shortfall))
    for k in range(len(split.lone)):
        rows[split.lone_row[k]] -= split.coefficient[k] * split.compliance[k] * force[split.lone[k]]
    for k in range(len(split.folded)):
        pull[k] = rows[split.folded[k]] * split.stiffness[k]


@kernel
def _scatter(split: _Split, force: np.ndarray, moved: np.ndarray, vector: np.ndarray, dx: np.ndarray) -> None:
    dy = vector[len(split.core) :]
    for k in range(len(split.core)):
        dx[split.core[k]] = vector[k]
    for k in range(len(split.folded)):
        dy[split.folded[k]] = (moved[k] - dy[split.folded[k]]) * split.stiffness[k]
    for k in range(len(split.lone)):
        dx[split.lone[k]] = (force[split.lone[k]] - split.coefficient[k] * dy[split.lone_row[k]]) * split.compliance[k]


class TreeSystem:
    """Variables in a single row, such as slacks and final wealths, only add to that row's diagonal.

    Rows that are then short, or that make up a whole leaf, are folded into the front of their
    variables. What is left is eliminated node by node.
    """

    def __init__(self, rows: sparse.csr_array, node_of: np.ndarray, forest: Forest, threads: int | None) -> None:
        is_lone = np.bincount(rows.indices, minlength=rows.shape[1]) <= 1
        self.lone, self.core = np.flatnonzero(is_lone), np.flatnonzero(~is_lone)
        lone_part, core_part = sparse.csc_array(rows[:, self.lone]), rows[:, self.core]
        core_part.sort_indices()
        # A variable in no row at all is given row 0, with a coefficient of zero.
        is_in_a_row = np.diff(lone_part.indptr) > 0
        lone_row, coefficient = np.zeros(len(self.lone), dtype=np.uint64), np.zeros(len(self.lone))
        lone_row[is_in_a_row], coefficient[is_in_a_row] = lone_part.indices, lone_part.data
        self.row_node = deepest_nodes(rows, node_of, forest)
        front_node = deepest_nodes(core_part, node_of[self.core], forest)
        has_lone = np.bincount(lone_part.indices, minlength=rows.shape[0]) > 0
        is_folded = has_lone & ((np.diff(core_part.indptr) <= 3) | (front_node != self.row_node))
        self.folded_part = Runs(core_part[is_folded])
        self.split = _Split(
            self.core.astype(np.uint64),
            self.lone.astype(np.uint64),
            lone_row,
            coefficient,
            np.empty(len(self.lone)),
            np.flatnonzero(is_folded).astype(np.uint64),
            np.empty(is_folded.sum()),
        )
        self.plan = plan(core_part, node_of[self.core], front_node, is_folded, forest, threads)
        fronts, widest, lanes = self.plan.fronts, self.plan.widest, len(self.plan.shares) + 1
        self.factor = elimination.Factor(
            np.empty(fronts.column_start[-1]), np.empty(len(fronts.member)), np.empty(self.plan.update_size)
        )
        unknowns = len(self.core) + rows.shape[0]
        self.work, self.sent = elimination.workspace(lanes, widest), np.zeros((lanes, unknowns))
        self.integers = np.empty((lanes, unknowns + widest), dtype=np.int32)
        top = range(*self.plan.top[:2])
        own = [fronts.member[fronts.start[node] :][: fronts.own[node]] for node in top]
        self.top_unknowns = np.concatenate([np.empty(0, dtype=np.int64), *own])

    def factorise(self, stiffness: np.ndarray, softness: np.ndarray) -> None:
        """Factorise with D = `stiffness` and E = `softness`, both positive."""
        diagonal = np.zeros(len(self.core) + len(softness) + 1)
        _set_diagonal(self.split, stiffness, softness, diagonal)
        diagonal = diagonal[:-1]
        arguments = self.plan.fronts, diagonal, self.factor, self.work, self.integers
        side_by_side(elimination.factorise, self.plan.shares, *arguments)
        elimination.factorise(self.plan.top, *arguments)

    def solve(self, force: np.ndarray, shortfall: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return dx and dy with D dx + A' dy = force and A dx - E dy = shortfall."""
        vector, pull = np.zeros(len(self.core) + len(shortfall) + 1), np.empty(len(self.split.folded))
        _gather(self.split, force, shortfall, vector, pull)
        self.folded_part.transposed_times(pull, out=vector)
        common = self.plan.fronts, self.factor, vector
        side_by_side(elimination.pass_up, self.plan.shares, *common, self.sent, self.work)
        self.sent[-1, self.top_unknowns] = self.sent[:-1, self.top_unknowns].sum(axis=0)
        self.sent[:-1, self.top_unknowns] = 0
        elimination.pass_up(self.plan.top, *common, self.sent, self.work)
        elimination.pass_down(self.plan.top, *common, self.work)
        side_by_side(elimination.pass_down, self.plan.shares, *common, self.work)
        dx = np.empty(len(force))
        _scatter(self.split, force, self.folded_part.times(vector), vector, dx)
        return dx, vector[len(self.core) : -1]
