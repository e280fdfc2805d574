"""Reading an `Expr_if` as a piecewise function of the one expression u that its conditions test.

Each smooth function in a branch becomes a piece: itself between two breakpoints, and its tangents beyond. What is left
is piecewise linear, and so is the maximum or the minimum of its lines, if the whole is convex or concave.
"""

import math
from collections.abc import Hashable
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.relational_expr import InequalityExpression, RangedExpression

from ...program.program import Curve, Functions
from ...reductions.convexity.functions import DOMAIN, SIGN
from .algebra import Algebra, UnknownTerm, is_call

_ROUND_OFF = 1e-11  # of the numbers that meet at a breakpoint
_FUNCTIONS = {"log": Curve.LOG, "exp": Curve.EXP}
_USE_MAX = "Write it with MaxExpression or MinExpression from pyomo.core.expr.numeric_expr, if it is a max or a min"

Sum = dict[Hashable, float]  # the coefficient of each summand's key. None stands for 1.


@lru_cache(maxsize=256)  # the nodes of a tree mostly have the same breakpoints
def _value_and_slope(curve: int, exponent: float, t: float) -> list[float]:
    return Functions(np.array([curve]), np.array([exponent * 1.0]), np.ones(1)).of(np.array([t]))[:2, 0].tolist()


class Smooth(NamedTuple):
    """φ(slope × u + level)."""

    curve: int
    exponent: float
    slope: float
    level: float

    def tangent(self, u: float) -> tuple[float, float]:
        """Return the slope in u, and the value at zero."""
        t = self.slope * u + self.level
        value, slope = _value_and_slope(self.curve, self.exponent, t * (abs(t) > _ROUND_OFF * abs(self.level)))
        return slope * self.slope, value - slope * self.slope * u


class Piece(NamedTuple):
    function: Smooth
    weight: float
    ends: list[float]  # of its argument


class Branches:
    """The expression is the sum of `pieces`, plus the maximum of `lines` if `sense` is 1, or their minimum if -1."""

    def __init__(self, expression: Any, algebra: Algebra) -> None:
        self._expression, self._algebra = expression, algebra
        self.parts: dict[Hashable, Any] = {None: 1.0}  # by key
        self.u: Sum = {}  # first the coefficient that has lost the fewest digits
        self._size_of_u: Sum = {}  # of the numbers that were added up for each coefficient
        self._breakpoints: set[float] = set()
        self._taken_apart: dict[int, tuple[Any, list[tuple[float, Any, Hashable]]]] = {}  # by id
        self._choose_u(expression.args[0])
        if self._holds(expression.args[0], 0.0) is None:
            raise UnknownTerm(expression, "has a condition on more than one expression", _USE_MAX)
        points, sums = None, []
        while points != (points := self._distinct_breakpoints()):  # a branch may bring in further ones
            sums = [self._sum(expression, _between(*ends)) for ends in pairwise([-math.inf, *points, math.inf])]
        self.pieces, self.sense = list[Piece](), 0.0
        lines = [{key: each for key, each in found.items() if type(key) is not Smooth} for found in sums]
        sizes = [{key: abs(each) for key, each in line.items()} for line in lines]
        for k, (left, right) in enumerate(pairwise([-math.inf, *points, math.inf])):
            for function, weight in sums[k].items():
                if type(function) is Smooth and weight:
                    ends = sorted(function.slope * end + function.level for end in (left, right))
                    ends = [end * (abs(end) > _ROUND_OFF * abs(function.level)) for end in ends]
                    self.pieces.append(Piece(function, weight, ends))
                    for j in set(range(len(lines))) - {k}:
                        for key, each in self._line(*function.tangent(left if j < k else right)).items():
                            lines[j][key] = lines[j].get(key, 0) - weight * each
                            sizes[j][key] = sizes[j].get(key, 0) + abs(weight * each)
        for line, size in zip(lines, sizes):
            line.update({key: 0.0 for key in line if abs(line[key]) < _ROUND_OFF * size[key]})
        self.lines = lines[:1]
        for k, point in enumerate(points):
            if kink := self._kink(lines[k : k + 2], sizes[k : k + 2], point):
                if kink == -self.sense:
                    raise UnknownTerm(expression, "has kinks in both directions, so is neither convex nor concave")
                self.sense = kink
                self.lines.append(lines[k + 1])

    def _choose_u(self, condition: Any) -> None:
        if not isinstance(condition, InequalityExpression | RangedExpression):
            raise UnknownTerm(self._expression, "has a condition that is not an inequality", _USE_MAX)
        sides = condition.args[:2]
        parts = [part for side in sides for _, part, _ in self._summands(side) if part is not None]
        if len(parts) == 1 and is_call(parts[0], "abs"):
            sides = parts[0].args[0], 0
        for side, sign in zip(sides, (1.0, -1.0)):
            for coefficient, part, key in self._summands(side):
                self.parts[key] = 1.0 if part is None else part
                self.u[key] = self.u.get(key, 0) + sign * coefficient
                self._size_of_u[key] = self._size_of_u.get(key, 0) + abs(coefficient)
        # In wealth <= mean wealth, only round-off is left of a riskless holding.
        left = {key: abs(each) / self._size_of_u[key] for key, each in self.u.items() if key is not None and each}
        self.u = {key: self.u[key] for key in sorted(left, key=lambda key: -left[key]) if left[key] > _ROUND_OFF}

    def _distinct_breakpoints(self) -> list[float]:
        points = sorted(self._breakpoints)
        return points[:1] + [b for a, b in pairwise(points) if not math.isclose(a, b, rel_tol=_ROUND_OFF)]

    def _line(self, slope: float, level: float) -> Sum:
        return {key: slope * each for key, each in self.u.items()} | {None: level}

    def _along_u(self, found: Sum, size: Sum | None = None) -> tuple[float, float] | None:
        """Return a and b if the sum is a u + b."""
        slope = next((found.get(key, 0) / each for key, each in self.u.items()), 0.0)
        for key in (found.keys() | self.u.keys()) - {None}:
            magnitude = max(abs((size or found).get(key, 0)), abs(slope) * self._size_of_u.get(key, 0))
            if abs(found.get(key, 0) - slope * self.u.get(key, 0)) > _ROUND_OFF * magnitude:
                return None
        return slope, found.get(None, 0.0)

    def _is_positive(self, left: Any, right: Any, at: float) -> bool | None:
        """Say whether `left` exceeds `right` where u is `at`, and note where that changes. None if u does not tell."""
        if (line := self._along_u(_added(self._sum(left, at), self._sum(right, at), -1.0))) is None:
            return None
        if line[0]:
            self._breakpoints.add(-line[1] / line[0])
        return line[0] * at + line[1] > 0

    def _holds(self, condition: Any, at: float) -> bool | None:
        if not isinstance(condition, InequalityExpression | RangedExpression):
            return None
        fails = [self._is_positive(low, high, at) for low, high in pairwise(condition.args)]
        return None if None in fails else not any(fails)

    def _summands(self, expression: Any) -> list[tuple[float, Any, Hashable]]:
        """Return them with their keys. Each interval asks again for those of the conditions."""
        if id(expression) not in self._taken_apart:
            found = [(each, part, self._algebra.key(part)) for each, part in self._algebra.summands(expression)]
            self._taken_apart[id(expression)] = expression, found
        return self._taken_apart[id(expression)][1]

    def _sum(self, expression: Any, at: float) -> Sum:
        """Return the expression as it is near the value `at` of u."""
        found: Sum = {}
        for coefficient, part, key in self._summands(expression):
            is_kept = part is None or key in self.u or part.is_variable_type()
            if is_kept or (inner := self._resolved(part, at)) is None:
                self.parts[key], inner = 1.0 if part is None else part, {key: 1.0}
            _added(found, inner, coefficient)
        return found

    def _resolved(self, part: Any, at: float) -> Sum | None:
        """Return None for a summand that is no function of u. It must then be the same in all branches."""
        if part.__class__ is nodes.Expr_ifExpression:
            holds = self._holds(part.args[0], at)
            return None if holds is None else self._sum(part.args[1 if holds else 2], at)
        if is_call(part, "abs"):
            is_positive = self._is_positive(part.args[0], 0, at)
            return (
                None if is_positive is None else _added({}, self._sum(part.args[0], at), 1.0 if is_positive else -1.0)
            )
        if isinstance(part, nodes.MaxExpression | nodes.MinExpression):
            best = part.args[0]
            for other in part.args[1:]:
                if (is_larger := self._is_positive(other, best, at)) is None:
                    return None
                best = other if is_larger == isinstance(part, nodes.MaxExpression) else best
            return self._sum(best, at)
        return self._smooth(part, at)

    def _smooth(self, part: Any, at: float) -> Sum | None:
        coefficient, powers, conditions = self._algebra.monomial(part)
        if len(powers) == 1 and is_call(powers[0].base, *_FUNCTIONS) and powers[0].exponent == 1:
            line = self._along_u(self._sum(powers[0].base.args[0], at))
            return line and {Smooth(_FUNCTIONS[powers[0].base.getname()], 0, *line): coefficient}
        kinds = {kind for kind, _ in conditions}
        if SIGN in kinds or any(base is part for base, _ in powers):
            return None
        lines = [self._along_u(self._sum(base, at)) for base, _ in powers]
        if None in lines or (DOMAIN in kinds and not any(p % 1 for _, p in powers)):
            return None
        match [(*line, p) for line, (_, p) in zip(lines, powers) if line]:
            case [(a, b, 1), (c, d, 1)]:
                rest = self._line(coefficient * (a * d + b * c), coefficient * b * d)
                return rest | {Smooth(Curve.POWER, 2, 1.0, 0.0): coefficient * a * c}
            case [(a, b, 1)]:
                return self._line(coefficient * a, coefficient * b)
            case [(0, b, p)]:
                return {None: coefficient * math.pow(b, p)}
            case [(a, b, p)] if p % 1 == 0 and p > 0 and a * at + b < 0:
                return {Smooth(Curve.POWER, p, -a, -b): -coefficient if p % 2 else coefficient}
            case [(a, b, p)]:
                return {Smooth(Curve.POWER, p, a, b): coefficient}
        return None

    def _kink(self, lines: list[Sum], sizes: list[Sum], point: float) -> float:
        """Return the sign of the change of slope from the first line to the second, which must meet at `point`."""
        size = _added(dict(sizes[0]), sizes[1], 1.0)
        if not all(map(math.isfinite, size.values())):
            raise UnknownTerm(self._expression, "has a branch with no finite value or slope where it ends")
        if (line := self._along_u(_added(dict(lines[1]), lines[0], -1.0), size)) is None:
            why = "has branches that differ by more than a function of what its condition tests"
            raise UnknownTerm(self._expression, why, _USE_MAX)
        steepness = next((size.get(key, 0) / abs(each) for key, each in self.u.items()), 0.0)
        if abs(jump := line[0] * point + line[1]) > _ROUND_OFF * (steepness * abs(point) + size.get(None, 0)):
            why = f"is not continuous: it jumps by {abs(jump):.3g} where its branches meet"
            raise UnknownTerm(self._expression, why, "Shift a branch so that they meet, if that is what you mean")
        return math.copysign(1, line[0]) if abs(line[0]) > _ROUND_OFF * steepness else 0.0


def _added(total: Sum, other: Sum, factor: float) -> Sum:
    for key, each in other.items():
        total[key] = total.get(key, 0) + factor * each
    return total


def _between(left: float, right: float) -> float:
    if math.isinf(left):
        return 0.0 if math.isinf(right) else right - 1 - abs(right)
    return left + 1 + abs(left) if math.isinf(right) else (left + right) / 2
