"""A Portfolio as the dispatcher sees it."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...model.mandate import Mandate
from ...model.market import Market, Policy, market_of
from ...model.portfolio import Portfolio, beyond_closed_form, mandate_of
from ...model.solution import Decisions
from ...model.utility import Utility
from ...program.border import Border
from ...program.program import Program
from ...program.tree import NodeBlocks
from ...reductions.equivalent import Equivalent, equivalent_of
from ...reductions.equivalent.sales import SalesRows
from ...runtime.partition import RankCut
from ..formulation import NotClosedForm

if TYPE_CHECKING:
    from ..interior.solver import Solver


class PortfolioForms:
    """Its own closed form, if it has one, and its deterministic equivalent."""

    utility: Utility
    market: Market
    allows_round_trips = False
    _when = SalesRows.WHERE_NEEDED

    def __init__(self, problem: Portfolio, rank_cut: RankCut | None = None, mandate: Mandate | None = None) -> None:
        """With a `rank_cut`, the tree is one rank's share. A `mandate` takes the place of the problem's own."""
        self.mandate = mandate or mandate_of(problem)
        self.problem, self.shape, self.rank_cut = problem, problem.tree.shape, rank_cut
        self.border = Border(ranks=rank_cut.ranks if rank_cut and rank_cut.ranks.size > 1 else None)

    def state_sales(self, when: SalesRows) -> None:
        """Choose when the program states equation (6). It is built anew if it is asked for."""
        self._when = when
        vars(self).pop("equivalent", None)

    def closed_form(self) -> "PortfolioForms":
        problem = self.problem
        # Some ranks may have no cash flow in their subtrees.
        if obstacle := next(filter(None, self.border.gather(beyond_closed_form(problem, self.mandate))), None):
            raise NotClosedForm(f"the problem has {obstacle}")
        assert self.mandate.utility is not None
        self.utility = self.mandate.utility
        self.market = market_of(problem, self.shape, problem.tree.prices, problem.tree.path_probability)
        return self

    def objective(self, expected_utility: float) -> float:
        return expected_utility

    def policy_at(self, point: np.ndarray) -> Policy:
        return self.equivalent.policy(self.restore(point))

    def restore(self, point: np.ndarray) -> np.ndarray:
        return self.equivalent.restore(point)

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
