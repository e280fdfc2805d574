"""The objective of a standard form, as the interior point holds it: in a unit that makes its whole stake about one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...problem.conic import Conic
from ...problem.program import OBJECTIVE
from .terms import ObjectiveTerms
from .tree import Tree


class ScaledObjective:
    """The objective is constant + unit × (c·x - ½ Σ h x² + terms), where `quadratic` has the rows c and h.

    Its slopes at the starting point also give each node its `node_weight`.
    """

    def __init__(self, program: Conic, x: np.ndarray, tree: Tree) -> None:
        count, goal = len(x), program.terms[program.terms.row == OBJECTIVE]
        squares, others = goal[goal.is_square], goal[~goal.is_square]
        value, slope, curvature = squares.at(np.zeros(count))
        linear, hessian = (
            program.linear + np.bincount(squares.variable, slope, count),
            np.bincount(squares.variable, curvature, count),
        )
        self.constant, self._border = program.border.sum(program.constant + value.sum()), program.border
        stake = np.abs(linear) + hessian * (np.abs(x) + 0.1)
        self.terms = ObjectiveTerms(others, x) if len(others) else None
        self.is_curved = program.border.any(self.terms)  # on any rank
        if self.terms:
            stake += np.bincount(others.variable, self.terms.stake, count)
        self.node_weight, self.unit = tree.node_weights(stake, program.border)
        self.quadratic = np.array([linear, hessian]) / self.unit
        if self.terms:
            self.terms.set_unit(self.unit)

    def total(self, figure: Callable[[ObjectiveTerms], Any], zero: Any = 0.0) -> Any:
        """Return a figure of the `terms`, added up over the ranks."""
        return self._border.sum(figure(self.terms) if self.terms else zero) if self.is_curved else zero
