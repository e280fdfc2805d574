"""Seeded linear and quadratic programs of every status, with answers from solvers that share no code with ours."""

from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo
from scipy import sparse
from scipy.optimize import linprog

from .random_problems import random_shape

_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "presolve": False}


@dataclass(frozen=True)
class Case:
    """Maximise linear·x - |squares @ x|², with rows @ x and x between their limits."""

    linear: np.ndarray
    squares: np.ndarray
    rows: np.ndarray
    row_limits: np.ndarray  # two rows: lower and upper
    bounds: np.ndarray
    node_of: np.ndarray
    parent: np.ndarray
    unit: np.ndarray | float = 1.0  # what one became when the variables were rescaled

    def rescaled(self, rng: np.random.Generator, spread: float) -> "Case":
        """Return the same problem in other units, which differ by up to `spread` between rows and between columns."""
        row, column = (spread ** rng.uniform(-0.5, 0.5, count) for count in self.rows.shape)
        return replace(
            self,
            linear=self.linear * column,
            squares=self.squares * column,
            rows=self.rows * column * row[:, None],
            row_limits=self.row_limits * row,
            bounds=self.bounds / column,
            unit=1 / column,
        )

    def model(self) -> pyo.ConcreteModel:
        def limits(pair: np.ndarray) -> list[float | None]:
            return [limit if np.isfinite(limit) else None for limit in pair.tolist()]

        def total(values: np.ndarray) -> object:
            return sum(float(values[j]) * x[j] for j in np.flatnonzero(values)) if values.any() else 0 * x[0]

        m = pyo.ConcreteModel()
        m.x = pyo.Var([(node, f"x{j}") for j, node in enumerate(self.node_of.tolist())])
        m.rows, x = pyo.ConstraintList(), list(m.x.values())
        for variable, pair in zip(x, self.bounds.T):
            variable.bounds = limits(pair)
        for values, pair in zip(self.rows, self.row_limits.T):
            low, high = limits(pair)
            m.rows.add(total(values) == low if low == high else (low, total(values), high))
        m.goal = pyo.Objective(expr=total(self.linear) - sum(total(f) ** 2 for f in self.squares), sense=pyo.maximize)
        return m

    def _inequalities(self) -> tuple[sparse.csr_array, np.ndarray]:
        limit = np.append(self.row_limits[1], -self.row_limits[0])
        return sparse.csr_array(np.vstack([self.rows, -self.rows])[np.isfinite(limit)]), limit[np.isfinite(limit)]

    def highest(self, linear: np.ndarray) -> float | None:
        """Return the maximum of linear·x by HiGHS's simplex, or None if it finds none."""
        found = linprog(-linear, *self._inequalities(), bounds=self.bounds.T, method="highs-ds", options=_TIGHT)
        return -found.fun if found.status == 0 else None

    def answer(self) -> float | str:
        """Return the optimum or the status. Feasibility and rays are separate linear programs, which leave no doubt."""
        if self.highest(0 * self.linear) is None:
            return "infeasible"
        directions = replace(
            self,
            rows=np.vstack([self.rows, self.squares]),
            row_limits=np.hstack(
                [np.where(np.isinf(self.row_limits), self.row_limits, 0), np.zeros((2, len(self.squares)))]
            ),
            bounds=np.where(np.isinf(self.bounds), np.sign(self.bounds), 0),
        )
        if directions.highest(self.linear) > 1e-9:
            return "unbounded"
        return self._by_clarabel() if len(self.squares) else self.highest(self.linear)

    def _by_clarabel(self) -> float | str:
        """Return the optimum, or only the status if Clarabel cannot reach it."""
        import clarabel

        (low, high), matrix = (
            np.hstack([self.row_limits, self.bounds]),
            np.vstack([self.rows, np.eye(len(self.linear))]),
        )
        equal, above, below = low == high, np.isfinite(high) & (low < high), np.isfinite(low) & (low < high)
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = False, 1e-11, 1e-11, 1e-11
        data = (
            sparse.csc_matrix(np.triu(2 * self.squares.T @ self.squares)),
            -self.linear,
            sparse.csc_matrix(np.vstack([matrix[equal], matrix[above], -matrix[below]])),
            np.concatenate([high[equal], high[above], -low[below]]),
            [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())],
        )
        for settings.static_regularization_constant in (1e-8, 1e-11, 1e-13):  # rows that nearly coincide need less
            if str((found := clarabel.DefaultSolver(*data, settings).solve()).status) == "Solved":
                return -found.obj_val
        return "optimal"


def limits_around(rng: np.random.Generator, level: np.ndarray, kinds: list[float]) -> np.ndarray:
    """`kinds` are the odds of a lower limit, an upper one, both, an equality and none. Many limits are tight."""
    kind = rng.choice(5, len(level), p=np.divide(kinds, sum(kinds)))
    slack = rng.integers(0, 3, (2, len(level))) * (kind != 3)
    return np.array(
        [
            np.where(np.isin(kind, (0, 2, 3)), level - slack[0], -np.inf),
            np.where(np.isin(kind, (1, 2, 3)), level + slack[1], np.inf),
        ]
    )


def small_case(seed: int) -> Case:
    """A few variables with small whole coefficients: free variables, dependent rows and degenerate corners."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(1, [5, 9][seed % 4 == 0]))
    rows = rng.integers(-2, 3, (int(rng.integers(1, count + 4)), count)).astype(float)
    if rng.random() < 0.3:
        rows[-1] = rng.integers(-2, 3, len(rows)) @ rows
    if rng.random() < 0.15:
        rows[:, -1] = -rows[:, 0]
    point = rng.integers(-2, 3, count).astype(float)
    level = rows @ point + (rng.random() < 0.4) * rng.integers(-3, 4, len(rows))
    squares = rng.integers(-2, 3, (int(rng.integers(1, count + 1)) * (seed % 3 == 0), count)).astype(float)
    limits = limits_around(rng, level, [3, 3, 1, 2, 0]), limits_around(rng, point, [4, 1, 1, 0.2, 3])
    linear = rng.integers(-2, 3, count).astype(float)
    return Case(linear, squares, rows, *limits, np.zeros(count, dtype=int), np.array([-1]))


class _Builder:
    def __init__(self) -> None:
        self.variables: list[tuple[int, float, float, float]] = []
        self.rows: list[tuple[float, dict[int, float], float]] = []

    def variable(self, node: int, reward: float = 0.0, lower: float = 0.0, upper: float = np.inf) -> int:
        self.variables.append((node, reward, lower, upper))
        return len(self.variables) - 1

    def dense(self, forms: list[dict[int, float]]) -> np.ndarray:
        matrix = np.zeros((len(forms), len(self.variables)))
        for row, form in zip(matrix, forms):
            row[list(form)] = list(form.values())
        return matrix

    def case(self, squares: list[dict[int, float]], parent: np.ndarray) -> Case:
        (node_of, linear, *bounds), (low, forms, high) = zip(*self.variables), zip(*self.rows)
        arrays = np.array([low, high]), np.array(bounds), np.array(node_of)
        return Case(np.array(linear), self.dense(squares), self.dense(forms), *arrays, parent)


def _fund(rng: np.random.Generator, parent: np.ndarray, chance: np.ndarray) -> tuple[_Builder, list[int]]:
    """A fund with liabilities, and at random caps, borrowing, free round trips, far bounds and redundant rows."""
    assets, cost, cap = int(rng.integers(2, 5)), rng.choice([0, 1e-5, 0.002, 0.02]), rng.choice([0.6, 1])
    far, borrowing, restates = rng.choice([np.inf, 1e5]), rng.choice([0, 0, -20, -np.inf]), rng.random() < 0.3
    b, held, wealth = _Builder(), {}, []
    for k, up in enumerate(parent.tolist()):
        gross = np.append(rng.lognormal(0.03, 0.12, assets), 1.01)
        brought, paid = (dict(zip(held[up], -gross)), -rng.uniform(0, 3)) if k else ({}, 100.0)
        is_leaf = k not in parent
        wealth.append(b.variable(k, chance[k] * is_leaf, -np.inf))
        b.rows.append((rng.uniform(85, 105), {wealth[k]: 1, b.variable(k, -2 * chance[k]): 1}, np.inf))
        if is_leaf:
            b.rows.append((paid, {wealth[k]: 1} | brought, paid))
            continue
        held[k] = [*(b.variable(k, upper=far) for _ in range(assets)), b.variable(k, lower=borrowing)]
        budget, fees = {held[k][-1]: 1.0} | dict(list(brought.items())[-1:]), {}
        for i in range(assets):
            buy, sell = b.variable(k), b.variable(k)
            b.rows.append((0, {held[k][i]: 1, buy: -1, sell: 1} | dict(list(brought.items())[i : i + 1]), 0))
            budget, fees = budget | {buy: 1 + cost, sell: cost - 1}, fees | {buy: cost, sell: cost}
            b.rows += [(-np.inf, {held[k][i]: 1, wealth[k]: -cap}, 0)] * int(cap < 1)
        b.rows += [(paid, budget, paid), (0, {wealth[k]: 1} | dict.fromkeys(held[k], -1.0), 0)]
        b.rows += [(paid, {wealth[k]: 1} | brought | fees, paid)] * int(restates)
    return b, [variable for k, variable in enumerate(wealth) if k not in parent]


def _recourse(rng: np.random.Generator, parent: np.ndarray, chance: np.ndarray) -> tuple[_Builder, list[int]]:
    """Random blocks on each node and its parent, around a point that meets them."""
    b, own, point, width = _Builder(), {-1: []}, [], int(rng.integers(2, 6))
    for k, up in enumerate(parent.tolist()):
        point += rng.integers(0, 4, width).tolist()
        bounds = limits_around(rng, np.array(point[-width:], dtype=float), [3, 0.5, 6, 0.2, 0.5]).T
        own[k] = [b.variable(k, chance[k] * rng.normal(), *pair) for pair in bounds]
        for _ in range(rng.integers(1, width + 1)):
            form = {j: round(rng.normal(), 2) or 1.0 for j in own[k] + own[up] if rng.random() < 0.6}
            level = np.array([sum(value * point[j] for j, value in form.items())], dtype=float)
            low, high = limits_around(rng, level, [1, 1, 1, 1.5, 0])[:, 0]
            b.rows.append((low, form, high))
    return b, [own[k][0] for k in range(len(parent)) if k not in parent]


def tree_case(seed: int) -> tuple[Case, float | str]:
    """Return a model on an uneven tree, in arbitrary units, and its answer, which is found before it is rescaled.

    Two in five have a floor on the worst leaf, or on the mean, within 1e-6 of the highest that can be met.
    """
    rng = np.random.default_rng(seed)
    stages = int(rng.integers(1, 5))
    parent = random_shape(rng, stages, [20, 6, 4, 3][stages - 1])
    chance = np.ones(len(parent))
    for k in range(1, len(parent)):
        chance[k] = chance[parent[k]] / np.count_nonzero(parent == parent[k])
    b, final = (_recourse if seed % 3 == 0 else _fund)(rng, parent, chance)
    weights = chance[[b.variables[j][0] for j in final]]
    squares = [{j: (0.002 * weight) ** 0.5} for j, weight in zip(final, weights)] * int(rng.random() < 0.3)
    floor = b.variable(0, lower=-np.inf)
    forms = [dict(zip(final, weights))] if rng.random() < 0.4 else [{j: 1.0} for j in final]
    b.rows += [(0, form | {floor: -1}, np.inf) for form in forms]
    case = b.case(squares, parent)
    highest = case.highest(np.eye(len(case.linear))[floor]) if rng.random() < 0.5 else None
    if highest is not None:
        margin = rng.choice([-1e-6, -1e-6, 1e-6, 1e-6, 0.05])
        case.bounds[0, floor] = highest + margin * max(abs(highest), 1)
    answer = "infeasible" if highest is not None and margin > 0 else case.answer()
    return case.rescaled(rng, rng.choice([1, 1e3, 1e6, 1e9, 1e9])), answer
