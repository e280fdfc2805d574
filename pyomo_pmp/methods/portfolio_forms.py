"""A Portfolio as the dispatcher sees it."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..problem.border import Border
from ..problem.portfolio import Portfolio, beyond_closed_form
from ..problem.program import NodeBlocks, Program
from ..problem.solution import Decisions
from ..problem.utility import Quadratic, Utility
from .formulation import NotClosedForm
from .portfolio.market import Market, Policy, market_of
from .runtime.partition import RankCut

if TYPE_CHECKING:
    from .equivalent import Equivalent


class PortfolioForms:
    """Its own closed form, if it has one, and its deterministic equivalent."""

    utility: Utility
    market: Market
    allows_round_trips = False
    is_trial = False  # as for `equivalent_of`

    def __init__(self, problem: Portfolio, rank_cut: RankCut | None = None) -> None:
        """With a `rank_cut`, the tree is one rank's share."""
        self.problem, self.shape, self.rank_cut = problem, problem.tree._shape, rank_cut
        self.border = Border(ranks=rank_cut.ranks if rank_cut and rank_cut.ranks.size > 1 else None)

    def closed_form(self) -> "PortfolioForms":
        problem = self.problem
        # Some ranks may have no cash flow in their subtrees.
        if obstacle := next(filter(None, self.border.gather(beyond_closed_form(problem))), None):
            raise NotClosedForm(f"the problem has {obstacle}")
        self.utility = problem.utility if isinstance(problem.utility, Utility) else Quadratic(0)  # the mean
        self.market = market_of(problem, self.shape, problem.tree.prices, problem.tree.path_probability)
        return self

    def objective(self, expected_utility: float) -> float:
        return expected_utility

    def policy_at(self, point: np.ndarray) -> Policy:
        return self.equivalent.policy(self.equivalent.within_sales_limit(point))

    def confirm(self, decisions: Decisions) -> None:
        """The closed form leaves out nothing of a Portfolio."""

    def delivered(self, found: object) -> None:
        """To come."""

    @cached_property
    def equivalent(self) -> "Equivalent":
        from .equivalent import equivalent_of

        return equivalent_of(self.problem, ranks=self.border.ranks, is_trial=self.is_trial)

    @property
    def program(self) -> Program:
        return self.equivalent.program

    @property
    def blocks(self) -> NodeBlocks:
        return self.equivalent.blocks

    def warm_start(self) -> None:
        """A Portfolio is solved once."""

    def describe_row(self, row: int) -> str:
        return self.equivalent.describe_row(row)

    def describe_variable(self, variable: int) -> str:
        return f"an amount at node {self.blocks.label(int(self.blocks.node_of[variable]))}"
