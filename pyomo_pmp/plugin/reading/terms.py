"""Reading rows and the objective as sums of an affine part and of functions of affine expressions."""

import math
from typing import Any

import pyomo.core as pyo
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes

from ...program.program import OBJECTIVE, Curve
from ...reductions.convexity.curvature import ABSOLUTE, PRODUCT, PRODUCT_WITH_LOG, ROOT_OF_QUADRATIC
from .affine import AffineRows, Columns
from .constants import Observer
from .slots import plain_power

_POWER = Curve.POWER.value


class UnknownTerm(Exception):
    """Carries the part of an expression that cannot be read."""


class _NotAffine(Exception):
    """A function's argument is not affine in the free variables."""


class TermReader:
    """`rows` and `objective` take expressions, and keep their affine parts. The rest is listed in `terms`.

    A term's arguments are one or two consecutive rows of `forms`. Its owner is a row, `OBJECTIVE`, or the quadratic
    under a square root: the one whose affine part is row k of `forms` is owner `OBJECTIVE - 1 - k`.
    """

    def __init__(self, columns: Columns, observer: Observer, row_count: int) -> None:
        self._observer, self._constant = observer, observer.constant
        self.rows = AffineRows(columns, observer, self._add)
        self.objective = AffineRows(columns, observer, lambda _, term, weight: self._add(OBJECTIVE, term, weight))
        self.forms = AffineRows(columns, observer, self._add_under_root)
        self.row_count, self.form_count = row_count, 0
        self.terms: list[float] = []  # curve, exponent, weight, first form and owner of each
        self.auxiliary: list[tuple[Any, int]] = []  # for each row past the model's own, its variable and its owner
        self._open_root: int | None = None  # the one form that may hold a quadratic

    def finish(self) -> tuple[AffineRows, AffineRows, AffineRows]:
        """Hand over the rows, the objective and the forms, with every variable numbered."""
        parts = self.rows, self.objective, self.forms
        del self.rows, self.objective, self.forms  # they refer back to this object, so their memory would linger
        for part in parts:
            part.convert()
        return parts

    def _add(self, owner: int, expression: Any, weight: float) -> None:
        if power := plain_power(expression):  # the common case, in a utility
            self.terms += (_POWER, power[1], weight, self.form_count, owner)
            self.forms.add(self.form_count, power[0], 1.0)
            self.form_count += 1
            return
        kind, arguments = expression.__class__, expression.args
        try:
            if kind is nodes.ProductExpression:
                self._product(owner, weight, *arguments)
            elif kind is nodes.PowExpression and (exponent := self._constant(arguments[1])) is not None:
                self._power(owner, weight, arguments[0], exponent)
            elif kind is nodes.PowExpression and (base := self._constant(arguments[0])) is not None and base > 0:
                self._term(owner, Curve.EXP, 0, weight, arguments[1], factor=math.log(base))
            elif kind is nodes.DivisionExpression and (dividend := self._constant(arguments[0])) is not None:
                self._reciprocal(owner, weight * dividend, arguments[1])
            elif isinstance(expression, nodes.UnaryFunctionExpression):
                self._function(owner, weight, expression.getname(), arguments[0])
            else:
                raise _NotAffine
        except _NotAffine:
            raise UnknownTerm(expression) from None

    def _add_under_root(self, form: int, expression: Any, weight: float) -> None:
        if form != self._open_root:
            raise _NotAffine
        kind, arguments, owner = expression.__class__, expression.args, OBJECTIVE - 1 - form
        if kind is nodes.ProductExpression:
            self._product(owner, weight, *arguments)
        elif kind is nodes.PowExpression and self._constant(arguments[1]) == 2:
            base = arguments[0]
            self._term(owner, Curve.POWER, 2, weight, base.args[0] if _is_call(base, "abs") else base)
        else:
            raise _NotAffine

    def _term(
        self, owner: int, curve: int, exponent: float, weight: float, *arguments: Any, factor: float = 1.0
    ) -> None:
        first, self.form_count = self.form_count, self.form_count + len(arguments)
        for form, argument in enumerate(arguments, first):
            self.forms.add(form, argument, factor)
        self.terms += (curve, exponent, weight, first, owner)

    def _power(self, owner: int, weight: float, base: Any, exponent: float) -> None:
        factor, core = self._core(base)
        if exponent == 0.5:
            self._root(owner, weight, base)
        elif _is_call(core, "abs") and exponent > 0 and exponent % 2 == 0:
            self._term(owner, Curve.POWER, exponent, weight, core.args[0], factor=factor)
        elif (_is_call(core, "abs") or _is_call(core, "sqrt")) and exponent > 1 and factor > 0:
            self._term(owner, Curve.POWER, exponent, weight, self._auxiliary(owner, core), factor=factor)
        else:
            self._term(owner, Curve.POWER, exponent, weight, base)

    def _auxiliary(self, owner: int, norm: Any) -> Any:
        """Return a new variable that a new equality defines as `norm`, as the user might have written it."""
        variable, row = pyo.Var(bounds=(0, None)), self.row_count
        variable.construct()
        self.row_count += 1
        self.auxiliary.append((variable, owner))
        self.rows.add(row, variable, 1.0)
        self.rows.add(row, norm, -1.0)
        return variable

    def _root(self, owner: int, weight: float, radicand: Any) -> None:
        form = self._open_root = self.form_count
        self.form_count += 1
        self.forms.add(form, radicand, 1.0)
        is_affine = self.form_count == form + 1
        self.terms += (Curve.POWER if is_affine else ROOT_OF_QUADRATIC, 0.5, weight, form, owner)

    def _reciprocal(self, owner: int, weight: float, divisor: Any) -> None:
        factor, divisor = self._core(divisor)
        weight /= factor
        if divisor.__class__ is nodes.PowExpression and (exponent := self._constant(divisor.args[1])) is not None:
            if exponent == -1:
                (self.objective if owner == OBJECTIVE else self.rows).add(max(owner, 0), divisor.args[0], weight)
            else:
                self._power(owner, weight, divisor.args[0], -exponent)
        elif _is_call(divisor, "exp"):
            self._term(owner, Curve.EXP, 0, weight, divisor.args[0], factor=-1.0)
        elif _is_call(divisor, "sqrt"):
            self._power(owner, weight, divisor.args[0], -0.5)
        else:
            self._power(owner, weight, divisor, -1)

    def _product(self, owner: int, weight: float, left: Any, right: Any) -> None:
        if right.__class__ is VarData and left.__class__ is nodes.MonomialTermExpression:
            form = self.form_count  # the common case, in a covariance matrix
            self.form_count += 2
            self.terms += (PRODUCT, 2, weight, form, owner)
            self.forms.add_pair(form, right, left)
            return
        (first, left), (second, right) = self._core(left), self._core(right)
        if _is_call(left, "log"):
            left, right = right, left
        if _is_call(right, "log") and owner >= OBJECTIVE:
            self._term(owner, PRODUCT_WITH_LOG, 0, weight * first * second, right.args[0], left)
        else:
            self._term(owner, PRODUCT, 2, weight * first * second, left, right)

    def _function(self, owner: int, weight: float, name: str, argument: Any) -> None:
        if name == "sqrt":
            self._root(owner, weight, argument)
        elif name in ("exp", "abs"):
            self._term(owner, Curve.EXP if name == "exp" else ABSOLUTE, 0, weight, argument)
        elif name not in ("log", "log10"):
            raise _NotAffine
        else:
            weight /= math.log(10) if name == "log10" else 1
            parts = argument.args if argument.__class__ is nodes.SumExpression else ()
            powers = [part.args[0] for part in parts if _is_call(part, "exp") and self._constant(part) is None]
            if len(parts) == 2 and len(powers) == 1 and any(self._constant(part) == 1 for part in parts):
                self._term(owner, Curve.SOFTPLUS, 0, weight, powers[0])
            else:
                self._term(owner, Curve.LOG, 0, weight, argument)

    def _core(self, expression: Any) -> tuple[float, Any]:
        """Return an expression's outer constant factors, and what they multiply."""
        factor, kind = 1.0, expression.__class__
        if kind is nodes.NegationExpression:
            factor, inner = -1.0, expression.args[0]
        elif kind in (nodes.ProductExpression, nodes.MonomialTermExpression) and (
            parts := self._observer.split_factor(expression)
        ):
            factor, inner = parts
        elif kind is nodes.DivisionExpression and (divisor := self._constant(expression.args[1])) is not None:
            factor, inner = 1 / divisor, expression.args[0]
        elif kind not in native_numeric_types and expression.is_named_expression_type():
            inner = self._observer.content(expression)
        else:
            return factor, expression
        rest, core = self._core(inner)
        return factor * rest, core


def _is_call(expression: Any, name: str) -> bool:
    return isinstance(expression, nodes.UnaryFunctionExpression) and expression.getname() == name
