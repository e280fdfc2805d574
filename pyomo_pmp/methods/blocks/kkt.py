"""The Newton system [D A'; A -E] of a standard-form program, solved over its tree."""

import numpy as np
from scipy import sparse

from ...problem.shape import Forest
from ..threads import side_by_side
from . import elimination
from .fronts import plan
from .standard import deepest_nodes


class TreeSystem:
    """Variables in a single row, such as slacks and final wealths, only add to that row's diagonal.

    Rows that are then short, or that make up a whole leaf, are folded into the front of their
    variables. What is left is eliminated node by node.
    """

    def __init__(self, rows: sparse.csr_array, node_of: np.ndarray, forest: Forest, threads: int | None) -> None:
        is_lone = np.bincount(rows.indices, minlength=rows.shape[1]) <= 1
        self.lone, self.core = np.flatnonzero(is_lone), np.flatnonzero(~is_lone)
        self.lone_part, core_part = rows[:, self.lone], rows[:, self.core]
        self.lone_squares = self.lone_part.power(2)
        core_part.sort_indices()
        self.row_node = deepest_nodes(rows, node_of, forest)
        front_node = deepest_nodes(core_part, node_of[self.core], forest)
        has_lone = np.diff(self.lone_part.indptr) > 0
        is_folded = has_lone & ((np.diff(core_part.indptr) <= 3) | (front_node != self.row_node))
        self.folded, self.folded_part = np.flatnonzero(is_folded), core_part[is_folded]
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
        self.lone_compliance = 1 / stiffness[self.lone]
        softness = softness + self.lone_squares @ self.lone_compliance
        self.folded_stiffness = 1 / softness[self.folded]
        diagonal = np.concatenate([stiffness[self.core], -softness])
        arguments = self.plan.fronts, diagonal, self.factor, self.work, self.integers
        side_by_side(elimination.factorise, self.plan.shares, *arguments)
        elimination.factorise(self.plan.top, *arguments)

    def solve(self, force: np.ndarray, shortfall: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return dx and dy with D dx + A' dy = force and A dx - E dy = shortfall."""
        lone_force = force[self.lone]
        shortfall = shortfall - self.lone_part @ (lone_force * self.lone_compliance)
        folded = shortfall[self.folded]
        vector = np.concatenate([force[self.core] + self.folded_part.T @ (folded * self.folded_stiffness), shortfall])
        common = self.plan.fronts, self.factor, vector
        side_by_side(elimination.pass_up, self.plan.shares, *common, self.sent, self.work)
        self.sent[-1, self.top_unknowns] = self.sent[:-1, self.top_unknowns].sum(axis=0)
        self.sent[:-1, self.top_unknowns] = 0
        elimination.pass_up(self.plan.top, *common, self.sent, self.work)
        elimination.pass_down(self.plan.top, *common, self.work)
        side_by_side(elimination.pass_down, self.plan.shares, *common, self.work)
        core_step, dy = np.split(vector, [len(self.core)])
        dy[self.folded] = (self.folded_part @ core_step - folded) * self.folded_stiffness
        dx = np.empty(len(force))
        dx[self.core], dx[self.lone] = core_step, (lone_force - self.lone_part.T @ dy) * self.lone_compliance
        return dx, dy
