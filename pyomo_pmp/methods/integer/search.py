"""Best-first branch and bound. Each node goes to the master program first, and to the tree only if that leaves it open.

At first the master *leads*: nodes are split at its solutions, and the tree is solved only at whole ones, which gives a
feasible point and new cuts. This is Quesada and Grossmann's outer approximation. If it does not close the gap, the
search begins again from the root, keeps its cuts, and solves each node's relaxation on the tree.
"""

import heapq
import math
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from ...basics.options import Status
from ...program.program import Program
from ...program.tree import NodeBlocks
from ...reductions.logarithms import is_beyond_floats
from ...runtime.monitor import Monitor, Stopped
from ..result import Path, Result
from .branching import Branch, PseudoCosts
from .cuts import Decomposition
from .diving import dive
from .master import Master
from .node import Box, Relaxed, distances
from .relaxations import Relaxations, bound_of
from .settings import Settings
from .tightening import by_reduced_costs, indivisible_rows


class _Node(NamedTuple):
    bound: float
    box: Box
    depth: int = 0
    stalls: int = 0  # of the relaxations on its path
    branch: Branch | None = None  # until the pseudo-costs have learned from it


class Search:
    """Every whole point lies in an open node, or under the bound of the closed ones, or is proved infeasible."""

    def __init__(
        self, program: Program, blocks: NodeBlocks, monitor: Monitor, line: Callable[[str], None], settings: Settings
    ) -> None:
        self._program, self._blocks, self._settings = program, blocks, settings
        self._monitor, self._line = monitor, line
        self._tree, integers = Relaxations(program, blocks, monitor), program.integers
        self._tolerance = monitor.options.gap_tolerance(has_integers=True)
        self._root = _Node(math.inf, Box(np.ceil(program.lower[integers]), np.floor(program.upper[integers])))
        self._costs = PseudoCosts(len(integers), settings.integrality)
        self._open: list[tuple[float, int, _Node]] = []  # a heap, with the newest first among equal bounds
        self._order = count()
        self._closed, self._current = -math.inf, math.inf  # the bounds of the closed nodes, and of the one in hand
        self._master_leads = False
        self._nodes_per_solve = max(program.rows.nnz // settings.entries_per_node, settings.least_nodes)
        self._next_dive, self._dive_interval = 0.0, settings.dive_interval
        self._next_review, self._reviewed_gap = float(settings.span), math.inf
        self._shown: tuple[Result | None, float] = None, -math.inf  # the best point and the work, at the last record

    def run(self) -> Result:
        """The status `UNBOUNDED` is that of the relaxation."""
        status = Status.STALLED
        try:
            found = self._tree.solve(self._root.box)
            if found.status in (Status.INFEASIBLE, Status.UNBOUNDED):
                return replace(found, nodes=1)
            if rows := indivisible_rows(self._program):
                return Result(Status.INFEASIBLE, Path.GENERAL, culprit_rows=rows, nodes=1)
            self._begin(found)
            while self._open:
                node = heapq.heappop(self._open)[-1]
                self._current = node.bound
                self._visit(node)
                self._current = -math.inf
                self._review()
                self._record()
        except Stopped as stop:
            status = stop.status
        return self._result(status)

    @property
    def _cutoff(self) -> float:
        best = self._tree.best
        return best.objective + self._settings.gap_share * self._tolerance * best.denominator if best else -math.inf

    @property
    def _bound(self) -> float:
        bound = max(self._closed, self._current, -self._open[0][0] if self._open else -math.inf)
        return max(bound, self._tree.best.objective) if self._tree.best else bound

    @property
    def _gap(self) -> float:
        best = self._tree.best
        return (self._bound - best.objective) / max(best.denominator, 1e-300) if best else math.inf

    @property
    def _work(self) -> float:
        """In solves on the tree. It is counted and not timed, so that the same program gets the same answer."""
        return self._tree.solves + (self._tree.master.solves / self._nodes_per_solve if self._tree.master else 0)

    def _begin(self, found: Result) -> None:
        self._current = bound_of(found)
        self._root, relaxed = self._root._replace(bound=self._current), self._tree.relaxed(found)
        if found.proof and not self._root.box.is_point:
            parts = Decomposition(self._program, self._blocks, self._settings)
            scale = found.denominator if 1e-290 < found.denominator < math.inf else 1.0
            self._tree.master = Master(parts, found.proof.point, scale, self._monitor, self._settings)
            self._tree.master.add_cuts(found.proof)
            self._master_leads = parts.reaches_integers
        if self._master_leads:
            self._dive(self._root.box, relaxed.values)
            self._push(self._root)
        else:
            self._conclude(self._root, relaxed)
        self._current = -math.inf

    def _push(self, node: _Node) -> None:
        if node.bound <= self._cutoff:
            self._closed = max(self._closed, node.bound)
        else:
            heapq.heappush(self._open, (-node.bound, -next(self._order), node))

    def _is_whole(self, values: np.ndarray | None) -> bool:
        return values is not None and distances(values).max() <= self._settings.integrality

    def _learn(self, node: _Node, found: Relaxed) -> _Node:
        if node.branch:
            self._costs.learn(node.branch, found.bound)
        return node._replace(branch=None)

    def _visit(self, node: _Node) -> None:
        master = self._tree.master
        found = master.relax(node.box) if master and node.bound > self._cutoff else Relaxed(math.inf)
        node = self._learn(node, found) if self._master_leads else node
        node = node._replace(bound=min(node.bound, found.bound))
        if node.bound <= self._cutoff:
            return self._push(node)
        box, left_out = by_reduced_costs(node.box, found, self._cutoff)
        node, self._closed = node._replace(box=box), max(self._closed, left_out)
        values = found.values if self._master_leads else None
        if values is not None and not self._is_whole(values):
            self._dive(box, values)
            self._split(node, values)
        elif self._open and node.bound < -self._open[0][0]:  # a solve on the tree is spent only on the best node
            self._push(node)
        elif values is not None and not self._tree.has_tried(values):
            self._tree.try_point(values)
            self._push(node)
        else:
            found = self._tree.relax(box, self._cutoff)
            self._conclude(self._learn(node, found), found)

    def _conclude(self, node: _Node, found: Relaxed) -> None:
        """Close or split a node whose relaxation was solved on the tree."""
        node = node._replace(bound=min(node.bound, found.bound), stalls=node.stalls + found.is_stalled)
        if node.bound > self._cutoff and found.values is not None:
            self._dive(node.box, found.values)
        if node.bound <= self._cutoff or node.box.is_point or node.stalls > self._settings.most_stalls:
            self._closed = max(self._closed, node.bound)
        else:
            self._split(node, np.clip(0, *node.box) if found.values is None else found.values)

    def _split(self, node: _Node, values: np.ndarray) -> None:
        if node.depth > len(values) + self._settings.spare_depth:
            self._closed = max(self._closed, node.bound)
            return
        variable = self._costs.choose(node.box, values)
        for side, box in enumerate(node.box.split(variable, value := values[variable])):
            distance = box.lower[variable] - value if side else value - box.upper[variable]
            branch = Branch(variable, side, distance, node.bound)
            self._push(node._replace(box=box, depth=node.depth + 1, branch=branch))

    def _dive(self, box: Box, values: np.ndarray | None) -> None:
        """Try values that are whole. From others, dive if it is time to."""
        tree, started, best = self._tree, self._work, self._tree.best
        if values is not None and self._is_whole(values):
            tree.try_point(values)
        elif values is not None and started >= self._next_dive:
            cutoff, integrality = self._cutoff, self._settings.integrality
            if self._master_leads and tree.master:
                whole = dive(tree.master.relax, box, values, cutoff, 0.0, integrality)
            else:
                whole = dive(
                    lambda box: tree.relax(box, cutoff), box, values, cutoff, self._settings.dive_share, integrality
                )
            if whole is not None:
                tree.try_point(whole)
            self._dive_interval *= 2 if best and tree.best is best else 1
            self._next_dive = self._work + self._dive_interval * (self._work - started)

    def _review(self) -> None:
        """Take the lead from the master if the gap has stopped falling."""
        if not (self._master_leads and self._open):
            return
        if self._reviewed_gap == math.inf and self._work < self._next_review:
            self._reviewed_gap = self._gap
        if self._work >= self._next_review:
            if self._gap < (1 - self._settings.least_progress) * self._reviewed_gap:
                self._next_review, self._reviewed_gap = self._work + self._settings.span, self._gap
                return
            self._line("The cuts no longer close the gap, so each node's relaxation is now solved on the tree.")
            root, self._open, self._closed = self._root._replace(bound=self._bound), [], -math.inf
            self._master_leads, self._next_dive, self._dive_interval = False, 0.0, self._settings.dive_interval
            self._costs = PseudoCosts(len(root.box.lower), self._settings.integrality)
            self._push(root)

    def _record(self, is_last: bool = False) -> None:
        best = self._tree.best
        if is_last or best is not self._shown[0] or self._work >= self._shown[1] + 1:
            phase = "branching" if best is self._shown[0] else "new point"
            self._monitor.record(phase, best.objective if best else math.nan, self._bound, self._gap)
            self._shown = best, self._work

    def _result(self, unsettled: Status) -> Result:
        best, bound, gap, nodes = self._tree.best, self._bound, self._gap, self._tree.solves
        self._record(is_last=True)
        self._line(
            f"Solves: {nodes:,} on the tree, {self._tree.master.solves if self._tree.master else 0:,} of the master"
        )
        if best is None:
            status = Status.INFEASIBLE if bound == -math.inf else unsettled
            return Result(status, Path.GENERAL, bound=bound if math.isfinite(bound) else math.nan, nodes=nodes)
        assert best.point is not None
        if is_beyond_floats(self._program, best.point):  # then the values of different points cannot be compared
            bound = gap = math.inf
        status = Status.OPTIMAL if gap <= self._tolerance else unsettled
        return replace(best, status=status, bound=bound, gap=gap, nodes=nodes, proof=None)
