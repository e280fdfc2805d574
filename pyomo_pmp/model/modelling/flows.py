"""Equations (1)-(9), and the amounts that objectives and rules are stated in.

For the solver, every variable is money at its node's prices, so the coefficients are gross returns, which are near one.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ...program.border import Border, without
from ..mandate import Mandate
from ..portfolio import Portfolio, cash_flows
from .builder import Builder
from .expression import LeafNeed
from .vector import Valuation, Vector

Stated = TypeVar("Stated")


class Flows:
    """The variables and rows that every portfolio has. Inner nodes and leaves are numbered as in `Shape`.

    `for_reading` is for a Pyomo model. Holdings and trades are then in units, so they count times their `price`, and a
    mean is stated in the leaves' wealth, not their parents' holdings.
    """

    def __init__(
        self, problem: Portfolio, mandate: Mandate, limited: np.ndarray, for_reading: bool, nodes: Border
    ) -> None:
        """`limited` lists the assets for which (6) is stated. The rows of `nodes` are the shared inner nodes."""
        self.nodes, self.mandate, self._stated = nodes, mandate, dict[Any, Any]()
        self.problem, self.tree, self.shape = problem, problem.tree, problem.tree.shape
        tree, shape = self.tree, self.shape
        self.build = build = Builder(shape.root)
        self.quoted, self.growth = tree.prices[shape.inner], 1 + problem.rate
        self.price = np.ones((len(shape.inner) if for_reading else 1, len(tree.assets) + 1))  # money for each variable
        measure = np.ones_like(self.quoted) if for_reading else self.quoted  # a variable's value for one unit
        if for_reading:
            self.price[:, :-1] = self.quoted
        self.measure = measure
        self.gross = measure[1:] / measure[shape.parent[1:]]  # of the inner nodes after the root
        self.endowment = measure[0] * problem.initial_holding
        self.probability = tree.path_probability[shape.leaves]
        flow = cash_flows(problem)
        self.leaf_flow, self.limited, self.for_reading = flow[shape.leaves], limited, for_reading
        states = np.arange(len(tree.assets) + 1)
        lower = np.where(mandate.allows_short_sales & (states < states[-1]), -np.inf, 0.0)
        self.holdings = build.add_variables("holding", shape.inner, states, lower=lower)  # the last column is cash
        self.buy = build.add_variables("buy", shape.inner, states[:-1])
        self.sell = build.add_variables("sell", shape.inner, states[:-1])
        self.own_rows: list[slice] = []  # in which a node's holdings meet its own rules, before they are passed on
        # At least what a node is short of each asset, and at least what the rules charge it.
        self.short = build.add_variables("short", shape.inner, states[:-1]) if mandate.allows_short_sales else None
        self.charged = build.add_variables("charged", shape.inner, lower=-np.inf) if mandate.charges else None
        self._add_balances(flow[shape.inner])
        self._add_sales_limits()
        self.valuation = Valuation(self.holdings, shape.leaf_parent, tree.prices, shape.leaves, measure, self.growth)
        self._add_leaves(LeafNeed.WEALTH if for_reading else mandate.leaves)

    def once(self, add: Callable[["Flows"], Stated]) -> Stated:
        """Return what `add` returns. It is called only for the first rule that needs its variables and rows."""
        if add not in self._stated:
            with self.build.stating(None):
                self._stated[add] = add(self)
        return self._stated[add]

    def _add_balances(self, flow: np.ndarray) -> None:
        problem, inner, held = self.problem, self.shape.inner, self.holdings
        inherited = held[self.shape.parent[1:]]

        def kept(nodes: slice) -> Vector:
            return Vector.of(held[nodes, :-1]) - Vector.of(self.buy[nodes]) + Vector.of(self.sell[nodes])

        def spent(nodes: slice) -> Vector:
            price = self.price[nodes if self.for_reading else slice(1), :-1]
            paid = Vector.sums(self.buy[nodes], price * (1 + problem.buy_cost))
            paid += 0.0 if self.charged is None else Vector.of(self.charged[nodes])
            return Vector.of(held[nodes, -1]) + paid - Vector.sums(self.sell[nodes], price * (1 - problem.sell_cost))

        root, later, add_rows = slice(1), slice(1, None), self.build.add_rows
        blocks = kept(root) - self.endowment, kept(later) - Vector.of(inherited[:, :-1], self.gross)
        assets = np.arange(len(self.endowment))
        self.inventory = add_rows("inventory", inner, "==", *blocks, assets=assets, text="the balance")
        income = Vector.of(inherited[:, -1], self.growth) + flow[1:]
        blocks = spent(root) - (problem.initial_cash + flow[0]), spent(later) - income
        self.cash_balance = add_rows("cash_balance", inner, "==", *blocks, text="the balance")

    def _add_sales_limits(self) -> None:
        """Equation (6). With short sales it only bounds round trips: a node may also sell what it then is short."""
        inner, limited, parent, add_rows = self.shape.inner, self.limited, self.shape.parent[1:], self.build.add_rows
        gross, sold = self.gross[:, limited], self.sell[:, limited]
        root = Vector.of(sold[0]) - np.abs(self.endowment[limited])
        later = Vector.of(sold[1:]) - Vector.of(self.holdings[:, limited][parent], gross)
        if self.short is not None:
            short, assets = self.short[:, limited], np.arange(len(self.endowment))
            root, later = root - Vector.of(short[0]), later - Vector.of(short[1:]) - Vector.of(short[parent], gross)
            owed = -1.0 * Vector.of(self.holdings[:, :-1]) - Vector.of(self.short)
            self.own_rows.append(add_rows("borrowing", inner, "<=", owed, assets=assets, text="the short position"))
        text = "the limit on sales"
        self.no_short_sale = add_rows("no_short_sale", inner, "<=", root, later, assets=limited, text=text)

    def _add_leaves(self, kind: LeafNeed) -> None:
        leaves, self._kind = self.shape.leaves, kind
        self.final = worth = Vector(len(leaves), ((1.0, self.valuation),), self.leaf_flow)  # each leaf's wealth
        self.leaf_variables = np.empty(0, dtype=np.int32)
        if kind != LeafNeed.NOTHING:
            self.leaf_variables = self.build.add_variables(kind.name.lower(), leaves, lower=-np.inf)
            centre = Vector.of(self._centre.repeat(len(leaves))) if kind == LeafNeed.DEVIATION else 0.0
            self.final = Vector.of(self.leaf_variables) + centre
            self.build.define(self.leaf_variables, "final_wealth", leaves, worth - centre, "the final wealth")

    def final_wealth(self, x: np.ndarray) -> np.ndarray:
        """Return each leaf's wealth. Its own variable, if it has one, is sure to be in the utility's domain."""
        return x[self.leaf_variables] if self._kind == LeafNeed.WEALTH else self.valuation.at(x) + self.leaf_flow

    @cached_property
    def _centre(self) -> np.ndarray:
        """The mean square about a free centre is least at the mean, so no row has to define it."""
        with self.build.stating(None):
            return self.build.add_variables("centre", None, lower=-np.inf)

    def deviations(self, scale: np.ndarray | float = 1.0, chosen: np.ndarray | slice = slice(None)) -> Vector:
        """Return `scale` times the distance of the chosen leaves' wealth from a centre that the solver may choose."""
        own = self.leaf_variables[chosen]
        found = Vector.of(own, scale)
        return found if self._kind == LeafNeed.DEVIATION else found - Vector.of(self._centre.repeat(len(own)), scale)

    @cached_property
    def node_wealth(self) -> np.ndarray:
        """The variables for W, each inner node's wealth after trading."""
        build, inner = self.build, self.shape.inner
        with build.stating(None):
            wealth = build.add_variables("node_wealth", inner, lower=-np.inf)
            held = Vector.sums(self.holdings, self.price)
            self.own_rows.append(build.define(wealth, "valuation", inner, held, "the wealth"))
        return wealth

    def over_leaves(self, weight: np.ndarray) -> Vector:
        """Return, by inner node, Σ weight × wealth over the leaves among its children."""
        shape = self.shape
        if self.for_reading:
            return Vector.runs(self.leaf_variables, weight, shape.leaf_start)
        adding = sparse.csr_array((weight, shape.leaves, shape.leaf_start), (len(shape.inner), len(self.tree.parent)))
        gross = np.column_stack([adding @ self.tree.prices / self.quoted, self.growth * adding.sum(axis=1)])
        has_leaves = np.diff(shape.leaf_start) > 0
        start = np.append(0, np.cumsum(has_leaves)) * gross.shape[1]
        flow = np.bincount(self.valuation.parent, weight * self.leaf_flow, len(shape.inner))
        return Vector.runs(self.holdings[has_leaves].ravel(), gross[has_leaves].ravel(), start) + flow

    def mean(self) -> Vector:
        """Return the mean of final wealth."""
        by_node = self.over_leaves(self.probability)
        return by_node.total() + self.node_sum(np.broadcast_to(by_node.constant, by_node.count))

    def node_sum(self, values: np.ndarray) -> float:
        """Add up values by inner node over the whole tree."""
        return float(self.nodes.sum(without(values, self.nodes.ghost_rows).sum()))

    @cached_property
    def later(self) -> np.ndarray:
        """All nodes but the root: the inner ones, and then the leaves."""
        return np.append(self.shape.inner[1:], self.shape.leaves)

    def shortfalls(self, inner_gap: Vector, leaf_gap: Vector) -> np.ndarray:
        """Return variables for the `later` nodes, each at least its node's gap and at least zero."""
        shortfall = self.build.add_variables("shortfall", self.later)
        inner, leaves = np.split(shortfall, [inner_gap.count])
        blocks = inner_gap - Vector.of(inner), leaf_gap - Vector.of(leaves)
        self.build.add_rows("tail", self.later, "<=", *blocks, text="the shortfall", serves_parent=True)
        return shortfall

    def shortfalls_below(self, target: np.ndarray) -> np.ndarray:
        """Return variables for the `later` nodes, each at least max(target - W, 0). `target` is by node of the tree."""
        inner_gap = -1.0 * Vector.of(self.node_wealth[1:]) + target[self.shape.inner[1:]]
        return self.shortfalls(inner_gap, -1.0 * self.final + target[self.shape.leaves])

    def over_children(self, variables: np.ndarray) -> Vector:
        """Return, by inner node, the conditional mean of variables of the `later` nodes."""
        shape, given, split = self.shape, self.tree.probability[self.later], len(self.shape.inner) - 1
        inner = Vector.runs(variables[:split], given[:split], shape.child_start)
        return inner + Vector.runs(variables[split:], given[split:], shape.leaf_start)
