"""A Portfolio as a Pyomo model, built for speed. models/portfolio.py is the readable twin.

All of it is copied from the deterministic equivalent, so that each equation is stated in one place.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise, product, repeat
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from scipy import sparse

from ...basics.checks import instance, require_memory
from ...model.local_tree import require_whole
from ...model.modelling.builder import Family
from ...model.portfolio import Portfolio, cash_flows
from ...program.program import Curve, Terms, select
from ...reductions.equivalent.model import Equivalent, equivalent_of


class Source:
    """The problem that a model was built from, which `solution_from` needs. Clones of the model share it."""

    def __init__(self, problem: Portfolio) -> None:
        self.problem = problem

    def __deepcopy__(self, memo: dict[int, Any]) -> "Source":
        return self


def build_model(problem: Portfolio) -> pyo.ConcreteModel:
    """Write a portfolio problem as a Pyomo model: the paper's equations (1)-(9), indexed by the tree's own labels.

    Use it to add constraints of your own, or to try another solver. `solution_from` then gives the `Solution`.
    `solve` needs no model, and is faster.

    Parameters
    ----------
    problem : Portfolio
        The problem, with any objective and rules.

    Returns
    -------
    pyomo.environ.ConcreteModel
        Its variables are `holding`, `buy` and `sell` in units, by inner node and asset; `cash` after trading, by
        inner node; and `wealth` by leaf. `initial_cash` and `initial_holding` are Params, and mutable unless a rule
        needs integers. The objective is `expected_utility`, whatever its kind. The components of the k-th rule have
        names that begin with `rule<k>_`.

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
    tree, shape = problem.tree, problem.tree.shape
    require_memory(150 * tree.prices.size + 2500 * len(shape.inner) * len(tree.assets), "The Pyomo model")
    model = pyo.ConcreteModel(name="portfolio")
    model.pmp_source = Source(problem)
    with PauseGC():
        model.ASSETS, model.NODES = _set(tree.assets), _set(tree.nodes)
        model.INNER = _set([tree.nodes[node] for node in shape.inner.tolist()])
        model.LEAVES = _set([tree.nodes[node] for node in shape.leaves.tolist()])
        _Writer(model, equivalent_of(problem, for_reading=True)).write()
    return model


def _set(labels: Sequence[Any]) -> pyo.Set:
    return pyo.Set(initialize=labels, dimen=None if any(isinstance(label, tuple) for label in labels) else 1)


def _sum(coefficients: list[float], variables: list[Any], constant: Any) -> Any:
    terms = list(map(MonomialTermExpression, zip(coefficients, variables)))
    if not isinstance(constant, float) or constant:
        return LinearExpression([*terms, constant]) if terms else constant
    return variables[0] if coefficients == [1] else LinearExpression(terms)


class _Writer:
    """Copies the equivalent into a model that has the tree's sets."""

    def __init__(self, model: pyo.ConcreteModel, equivalent: Equivalent) -> None:
        self.model, self.equivalent, self.program = model, equivalent, equivalent.program
        self.variable = np.empty(len(self.program.linear), dtype=object)  # by column
        self.limit = self.program.row_upper.astype(object)  # by row: a number, or an expression in the Params
        # These rows are written with one variable alone on the left, which people and the plug-in both read faster.
        flows, holdings = equivalent.flows, equivalent.flows.holdings
        balances = (holdings[:, :-1], flows.inventory), (holdings[:, -1], flows.cash_balance)
        solved_for = *balances, (flows.sell[:, flows.limited], flows.no_short_sale), *flows.build.definitions
        self.left = [(rows, columns.ravel()) for columns, rows in solved_for]

    def write(self) -> None:
        model, equivalent = self.model, self.equivalent
        self._add_endowment()
        self._add_variables("holding", equivalent.flows.holdings[:, :-1].ravel(), model.INNER, model.ASSETS)
        for family in equivalent.variables[1:]:
            start = (equivalent.problem.initial_wealth or 1.0) if family.name == "wealth" else None
            self._add_variables(family.name, family.span, *self._sets(family), initialize=start)
            if family.name == "sell":  # the equivalent keeps cash as the last of the holdings
                self._add_variables("cash", equivalent.flows.holdings[:, -1], model.INNER)
        for family in equivalent.rows:
            self._add_rows(family)
        model.expected_utility = pyo.Objective(expr=self._objective(), sense=pyo.maximize)

    def _add_endowment(self) -> None:
        """Make the limits of the root's rows mutable."""
        model, flows, problem = self.model, self.equivalent.flows, self.equivalent.problem
        is_mutable = not self.equivalent.mandate.has_integers  # the indicators' bounds follow from the endowment
        model.initial_cash = pyo.Param(initialize=problem.initial_cash, mutable=is_mutable)
        endowed = dict(zip(problem.tree.assets, problem.initial_holding.tolist()))
        model.initial_holding = pyo.Param(model.ASSETS, initialize=endowed, mutable=is_mutable)
        units = list(model.initial_holding.values())
        for row, held in enumerate(units, flows.inventory.start):
            self.limit[row] = held
        for row, asset in enumerate(flows.limited.tolist(), flows.no_short_sale.start):
            self.limit[row] = units[asset] if flows.short is None else abs(units[asset])
        self.limit[flows.cash_balance.start] = model.initial_cash + float(cash_flows(problem)[flows.shape.root])

    def _add_variables(self, name: str, columns: np.ndarray | slice, *sets: pyo.Set, **settings: Any) -> None:
        domain = pyo.NonNegativeReals if (self.program.lower[columns] == 0).all() else pyo.Reals
        domain = pyo.Binary if np.isin(self.program.integers, np.r_[columns][:1]).any() else domain
        self.model.add_component(name, component := pyo.Var(*sets, within=domain, **settings))
        if domain is pyo.Binary:
            for variable, upper in zip(component.values(), self.program.upper[columns].tolist()):
                variable.setub(upper)
        self.variable[columns] = np.fromiter(component.values(), dtype=object, count=len(component))

    def _sets(self, family: Family) -> list[pyo.Set]:
        model, flows = self.model, self.equivalent.flows
        if family.nodes is None:
            return [model.ASSETS] * (family.assets is not None)
        later = "LATER" if len(family.nodes) >= len(flows.shape.inner) else "LATER_INNER"
        name = {id(flows.shape.inner): "INNER", id(flows.shape.leaves): "LEAVES"}.get(id(family.nodes), later)
        if model.component(name) is None:
            model.add_component(name, _set([flows.tree.nodes[node] for node in family.nodes.tolist()]))
        return [model.component(name)] + [model.ASSETS] * (family.assets is not None)

    def _sums(self, matrix: sparse.csr_array, constants: Iterable[Any] = ()) -> Iterator[Any]:
        """Yield each row of `matrix`, plus its constant, as an expression."""
        values, variables = matrix.data.tolist(), self.variable[matrix.indices].tolist()
        for (first, last), constant in zip(pairwise(matrix.indptr.tolist()), constants or repeat(0.0)):
            yield _sum(values[first:last], variables[first:last], constant)

    def _add_rows(self, family: Family) -> None:
        program, sets, span = self.program, self._sets(family), family.span
        self.model.add_component(family.name, component := pyo.Constraint(*sets))
        indices = sets[0] if sets else [None]
        if family.assets is not None and family.nodes is not None:
            indices = product(indices, [self.equivalent.problem.tree.assets[i] for i in family.assets.tolist()])
        matrix, limits = program.rows[span], self.limit[span].tolist()
        if (left := next((columns for rows, columns in self.left if rows == span), None)) is None:
            bodies = list(self._sums(matrix))
        else:
            alone = sparse.csr_array((np.ones(len(left)), left, np.arange(len(left) + 1)), matrix.shape)
            bodies, limits = self.variable[left].tolist(), list(self._sums(alone - matrix, limits))
        if program.curved is not None:
            terms, term_row, norms = program.curved
            is_ours, curves = (span.start <= term_row) & (term_row < span.stop), defaultdict(list)
            for row, term in zip(term_row[is_ours].tolist(), self._terms(select(terms, is_ours))):
                curves[row - span.start].append(term)
            for row, own in curves.items():
                bodies[row] = sum(own, bodies[row])
            for k in np.flatnonzero((span.start <= norms.row) & (norms.row < span.stop)).tolist():
                row, weight = norms.row[k] - span.start, float(norms.weight[k])
                squares = sum(entry**2 for entry in self._sums(norms.forms[norms.start[k] : norms.start[k + 1]]))
                # Other solvers know a lone norm better as a sum of squares.
                if matrix[[row]].nnz == 0 and limits[row] > 0:
                    bodies[row], limits[row] = squares, (limits[row] / weight) ** 2
                else:
                    bodies[row] += weight * pyo.sqrt(squares)
        is_equation = (program.row_lower[span] == program.row_upper[span]).tolist()
        for index, body, limit, is_equal in zip(indices, bodies, limits, is_equation):
            component[index] = body == limit if is_equal else body <= limit

    def _objective(self) -> Any:
        program = self.program
        used = np.flatnonzero(program.linear)
        linear = _sum(program.linear[used].tolist(), self.variable[used].tolist(), program.constant)
        curved = sum(self._terms(program.terms))
        return linear + curved if len(used) else curved

    def _terms(self, terms: Terms) -> Iterator[Any]:
        each = zip(terms.weight.tolist(), terms.curve.tolist(), terms.exponent.tolist(), self._sums(terms.forms))
        return (weight * _curve(curve, exponent, argument) for weight, curve, exponent, argument in each)


def _curve(curve: int, exponent: float, argument: Any) -> Any:
    if curve == Curve.POWER:
        return argument ** (2 if exponent == 2 else exponent)
    return pyo.log(argument) if curve == Curve.LOG else pyo.exp(argument)
