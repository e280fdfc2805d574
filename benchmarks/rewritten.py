"""Linear, quadratic and conic models whose answer is known by construction, rewritten in ways that must not change it.

A point and its multipliers are drawn first. The objective's linear part is then whatever makes them optimal.
"""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from unittest import mock

import numpy as np
import pyomo.environ as pyo

from pyomo_pmp.reductions import scaling

from .random_programs import limits_around

SPECK = 1e-17
_RIGHT = 1e-7  # of the objective's terms


@dataclass(frozen=True)
class Model:
    """Maximise linear·x - x'Px, with rows @ x and x within limits, and risk(x) ≤ budget·x + allowance.

    The risk is x'Sx or its root, plus impact·x^1.5.
    """

    linear: np.ndarray
    penalty: np.ndarray  # P
    rows: np.ndarray
    row_limits: np.ndarray
    bounds: np.ndarray
    covariance: np.ndarray  # S
    is_root: bool
    impact: np.ndarray
    budget: np.ndarray
    allowance: float
    best: np.ndarray  # an optimal point, if there is one
    status: str = "optimal"
    is_fixed: np.ndarray | None = None

    def objective(self, x: np.ndarray) -> float:
        return self.linear @ x - x @ self.penalty @ x

    def risk(self, x: np.ndarray) -> float:
        variance = max(x @ self.covariance @ x, 0)
        return (variance**0.5 if self.is_root else variance) + self.impact @ np.abs(x) ** 1.5

    def violation(self, x: np.ndarray) -> float:
        """The largest, beside terms of at least the size one, which is what the variables were drawn with."""
        limits, rows = np.hstack([self.row_limits, self.bounds]), np.vstack([self.rows, np.eye(len(x))])
        missed = np.maximum(limits[0] - rows @ x, rows @ x - limits[1]) / (np.abs(rows) @ (np.abs(x) + 1) + 1e-3)
        size = self.risk(x) + np.abs(self.budget) @ np.abs(x) + 1
        return max(missed.max(), (self.risk(x) - self.budget @ x - self.allowance) / size)

    def in_units(self, unit: np.ndarray, row: np.ndarray, goal: float) -> "Model":
        """Return the model in the variables x / unit. The last entry of `row` multiplies the limit on risk."""
        both = np.outer(unit, unit)
        return replace(
            self,
            linear=goal * self.linear * unit,
            penalty=goal * self.penalty * both,
            rows=self.rows * unit * row[:-1, None],
            row_limits=self.row_limits * row[:-1],
            bounds=self.bounds / unit,
            covariance=self.covariance * both * row[-1] ** (1 + self.is_root),
            impact=self.impact * unit**1.5 * row[-1],
            budget=self.budget * unit * row[-1],
            allowance=self.allowance * row[-1],
            best=self.best / unit,
        )

    def with_specks(self, rng: np.random.Generator) -> "Model":
        """Put specks in place of some zeros, and change the last bit of other numbers."""

        def specked(values: np.ndarray, share: float) -> np.ndarray:
            specks = SPECK * rng.choice([-5.6, -1, 1, 5.6], values.shape) * (rng.random(values.shape) < share)
            return np.where(values == 0, specks, values * (1 + 2e-16 * rng.integers(-1, 2, values.shape)))

        limits = specked(self.row_limits, 0.6)
        limits[1] = np.where(self.row_limits[0] == self.row_limits[1], limits[0], limits[1])
        bounds = np.where(self.impact > 0, self.bounds, specked(self.bounds, 0.2))
        is_empty = ~self.rows.any(axis=1)  # beside nothing, a speck would be the whole row
        # Nor can a variable that has only specks be told from one in tiny units.
        is_unused = ~np.vstack([self.rows, self.linear, self.penalty, self.covariance, self.impact, self.budget]).any(0)
        return replace(
            self,
            linear=specked(self.linear, 0.3 * self.linear.any()) * ~is_unused,
            rows=np.where(is_empty[:, None] | is_unused, 0, specked(self.rows, 0.25)),
            row_limits=np.where(is_empty, self.row_limits, limits),
            bounds=bounds,
            best=np.where(self.impact > 0, self.best, specked(self.best, 0.3)),
        )

    def pyomo(self) -> pyo.ConcreteModel:
        def limits(pair: np.ndarray) -> list[float | None]:
            return [limit if np.isfinite(limit) else None for limit in pair.tolist()]

        def total(values: np.ndarray) -> object:
            return sum(value * x[j] for j, value in enumerate(values.tolist()) if value) + 0 * x[0]

        def quadratic(matrix: np.ndarray) -> object:
            return sum(float(matrix[i, j]) * x[i] * x[j] for i, j in zip(*matrix.nonzero()))

        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(len(self.linear)), bounds=lambda m, j: limits(self.bounds[:, j]))
        m.rows, x = pyo.ConstraintList(), list(m.x.values())
        for values, pair in zip(self.rows, self.row_limits.T):
            low, high = limits(pair)
            for row in [total(values) == low] if low == high else _sides(low, total(values), high):
                m.rows.add(row)
        if self.covariance.any() or self.impact.any():
            risk = quadratic(self.covariance)
            risk = pyo.sqrt(risk) if self.is_root and self.covariance.any() else risk
            risk += sum(float(self.impact[j]) * x[j] ** 1.5 for j in np.flatnonzero(self.impact))
            m.risk = pyo.Constraint(expr=risk <= total(self.budget) + float(self.allowance))
        m.goal = pyo.Objective(expr=total(self.linear) - quadratic(self.penalty), sense=pyo.maximize)
        for j in () if self.is_fixed is None else np.flatnonzero(self.is_fixed):
            x[j].fix(float(self.best[j]), skip_validation=True)
        return m


def _sides(low: float | None, body: object, high: float | None) -> list[object]:
    return [body >= low] * (low is not None) if high is None else [(low, body, high)]


def _covariance(rng: np.random.Generator, count: int) -> np.ndarray:
    """As people type them: one correlation for all, one within each sector, blocks, or a few rounded factors."""
    sector, kind = rng.integers(0, 3, count), rng.integers(4)
    within, between = [(0.3, 0.3), (0.6, 0.2), (0.5, 0.0), (1.0, 0.0)][kind]
    correlation = np.where(sector[:, None] == sector, within, between)
    np.fill_diagonal(correlation, 1)
    if rng.random() < 0.2:
        loadings = rng.integers(-2, 3, (count, 2)) / 2
        correlation = loadings @ loadings.T + np.diag(rng.choice([0.25, 1], count))
    volatility = rng.choice([0.1, 0.25, 0.25, 0.5], count)
    return correlation * np.outer(volatility, volatility)


def _prices(rng: np.random.Generator, level: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Multipliers with the signs that the binding limits allow. Some are zero, which makes the optimum degenerate."""
    above, below = rng.integers(0, 4, (2, len(level))) / 2
    return above * (level == limits[1]) - below * (level == limits[0])


def drawn(seed: int) -> Model:
    """Every other model is a portfolio with a budget and groups. The rest have small whole coefficients."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 9))
    height, none = int(rng.integers(1, count + 2)), np.zeros((count, count))
    if seed % 2:
        best = rng.integers(0, 4, count) / 4 + np.eye(count)[0]
        rows = np.vstack([np.ones(count), rng.random((height, count)) < 0.4])
        rows[-1] = rng.integers(1, 9, count) / 8 if rng.random() < 0.5 else rows[-1]
        bounds = np.array([np.zeros(count), np.where(rng.random(count) < 0.3, best.max(), np.inf)])
        row_limits = limits_around(rng, rows @ best, [2, 3, 1, 0.5, 0])
        row_limits[:, 0] = best.sum() if rng.random() < 0.7 else (-np.inf, best.sum())
    else:
        best = rng.integers(-2, 3, count).astype(float)
        rows = rng.integers(-2, 3, (height, count)) * (rng.random((height, count)) < 0.7).astype(float)
        row_limits = limits_around(rng, rows @ best, [3, 3, 1, 2, 0])
        bounds = limits_around(rng, best, [4, 1, 1, 0.2, 3])
    kind = rng.choice(["linear", "quadratic", "cone", "variance", "impact"], p=[0.25, 0.25, 0.25, 0.15, 0.1])
    penalty = 4 * _covariance(rng, count) if kind == "quadratic" or rng.random() < 0.15 else none
    covariance = _covariance(rng, count) if kind in ("cone", "variance") else none
    covariance = covariance if best @ covariance @ best > 1e-6 else none
    impact = (bounds[0] >= 0) * rng.choice([0.01, 0.1]) * (kind == "impact")
    budget = rng.choice([0, 0.125], count) * (rng.random() < 0.5) * (covariance.any() or impact.any())
    model = Model(none[0], penalty, rows, row_limits, bounds, covariance, kind == "cone", impact, budget, 0.0, best)
    slope = 2 * covariance @ best
    slope = slope / (2 * model.risk(best)) if model.is_root and covariance.any() else slope
    price, room = (rng.choice([0, 1, 4]), 0) if rng.random() < 0.8 else (0, 0.5)
    linear = _prices(rng, rows @ best, row_limits) @ rows + _prices(rng, best, bounds) + 2 * penalty @ best
    linear += price * (slope + 1.5 * impact * np.abs(best) ** 0.5 - budget)
    model = replace(model, linear=linear.round(14), allowance=round(model.risk(best) - budget @ best + room, 15))
    return rng.choice([lambda *_: model, _made_infeasible, _made_unbounded], p=[0.8, 0.14, 0.06])(model, rng)


def _made_infeasible(model: Model, rng: np.random.Generator) -> Model:
    """Ask for more of the objective's tangent at the optimum than any feasible point has."""
    slope = (model.linear - 2 * model.penalty @ model.best).round(13)
    if np.abs(slope).max() < 0.1:
        return model
    more = slope @ model.best + rng.choice([1, 1e-2]) * (np.abs(slope) @ (np.abs(model.best) + 1))
    limits = np.column_stack([model.row_limits, [more, np.inf]])
    return replace(model, rows=np.vstack([model.rows, slope]), row_limits=limits, status="infeasible")


def _made_unbounded(model: Model, rng: np.random.Generator) -> Model:
    """Add an asset and a loan that pays for it at a lower rate."""
    funding = rng.integers(-1, 2, len(model.rows))
    rows = np.column_stack([model.rows, funding, -funding])
    wider = {
        name: np.pad(getattr(model, name), (0, 2)) for name in ("penalty", "covariance", "impact", "budget", "best")
    }
    return replace(
        model,
        linear=np.append(model.linear, [1.05, -1.01]),
        rows=np.vstack([rows, np.append(0 * model.linear, [1, -1])]),
        row_limits=np.column_stack([model.row_limits, [-np.inf, 0]]),
        bounds=np.column_stack([model.bounds, [0, np.inf], [0, np.inf]]),
        status="unbounded",
        **wider,
    )


def rewritten(model: Model, seed: int) -> tuple[Model, np.ndarray]:
    """Return the model in other units, with specks and fixed variables, and its variables' units.

    Units, and the factors of the rows, differ by up to a million. Specks come before that, or after it.
    """
    rng, (height, count) = np.random.default_rng([seed, 1]), model.rows.shape
    unit, row, goal = (rng.choice([1, 1e3, 1e6]) ** rng.uniform(-0.5, 0.5, size) for size in (count, height + 1, 1))
    specks = rng.integers(3)
    model = (model.with_specks(rng) if specks == 1 else model).in_units(unit, row, goal[0])
    model = model.with_specks(rng) if specks == 2 else model
    may_fix = model.status == "optimal" and rng.random() < 0.4
    return replace(model, is_fixed=(rng.random(count) < rng.choice([0.3, 0.7])) & may_fix), unit


@contextmanager
def _random_scaling(seed: int) -> Iterator[None]:
    """Give the solver units that are wrong by up to 18 powers of ten."""
    rng, honest = np.random.default_rng([seed, 2]), scaling.natural_units
    spread = rng.choice([1e2, 1e6, 1e18])

    def wrong(*arguments: object) -> scaling.Units:
        units = honest(*arguments)
        variable, row = (each * scaling.power_of_two(spread ** rng.uniform(-1, 1, len(each))) for each in units[:2])
        return units._replace(variable=variable, row=row)

    with mock.patch.object(scaling, "natural_units", wrong):
        yield


def verdict(seed: int, has_random_scaling: bool = False, **options: object) -> str:
    """Return the status if it is right, "stalled", or what is wrong. A point is judged in the model as drawn."""
    drawn_model = drawn(seed)
    written, unit = rewritten(drawn_model, seed)
    model = written.pyomo()
    with _random_scaling(seed) if has_random_scaling else nullcontext():
        results = pyo.SolverFactory("icmp").solve(model, options={"fallback": False, **options})
    status = str(results.solver.termination_condition)
    if status not in ("optimal", "infeasible", "unbounded"):
        return "stalled"
    if status != drawn_model.status:
        return f"wrongly {status}"
    if status != "optimal":
        return status
    found, best = np.array([variable.value for variable in model.x.values()], dtype=float) * unit, drawn_model.best
    x = np.where(np.isnan(found), best, found)  # a variable that appears nowhere gets no value
    size = (np.abs(drawn_model.linear) + np.abs(drawn_model.penalty) @ (np.abs(best) + 1e-3)) @ (np.abs(best) + 1)
    if not drawn_model.violation(x) <= 1e-8:
        return "wrongly feasible"
    return status if abs(drawn_model.objective(x) - drawn_model.objective(best)) <= _RIGHT * size else "wrong value"


def run(count: int = 100_000, has_random_scaling: bool = False, first: int = 0) -> None:
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    verdicts = {seed: verdict(seed, has_random_scaling) for seed in range(first, first + count)}
    for name, number in Counter(verdicts.values()).most_common():
        seeds = [seed for seed, found in verdicts.items() if found == name]
        print(
            f"{name}: {number:,}"
            + (f" (seeds {seeds})" if name.startswith(("wrong", "stalled")) and number < 200 else ""),
            flush=True,
        )
