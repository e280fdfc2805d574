"""The whole equivalent, and the way back from its solution to units and their prices."""

from dataclasses import replace

import numpy as np

from ...basics.checks import require_memory
from ...basics.shape import Forest
from ...model.local_tree import is_shared, without_others
from ...model.mandate import Mandate, StatedRule
from ...model.market import Policy
from ...model.modelling.expression import LINEAR
from ...model.modelling.flows import Flows
from ...model.modelling.vector import Vector
from ...model.portfolio import Portfolio, mandate_of
from ...program.border import ALONE, Border
from ...program.tree import NodeBlocks
from .charges import refunded
from .sales import SalesReduction, SalesRows

_BYTES_PER_PRICE = 40  # the matrix takes 12 for each of a leaf's prices, and an inner node's take several times that


class Equivalent:
    """The program, with the place of each of the portfolio's variables and rows in it."""

    def __init__(self, flows: Flows, mandate: Mandate, sales: SalesReduction) -> None:
        build, tree = flows.build, flows.tree
        self.problem, self.flows, self.mandate, self._sales = flows.problem, flows, mandate, sales
        # By rule and constraint. max_weight, which has no prefix, comes before the objective.
        self.rule_rows = [self._add_rule(rule) for rule in mandate.rules if not rule.prefix]
        for quantity, factor in mandate.objective.terms.items():
            if factor or (flows.for_reading and hasattr(quantity, "cvar_level")):  # a model always has its CVaR
                build.maximise(factor * quantity.state(flows))
        self.rule_rows += [self._add_rule(rule) for rule in mandate.rules if rule.prefix]
        if flows.charged is not None:
            costs = (each.price * each.quantity.state(flows) for each in mandate.charges)
            unpaid = sum(costs, -1.0 * Vector.of(flows.charged))
            # With a cost that is not linear, an equation would not be convex.
            sense = "==" if all(each.quantity.curvature == LINEAR for each in mandate.charges) else "<="
            flows.own_rows.append(build.add_rows("charges", flows.shape.inner, sense, unpaid, text="the costs"))
        border = ALONE if flows.nodes.is_alone else build.border(is_shared(tree), flows.nodes)
        self.program, self.rows, self.variables = build.program(border), build.rows, build.variables
        self.blocks = NodeBlocks(build.node_of(), Forest(tree.parent), lambda node: str(tree.nodes[node]))

    def _add_rule(self, rule: StatedRule) -> list[slice]:
        with self.flows.build.stating(rule.name, rule.prefix):
            for quantity, price in rule.penalties:
                self.flows.build.maximise(-price * quantity.state(self.flows))
            return [constraint.state(self.flows) for constraint in rule.constraints]

    def restore(self, point: np.ndarray) -> np.ndarray:
        """Return the point that the user gets: one that meets equation (6), where the program leaves that out."""
        return refunded(self.flows, self.program, self._sales.restore(self.flows, self.program, point))

    def policy(self, x: np.ndarray, final_wealth: np.ndarray | None = None) -> Policy:
        """Return the decisions in units. `final_wealth` saves computing it again."""
        flows, quoted = self.flows, self.flows.measure
        holdings = np.vstack([x[flows.holdings], np.append(self.problem.initial_holding, self.problem.initial_cash)])
        holdings[:-1, :-1] /= quoted
        buy, sell = np.zeros((2, *flows.holdings.shape))
        buy[:, :-1], sell[:, :-1], buy[:, -1] = x[flows.buy] / quoted, x[flows.sell] / quoted, holdings[:-1, -1]
        wealth = flows.final_wealth(x) if final_wealth is None else final_wealth
        return Policy(buy, np.maximum(holdings[:-1] - buy, 0), sell, holdings, wealth)

    def prices(self, duals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the costates of outgoing states, and the worth of inherited units and of money.

        A costate is what a unit earns once it has left its node: in the objective, and in every row but the node's
        own balance and limits.
        """
        flows, inner = self.flows, len(self.flows.holdings)
        worth = np.column_stack([duals[flows.inventory].reshape(inner, -1), duals[flows.cash_balance]])
        onward = duals.copy()
        for rows in flows.own_rows:
            onward[rows] = 0
        self.program.border.add_up(self.program.border.variables, charge := onward @ self.program.rows)
        costates = (self.program.linear - charge)[flows.holdings] + worth
        worth[:, flows.limited] += duals[flows.no_short_sale].reshape(inner, -1)
        costates[:, :-1] *= flows.measure
        worth[:, :-1] *= flows.measure
        return costates, worth

    def describe_row(self, row: int) -> str:
        family = next(family for family in self.rows if row < family.span.stop)
        if family.nodes is None:
            return family.rule or family.text
        node = family.nodes[np.unravel_index(row - family.first, family.shape)[0]]
        node = self.problem.tree.parent[node] if family.serves_parent else node
        return f"{family.rule or family.text} at node {self.blocks.label(int(node))}"


def equivalent_of(
    problem: Portfolio,
    mandate: Mandate | None = None,
    *,
    for_reading: bool = False,
    border: Border = ALONE,
    when: SalesRows = SalesRows.WHERE_NEEDED,
) -> Equivalent:
    """Return the equivalent, under the problem's own mandate or another. `for_reading` is as for `Flows`.

    With a `border`, the tree is a local one, and this is the part of the equivalent on it.
    """
    require_memory(_BYTES_PER_PRICE * problem.tree.prices.size, "The monolithic model")
    mandate = mandate or mandate_of(problem)
    if not border.is_alone:
        problem = problem.replace(tree=without_others(local := problem.tree))
        border = replace(border, rows=np.flatnonzero(is_shared(local)[problem.tree.shape.inner]))
    sales = SalesReduction(problem, mandate, border, SalesRows.ALWAYS if for_reading else when)
    return Equivalent(Flows(problem, mandate, sales.limited, for_reading, border), mandate, sales)
