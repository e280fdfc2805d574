"""The whole equivalent, and the way back from its solution to units and their prices."""

from functools import cached_property

import numpy as np

from ...problem.border import ALONE, Border, Gathering
from ...problem.checks import require_memory
from ...problem.portfolio import Portfolio, has_variance
from ...problem.program import NodeBlocks
from ...problem.share import TreeShare
from ..portfolio.market import Market, Policy, market_of
from .builder import Family
from .flows import Flows, Leaves
from .needs import assets_under_sales_limit, leaf_variables
from .objectives import add_objective
from .rules import Reader, add_caps, add_rule

_BYTES_PER_PRICE = 40  # the matrix takes 12 for each of a leaf's prices, and an inner node's take several times that


class Equivalent:
    """The program, with the place of each of the portfolio's variables and rows in it. Its amounts are money."""

    def __init__(self, flows: Flows) -> None:
        problem, build, tree = flows.problem, flows.build, flows.tree
        self.problem, self.flows = problem, flows
        self.readers: list[tuple[str, Reader]] = []
        if problem.max_weight is not None:
            with build.stating("max_weight"):
                self.readers.append(("max_weight", add_caps(problem.max_weight, flows)))
        add_objective(problem.utility, flows)
        for number, rule in enumerate(problem.rules, 1):
            with build.stating(repr(rule), prefix=f"rule{number}_"):
                self.readers.append((repr(rule), add_rule(rule, flows)))
        ranks = flows.nodes.ranks
        border = build.border(tree._is_shared, ranks) if ranks and isinstance(tree, TreeShare) else ALONE
        self.program, self.rows, self.variables = build.program(border), build.rows, build.variables
        self.blocks = NodeBlocks(build.node_of(), tree.parent, lambda node: str(tree.nodes[node]))
        self.buy, self.sell, self.holdings, self.wealth = flows.buy, flows.sell, flows.holdings, flows.leaf_variables

    @cached_property
    def market(self) -> Market:
        tree = self.problem.tree
        return market_of(self.problem, tree._shape, tree.prices, tree.path_probability)

    def within_sales_limit(self, x: np.ndarray) -> np.ndarray:
        """Return `x` with its trades, holdings and leaves mended to meet (6), where the program leaves it out.

        Where money is worth nothing, or before convergence, a solver may sell more than it inherits and buy it back.
        Cancelling that frees the costs, which stay in cash down to the leaves. `needs.py` leaves (6) out only where
        this breaks no rule and cannot lower the objective, or in a trial, or where (6) is no part of the problem.
        """
        flows, shape, x = self.flows, self.flows.shape, x.copy()
        cost = self.problem.buy_cost + self.problem.sell_cost
        inherited = np.vstack([flows.endowment, flows.gross * x[self.holdings[shape.parent[1:], :-1]]])
        excess = np.minimum(x[self.sell] - inherited, x[self.buy]).clip(0)
        excess[:, flows.limited] = 0
        if has_variance(self.problem):
            excess[:] = 0
        excess = np.where(cost == 0, np.minimum(x[self.buy], x[self.sell]), excess)  # a free round trip does nothing
        x[self.buy] -= excess
        x[self.sell] -= excess
        freed = (excess * cost).sum(axis=1)
        for stage in shape.stages[1:]:
            freed[stage] += flows.growth * freed[shape.parent[stage]]
        x[self.holdings[:, -1]] += freed
        if len(self.wealth):
            x[self.wealth] += flows.growth * freed[flows.valuation.parent]
        return x

    def wealth_at(self, x: np.ndarray) -> np.ndarray:
        """Return the wealth after trading, by node of the tree."""
        shape, wealth = self.flows.shape, np.zeros(len(self.problem.tree.parent))
        wealth[shape.inner], wealth[shape.leaves] = x[self.holdings].sum(axis=1), self.flows.final_wealth(x)
        return wealth

    def policy(self, x: np.ndarray, final_wealth: np.ndarray | None = None) -> Policy:
        """Return the decisions in units. `final_wealth` saves computing it again."""
        quoted = self.flows.quoted
        holdings = np.vstack([x[self.holdings], np.append(self.problem.initial_holding, self.problem.initial_cash)])
        holdings[:-1, :-1] /= quoted
        buy, sell = np.zeros((2, *self.holdings.shape))
        buy[:, :-1], sell[:, :-1], buy[:, -1] = x[self.buy] / quoted, x[self.sell] / quoted, holdings[:-1, -1]
        wealth = self.flows.final_wealth(x) if final_wealth is None else final_wealth
        return Policy(buy, np.maximum(holdings[:-1] - buy, 0), sell, holdings, wealth)

    def prices(self, duals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the costates of outgoing states, and the worth of inherited units and of money.

        A costate is what a unit earns once it has left its node: in the objective, and in every row but the node's
        own balance and limits.
        """
        flows, inner = self.flows, len(self.holdings)
        worth = np.column_stack([duals[flows.inventory].reshape(inner, -1), duals[flows.cash_balance]])
        onward = duals.copy()
        for rows in flows.own_rows:
            onward[rows] = 0
        self.program.border.add_up(self.program.border.variables, charge := onward @ self.program.rows)
        costates = (self.program.linear - charge)[self.holdings] + worth
        worth[:, flows.limited] += duals[flows.no_short_sale].reshape(inner, -1)
        costates[:, :-1] *= flows.quoted
        worth[:, :-1] *= flows.quoted
        return costates, worth

    def family_of(self, row: int) -> Family:
        return next(family for family in self.rows if row < family.span.stop)

    def describe_row(self, row: int) -> str:
        family = self.family_of(row)
        node = family.node(row)
        node = int(self.problem.tree.parent[node]) if family.serves_parent and node is not None else node
        return (family.rule or family.text) + ("" if node is None else f" at node {self.blocks.label(node)}")


def equivalent_of(
    problem: Portfolio, *, for_reading: bool = False, ranks: Gathering | None = None, is_trial: bool = False
) -> Equivalent:
    """Return the equivalent. `for_reading` gives every leaf a variable for its wealth, and states means in those.

    With `ranks`, the tree is a share, and this is that rank's part of the equivalent. One that `is_trial` may
    lack (6) where it binds. Its bound holds all the same, and `answer_of` shows the loss in the gap.
    """
    require_memory(_BYTES_PER_PRICE * problem.tree.prices.size, "The monolithic model")
    nodes = ALONE
    if ranks and isinstance(share := problem.tree, TreeShare):
        problem = problem.replace(tree=(pruned := share._without_others()))
        nodes = Border(rows=np.flatnonzero(share._is_shared[pruned._shape.inner]), ranks=ranks)
    leaves = Leaves.WEALTH if for_reading else leaf_variables(problem)
    return Equivalent(Flows(problem, leaves, assets_under_sales_limit(problem, nodes, is_trial), for_reading, nodes))
