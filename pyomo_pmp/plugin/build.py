"""A Portfolio as a Pyomo model, built for speed. models/portfolio.py is the readable twin.

The paper's equations are written here, in units. The objective and the rules are copied from the deterministic
equivalent, so that each is stated in one place.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from scipy import sparse

from ..methods.equivalent import Equivalent, Family, equivalent_of
from ..problem.checks import instance, require_memory
from ..problem.portfolio import Portfolio, has_variance
from ..problem.program import Curve
from ..problem.share import require_whole


def build_model(problem: Portfolio) -> pyo.ConcreteModel:
    """Write a portfolio problem as a Pyomo model: the paper's equations (1)-(9), indexed by the tree's own labels.

    Use it to add constraints of your own, or to try another solver. `solve` needs no model, and is faster.

    Parameters
    ----------
    problem : Portfolio
        The problem, with any objective and rules.

    Returns
    -------
    pyomo.environ.ConcreteModel
        Its variables are `holding`, `buy` and `sell` in units, by inner node and asset; `cash` after trading, by
        inner node; and `wealth` by leaf. `initial_cash` and `initial_holding` are mutable Params. The objective is
        `expected_utility`, whatever its kind. The components of the k-th rule have names that begin with `rule<k>_`.

    Raises
    ------
    DataError
        If the model would not fit in memory.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Log(), initial_cash=100)
    >>> model = pmp.build_model(problem)
    >>> results = pyo.SolverFactory("icmp").solve(model)
    >>> round(model.holding[0, "stock"].value, 2)
    2.5
    """
    require_whole(instance("problem", problem, Portfolio).tree, "a Pyomo model")
    tree, shape = problem.tree, problem.tree._shape
    require_memory(150 * tree.prices.size + 2500 * len(shape.inner) * len(tree.assets), "The Pyomo model")
    model = pyo.ConcreteModel(name="portfolio")
    with PauseGC():
        model.ASSETS, model.NODES = _set(tree.assets), _set(tree.nodes)
        model.INNER = _set([tree.nodes[node] for node in shape.inner.tolist()])
        model.LEAVES = _set([tree.nodes[node] for node in shape.leaves.tolist()])
        model.initial_cash = pyo.Param(initialize=problem.initial_cash, mutable=True)
        endowed = dict(zip(tree.assets, problem.initial_holding.tolist()))
        model.initial_holding = pyo.Param(model.ASSETS, initialize=endowed, mutable=True)
        for name in ("holding", "buy", "sell"):
            model.add_component(name, pyo.Var(model.INNER, model.ASSETS, within=pyo.NonNegativeReals))
        model.cash = pyo.Var(model.INNER, within=pyo.NonNegativeReals)
        model.wealth = pyo.Var(model.LEAVES, initialize=problem.initial_wealth or 1.0)
        _add_dynamics(model, problem)
        _Mandate(model, equivalent_of(problem, for_reading=True)).add()
    return model


def _set(labels: Sequence[Any]) -> pyo.Set:
    return pyo.Set(initialize=labels, dimen=None if any(isinstance(label, tuple) for label in labels) else 1)


def _by_node(variable: pyo.Var, width: int) -> list[list[Any]]:
    flat = list(variable.values())
    return [flat[first : first + width] for first in range(0, len(flat), width)]


def _sum(coefficients: list[float], variables: list[Any], constant: Any = 0) -> LinearExpression:
    terms = list(map(MonomialTermExpression, zip(coefficients, variables)))
    return LinearExpression(terms if isinstance(constant, float | int) and not constant else [*terms, constant])


def _add_dynamics(model: pyo.ConcreteModel, problem: Portfolio) -> None:
    tree, shape, growth = problem.tree, problem.tree._shape, 1 + problem.rate
    holding, buy, sell = (_by_node(part, len(tree.assets)) for part in (model.holding, model.buy, model.sell))
    cash = list(model.cash.values())
    flow = (np.zeros(len(tree.parent)) if problem.cash_flow is None else problem.cash_flow).tolist()
    model.inventory, model.no_short_sale = (pyo.Constraint(model.INNER, model.ASSETS) for _ in range(2))
    model.cash_balance, model.final_wealth = pyo.Constraint(model.INNER), pyo.Constraint(model.LEAVES)
    is_limited = ((problem.buy_cost + problem.sell_cost == 0) | (not has_variance(problem))).tolist()
    for k, (label, node, parent) in enumerate(zip(model.INNER, shape.inner.tolist(), shape.parent.tolist())):
        inherited = holding[parent] if k else model.initial_holding.values()
        for asset, limited, before, after, bought, sold in zip(
            tree.assets, is_limited, inherited, holding[k], buy[k], sell[k]
        ):
            model.inventory[label, asset] = after == before + bought - sold
            if limited:
                model.no_short_sale[label, asset] = sold <= before
        prices = np.append(-tree.prices[node] * (1 + problem.buy_cost), tree.prices[node] * (1 - problem.sell_cost))
        brought = growth * cash[parent] if k else model.initial_cash
        model.cash_balance[label] = cash[k] == _sum(prices.tolist(), buy[k] + sell[k], flow[node]) + brought
    states = [[*units, money] for units, money in zip(holding, cash)]
    for (label, wealth), node, parent in zip(model.wealth.items(), shape.leaves.tolist(), shape.leaf_parent.tolist()):
        model.final_wealth[label] = wealth == _sum([*tree.prices[node].tolist(), growth], states[parent], flow[node])


class _Mandate:
    """Adds to a model what the equivalent has beyond the paper's variables and equations."""

    def __init__(self, model: pyo.ConcreteModel, equivalent: Equivalent) -> None:
        self.model, self.equivalent, self.program = model, equivalent, equivalent.program
        # By column of the equivalent: the model's variable, and the money that a unit of it stands for.
        self.variable = np.empty(len(self.program.linear), dtype=object)
        self.price = np.ones(len(self.variable))
        in_units = (
            (model.holding, equivalent.holdings[:, :-1]),
            (model.buy, equivalent.buy),
            (model.sell, equivalent.sell),
        )
        for component, columns in (
            *in_units,
            (model.cash, equivalent.holdings[:, -1]),
            (model.wealth, equivalent.wealth),
        ):
            self._place(component, columns.ravel())
        for _, columns in in_units:
            self.price[columns] = equivalent.flows.quoted

    def _place(self, component: pyo.Var, columns: np.ndarray | slice) -> None:
        self.variable[columns] = np.fromiter(component.values(), dtype=object, count=len(component))

    def add(self) -> None:
        model, program = self.model, self.program
        for family in self.equivalent.variables:
            if model.component(family.name) is None:
                domain = pyo.NonNegativeReals if program.lower[family.first] == 0 else pyo.Reals
                model.add_component(family.name, component := pyo.Var(*self._sets(family), within=domain))
                self._place(component, family.span)
        for family in self.equivalent.rows:
            if model.component(family.name) is None:
                self._add_rows(family)
        model.expected_utility = pyo.Objective(expr=self._objective(), sense=pyo.maximize)

    def _sets(self, family: Family) -> list[pyo.Set]:
        model, flows = self.model, self.equivalent.flows
        if family.nodes is None:
            return []
        name = (
            "INNER"
            if family.nodes is flows.shape.inner
            else "LEAVES"
            if family.nodes is flows.shape.leaves
            else "LATER"
        )
        if model.component(name) is None:
            model.add_component(name, _set([flows.tree.nodes[node] for node in family.nodes.tolist()]))
        return [model.component(name)] + [model.ASSETS] * (family.assets is not None)

    def _sums(self, matrix: sparse.csr_array) -> Iterator[Any]:
        """Yield each row of `matrix` as an expression."""
        values, variables = (matrix.data * self.price[matrix.indices]).tolist(), self.variable[matrix.indices].tolist()
        for first, last in pairwise(matrix.indptr.tolist()):
            is_plain = last == first + 1 and values[first] == 1
            yield variables[first] if is_plain else _sum(values[first:last], variables[first:last])

    def _add_rows(self, family: Family) -> None:
        program, sets, span = self.program, self._sets(family), family.span
        self.model.add_component(family.name, component := pyo.Constraint(*sets))
        indices = sets[0] if sets else [None]
        if family.assets is not None:
            indices = product(indices, [self.equivalent.problem.tree.assets[i] for i in family.assets.tolist()])
        if program.curved is not None and span.start in (norms := program.curved.norms).row:
            # The row is one norm. Other solvers know it better as a sum of squares.
            vector = norms.forms[norms.row[norms.owner] == span.start]
            component[None] = sum(entry**2 for entry in self._sums(vector)) <= float(program.row_upper[span.start]) ** 2
            return
        limits = program.row_lower[span].tolist(), program.row_upper[span].tolist()
        for index, body, lower, upper in zip(indices, self._sums(program.rows[span]), *limits):
            component[index] = body == upper if lower == upper else body <= upper

    def _objective(self) -> Any:
        program, terms = self.program, self.program.terms
        used = np.flatnonzero(program.linear)
        linear = _sum((program.linear * self.price)[used].tolist(), self.variable[used].tolist(), program.constant)
        each = zip(terms.weight.tolist(), terms.curve.tolist(), terms.exponent.tolist(), self._sums(terms.forms))
        curved = sum(weight * _curve(curve, exponent, argument) for weight, curve, exponent, argument in each)
        return linear + curved if len(used) else curved


def _curve(curve: int, exponent: float, argument: Any) -> Any:
    if curve == Curve.POWER:
        return argument ** (2 if exponent == 2 else exponent)
    return pyo.log(argument) if curve == Curve.LOG else pyo.exp(argument)
