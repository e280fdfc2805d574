"""The Newton system of a standard form: its matrix with the rows' tangents and the cones' rows, and refined solves."""

from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...program.border import without
from ...program.conic import Conic
from ...program.program import OBJECTIVE, dot, entry_rows
from ...program.tree import NodeBlocks
from ...runtime.calls import Call
from ...runtime.memory import zeros_together
from ...runtime.threads import make_side_by_side
from . import loops
from .ldl.kkt import BLOCK, TreeSystem
from .terms import RowTerms

_MOST_REFINEMENTS, _PATIENCE = 12, 2
_USELESS = 1e3  # times the allowed residual: more than the residual that the step was to remove


class Allowed(NamedTuple):
    """How large a solve's residual may be."""

    row: float  # in any one row
    variables: float  # summed over the variables


class Accuracy(Enum):
    ENOUGH = auto()
    HELD_BACK = auto()  # by too much regularisation
    ROUNDED = auto()  # with too little
    LOST = auto()  # with so little that the solution is of no use


class Resources(NamedTuple):
    """What a run may use besides its program."""

    threads: int | None
    checkpoint: Callable[[], None]  # may raise to stop
    is_reused: bool = False  # whether a later run may take over this one's system
    earlier: TreeSystem | None = None


class NewtonSystem:
    """Vectors hold the variables, the rows, and two more unknowns for each cone.

    The caller sets the `diagonal` that is factorised, and a less regularised one, `wanted`, at which refinement aims.
    """

    def __init__(self, program: Conic, tree: NodeBlocks, resources: Resources) -> None:
        threads, checkpoint, is_reused, earlier = resources
        (height, count), cones = program.rows.shape, program.cones
        self.variables, self.rows = slice(0, count), slice(count, count + height)
        self.extra = slice(count + height, count + height + 2 * len(cones.heads))
        matrix, self.row_terms = _with_tangents(program)
        changing = self.row_terms.entries if self.row_terms else np.empty(0, dtype=np.int64)
        self._changing_values = np.zeros(len(changing) + 2 * len(cones.variable))
        self.jacobian, self.cone_rows = np.split(self._changing_values, [len(changing)])
        if len(cones.variable):
            changing = np.append(changing, matrix.nnz + np.arange(2 * len(cones.variable)))
            block = sparse.csr_array(
                (np.ones(len(cones.variable)), cones.variable, cones.start), (len(cones.heads), count)
            )
            matrix = sparse.csr_array(sparse.vstack([matrix, block, block], "csr"))
        self.border = program.border
        cone_rows = np.arange(height, matrix.shape[0] if program.border.ranks else 0)  # every cone spans the ranks
        border = program.border.with_more(cone_rows[:0], cone_rows)
        is_weak = np.append(np.isinf(program.lower) & np.isinf(program.upper), np.arange(matrix.shape[0]) < height)
        is_weak[program.terms.variable] = is_weak[cones.variable] = False
        basis = tree.node_of, tree.forest.parent, threads, changing
        if earlier is None or not earlier.take(matrix, basis, is_weak, checkpoint):
            earlier = TreeSystem(
                matrix, tree.node_of, tree.forest, is_weak, threads, checkpoint, changing, border, is_reused
            )
        self.tree_system = earlier
        self.multiply, self.row_node = self.tree_system.multiply, self.tree_system.row_node[:height]
        parts = self.tree_system.threads
        thread = np.repeat(self.tree_system.block_threads().astype(np.int16), BLOCK)
        thread[self.tree_system.shared] = parts
        *self._parts, self._shared = (
            _part(thread == part, self.variables, self.rows, self.extra) for part in range(parts + 1)
        )
        self.size = len(is_weak)
        self.diagonal, self.wanted, self._product, self._residual = zeros_together(*[(self.size,)] * 4)
        self.diagonal[self.extra] = self.wanted[self.extra] = np.repeat([-1.0, 1.0], len(cones.heads))
        self.update_values()

    def update_values(self) -> None:
        """Take in `jacobian` and `cone_rows`."""
        self.tree_system.set_values(self._changing_values)

    def over(self, loop: Callable[..., Call], *arguments: Any) -> np.ndarray:
        """Run one of the `loops` on all threads of all ranks, and return a row of its results from each."""
        calls = [[loop(part, *arguments)] for part in self._parts]
        if self.border.is_alone:
            make_side_by_side(calls)
            return np.array([call.results for (call,) in calls])
        calls[0].append(shared := loop(self._shared, *arguments))
        make_side_by_side(calls)
        found = [own[0].results for own in calls] + [shared.results] * self.border.is_owner
        if len(shared.results):
            found = [row for rows in self.border.gather(found, loop.__name__) for row in rows]
        return np.array(found)

    def _dot(self, left: np.ndarray, right: np.ndarray) -> float:
        return float(self.border.sum(dot(without(left, self.tree_system.ghosts), right)))

    def factorise(self) -> None:
        self.tree_system.factorise(self.diagonal)

    def factorise_and_solve(self, given: np.ndarray, out: np.ndarray) -> None:
        self.tree_system.solve(given, out, self.diagonal)

    def solve(self, vector: np.ndarray, allowed: Allowed | None = None) -> Accuracy:
        """Replace a right-hand side by the solution, refined until its residual is within what is `allowed`."""
        if allowed is None:
            self.tree_system.solve(vector)
            return Accuracy.ENOUGH
        residual = self._residual
        residual[:] = vector
        self.tree_system.solve(vector)
        self.multiply(vector, self._product)
        if self._is_within(residual, self.wanted, vector, self._product, allowed):
            return Accuracy.ENOUGH
        # A solve that is exact but for the regularisation leaves just that term as its residual.
        self._product.fill(0)
        is_exact = self._is_within(residual.copy(), self.diagonal - self.wanted, vector, self._product, allowed)
        if self._refine(vector, allowed):
            return Accuracy.ENOUGH
        if is_exact:
            return Accuracy.HELD_BACK
        lenient = Allowed(_USELESS * allowed.row, _USELESS * allowed.variables)
        zero = self._product
        return Accuracy.ROUNDED if self._is_within(residual, zero, zero, zero, lenient) else Accuracy.LOST

    def _is_within(
        self, residual: np.ndarray, diagonal: np.ndarray, vector: np.ndarray, product: np.ndarray, allowed: Allowed
    ) -> bool:
        """Take diagonal × vector + product off the residual, and say whether what is left is allowed."""
        sizes = self.over(loops.take_off, residual, diagonal, vector, product, (self.rows.start, self.rows.stop))
        return bool(sizes[:, 0].sum() <= allowed.variables and sizes[:, 1].max() <= allowed.row)

    def _refine(self, vector: np.ndarray, allowed: Allowed) -> bool:
        """Run the generalised conjugate residual method, with the factor as its preconditioner.

        Plain refinement crawls where a few pivots have lost their digits. Each of those costs only one step here.
        `_residual` is that of `vector`, and `_product` is zero.
        """
        weight = np.full(self.size, 1 / allowed.row)
        weight[self.variables] = np.sqrt(self.variables.stop) / allowed.variables
        residual, earlier, norms = self._residual, [], []  # type: np.ndarray, list[tuple[np.ndarray, np.ndarray]], list[float]
        for _ in range(_MOST_REFINEMENTS):
            change, product = residual.copy(), np.empty(self.size)
            self.tree_system.solve(change)
            self.multiply(change, product)
            product += self.wanted * change
            product *= weight
            for old_change, old_product in earlier:
                overlap = self._dot(product, old_product)
                change -= overlap * old_change
                product -= overlap * old_product
            if not 0 < (length := self._dot(product, product) ** 0.5) < np.inf:
                return False
            change /= length
            product /= length
            step = self._dot(product, weight * residual)
            vector += step * change
            if self._is_within(residual, step / weight, product, self._product, allowed):
                return True
            earlier.append((change, product))
            norms.append(self._dot(weighted := weight * residual, weighted) ** 0.5)
            if len(norms) > _PATIENCE and norms[-1] > 0.8 * norms[-1 - _PATIENCE]:
                break
        return False


def _part(is_own: np.ndarray, *sections: slice) -> loops.Part:
    """Return the runs of the marked unknowns in each section, counted from its start."""
    runs = np.flatnonzero(np.diff(is_own, prepend=False, append=False)).reshape(-1, 2)
    within = (runs.clip(section.start, section.stop) - section.start for section in sections)
    return loops.Part(*(each[each[:, 0] < each[:, 1]].astype(np.uint64) for each in within))


def _with_tangents(program: Conic) -> tuple[sparse.csr_array, RowTerms | None]:
    """Return the rows with an entry for each of their terms."""
    rows, terms = program.rows, program.terms[program.terms.row != OBJECTIVE]
    if not program.border.any(len(terms)):
        return rows, None
    slack = rows.indices[rows.indptr[terms.row + 1] - 1]  # a curved row is an inequality, whose slack comes last
    width, key = rows.shape[1], terms.row * rows.shape[1] + terms.variable
    old = entry_rows(rows) * width + rows.indices
    order = np.argsort(old, kind="stable")
    old, new = old[order], np.unique(key)
    place = np.searchsorted(old, new)
    is_missing = np.append(old, -1)[place] != new
    place, new = place[is_missing], new[is_missing]
    merged, values = np.insert(old, place, new), np.insert(rows.data[order], place, 0.0)
    start = np.searchsorted(merged, width * np.arange(rows.shape[0] + 1))
    matrix = sparse.csr_array((values, merged % width, start), shape=rows.shape)
    return matrix, RowTerms(terms, np.searchsorted(merged, key), values, slack)
