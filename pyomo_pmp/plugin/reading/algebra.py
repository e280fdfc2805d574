"""Taking an expression apart into its summands, or into a product of powers in which equal bases are merged."""

import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import pyomo.core as pyo
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.expr import numeric_expr as nodes

from ...reductions.convexity.functions import DOMAIN, NONZERO, SIGN
from .constants import Observer

_DIGITS = 13  # to which two coefficients or exponents must agree to count as equal
_COMPARED = nodes.UnaryFunctionExpression, nodes.PowExpression, nodes.MaxExpression, nodes.MinExpression


class UnknownTerm(Exception):
    """`why` continues "the term …, which"."""

    def __init__(self, term: Any, why: str, advice: str = "") -> None:
        self.term, self.why, self.advice = term, why, advice


class Power(NamedTuple):
    base: Any
    exponent: float


class Monomial(NamedTuple):
    """coefficient × Π base ** exponent."""

    coefficient: float
    powers: list[Power]
    conditions: tuple[tuple[int, Any], ...] = ()  # `DOMAIN`, `SIGN` or `NONZERO`, each with its base


def is_call(expression: Any, *names: str) -> bool:
    return isinstance(expression, nodes.UnaryFunctionExpression) and expression.getname() in names


def is_sum_or_variable(core: Any) -> bool:
    return isinstance(core, nodes.SumExpression) or core.is_variable_type()


def _rounded(number: float) -> float:
    return float(f"{number:.{_DIGITS}g}")


def _snapped(exponent: float) -> float:
    """Make 3 × (1/3) a whole number."""
    return round(exponent) if math.isfinite(exponent) and abs(exponent - round(exponent)) < 10**-_DIGITS else exponent


def _stays_nested(inner: Monomial, exponent: float) -> bool:
    """Multiplying the exponents would hide x² / y under a power, or the square of a convex function in a norm."""
    exponents = [p for _, p in inner.powers]
    if exponent > 1 and len(exponents) > 1 and min(exponents) < 0 < max(exponents):
        return True
    return exponent == 2 and any(is_call(base, "exp") or not 0 <= p <= 1 for base, p in inner.powers)


class Algebra:
    """Looks at constants only through the `Observer`, so that a change in one has its row read again."""

    def __init__(self, observer: Observer) -> None:
        self._observer, self._constant = observer, observer.constant

    def core(self, expression: Any) -> tuple[float, Any]:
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
        elif kind is nodes.Expr_ifExpression and (condition := self._constant(expression.args[0])) is not None:
            inner = expression.args[1 if condition else 2]
        elif kind not in native_numeric_types and expression.is_named_expression_type():
            inner = self._observer.content(expression)
        else:
            return factor, expression
        rest, core = self.core(inner)
        return factor * rest, core

    def summands(self, expression: Any, factor: float = 1.0) -> Iterator[tuple[float, Any]]:
        """Yield coefficients, each with the variable or function that it multiplies, or with None."""
        scale, core = self.core(expression)
        if scale and isinstance(core, nodes.SumExpression):
            for part in core.args:
                yield from self.summands(part, factor * scale)
        elif scale:
            level = self._constant(core)
            yield (factor * scale, core) if level is None else (factor * scale * level, None)

    def is_affine(self, expression: Any) -> bool:
        if expression.__class__ is nodes.LinearExpression:
            return True
        return all(part is None or part.is_variable_type() for _, part in self.summands(expression))

    def key(self, part: Any) -> Hashable:
        """Return the same key for two summands that are written alike."""
        if not isinstance(part, _COMPARED):
            return None if part is None else id(part)
        return part.getname(), *map(self._direction, part.args)

    def _direction(self, expression: Any) -> tuple[Hashable, float]:
        """Return a key that all multiples of the expression share, and which multiple this is."""
        found: dict[Hashable, float] = {}
        for coefficient, part in self.summands(expression):
            key = self.key(part)
            found[key] = found.get(key, 0) + coefficient
        scale = found.get(min((key for key in found if found[key]), key=hash, default=0), 1.0)
        return frozenset((key, _rounded(each / scale)) for key, each in found.items() if each), scale

    def monomial(self, expression: Any) -> Monomial:
        coefficient, found, pending = 1.0, [], [(expression, 1)]
        while pending:
            part, exponent = pending.pop()
            scale, core = (1.0, part) if part.__class__ is nodes.ProductExpression else self.core(part)
            if core.__class__ is not nodes.ProductExpression and (level := self._constant(core)) is not None:
                coefficient *= (scale * level) ** exponent
                continue
            coefficient *= scale**exponent
            if core.__class__ is nodes.ProductExpression or core.__class__ is nodes.DivisionExpression:
                is_divided = core.__class__ is nodes.DivisionExpression
                pending += (core.args[1], -exponent if is_divided else exponent), (core.args[0], exponent)
            else:
                found.append(self.raised(self._factor(core), exponent, core))
        coefficient *= math.prod(each.coefficient for each in found)
        powers = [power for each in found for power in each.powers]
        return self._merged(Monomial(coefficient, powers, tuple(one for each in found for one in each.conditions)))

    def _factor(self, core: Any) -> Monomial:
        is_power = core.__class__ is nodes.PowExpression
        exponent = 0.5 if is_call(core, "sqrt") else self._constant(core.args[1]) if is_power else None
        if exponent == 0.5 and self._has_summand(core.args[0], nodes.ProductExpression, nodes.PowExpression):
            core = pyo.sqrt(core.args[0]) if is_power else core  # it may be a norm, so it stays whole
        elif exponent is not None:
            inner = self.monomial(core.args[0])
            if _stays_nested(inner, exponent):
                return Monomial(1.0, [Power(core.args[0], exponent)])
            return self.raised(inner, exponent, core)
        elif is_power:
            if (base := self._constant(core.args[0])) is None or base <= 0:
                raise UnknownTerm(core, "has a variable exponent, and a base that is not a positive constant")
            return self._factor(pyo.exp(math.log(base) * core.args[1])) if base != 1 else Monomial(1.0, [])
        elif is_call(core, "exp") and (found := self._exp_of_log(core)):
            return found
        return Monomial(1.0, [Power(core, 1)])

    def _has_summand(self, expression: Any, *kinds: type) -> bool:
        core = self.core(expression)[1]
        return core.__class__ is nodes.SumExpression and any(type(part) in kinds for _, part in self.summands(core))

    def _exp_of_log(self, core: Any) -> Monomial | None:
        """exp(a log t + c) is a power of t.

        It stays if it is convex by composition, with a < 0 or a log-sum-exp, since it may be part of a log-sum-exp.
        """
        level, exponent, log = 0.0, 0.0, None
        for coefficient, part in self.summands(core.args[0]):
            if part is None:
                level += coefficient
            elif log is None and is_call(part, "log"):
                exponent, log = coefficient, part
            else:
                return None
        if log is None or exponent < 0 or any(is_call(part, "exp") for _, part in self.summands(log.args[0])):
            return None
        found = self.raised(self.raised(self.monomial(log.args[0]), 0.5, core), 2 * exponent, core)
        return Monomial(found.coefficient * math.exp(level), found.powers, (*found.conditions, (NONZERO, log.args[0])))

    def raised(self, inner: Monomial, exponent: float, shown: Any) -> Monomial:
        """A fractional power passes to the factors only if none of them is negative."""
        coefficient, powers, conditions = inner
        if exponent % 1:
            may_be_negative = [not (p % 1 or is_call(base, "abs", "exp", "sqrt")) for base, p in powers]
            odd = [k for k, (_, p) in enumerate(powers) if may_be_negative[k] and p % 2]
            powers = [Power(abs(b) if may_be_negative[k] and p % 2 == 0 else b, p) for k, (b, p) in enumerate(powers)]
            if coefficient < 0:
                if not odd:
                    raise UnknownTerm(shown, "takes a root or logarithm of something that cannot be positive")
                coefficient, powers[odd[-1]] = -coefficient, Power(-powers[odd[-1]].base, powers[odd[-1]].exponent)
            conditions += tuple((DOMAIN if len(odd) == 1 else SIGN, powers[k].base) for k in odd)
        powers = [Power(base, _snapped(p * exponent)) for base, p in powers]
        return Monomial(coefficient**exponent, powers, conditions)

    def _merged(self, product: Monomial) -> Monomial:
        """Merge the bases that are multiples of one another, and then each with its own absolute value."""
        if len(product.powers) < 2:
            return product
        (coefficient, _, conditions), found = product, dict[Hashable, tuple[Power, float]]()
        # Absolute values come last, and whole powers after the others, whose bases must keep their signs.
        for base, p in sorted(product.powers, key=lambda each: (is_call(each.base, "abs"), each.exponent % 1 == 0)):
            key, scale = self._direction(base)
            if is_call(base, "abs") and (inside := self._direction(base.args[0]))[0] in found:
                key, ((first, q), unit) = inside[0], found[inside[0]]
                if q % 2 == 0:
                    first = abs(first)
                elif q % 2 == 1 and not is_call(first, "abs"):
                    conditions += ((SIGN, first),)
                found[key], scale = (Power(first, q), unit), math.copysign(inside[1], unit)
            if key in found and (p % 1 == 0 or scale / found[key][1] > 0):
                (first, q), unit = found[key]
                conditions += ((NONZERO, first),) * (min(p, q) < 0)
                coefficient, found[key] = coefficient * (scale / unit) ** p, (Power(first, _snapped(q + p)), unit)
            else:
                found[(key, len(found)) if key in found else key] = Power(base, p), scale
        return Monomial(coefficient, [power for power, _ in found.values() if power.exponent], conditions)
