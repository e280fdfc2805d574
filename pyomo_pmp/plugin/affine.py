"""Reading Pyomo's affine expressions into a sparse matrix, in bulk.

Pyomo's own visitors build a dictionary for each row. Here a row's terms are only appended to one long
list, which is converted a few thousand rows at a time. This is what a user waits for on a large model.
"""

from itertools import repeat
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import value
from pyomo.repn import generate_standard_repn
from scipy import sparse

_BATCH = 20_000  # terms that are still in the cache when they are converted
_MONOMIAL, _LINEAR = nodes.MonomialTermExpression, nodes.LinearExpression


class NotAffine(Exception):
    """The expression is not affine in the free variables."""


def is_constant(expression: Any) -> bool:
    return expression.__class__ in native_numeric_types or expression.is_fixed()


def _is_parameter(expression: Any) -> bool:
    return expression.__class__ in native_numeric_types or not expression.is_potentially_variable()


def split_factor(product: Any) -> tuple[float, Any] | None:
    """Return a product's constant factor and its other factor, or None if neither is constant."""
    left, right = product.args
    for test in (_is_parameter, is_constant):  # the first is cheap; the second walks the expression
        if test(left):
            return value(left), right
        if test(right):
            return value(right), left
    return None


class Columns:
    """Numbers the variables, in the model's order and then as they are met."""

    def __init__(self, variables: list[Any]) -> None:
        self.variables = variables
        self.number = {id(variable): column for column, variable in enumerate(variables)}

    def add(self, variable: Any) -> int:
        if id(variable) not in self.number:
            self.number[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return self.number[id(variable)]


class AffineRows:
    """Collects sums of scaled expressions, by row."""

    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self._terms: list[Any] = []  # monomials, variables and constants
        self._runs: list[float] = []  # row, factor and length of each run of terms
        empty = np.empty(0, dtype=np.int32)
        self._entries: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = [(empty, empty, np.empty(0))]

    def add(self, row: int, expression: Any, factor: float) -> None:
        """Add `factor` times `expression` to `row`."""
        kind = expression.__class__
        if kind is _LINEAR:
            terms = expression.args
            self._terms += terms
            self._runs += (row, factor, len(terms))
        elif kind is _MONOMIAL or kind in native_numeric_types or not expression.is_expression_type():
            self._terms.append(expression)
            self._runs += (row, factor, 1)
        elif not expression.is_potentially_variable():
            self.add(row, value(expression), factor)
        elif isinstance(expression, nodes.SumExpression):
            for term in expression.args:
                self.add(row, term, factor)
        elif kind is nodes.NegationExpression:
            self.add(row, expression.args[0], -factor)
        elif kind is nodes.ProductExpression and (parts := split_factor(expression)):
            if parts[0]:
                self.add(row, parts[1], factor * parts[0])
        elif kind is nodes.DivisionExpression and is_constant(expression.args[1]):
            self.add(row, expression.args[0], factor / value(expression.args[1]))
        elif expression.is_named_expression_type():
            self.add(row, expression.expr, factor)
        else:
            self._add_by_pyomo(row, expression, factor)
        if len(self._terms) > _BATCH:
            self._convert()

    def _add_by_pyomo(self, row: int, expression: Any, factor: float) -> None:
        found = generate_standard_repn(expression, compute_values=True, quadratic=False)
        if not found.is_linear():
            raise NotAffine
        self.add(row, found.constant, factor)
        for coefficient, variable in zip(found.linear_coefs, found.linear_vars):
            self.add(row, variable, factor * coefficient)

    def _convert(self) -> None:
        terms, runs = self._terms, np.array(self._runs, dtype=float).reshape(-1, 3)
        self._terms, self._runs = [], []
        coefficients, variables = _split_terms(terms)
        if not native_numeric_types.issuperset(map(type, coefficients)):
            coefficients = [c if c.__class__ in native_numeric_types else _number(c) for c in coefficients]
        data = np.array(coefficients, dtype=float)
        column = np.fromiter(map(self.columns.number.get, map(id, variables), repeat(-1)), np.int32, len(terms))
        for k in np.flatnonzero(column < 0).tolist():
            item = variables[k]
            if item.__class__ not in native_numeric_types and item.is_variable_type():
                column[k] = self.columns.add(item)
            else:
                data[k] *= _number(item)
        lengths = runs[:, 2].astype(int)
        self._entries.append((runs[:, 0].astype(np.int32).repeat(lengths), column, data * runs[:, 1].repeat(lengths)))

    def finish(self) -> None:
        """Convert what is pending, so that every variable has its column."""
        self._convert()

    def matrix(self, rows: int) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the coefficients and each row's constant."""
        row, column, data = map(np.concatenate, zip(*self._entries))
        is_constant = column < 0
        constant = np.bincount(row[is_constant], data[is_constant], minlength=rows).astype(float)
        data[is_constant] = column[is_constant] = 0
        found = sparse.csr_array((data, (row, column)), shape=(rows, max(len(self.columns.variables), 1)))
        found.eliminate_zeros()
        return found, constant


def _number(parameter: Any) -> float:
    """Return a parameter's value, or NaN if it has none: the caller then names the row."""
    try:
        found = value(parameter, exception=False)
        return np.nan if found is None else float(found)
    except (ArithmeticError, TypeError, ValueError):
        return np.nan


def _split_terms(terms: list[Any]) -> tuple[list[Any], list[Any]]:
    if hasattr(_MONOMIAL, "_l_arg"):  # Pyomo's slots, read directly, are twice as fast as `args`
        return (
            [term._l_arg if term.__class__ is _MONOMIAL else 1.0 for term in terms],
            [term._r_arg if term.__class__ is _MONOMIAL else term for term in terms],
        )
    pairs = [term.args if term.__class__ is _MONOMIAL else (1.0, term) for term in terms]
    return [pair[0] for pair in pairs], [pair[1] for pair in pairs]
