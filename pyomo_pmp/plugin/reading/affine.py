"""Reading Pyomo's affine expressions into a sparse matrix, in bulk.

Pyomo's own visitors build a dictionary for each row. Here a row's terms are only appended to one long
list, which is converted a few thousand rows at a time. This is what a user waits for on a large model, so the
common nodes are read through their slots, which is twice as fast as through `args`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from scipy import sparse

from .bulk import Positions, floats
from .constants import Observations, Observer, number

_BATCH = 20_000  # terms that are still in the cache when they are converted
_MONOMIAL, _LINEAR, _SUM = nodes.MonomialTermExpression, nodes.LinearExpression, nodes.SumExpression
_PRODUCT, _POWER, _NEGATION = nodes.ProductExpression, nodes.PowExpression, nodes.NegationExpression


def _is_matrix_entry(left: Any, right: Any) -> bool:
    """Say quickly whether a product is c*x*y, with c not zero and both variables free. A covariance has very many."""
    if left.__class__ is not _MONOMIAL or right.__class__ is not VarData:
        return False
    coefficient, variable = left.args
    return coefficient.__class__ in native_numeric_types and coefficient != 0 and not (variable.fixed or right.fixed)


def is_plain_power(expression: Any) -> bool:
    """Say quickly whether this is a free variable raised to a number other than 0 and 1."""
    if type(expression) is not _POWER:
        return False
    base, exponent = expression._l_arg, expression._r_arg
    return type(base) is VarData and not base._fixed and type(exponent) in (int, float) and exponent not in (0, 1)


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


class AffineRows:
    """Collects sums of scaled expressions, by row. `add_curved` is handed each summand that is not affine."""

    def __init__(self, columns: Columns, observer: Observer, add_curved: Callable[[int, Any, float], None]) -> None:
        self.columns, self._observer, self._add_curved = columns, observer, add_curved
        self._terms: list[Any] = []  # monomials, variables and constants
        self._runs: list[float] = []  # row, factor and length of each run of terms
        self._entries: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._constants: list[tuple[np.ndarray, np.ndarray]] = []  # rows and values
        self._parameters: list[Any] = []  # row, expression and value of each that is not a plain number

    def add(self, row: int, expression: Any, factor: float) -> None:
        """Add `factor` times `expression` to `row`."""
        kind = type(expression)
        while kind is _PRODUCT or kind is _NEGATION:  # a call costs as much as reading several terms
            if kind is _NEGATION:
                expression, factor = expression._arg, -factor
            elif type(scale := expression._l_arg) is not float:
                break
            elif scale:
                expression, factor = expression._r_arg, factor * scale
            else:
                return
            kind = type(expression)
        if kind is VarData or kind is _MONOMIAL or kind is float:
            self._terms.append(expression)
            self._runs += (row, factor, 1)
        elif kind is _LINEAR:
            self._terms += expression._args[: expression._nargs]
            self._runs += (row, factor, expression._nargs)
        elif kind is _SUM:
            for term in expression._args[: expression._nargs]:
                if type(term) is VarData:
                    self._terms.append(term)
                    self._runs += (row, factor, 1)
                else:
                    self.add(row, term, factor)
        elif is_plain_power(expression):
            self._add_curved(row, expression, factor)
        else:
            self._add_other(row, expression, factor)
        if len(self._terms) > _BATCH:
            self.convert()

    def add_difference(self, row: int, left: Any, right: Any) -> None:
        """Add `left` - `right` to `row`. Most rows set a variable against a plain sum, and then need no more calls."""
        if type(left) is not VarData or ((kind := type(right)) is not _LINEAR and kind is not _MONOMIAL):
            self.add(row, left, 1.0)
            self.add(row, right, -1.0)
            return
        terms = self._terms
        terms.append(left)
        terms += (others := right._args[: right._nargs] if kind is _LINEAR else (right,))
        self._runs += (row, 1.0, 1, row, -1.0, len(others))
        if len(terms) > _BATCH:
            self.convert()

    def add_pair(self, row: int, variable: Any, monomial: Any) -> None:
        """Add these to `row` and the next, faster than `add` can."""
        self._terms += (variable, monomial)
        self._runs += (row, 1.0, 1, row + 1, 1.0, 1)
        if len(self._terms) > _BATCH:
            self.convert()

    def _add_other(self, row: int, expression: Any, factor: float) -> None:
        kind, observer = expression.__class__, self._observer
        if kind is _PRODUCT:
            if _is_matrix_entry(*expression.args) or (parts := observer.split_factor(expression)) is None:
                self._add_curved(row, expression, factor)
            elif parts[0]:
                self.add(row, parts[1], factor * parts[0])
        elif kind in native_numeric_types or not expression.is_expression_type():
            self._terms.append(expression)
            self._runs += (row, factor, 1)
        elif not expression.is_potentially_variable():
            self.add(row, observer.constant(expression), factor)
        elif isinstance(expression, _SUM):
            for term in expression.args:
                self.add(row, term, factor)
        elif kind is nodes.DivisionExpression and (divisor := observer.constant(expression.args[1])) is not None:
            self.add(row, expression.args[0], factor / divisor)
        elif expression.is_named_expression_type():
            self.add(row, observer.content(expression), factor)
        elif (level := observer.constant(expression)) is not None:
            self.add(row, float(level), factor)
        elif kind is _POWER and observer.constant(expression.args[1]) == 1:
            self.add(row, expression.args[0], factor)
        elif kind is nodes.Expr_ifExpression and (condition := observer.constant(expression.args[0])) is not None:
            self.add(row, expression.args[1 if condition else 2], factor)
        else:
            self._add_curved(row, expression, factor)

    def convert(self) -> None:
        """Convert the pending terms to arrays, and give each of their variables a column."""
        terms, runs, monomial = self._terms, floats(self._runs), _MONOMIAL
        if runs is None:  # a factor is complex, or text
            runs = np.array([number(entry) for entry in self._runs])
        self._terms, self._runs = [], []
        lengths = runs[2::3].astype(int)
        row = runs[::3].astype(np.int32).repeat(lengths)
        data = self._numbers([term._l_arg if type(term) is monomial else 1.0 for term in terms], row)
        variables = [term._r_arg if type(term) is monomial else term for term in terms]
        column = self.columns.declared.of(variables)
        if len(others := np.flatnonzero(column < 0)):
            strays = [k for k in others.tolist() if type(variables[k]) is not float and _is_variable(variables[k])]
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
                self._parameters += (rows[k], constant, constants[k])
        return np.array(constants)

    def parameters(self) -> Observations:
        """Return the mutable coefficients and constants that `convert` met, by row of this object."""
        return Observations.of(self._parameters)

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


def _is_variable(item: Any) -> bool:
    return item.__class__ not in native_numeric_types and item.is_variable_type()
