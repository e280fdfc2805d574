"""Expressions composed at random: convex ones beside a cone program for Clarabel, and ones of any curvature."""

import math

import clarabel
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from tests.plugin.convex_trees import Cones

BOX = np.array([[0.5, 2], [0, 1.5], [-1, 1]])


def largest(*parts):
    return MaxExpression(parts)


def smallest(*parts):
    return MinExpression(parts)


def huber(t, width):
    return pyo.Expr_if(abs(t) <= width, t**2, width * (2 * abs(t) - width))


def boxed():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3), bounds=lambda _, k: BOX[k].tolist())
    model.defined, model.rows = pyo.VarList(), pyo.ConstraintList()
    return model


class Composed:
    """Each method returns a Pyomo expression, and its epigraph or hypograph among the cones."""

    def __init__(self, seed):
        self.rng, self.model, self.cones = np.random.default_rng(seed), boxed(), Cones()
        m, c = self.model, self.cones
        self.x = np.array([c.variable() for _ in BOX])
        c.nonnegative(*(self.x - np.outer(BOX[:, 0], c.one)), *(np.outer(BOX[:, 1], c.one) - self.x))
        (goal, self.goal), (row, twin), (tilt, cone_tilt) = self.convex(3), self.convex(2), self.affine()
        m.goal, self.goal = pyo.Objective(expr=goal + tilt), self.goal + cone_tilt
        for x, level in zip(m.x.values(), BOX.mean(axis=1).tolist()):
            x.value = level
        for defining in m.rows.values():
            defining.expr.args[0].value = pyo.value(defining.expr.args[1])
        m.limit = pyo.Constraint(expr=row <= (limit := pyo.value(row) + 0.05))
        c.nonnegative(limit * c.one - twin)

    def optimum(self):
        return -self.cones.maximum(-self.goal)

    def _pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def affine(self, is_positive=False):
        slopes = self.rng.uniform(-1, 1, 3).round(2)
        level = 0.3 - (slopes[:, None] * BOX).min(axis=1).sum() if is_positive else self.rng.uniform(-1, 1)
        expression = sum(a * x for a, x in zip(slopes.tolist(), self.model.x.values())) + float(level)
        return expression, slopes @ self.x + level * self.cones.one

    def _named(self, expression, twin):
        """Sometimes, give the expression a variable that an equality defines."""
        return self._defined(expression) if self.rng.random() < 0.2 else expression, twin

    def _defined(self, expression):
        self.model.rows.add((variable := self.model.defined.add()) == expression)
        return variable

    def _max(self, *twins):
        above = self.cones.variable()
        self.cones.nonnegative(*(above - twin for twin in twins))
        return above

    def _exp(self, twin):
        self.cones.add(clarabel.ExponentialConeT(), twin, self.cones.one, above := self.cones.variable())
        return above

    def _over(self, twins, below):
        above = self.cones.variable()
        self.cones.add(clarabel.SecondOrderConeT(len(twins) + 2), (above + below) / 2, (above - below) / 2, *twins)
        return above

    def convex(self, depth):
        kind = self._pick("size", "size", "sum", "max", "soft", "log", "minus") if depth else "affine"
        if kind in ("affine", "size"):
            return self.size(depth) if depth else self.affine()
        if kind in ("log", "minus"):
            f, u = self.positive_concave(depth - 1)
            return self._named(-pyo.log(f), -self.cones.log(u)) if kind == "log" else (-f, -u)
        parts, twins = zip(*(self.convex(depth - 1) for _ in range(self._pick(2, 3))))
        if kind == "sum":
            return 0.5 * sum(parts), 0.5 * sum(twins)
        if kind == "max":
            return self._named(largest(*parts), self._max(*twins))
        above = self.cones.variable()
        self.cones.nonnegative(self.cones.one - sum(0.4 * self._exp(twin / 2 - above) for twin in twins))
        total = sum(0.4 * pyo.exp(part / 2) for part in parts)
        if self.rng.random() < 0.2:
            return self._defined(pyo.log(self._defined(total))), above
        return self._named(pyo.log(total), above)

    def size(self, depth):
        """Convex, and not negative."""
        c, (t, v) = self.cones, self.affine()
        kinds = ["abs", "huber", "root"] + ["plus", "exp", "power", "norm", "over", "inverse", "semi"] * (depth > 0)
        match self._pick(*kinds):
            case "abs":
                found = abs(t), c.norm([v])
            case "huber":
                found = huber(t, 0.4), c.squares([inside := c.variable()]) + 0.8 * c.norm([v - inside])
            case "root":
                t, v = self.affine(is_positive=True)
                found = self._pick(t * pyo.sqrt(t), pyo.exp(1.5 * pyo.log(t)), t**2 / pyo.sqrt(t)), c.power(v, 1.5)
            case "plus":
                f, u = self.convex(depth - 1)
                found = self._pick(largest(f, 0), pyo.Expr_if(f >= 0, f, 0)), self._max(u, 0 * u)
            case "semi":
                found = pyo.Expr_if(t <= 0, t * t, 0), c.squares([self._max(-v, 0 * v)])
            case "exp":
                f, u = self.convex(depth - 1)
                found = pyo.exp(0.2 * f), self._exp(0.2 * u)
            case "power":
                (f, u), p = self.size(depth - 1), self._pick(1.5, 2, 3)
                found = (f / 3) ** p, c.power(u / 3, p)
            case "inverse":
                f, u = self.positive_concave(depth - 1)
                found = 1 / f, self._over([c.one], u)
            case kind:
                f, u = self.size(depth - 1)
                squares, _ = self._named(f**2 + t**2, None)
                g, w = self.positive_concave(depth - 1)
                found = (pyo.sqrt(squares), c.norm([u, v])) if kind == "norm" else (squares / g, self._over([u, v], w))
        return self._named(*found)

    def positive_concave(self, depth):
        if not depth:
            return self.affine(is_positive=True)
        c, (f, u), (g, w) = self.cones, self.positive_concave(depth - 1), self.positive_concave(0)
        match self._pick("root", "min", "log", "mean"):
            case "root":
                found = pyo.sqrt(f) + 0.1 * g, c.root(u) + 0.1 * w
            case "min":
                found = smallest(f, g), -self._max(-u, -w)
            case "log":
                found = pyo.log(1 + f), c.log(c.one + u)
            case _:
                c.add(clarabel.PowerConeT(0.5), u, w, below := c.variable())
                found = self._pick(pyo.sqrt(f * g), pyo.sqrt(f) * pyo.sqrt(g)), below
        return self._named(*found)


def any_expression(rng, x, depth):
    """Return an expression in the variables `x`, with no regard for its curvature."""
    if not depth or rng.random() < 0.15:
        first, second = (x[k] for k in rng.integers(len(x), size=2).tolist())
        return [first, first, first - 0.5, 2 - first, first + second, first - 0.5 * second][rng.integers(6)]
    f, g = any_expression(rng, x, depth - 1), any_expression(rng, x, depth - 1 if rng.random() < 0.3 else 0)
    p, level = (-2, -1, -0.5, 0.5, 1.5, 2, 3)[rng.integers(7)], (0, 0.5, 1)[rng.integers(3)]
    choices = [
        lambda: f + g, lambda: f - g, lambda: -f, lambda: f * g, lambda: f / g, lambda: f**p, lambda: f**p * g,
        lambda: f**2, lambda: f**p * abs(f), lambda: f**2 / g, lambda: abs(f), lambda: pyo.exp(f / 2),
        lambda: pyo.log(f), lambda: pyo.sqrt(f), lambda: pyo.exp(p * pyo.log(f)), lambda: largest(f, g),
        lambda: smallest(f, level), lambda: pyo.log(pyo.exp(f) + pyo.exp(g)), lambda: pyo.sqrt(f**2 + g**2),
        lambda: pyo.Expr_if(f >= g, f, g), lambda: pyo.Expr_if(f <= level, (f - level) ** 2, p * (f - level)),
        lambda: pyo.Expr_if(f >= 1, f**p, 1 + level * (f - 1)), lambda: huber(f, 0.5), lambda: f**2 - g**2,
    ]  # fmt: skip
    return choices[rng.integers(len(choices))]()


def value_at(model, expression, point):
    """Pyomo's own evaluation, or NaN outside the expression's domain."""
    for x, level in zip(model.x.values(), point.tolist()):
        x.set_value(level, skip_validation=True)
    try:
        found = expression() if hasattr(expression, "is_expression_type") else expression
    except (ArithmeticError, TypeError, ValueError):
        return math.nan
    return math.nan if isinstance(found, complex) else found
