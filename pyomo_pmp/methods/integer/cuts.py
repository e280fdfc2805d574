"""Benders's decomposition of a program, and the cuts that any of its multipliers give.

The *top* holds the integers and the variables decided with them or before. Once those are fixed, the rest falls into
*parts*: on a tree, the subtrees below. The Lagrangian of a part, maximised over that part's own variables, is an affine
function of the top that lies above the part's share of the objective. That is a cut. One for each part tells far more
than their sum, since a subtree's value depends mostly on one number, the wealth that it receives.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...program.checker import Checker
from ...program.program import OBJECTIVE, Curved, Program
from ...program.tree import NodeBlocks
from ..result import Proof
from .settings import Settings


class Cuts(NamedTuple):
    """By part: its share of the objective is at most `slopes` @ top + `constants`."""

    slopes: sparse.csr_array
    constants: np.ndarray

    def tilted(self, point: np.ndarray, factor: np.ndarray) -> "Cuts":
        """Return planes through the same values at this point of the top, with each part's slopes times a factor."""
        slopes = sparse.csr_array(sparse.diags_array(factor) @ self.slopes)
        return Cuts(slopes, self.constants + (1 - factor) * (self.slopes @ point))


class Decomposition:
    """`top` lists variables, and `rows` the linear rows that hold no others."""

    def __init__(self, program: Program, blocks: NodeBlocks, settings: Settings) -> None:
        self.checker, (is_top, self.reaches_integers) = Checker(program), _top(program, blocks, settings)
        curved, height = program.curved or Curved.none(len(is_top)), program.rows.shape[0]
        forms = sparse.vstack([program.rows, program.terms.forms, curved.terms.forms, curved.norms.forms], "csr")
        self.top, self._others = np.flatnonzero(is_top), np.flatnonzero(~is_top)
        self.entries = forms.nnz
        in_top, in_others = forms[:, self.top], forms[:, self._others]
        # Terms and norms go with their row, and a norm in the objective with its own first part.
        sums = self.checker.sums
        norms, owner = sums.norms, np.arange(forms.shape[0])
        row = np.concatenate([owner[:height], sums.term_row, norms.row[norms.owner]])
        owner[sums.parts] = sums.parts.start + norms.start[norms.owner]
        owner = np.where(row == OBJECTIVE, owner, row)
        is_below = np.diff(in_others.indptr) > 0
        is_below[height:] = is_below[owner[height:]] = True
        self.rows, self._forms = np.flatnonzero(~is_below), np.flatnonzero(is_below)
        self._in_top = in_top[self._forms]
        component = _components(in_others, owner)[np.append(is_below, np.ones(len(self._others), dtype=bool))]
        is_in_goal = np.append(row[self._forms] == OBJECTIVE, program.linear[self._others] != 0)
        part, self.has_objective = _merged(component, is_in_goal, settings.most_parts)
        self._part_of_form, self._part_of_variable = np.split(part, [len(self._forms)])

    def cuts(self, proof: Proof, scale: float) -> Cuts:
        """The proof may be that of any node, since nodes differ only in bounds on the top."""
        found, count = self.checker.majorant(proof.point, proof.multipliers, scale), len(self.has_objective)
        constants = np.bincount(self._part_of_form, found.by_form[self._forms], count) * 1.0
        constants += np.bincount(self._part_of_variable, found.by_variable[self._others], count)
        places = self._part_of_form, np.arange(len(self._forms))
        weights = sparse.csr_array((found.multiplier[self._forms], places), shape=(count, len(self._forms)))
        return Cuts(sparse.csr_array(weights @ self._in_top), constants)


def trunk_of(blocks: NodeBlocks) -> np.ndarray:
    """Mark the nodes above most of the tree. Today's node may hang below one of variables that all nodes share."""
    return 2 * blocks.forest.size > len(blocks.forest.size)


def _top(program: Program, blocks: NodeBlocks, settings: Settings) -> tuple[np.ndarray, bool]:
    """Take the trunk and the nodes down to the integers, or the trunk, or the root: the most that is not too large.

    Also say whether the nodes that are taken hold all the integers.
    """
    forest, is_given = blocks.forest, program.lower == program.upper
    is_given[program.integers] = True
    places = np.sort(forest.preorder[blocks.node_of[program.integers]])
    is_above = np.searchsorted(places, forest.preorder) < np.searchsorted(places, forest.preorder + forest.size)
    for is_taken in (trunk_of(blocks) | is_above, trunk_of(blocks), forest.depth == 0):
        if np.count_nonzero(is_taken[blocks.node_of] & ~is_given) <= settings.most_variables:
            return is_taken[blocks.node_of] | is_given, bool(is_taken[is_above].all())
    return is_given, False


def _components(entries: sparse.csr_array, owner: np.ndarray) -> np.ndarray:
    """Label the forms and then the variables. A form is joined to its variables and to its owner."""
    count, width = entries.shape
    starts = np.pad(entries.indptr, (0, width), "edge")
    graph = sparse.csr_array((np.ones(entries.nnz), entries.indices + count, starts), shape=(count + width,) * 2)
    graph += sparse.csr_array((np.ones(count), (np.arange(count), owner)), shape=graph.shape)
    return connected_components(graph, directed=False)[1]


def _merged(component: np.ndarray, is_in_goal: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Merge neighbouring components into parts. Those that add nothing to the objective are kept apart."""
    _, component = np.unique(component, return_inverse=True)
    has_objective, part = np.bincount(component, is_in_goal) > 0, np.zeros(component.max(initial=-1) + 1, dtype=int)
    for kind in (False, True):
        count = int(np.count_nonzero(has_objective == kind))
        part[has_objective == kind] = kind * most + np.arange(count) * most // max(count, 1)
    labels, part = np.unique(part, return_inverse=True)
    return part[component], labels >= most
