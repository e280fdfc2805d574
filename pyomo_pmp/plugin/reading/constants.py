"""The constant parts of expressions, and the record of them that shows which rows a later solve must read again.

A Pyomo expression cannot be changed, except through what it refers to: mutable Params, fixed variables and named
Expressions. The reader looks at those only through an `Observer`, which notes what it saw, and for which row.
"""

from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core.base.param import ParamData, ScalarParam
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import value

from ...program.program import OBJECTIVE
from .bulk import identities
from .slots import apply_operation, is_parameter

EVALUATION_ERRORS = (ArithmeticError, AttributeError, RecursionError, TypeError, ValueError)
_ARITHMETIC = {
    nodes.NPV_SumExpression, nodes.NPV_ProductExpression, nodes.NPV_NegationExpression, nodes.NPV_DivisionExpression,
}  # fmt: skip
_MOST_DEPTH = 8  # to which parameters are evaluated by recursion; Pyomo's visitor is slower, but takes any depth


def _parameter_value(expression: Any, depth: int) -> Any:
    kind = expression.__class__
    if kind in native_types:
        return expression
    if kind is ParamData or kind is ScalarParam:
        return expression()
    if depth and kind in _ARITHMETIC:
        return apply_operation(expression, [_parameter_value(part, depth - 1) for part in expression.args])
    return value(expression)


def constant_value(expression: Any) -> Any:
    """Return an expression's value, or None if it depends on a free variable.

    Pyomo also calls `0*x` fixed, but cannot evaluate it while x has no value.
    """
    if expression.__class__ in native_types:
        return expression
    if not expression.is_potentially_variable():
        return _parameter_value(expression, _MOST_DEPTH)
    if expression.is_variable_type():
        return value(expression) if expression.fixed else None
    if expression.is_named_expression_type():
        return constant_value(expression.expr)
    arguments = expression.args
    if isinstance(expression, nodes.ProductExpression):
        factors = [arguments[1]]
        while (expression := expression.args[0]).__class__ is nodes.ProductExpression:  # too deep for recursion
            factors.append(expression.args[1])
        product = constant_value(expression)
        while factors and product != 0:
            right = constant_value(factors.pop())
            product = 0.0 if right == 0 else None if product is None or right is None else product * right
        return product
    if expression.__class__ is nodes.Expr_ifExpression:
        condition = constant_value(arguments[0])
        return None if condition is None else constant_value(arguments[1 if condition else 2])
    known: list[Any] = []
    for argument in arguments:
        if (level := constant_value(argument)) is None:
            is_zero = expression.__class__ is nodes.DivisionExpression and known == [0]
            is_one = expression.__class__ is nodes.PowExpression and constant_value(arguments[1]) == 0
            return 0.0 if is_zero else 1.0 if is_one else None
        known.append(level)
    return apply_operation(expression, known)


def number(expression: Any) -> float:
    """Return a constant's value, or NaN if it has none: the caller then names the row."""
    try:
        return float(constant_value(expression))
    except EVALUATION_ERRORS:
        return np.nan


def _has_other_value(expression: Any, seen: Any) -> bool:
    try:
        return bool(constant_value(expression) != seen)
    except EVALUATION_ERRORS:  # reading the row again names it
        return True


class Observations(NamedTuple):
    """Parts of the model, what was seen of each, and the row or `OBJECTIVE` that depends on it."""

    owner: np.ndarray
    parts: list[Any]
    seen: list[Any]

    @classmethod
    def of(cls, triples: list[Any]) -> "Observations":
        return cls(np.array(triples[::3], dtype=int), triples[1::3], triples[2::3])

    def with_other_values(self) -> np.ndarray:
        """Return the owners of those constants that have changed."""
        return self.owner[np.fromiter(map(_has_other_value, self.parts, self.seen), bool, len(self.parts))]

    def with_other_contents(self) -> np.ndarray:
        """Return the owners of those named Expressions that hold another expression."""
        return self.owner[identities([named.expr for named in self.parts]) != identities(self.seen)]

    def only(self, is_kept: np.ndarray) -> "Observations":
        """Keep those whose owner is marked."""
        chosen = is_kept[self.owner].tolist()
        return Observations(self.owner[is_kept[self.owner]], *(list(compress(each, chosen)) for each in self[1:]))

    def joined(self, other: "Observations", new_owner: np.ndarray) -> "Observations":
        owner = np.append(self.owner, new_owner[other.owner])
        return Observations(owner, self.parts + other.parts, self.seen + other.seen)


class Observer:
    """Evaluates constants and opens named Expressions for `owner`, the row that is being read."""

    def __init__(self) -> None:
        self.owner = OBJECTIVE
        self.constants: list[Any] = []  # owner, expression and value of each
        self.named: list[Any] = []  # owner, Expression and content of each

    def constant(self, expression: Any) -> Any:
        """Return `constant_value(expression)`."""
        if expression.__class__ in native_types:
            return expression
        found = constant_value(expression)
        self.constants += (self.owner, expression, found)
        return found

    def content(self, named: Any) -> Any:
        self.named += (self.owner, named, found := named.expr)
        return found

    def split_factor(self, product: Any) -> tuple[float, Any] | None:
        """Return a product's constant factor and its other factor, or None if neither is constant."""
        left, right = product.args
        if is_parameter(right) and not is_parameter(left):  # cheap, whereas `constant` walks the expression
            return self.constant(right), left
        if (factor := self.constant(left)) is not None:
            return factor, right
        return None if (factor := self.constant(right)) is None else (factor, left)
