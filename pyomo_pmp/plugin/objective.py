"""Reading an objective as a sum of smooth functions of affine expressions."""

import math
from typing import Any

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import value

from ..problem.program import Curve
from .affine import AffineRows, Columns, NotAffine, is_constant, split_factor

PRODUCT, PRODUCT_WITH_LOG = -1, -2  # terms of two affine factors, resolved once their numbers are known


class UnknownTerm(Exception):
    """Carries the part of the objective that cannot be read."""


class ObjectiveReader:
    """Row 0 of `forms` is the linear part. Each term has the next row, or the next two."""

    def __init__(self, columns: Columns) -> None:
        self.forms, self.rows = AffineRows(columns), 1
        self.terms: list[float] = []  # curve, exponent, weight and first row of each

    def add(self, expression: Any, weight: float) -> None:
        kind = expression.__class__
        if weight == 0:
            return
        if kind is nodes.SumExpression:
            for term in expression.args:
                self.add(term, weight)
        elif kind is nodes.NegationExpression:
            self.add(expression.args[0], -weight)
        elif kind is nodes.ProductExpression:
            if parts := split_factor(expression):
                self.add(parts[1], weight * parts[0])
            else:
                self._curved(expression, weight)
        elif kind is nodes.DivisionExpression and is_constant(expression.args[1]):
            self.add(expression.args[0], weight / value(expression.args[1]))
        elif kind in (nodes.PowExpression, nodes.UnaryFunctionExpression, nodes.DivisionExpression):
            self._curved(expression, weight)
        elif kind not in native_numeric_types and expression.is_named_expression_type():
            self.add(expression.expr, weight)
        else:
            try:
                self.forms.add(0, expression, weight)
            except NotAffine:
                raise UnknownTerm(expression) from None

    def _curved(self, expression: Any, weight: float) -> None:
        kind, arguments = expression.__class__, expression.args
        try:
            if kind is nodes.PowExpression and is_constant(arguments[1]):
                self._power(arguments[0], value(arguments[1]), weight)
            elif kind is nodes.PowExpression and is_constant(arguments[0]) and value(arguments[0]) > 0:
                self._term(Curve.EXP, 0, weight, arguments[1], factor=math.log(value(arguments[0])))
            elif kind is nodes.ProductExpression:
                self._product(*arguments, weight)  # type: ignore[call-arg]
            elif kind is nodes.DivisionExpression and is_constant(arguments[0]):
                self._reciprocal(arguments[1], weight * value(arguments[0]))
            elif kind is nodes.UnaryFunctionExpression and not expression.is_fixed():
                self._function(expression.getname(), arguments[0], weight)
            else:
                raise NotAffine
        except NotAffine:
            if not expression.is_fixed():
                raise UnknownTerm(expression) from None
            self.forms.add(0, value(expression), weight)

    def _term(self, curve: int, exponent: float, weight: float, *arguments: Any, factor: float = 1.0) -> None:
        first, self.rows = self.rows, self.rows + len(arguments)
        for row, argument in enumerate(arguments, first):
            self.forms.add(row, argument, factor)
        self.terms += (curve, exponent, weight, first)

    def _power(self, base: Any, exponent: float, weight: float) -> None:
        if exponent in (0, 1):
            self.add(base if exponent else 1.0, weight)
        else:
            self._term(Curve.POWER, exponent, weight, base)

    def _reciprocal(self, divisor: Any, weight: float) -> None:
        factor, divisor = _core(divisor)
        if divisor.__class__ is nodes.PowExpression and is_constant(divisor.args[1]):
            self._power(divisor.args[0], -value(divisor.args[1]), weight / factor)
        elif _is_call(divisor, "exp"):
            self._term(Curve.EXP, 0, weight / factor, divisor.args[0], factor=-1.0)
        elif _is_call(divisor, "sqrt"):
            self._power(divisor.args[0], -0.5, weight / factor)
        else:
            self._power(divisor, -1, weight / factor)

    def _product(self, left: Any, right: Any, weight: float) -> None:
        (first, left), (second, right) = _core(left), _core(right)
        if first * second == 0:
            return
        if _is_call(left, "log"):
            left, right = right, left
        if _is_call(right, "log"):
            self._term(PRODUCT_WITH_LOG, 0, weight * first * second, right.args[0], left)
        else:
            self._term(PRODUCT, 2, weight * first * second, left, right)

    def _function(self, name: str, argument: Any, weight: float) -> None:
        if name == "sqrt":
            self._power(argument, 0.5, weight)
        elif name == "exp":
            self._term(Curve.EXP, 0, weight, argument)
        elif name not in ("log", "log10"):
            raise NotAffine
        else:
            weight /= math.log(10) if name == "log10" else 1
            parts = argument.args if argument.__class__ is nodes.SumExpression else ()
            powers = [part.args[0] for part in parts if _is_call(part, "exp") and not part.is_fixed()]
            if len(parts) == 2 and len(powers) == 1 and any(is_constant(part) and value(part) == 1 for part in parts):
                self._term(Curve.SOFTPLUS, 0, weight, powers[0])
            else:
                self._term(Curve.LOG, 0, weight, argument)


def _is_call(expression: Any, name: str) -> bool:
    return expression.__class__ is nodes.UnaryFunctionExpression and expression.getname() == name


def _core(expression: Any) -> tuple[float, Any]:
    """Return an expression's outer constant factors, and what they multiply."""
    factor, kind = 1.0, expression.__class__
    if kind is nodes.NegationExpression:
        factor, inner = -1.0, expression.args[0]
    elif kind in (nodes.ProductExpression, nodes.MonomialTermExpression) and (parts := split_factor(expression)):
        factor, inner = parts
    elif kind not in native_numeric_types and expression.is_named_expression_type():
        inner = expression.expr
    else:
        return factor, expression
    rest, core = _core(inner)
    return factor * rest, core
