"""Reading rows and the objective as sums of an affine part and of functions, whose arguments are such sums too.

Nothing here depends on the variables' bounds, so a row need not be read again when one of those changes.
"""

import math
from typing import Any

from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes

from ...program.program import OBJECTIVE, Curve
from ...reductions.convexity import functions as kinds
from .affine import AffineRows, Columns
from .algebra import Algebra, Monomial, Power, UnknownTerm, is_call, is_sum_or_variable
from .branches import Branches
from .constants import Observer
from .slots import plain_power

_POWER, _PRODUCT = Curve.POWER.value, kinds.PRODUCT
_FINEST = 1 / 8  # twice the exponent: each halving of it costs another level of cones
_OF_FACTORS = nodes.ProductExpression, nodes.DivisionExpression, nodes.PowExpression


class TermReader:
    """`rows` and `objective` take expressions, and keep their affine parts. The rest is listed in `terms`.

    A term's arguments are consecutive rows of `forms`. Its owner is a row, `OBJECTIVE`, or the argument of another
    term: the one whose affine part is row k of `forms` is owner `OBJECTIVE - 1 - k`.
    """

    def __init__(self, columns: Columns, observer: Observer) -> None:
        self._constant, self._algebra = observer.constant, Algebra(observer)
        self.rows = AffineRows(columns, observer, self._add)
        self.objective = AffineRows(columns, observer, lambda _, term, weight: self._add(OBJECTIVE, term, weight))
        self.forms = AffineRows(columns, observer, lambda k, term, weight: self._add(OBJECTIVE - 1 - k, term, weight))
        self.form_count = 0
        self.terms: list[float] = []  # curve, exponent, weight, first form and owner of each

    def finish(self) -> tuple[AffineRows, AffineRows, AffineRows]:
        """Hand over the rows, the objective and the forms, with every variable numbered."""
        parts = self.rows, self.objective, self.forms
        del self.rows, self.objective, self.forms  # they refer back to this object, so their memory would linger
        for part in parts:
            part.convert()
        return parts

    def _add_any(self, owner: int, expression: Any, weight: float) -> None:
        if owner == OBJECTIVE:
            self.objective.add(0, expression, weight)
        elif owner < OBJECTIVE:
            self.forms.add(OBJECTIVE - 1 - owner, expression, weight)
        else:
            self.rows.add(owner, expression, weight)

    def _open(self, owner: int, curve: int, exponent: float, weight: float, count: int = 1) -> range:
        """List a term, and return its arguments as owners."""
        self.terms += (curve, exponent, weight, self.form_count, owner)
        first, self.form_count = OBJECTIVE - 1 - self.form_count, self.form_count + count
        return range(first, first - count, -1)

    def _term(
        self, owner: int, curve: int, exponent: float, weight: float, *arguments: Any, factor: float = 1.0
    ) -> None:
        for inner, argument in zip(self._open(owner, curve, exponent, weight, len(arguments)), arguments):
            self.forms.add(OBJECTIVE - 1 - inner, argument, factor)

    def _add(self, owner: int, expression: Any, weight: float) -> None:
        """Add a summand that is not affine."""
        if power := plain_power(expression):  # the common case, in a utility
            self.terms += (_POWER, power[1], weight, self.form_count, owner)
            self.forms.add(self.form_count, power[0], 1.0)
            self.form_count += 1
            return
        kind, arguments = expression.__class__, expression.args
        if kind is nodes.ProductExpression:
            self._product(owner, weight, expression, *arguments)
        elif (exponent := self._power_of_sum(expression)) is not None:
            self._term(owner, _POWER, exponent, weight, arguments[0])
        elif kind in _OF_FACTORS or is_call(expression, "sqrt", "exp"):
            self._monomial(owner, weight, self._algebra.monomial(expression))
        elif is_call(expression, "abs"):
            self._term(owner, kinds.NORM, 1, weight, arguments[0])
        elif is_call(expression, "log", "log10"):
            self._log(owner, weight / math.log(10) if is_call(expression, "log10") else weight, expression)
        elif kind is nodes.MaxExpression or kind is nodes.MinExpression:
            sign = 1.0 if kind is nodes.MaxExpression else -1.0
            self._term(owner, kinds.MAXIMUM, len(arguments), sign * weight, *arguments, factor=sign)
        elif kind is nodes.Expr_ifExpression:
            self._branches(owner, weight, Branches(expression, self._algebra))
        else:
            raise UnknownTerm(expression, "is not a power, log, exp, abs, max, min or Expr_if")

    def _power_of_sum(self, expression: Any) -> float | None:
        """Return the exponent of a power that leaves nothing to simplify."""
        is_power = expression.__class__ is nodes.PowExpression
        exponent = self._constant(expression.args[1]) if is_power else 0.5 if is_call(expression, "sqrt") else None
        return (
            exponent if exponent is not None and is_sum_or_variable(self._algebra.core(expression.args[0])[1]) else None
        )

    def _product(self, owner: int, weight: float, product: Any, left: Any, right: Any) -> None:
        if right.__class__ is VarData and left.__class__ is nodes.MonomialTermExpression:
            form = self.form_count  # the common case, in a covariance matrix
            self.form_count += 2
            self.terms += (_PRODUCT, 2, weight, form, owner)
            self.forms.add_pair(form, right, left)
            return
        algebra = self._algebra
        (first, left), (second, right) = algebra.core(left), algebra.core(right)
        if all(part.__class__ is VarData or algebra.is_affine(part) for part in (left, right)):
            self._term(owner, _PRODUCT, 2, weight * first * second, left, right)
        else:
            self._monomial(owner, weight, algebra.monomial(product))

    def _conditions(self, owner: int, product: Monomial, has_domain: list[Any]) -> None:
        for kind, base in product.conditions:
            if kind != kinds.DOMAIN or not any(base is other for other in has_domain):
                self._term(owner, kind, 1, 1.0, base)

    def _monomial(self, owner: int, weight: float, product: Monomial) -> None:
        self._conditions(owner, product, [base for base, p in product.powers if p % 1])
        self._powers(owner, weight * product.coefficient, product.powers)

    def _powers(self, owner: int, weight: float, powers: list[Power]) -> None:
        """Add a product of powers of different bases."""
        exponents, bases = [p for _, p in powers], [base for base, _ in powers]
        if exponents != [2] and any(is_call(base, "exp") for base in bases):
            self._exp_of_logs(owner, weight, powers)
        elif exponents in ([], [0], [1]):
            self._add_any(owner, bases[0] if any(exponents) else 1.0, weight)
        elif len(powers) == 1:
            base = (
                bases[0].args[0]
                if is_call(bases[0], "abs") and exponents[0] > 0 and exponents[0] % 2 == 0
                else bases[0]
            )
            self._term(owner, _POWER, exponents[0], weight, base)
        elif min(exponents) < 0 < max(exponents):
            below, above = self._open(owner, kinds.QUOTIENT, 2, weight, 2)
            self._powers(below, 1.0, [Power(base, -p) for base, p in powers if p < 0])
            self._powers(above, 1.0, [power for power in powers if power.exponent > 0])
        elif halves := _halves(powers):
            for inner, half in zip(self._open(owner, kinds.GEOMETRIC_MEAN, 2, weight, 2), halves):
                self._powers(inner, 1.0, half)
        elif len(powers) == 2 and (
            self._multiplied_out(owner, weight, *powers) or self._multiplied_out(owner, weight, *powers[::-1])
        ):
            return
        elif exponents == [1, 1]:
            first, second = bases[::-1] if is_call(bases[1], "log") else bases
            if is_call(first, "log"):
                self._term(owner, kinds.PRODUCT_WITH_LOG, 2, weight, first.args[0], second)
            else:
                self._term(owner, _PRODUCT, 2, weight, first, second)
        else:
            self._exp_of_logs(owner, weight, powers)

    def _multiplied_out(self, owner: int, weight: float, first: Power, second: Power) -> bool:
        """Add t ** p × (a sum with functions in it) term by term, as in t (1 + c √t). Say if it was of that form."""
        algebra = self._algebra
        is_sum = second.exponent == 1 and second.base.__class__ is nodes.SumExpression
        if not (is_sum and algebra.is_affine(first.base)) or algebra.is_affine(second.base):
            return False
        factor = first.base**first.exponent
        for coefficient, part in algebra.summands(second.base, weight):
            self._add_any(owner, factor if part is None else nodes.ProductExpression((factor, part)), coefficient)
        return True

    def _exp_of_logs(self, owner: int, weight: float, powers: list[Power]) -> None:
        (inner,) = self._open(owner, Curve.EXP, 0, weight)
        for base, p in powers:
            if p % 1 == 0 and not is_call(base, "exp"):
                self._term(owner, kinds.SIGN, 1, 1.0, base)
        self._logs(inner, 1.0, powers)

    def _logs(self, owner: int, weight: float, powers: list[Power]) -> None:
        for base, p in powers:
            if is_call(base, "exp"):
                self._add_any(owner, base.args[0], weight * p)
            else:
                self._term(owner, Curve.LOG, 0, weight * p, base)

    def _log(self, owner: int, weight: float, call: Any) -> None:
        algebra, argument = self._algebra, call.args[0]
        if is_sum_or_variable(algebra.core(argument)[1]):
            self._term(owner, Curve.LOG, 0, weight, argument)
            return
        root = algebra.raised(algebra.monomial(argument), 0.5, call)  # whose factors are all positive
        self._conditions(owner, root, [base for base, _ in root.powers])
        self._add_any(owner, 2 * math.log(root.coefficient), weight)
        self._logs(owner, 2 * weight, root.powers)

    def _branches(self, owner: int, weight: float, found: Branches) -> None:
        def add(inner: int, parts: dict[Any, float], factor: float) -> None:
            for key, coefficient in parts.items():
                if coefficient:
                    self._add_any(inner, found.parts[key], factor * coefficient)

        for (curve, exponent, slope, level), size, ends in found.pieces:
            argument = {key: slope * each for key, each in found.u.items()} | {None: level}
            if (curve, exponent) == (_POWER, 2) and sorted(map(abs, ends)) == [0, math.inf]:
                # As max(±t, 0)² it is a square, so the root of a semivariance is a norm.
                (base,) = self._open(owner, _POWER, 2, weight * size)
                add(self._open(base, kinds.MAXIMUM, 2, 1.0, 2)[0], argument, math.copysign(1, sum(ends)))
                continue
            t, *limits = self._open(owner, kinds.PIECE - curve, exponent, weight * size, 3)
            add(t, argument, 1.0)
            for inner, end in zip(limits, ends):
                self._add_any(inner, min(max(end, -kinds.NO_END), kinds.NO_END), 1.0)
        if count := len(found.lines) * bool(found.sense):
            for inner, line in zip(self._open(owner, kinds.MAXIMUM, count, weight * found.sense, count), found.lines):
                add(inner, line, found.sense)
        else:
            add(owner, found.lines[0], weight)


def _halves(powers: list[Power]) -> tuple[list[Power], list[Power]] | None:
    """Write a concave product of powers as √(a b), if a and b are powers, or products that can be halved in turn."""
    doubled = [Power(base.args[0], p) if is_call(base, "sqrt") else Power(base, 2 * p) for base, p in powers]
    exponents = [p for _, p in doubled]
    if min(exponents) <= 0 or sum(exponents) > 2:
        return None
    if len(doubled) == 2 and max(exponents) <= 1:
        return doubled[:1], doubled[1:]
    if any(p % _FINEST for p in exponents):
        return None
    first, second, room = [], [], max(min(1.0, sum(exponents) - min(exponents)), sum(exponents) - 1)
    for base, p in sorted(doubled, key=lambda each: -each.exponent):
        share, room = min(p, room), max(room - p, 0)
        first += [Power(base, share)] * (share > 0)
        second += [Power(base, p - share)] * (p > share)
    return first, second
