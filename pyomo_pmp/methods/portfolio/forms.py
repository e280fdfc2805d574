"""A Portfolio as the dispatcher sees it."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...model.mandate import Mandate
from ...model.market import Market, Policy, market_of
from ...model.portfolio import Portfolio, beyond_closed_form, mandate_of
from ...model.solution import Decisions
from ...model.utility import Utility
from ...program.border import ALONE, Border
from ...program.program import Program
from ...program.tree import NodeBlocks
from ...reductions.equivalent.model import Equivalent, equivalent_of
from ...reductions.equivalent.sales import SalesRows
from ..formulation import NotClosedForm

if TYPE_CHECKING:
    from ..interior.solver import Solver


class PortfolioForms:
    """Its own closed form, if it has one, and its deterministic equivalent."""

    utility: Utility
    market: Market
    allows_round_trips = False
    _when = SalesRows.WHERE_NEEDED

    def __init__(self, problem: Portfolio, border: Border = ALONE, mandate: Mandate | None = None) -> None:
        """With a `border`, the tree is a local one. A `mandate` takes the place of the problem's own."""
        self.problem, self.shape, self.border = problem, problem.tree.shape, border
        self.mandate = mandate or mandate_of(problem)

    def state_sales(self, when: SalesRows) -> None:
        """Choose when the program states equation (6). It is built anew if it is asked for."""
        self._when = when
        vars(self).pop("equivalent", None)

    def closed_form(self) -> "PortfolioForms":
        obstacles = self.border.gather(beyond_closed_form(self.problem, self.mandate))  # a cash flow may be anywhere
        if obstacle := next(filter(None, obstacles), None):
            raise NotClosedForm(f"the problem has {obstacle}")
        assert self.mandate.utility is not None
        self.utility, self.market = self.mandate.utility, market_of(self.problem)
        return self

    def objective(self, expected_utility: float) -> float:
        return expected_utility

    def policy_at(self, point: np.ndarray) -> Policy:
        return self.equivalent.policy(self.equivalent.restore(point))

    def confirm(self, decisions: Decisions) -> None:
        """The closed form leaves out nothing of a Portfolio."""

    def delivered(self, found: object) -> None:
        """`answer_of` checks the point once equation (6) is restored."""

    @cached_property
    def equivalent(self) -> Equivalent:
        return equivalent_of(self.problem, self.mandate, border=self.border, when=self._when)

    @property
    def program(self) -> Program:
        return self.equivalent.program

    @property
    def blocks(self) -> NodeBlocks:
        return self.equivalent.blocks

    def solver(self) -> "Solver":
        from ..interior.solver import Solver

        return Solver(self.program, self.blocks)

    def describe_row(self, row: int) -> str:
        return self.equivalent.describe_row(row)

    def describe_variable(self, variable: int) -> str:
        return f"an amount at node {self.blocks.label(int(self.blocks.node_of[variable]))}"
