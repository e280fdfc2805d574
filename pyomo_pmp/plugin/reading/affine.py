"""Reading Pyomo's affine expressions into a sparse matrix, in bulk.

Pyomo's visitors build a dictionary for each row. Here terms are appended to one long list, and converted in batches.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from scipy import sparse

from .bulk import Positions, floats
from .constants import Observer, number
from .slots import BATCH, Summands, is_parameter


def _is_matrix_entry(left: Any, right: Any) -> bool:
    """Say quickly whether a product is c*x*y, with c not zero and both variables free. A covariance has very many."""
    if left.__class__ is not nodes.MonomialTermExpression or right.__class__ is not VarData:
        return False
    coefficient, variable = left.args
    return coefficient.__class__ in native_numeric_types and coefficient != 0 and not (variable.fixed or right.fixed)


class Affine(NamedTuple):
    """`matrix` @ x + `constant`. A variable with the coefficient zero keeps its entry."""

    matrix: sparse.csr_array
    constant: np.ndarray
    constant_size: np.ndarray  # the sum of the constant's parts without their signs, which sets its round-off


class Columns:
    """Numbers the variables, in the model's order and then as they are met.

    `on_batch` sees the rows, columns and coefficients of each few thousand terms, and may end the reading.
    """

    def __init__(self, variables: list[Any], on_batch: Callable[..., None]) -> None:
        self.variables, self.on_batch = variables, on_batch
        self.declared = Positions(variables)
        self._others: dict[int, int] = {}

    @property
    def width(self) -> int:
        return max(len(self.variables), 1)  # SciPy cannot slice a matrix without columns

    def add(self, variable: Any) -> int:
        """Return the column of a variable that is not in `declared`."""
        column = self._others.setdefault(id(variable), len(self.variables))
        if column == len(self.variables):
            self.variables.append(variable)
        return column


class AffineRows(Summands):
    """Collects sums of scaled expressions, by row. `add_curved` is handed each summand that is not affine."""

    def __init__(self, columns: Columns, observer: Observer, add_curved: Callable[[int, Any, float], None]) -> None:
        self.columns, self._observer, self._add_curved = columns, observer, add_curved
        self._terms, self._runs = [], []
        self._entries: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._constants: list[tuple[np.ndarray, np.ndarray]] = []  # rows and values
        self.parameters: list[Any] = []  # row, expression and value of each mutable coefficient or constant

    def add_pair(self, row: int, variable: Any, monomial: Any) -> None:
        """Add these to `row` and the next, faster than `add` can."""
        self._terms += (variable, monomial)
        self._runs += (row, 1.0, 1, row + 1, 1.0, 1)
        if len(self._terms) > BATCH:
            self.convert()

    def _add_other(self, row: int, expression: Any, factor: float) -> None:
        kind, observer = expression.__class__, self._observer
        if kind is nodes.ProductExpression:
            if _is_matrix_entry(*expression.args) or (parts := observer.split_factor(expression)) is None:
                self._add_curved(row, expression, factor)
            elif parts[0]:
                self.add(row, parts[1], factor * parts[0])
        elif kind in native_numeric_types or not expression.is_expression_type():
            self._terms.append(expression)
            self._runs += (row, factor, 1)
        elif not expression.is_potentially_variable():
            self.add(row, observer.constant(expression), factor)
        elif isinstance(expression, nodes.SumExpression):
            for term in expression.args:
                self.add(row, term, factor)
        elif kind is nodes.DivisionExpression and (divisor := observer.constant(expression.args[1])) is not None:
            self.add(row, expression.args[0], factor / divisor)
        elif expression.is_named_expression_type():
            self.add(row, observer.content(expression), factor)
        elif (level := observer.constant(expression)) is not None:
            self.add(row, float(level), factor)
        elif kind is nodes.PowExpression and observer.constant(expression.args[1]) == 1:
            self.add(row, expression.args[0], factor)
        elif kind is nodes.Expr_ifExpression and (condition := observer.constant(expression.args[0])) is not None:
            self.add(row, expression.args[1 if condition else 2], factor)
        else:
            self._add_curved(row, expression, factor)

    def convert(self) -> None:
        """Convert the pending terms to arrays, and give each of their variables a column."""
        if (runs := floats(self._runs)) is None:  # a factor is complex, or text
            runs = np.array([number(entry) for entry in self._runs])
        coefficients, variables = self._take_terms()
        lengths = runs[2::3].astype(int)
        row = runs[::3].astype(np.int32).repeat(lengths)
        data = self._numbers(coefficients, row)
        column = self.columns.declared.of(variables)
        if len(others := np.flatnonzero(column < 0)):
            strays = [k for k in others.tolist() if type(variables[k]) is not float and not is_parameter(variables[k])]
            column[strays] = [self.columns.add(variables[k]) for k in strays]
            constants = others[column[others] < 0]
            data[constants] *= self._numbers([variables[k] for k in constants.tolist()], row[constants])
        data *= runs[1::3].repeat(lengths)
        self.columns.on_batch(row, column, data)
        is_entry = column >= 0
        self._constants.append((row[~is_entry], data[~is_entry]))
        self._entries.append((row[is_entry], column[is_entry], data[is_entry]) if len(others) else (row, column, data))

    def _numbers(self, constants: list[Any], rows: np.ndarray) -> np.ndarray:
        if (found := floats(constants)) is not None:
            return found
        for k in [k for k, constant in enumerate(constants) if type(constant) is not float]:
            constant, constants[k] = constants[k], number(constants[k])
            if type(constant) not in native_numeric_types:
                self.parameters += (rows[k], constant, constants[k])
        return np.array(constants)

    def affine(self, rows: int) -> Affine:
        row, column, data = map(np.concatenate, zip(*self._entries))
        constant_row, constant = map(np.concatenate, zip(*self._constants))
        shape = rows, self.columns.width
        if (row[1:] >= row[:-1]).all() and len(row) < 2**31:
            start = np.searchsorted(row, np.arange(rows + 1, dtype=row.dtype)).astype(np.int32)
            (matrix := sparse.csr_array((data, column, start), shape=shape)).sum_duplicates()
        else:
            matrix = sparse.csr_array((data, (row, column)), shape=shape)
        return Affine(matrix, *(np.bincount(constant_row, each, rows) * 1.0 for each in (constant, np.abs(constant))))
