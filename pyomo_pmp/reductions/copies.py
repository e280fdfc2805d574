"""Merging variables that equalities tie, and then the rows that have become the same.

That turns a model with a copy of each decision for each scenario into its form by nodes. Every variable and row keeps
its number: a copy is left fixed at zero and in no row, and a repeated row is left empty and without limits.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..basics.shape import Forest
from ..program.program import Curved, Multipliers, Program
from ..program.structure import hashed, is_in_order, linking_rows, tree_in
from ..program.tree import NodeBlocks

# With fewer ties than either of these, finding a new tree takes longer than the smaller program saves.
_FEWEST, _LEAST_SHARE = 300, 0.2  # the share is of the variables


def _is_curved(program: Program) -> np.ndarray:
    found = np.zeros(len(program.row_lower), dtype=bool)
    if program.curved is not None:
        found[program.curved.rows] = True
    return found


def _ties(program: Program) -> np.ndarray:
    """Return the rows that say a x - a y = 0."""
    rows = program.rows
    is_pair = (np.diff(rows.indptr) == 2) & (program.row_lower == 0) & (program.row_upper == 0)
    pairs = np.flatnonzero(is_pair & ~_is_curved(program))
    first, second = rows.data[rows.indptr[pairs]], rows.data[rows.indptr[pairs] + 1]
    return pairs[(first == -second) & (first != 0)]


def _forms(program: Program) -> list[sparse.csr_array]:
    """In the order of `Multipliers.arguments`."""
    curved = program.curved or Curved.none(len(program.linear))
    return [program.terms.forms, curved.terms.forms, curved.norms.forms]


class Copies:
    """`program` is the merged one. Each class of tied variables is a tree of ties, whose root stands for it."""

    @classmethod
    def of(cls, program: Program) -> "Copies | None":
        """Return None if merging would not pay."""
        fewest = max(_FEWEST, _LEAST_SHARE * len(program.linear))
        if not program.border.is_alone or len(program.row_lower) < fewest or len(ties := _ties(program)) < fewest:
            return None
        return cls(program, ties)

    def __init__(self, given: Program, ties: np.ndarray) -> None:
        from scipy.sparse import csgraph  # slow to import, since it brings SciPy's linear algebra

        count, entry = len(given.linear), given.rows.indptr[ties]
        ends = given.rows.indices[np.array([entry, entry + 1])]
        graph = sparse.csr_array((np.ones(len(ties)), tuple(ends)), shape=(count, count))
        _, first, label = np.unique(csgraph.connected_components(graph, directed=False)[1], True, True)
        root, lower, upper = first[label], np.full(count, -np.inf), np.full(count, np.inf)
        np.maximum.at(lower, root, given.lower)
        np.minimum.at(upper, root, given.upper)
        is_apart = (lower > upper)[root]  # their ties stay, as the proof that they cannot be met
        self._given, self._root = given, np.where(is_apart, np.arange(count), root)
        self._ties, self._ends = ties[~is_apart[ends[0]]], ends[:, ~is_apart[ends[0]]]
        is_root = self._root == np.arange(count)
        self._merge = sparse.csr_array((np.ones(count), self._root, np.arange(count + 1)), shape=(count, count))
        curved = given.curved
        self.program = _without_repeated_rows(
            replace(
                given,
                linear=given.linear @ self._merge,
                terms=self._merged(given.terms),
                rows=self._times_merge(given.rows),
                lower=np.where(is_apart, given.lower, np.where(is_root, lower, 0)),
                upper=np.where(is_apart, given.upper, np.where(is_root, upper, 0)),
                curved=curved and Curved(self._merged(curved.terms), curved.term_row, self._merged(curved.norms)),
            )
        )

    def _times_merge(self, matrix: sparse.csr_array) -> sparse.csr_array:
        product = sparse.csr_array(matrix @ self._merge)
        product.eliminate_zeros()
        product.sort_indices()
        return product

    def _merged(self, part: Any) -> Any:
        return replace(part, forms=self._times_merge(part.forms))

    def tree(self) -> NodeBlocks:
        blocks = tree_in(rows := linking_rows(self.program))
        return blocks._replace(is_in_order=len(blocks.forest.parent) == 1 or is_in_order(rows, blocks))

    def point(self, x: np.ndarray) -> np.ndarray:
        return x[self._root]

    @cached_property
    def _spanning_ties(self) -> tuple[Forest, np.ndarray, np.ndarray, np.ndarray]:
        """Return a forest of the variables. Then each but the roots, its tie to its parent, and its entry in that."""
        from scipy.sparse import csgraph

        count, rows = len(self._root), self._given.rows
        roots = np.flatnonzero(self._root == np.arange(count))
        ends = np.hstack([self._ends, [np.full(len(roots), count), roots]]).astype(np.int32)
        graph = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(count + 1, count + 1))
        parent = csgraph.breadth_first_order(graph, count, directed=False)[1][:count].astype(np.int64)
        parent[roots] = -1
        side, tie = np.nonzero(parent[self._ends] == self._ends[::-1])
        child, first = np.unique(self._ends[side, tie], return_index=True)
        row = self._ties[tie[first]]
        return Forest(parent), child, row, rows.data[rows.indptr[row] + side[first]]

    def multipliers(self, found: Multipliers) -> Multipliers:
        """Give the ties the multipliers that move each class's reduced cost to a variable with the bound it favours."""
        given, root, count = self._given, self._root, len(self._root)
        reduced = given.linear * (found.log_scale > -np.inf) - found.rows @ given.rows
        reduced += found.arguments @ sparse.vstack(_forms(given), "csr")
        total = np.bincount(root, reduced, count)
        has_bound = np.where(
            total[root] > 0, given.upper == self.program.upper[root], given.lower == self.program.lower[root]
        )
        holder = np.full(count, count)
        np.minimum.at(holder, root[has_bound], np.flatnonzero(has_bound))
        reduced -= np.bincount(holder, total, count + 1)[:count]
        (forest, child, row, entry), rows = self._spanning_ties, found.rows.copy()
        rows[row] = forest.subtree_sums(reduced)[child] / entry
        return found._replace(rows=rows)


def _without_repeated_rows(program: Program) -> Program:
    """Rows are told apart by a hash. A collision would only cost a stall, since the checker sees them all."""
    rows, lower, upper, is_curved = program.rows, program.row_lower, program.row_upper, _is_curved(program)
    sums = np.append(
        np.uint64(0), np.cumsum(hashed(hashed(rows.data.view(np.uint64)) + rows.indices.astype(np.uint64)))
    )
    key = np.diff(sums[rows.indptr])
    for part in (lower + 0.0, upper + 0.0, is_curved * np.arange(1.0, len(key) + 1)):
        key = hashed(key + hashed(part.view(np.uint64)))
    is_kept = np.zeros(len(key), dtype=bool)
    is_kept[np.unique(key, return_index=True)[1]] = True
    is_kept &= is_curved | (np.diff(rows.indptr) > 0) | (lower > 0) | (upper < 0)
    rows.data[~np.repeat(is_kept, np.diff(rows.indptr))] = 0
    rows.eliminate_zeros()
    return replace(program, row_lower=np.where(is_kept, lower, -np.inf), row_upper=np.where(is_kept, upper, np.inf))
