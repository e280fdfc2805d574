"""The base class of all objectives, and what the package asks of one.

Users do not write objectives, so the methods that a subclass fills in are protected, and are reached from here.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ..local_tree import node_values
from ..modelling.expression import Expression
from ..tree import ScenarioTree

FRONTIER_FACTORS = np.array([0.25, 0.5, 1, 2, 4, 8])
BY_NODE = {"by_node": True}  # the metadata of a field that has a value for each node


class Objective(ABC):
    """A concave function of the wealth at the nodes, to be maximised."""

    @abstractmethod
    def describe(self) -> str:
        """Return what is maximised, in an analyst's words."""

    @abstractmethod
    def _expression(self) -> Expression:
        """Return what is maximised, in quantities of the whole tree."""

    @abstractmethod
    def _at_risk_aversion(self, aversion: float) -> "Objective":
        """Return the objective at one point of its frontier."""

    @abstractmethod
    def _frontier(self, wealth: float, is_given: bool) -> np.ndarray:
        """Return risk aversions that trace the frontier at this wealth: around its own, if the user gave that."""


def expression_of(objective: Objective) -> Expression:
    return objective._expression()


def at_risk_aversion(objective: Objective, aversion: float) -> Objective:
    return objective._at_risk_aversion(aversion)


def usual_risk_aversions(objective: Objective, wealth: float, is_given: bool) -> list[float]:
    return objective._frontier(wealth or 1.0, is_given).tolist()


def values_by_node(objective: Any, tree: ScenarioTree) -> dict[str, np.ndarray]:
    """Return the objective's arguments that have a value for each node, checked against the tree."""
    kind, names = type(objective).__name__, [each.name for each in fields(objective) if each.metadata == BY_NODE]
    return {name: node_values(f"{name} of {kind}", getattr(objective, name), tree) for name in names}


def moved(objective: Any, tree: ScenarioTree, move: Callable[[np.ndarray], Any]) -> Objective:
    """Return the objective for another tree. `move` takes values by node of `tree` to that tree's nodes."""
    return replace(objective, **{name: move(values) for name, values in values_by_node(objective, tree).items()})
