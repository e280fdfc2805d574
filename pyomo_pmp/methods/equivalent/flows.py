"""Equations (1)-(9), and the amounts that objectives and rules are stated in.

Every amount is money at its node's prices, so the coefficients are gross returns, which are near one.
"""

from enum import Enum, auto
from functools import cached_property

import numpy as np
from scipy import sparse

from ...problem.border import Border, without
from ...problem.portfolio import Portfolio
from .affine import Affine, Valuation
from .builder import Builder

NO_SHORT_SALE = "no_short_sale"


class Leaves(Enum):
    """What a leaf's variable stands for. Its valuation has an entry for every asset, and must be in one row only."""

    NOTHING = auto()  # at most one row needs the wealth, and that row holds the valuation itself
    WEALTH = auto()
    DEVIATION = auto()  # the wealth less a centre that all leaves share


class Flows:
    """The variables and rows that every portfolio has. Inner nodes and leaves are numbered as in `Shape`.

    `for_reading` is for a Pyomo model: a mean is then stated in the leaves' wealth, not their parents' holdings.
    """

    def __init__(
        self, problem: Portfolio, leaves: Leaves, limited: np.ndarray, for_reading: bool, nodes: Border
    ) -> None:
        """`limited` lists the assets for which (6) is stated. Under MPI, `nodes` has the shared inner nodes as rows."""
        self.nodes = nodes
        self.problem, self.tree, self.shape = problem, problem.tree, problem.tree._shape
        tree, shape = self.tree, self.shape
        self.build = build = Builder(shape.inner[0])
        self.quoted, self.growth = tree.prices[shape.inner], 1 + problem.rate
        self.gross = self.quoted[1:] / self.quoted[shape.parent[1:]]  # of the inner nodes after the root
        self.endowment = self.quoted[0] * problem.initial_holding
        self.probability = tree.path_probability[shape.leaves]
        flow = np.zeros(len(tree.parent)) if problem.cash_flow is None else problem.cash_flow
        self.leaf_flow, self.limited, self.for_reading = flow[shape.leaves], limited, for_reading
        states = np.arange(len(tree.assets) + 1)
        self.holdings = build.add_variables("holding", shape.inner, states)  # the last column is cash
        self.buy = build.add_variables("buy", shape.inner, states[:-1])
        self.sell = build.add_variables("sell", shape.inner, states[:-1])
        self.own_rows: list[slice] = []  # in which a node's holdings meet its own rules, before they are passed on
        self._add_balances(flow[shape.inner])
        self.valuation = Valuation(
            self.holdings, shape.leaf_parent, tree.prices, shape.leaves, self.quoted, self.growth
        )
        self._add_leaves(leaves)

    def _add_balances(self, flow: np.ndarray) -> None:
        problem, inner, held, limited = self.problem, self.shape.inner, self.holdings, self.limited
        inherited = held[self.shape.parent[1:]]

        def kept(nodes: slice) -> Affine:
            return Affine.of(held[nodes, :-1]) - Affine.of(self.buy[nodes]) + Affine.of(self.sell[nodes])

        def spent(nodes: slice) -> Affine:
            paid = Affine.sums(self.buy[nodes], 1 + problem.buy_cost)
            return Affine.of(held[nodes, -1]) + paid - Affine.sums(self.sell[nodes], 1 - problem.sell_cost)

        root, later, add_rows = slice(1), slice(1, None), self.build.add_rows
        blocks = kept(root) - self.endowment, kept(later) - Affine.of(inherited[:, :-1], self.gross)
        assets = np.arange(len(self.endowment))
        self.inventory = add_rows("inventory", inner, "==", *blocks, assets=assets, text="the balance")
        income = Affine.of(inherited[:, -1], self.growth) + flow[1:]
        blocks = spent(root) - (problem.initial_cash + flow[0]), spent(later) - income
        self.cash_balance = add_rows("cash_balance", inner, "==", *blocks, text="the balance")
        blocks = (
            Affine.of(self.sell[0, limited]) - self.endowment[limited],
            Affine.of(self.sell[1:, limited]) - Affine.of(inherited[:, limited], self.gross[:, limited]),
        )
        self.no_short_sale = add_rows(NO_SHORT_SALE, inner, "<=", *blocks, assets=limited, text="the limit on sales")

    def _add_leaves(self, kind: Leaves) -> None:
        leaves, self._kind = self.shape.leaves, kind
        self.final = worth = Affine(len(leaves), ((1.0, self.valuation),), self.leaf_flow)  # each leaf's wealth
        self.leaf_variables = np.empty(0, dtype=np.int32)
        if kind != Leaves.NOTHING:
            self.leaf_variables = self.build.add_variables(kind.name.lower(), leaves, lower=-np.inf)
            self.final = Affine.of(self.leaf_variables)
            if kind == Leaves.DEVIATION:
                self.final += Affine.of(self._centre.repeat(len(leaves)))
            self.build.add_rows("final_wealth", leaves, "==", self.final - worth, text="the final wealth")

    def final_wealth(self, x: np.ndarray) -> np.ndarray:
        """Return each leaf's wealth. Its own variable, if it has one, is sure to be in the utility's domain."""
        return x[self.leaf_variables] if self._kind == Leaves.WEALTH else self.valuation.at(x) + self.leaf_flow

    @cached_property
    def _centre(self) -> np.ndarray:
        """The mean square about a free centre is least at the mean, so no row has to define it."""
        with self.build.stating(None):
            return self.build.add_variables("centre", None, lower=-np.inf)

    def deviations(self, scale: np.ndarray | float = 1.0, chosen: np.ndarray | slice = slice(None)) -> Affine:
        """Return `scale` times the distance of the chosen leaves' wealth from a centre that the solver may choose."""
        own = self.leaf_variables[chosen]
        found = Affine.of(own, scale)
        return found if self._kind == Leaves.DEVIATION else found - Affine.of(self._centre.repeat(len(own)), scale)

    @cached_property
    def node_wealth(self) -> np.ndarray:
        """The variables for W, each inner node's wealth after trading."""
        build, inner = self.build, self.shape.inner
        with build.stating(None):
            wealth = build.add_variables("node_wealth", inner, lower=-np.inf)
            adding = Affine.of(wealth) - Affine.sums(self.holdings)
            self.own_rows.append(build.add_rows("valuation", inner, "==", adding, text="the wealth"))
        return wealth

    def over_leaves(self, weight: np.ndarray) -> Affine:
        """Return, by inner node, Σ weight × wealth over the leaves among its children."""
        shape = self.shape
        if self.for_reading:
            return Affine.runs(self.leaf_variables, weight, shape.leaf_start)
        adding = sparse.csr_array((weight, shape.leaves, shape.leaf_start), (len(shape.inner), len(self.tree.parent)))
        gross = np.column_stack([adding @ self.tree.prices / self.quoted, self.growth * adding.sum(axis=1)])
        has_leaves = np.diff(shape.leaf_start) > 0
        start = np.append(0, np.cumsum(has_leaves)) * gross.shape[1]
        flow = np.bincount(self.valuation.parent, weight * self.leaf_flow, len(shape.inner))
        return Affine.runs(self.holdings[has_leaves].ravel(), gross[has_leaves].ravel(), start) + flow

    def mean(self) -> Affine:
        """Return the mean of final wealth."""
        by_node = self.over_leaves(self.probability)
        return by_node.total() + self.node_sum(np.broadcast_to(by_node.constant, by_node.count))

    def node_sum(self, values: np.ndarray) -> float:
        """Add up values by inner node over the whole tree."""
        return float(self.nodes.sum(without(values, self.nodes.ghost_rows).sum()))

    def cvar(self, level: float) -> Affine:
        """Return an amount that is at most the CVaR of final wealth, and can be made equal to it.

        This is Rockafellar and Uryasev's formula: a threshold, less the mean shortfall below it over 1 - level.
        """
        if (
            level == 0 and not self.for_reading
        ):  # any threshold above all leaves would do, and the solver would let it drift
            return self.mean()
        leaves = self.shape.leaves
        threshold = self.build.add_variables("threshold", None, lower=-np.inf)
        shortfall = self.build.add_variables("shortfall", leaves)
        missing = Affine.of(threshold.repeat(len(leaves))) - self.final - Affine.of(shortfall)
        self.build.add_rows("tail", leaves, "<=", missing, text="the shortfall")
        return Affine.of(threshold) - Affine.of(shortfall, self.probability / (1 - level)).total()

    @cached_property
    def later(self) -> np.ndarray:
        """All nodes but the root: the inner ones, and then the leaves."""
        return np.append(self.shape.inner[1:], self.shape.leaves)

    def shortfalls(self, inner_gap: Affine, leaf_gap: Affine) -> np.ndarray:
        """Return variables for the `later` nodes, each at least its node's gap and at least zero."""
        shortfall = self.build.add_variables("shortfall", self.later)
        inner, leaves = np.split(shortfall, [inner_gap.count])
        blocks = inner_gap - Affine.of(inner), leaf_gap - Affine.of(leaves)
        self.build.add_rows("tail", self.later, "<=", *blocks, text="the shortfall", serves_parent=True)
        return shortfall

    def shortfalls_below(self, target: np.ndarray) -> np.ndarray:
        """Return variables for the `later` nodes, each at least max(target - W, 0). `target` is by node of the tree."""
        inner_gap = -1.0 * Affine.of(self.node_wealth[1:]) + target[self.shape.inner[1:]]
        return self.shortfalls(inner_gap, -1.0 * self.final + target[self.shape.leaves])

    def over_children(self, variables: np.ndarray) -> Affine:
        """Return, by inner node, the conditional mean of variables of the `later` nodes."""
        shape, given, split = self.shape, self.tree.probability[self.later], len(self.shape.inner) - 1
        inner = Affine.runs(variables[:split], given[:split], shape.child_start)
        return inner + Affine.runs(variables[split:], given[split:], shape.leaf_start)
