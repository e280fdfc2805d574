"""What the dispatcher asks of a problem, whether it came as a Portfolio or as a Pyomo model."""

from typing import TYPE_CHECKING, Protocol

import numpy as np

from ..basics.shape import Shape
from ..model.market import Market, Policy
from ..model.solution import Decisions
from ..model.utility import Utility
from ..program.border import Border
from ..program.checker import Delivered
from ..program.program import Program
from ..program.tree import NodeBlocks
from .result import Result

if TYPE_CHECKING:
    from .interior.solver import Solver


class NotClosedForm(Exception):
    """The problem is not the paper's model. The text completes the sentence "…, because"."""


class ClosedForm(Protocol):
    """A problem as the paper's model, equations (1)-(9)."""

    market: Market
    shape: Shape
    utility: Utility
    border: Border  # what joins it to the parts that other processes hold
    allows_round_trips: bool  # whether it lacks (6), so that costs can be run up without limit

    def objective(self, expected_utility: float) -> float:
        """Return the problem's own objective, which may be scaled and shifted."""

    def policy_at(self, point: np.ndarray) -> Policy | None:
        """Return a policy that follows a point of the program, or None if the point has gaps."""


class Formulation(Protocol):
    """Each form is built when it is first asked for, so a problem is converted only into the one that is solved."""

    def closed_form(self) -> ClosedForm:
        """Raise `NotClosedForm` if there is none."""

    def confirm(self, decisions: Decisions) -> None:
        """Raise `NotClosedForm` if the closed form's solution breaks a bound that the closed form left out."""

    def delivered(self, found: Result) -> Delivered | None:
        """Undo every reduction of a feasible result. Return None if that changes nothing that was checked."""

    @property
    def program(self) -> Program: ...

    @property
    def blocks(self) -> NodeBlocks: ...

    def solver(self) -> "Solver":
        """Return the general solver with `program` in it. It may be that of an earlier solve."""

    def describe_row(self, row: int) -> str: ...

    def describe_variable(self, variable: int) -> str: ...
