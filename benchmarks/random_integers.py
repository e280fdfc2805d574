"""Seeded small models with integers, and their optima by enumeration over Clarabel, which shares no code with us."""

import math
from itertools import product
from typing import Any, NamedTuple

import clarabel
import numpy as np
import pyomo.environ as pyo
from scipy import sparse

import pyomo_pmp  # noqa: F401  (it registers the solver)

KINDS = ("linear", "quadratic", "conic")


class Drawn(NamedTuple):
    """Maximise linear·x - ‖squares @ x - targets‖², with rows @ x within limits and each ‖F x - g‖ ≤ h·x + d."""

    parent: dict[int, int]
    node_of: np.ndarray
    is_integer: np.ndarray
    bounds: np.ndarray  # two rows
    is_bound_a_row: np.ndarray  # so that the variable itself is free
    linear: np.ndarray
    squares: np.ndarray
    targets: np.ndarray
    rows: np.ndarray
    limits: np.ndarray  # two rows
    cones: list[tuple[np.ndarray, np.ndarray, np.ndarray, float]]
    unit: np.ndarray  # of each variable in the Pyomo model
    sense: int


def draw(seed: int) -> Drawn:
    """A root with up to four children. The rows hold at a point that need not be whole, unless they are shifted."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % 3]
    children = int(rng.integers(0, 5))
    node_of = np.repeat(np.arange(children + 1), [rng.integers(2, 7), *rng.integers(1, 4, children)])
    count = len(node_of)
    places = np.flatnonzero((node_of == 0) | (rng.random() < 0.3))
    is_integer = np.isin(np.arange(count), rng.choice(places, min(rng.integers(1, 6), len(places)), replace=False))
    lower = np.where(is_integer, rng.choice([0, 0, 0, -1, -2.5], count), rng.choice([0, 0, -3, -np.inf], count))
    upper = np.where(is_integer, lower + rng.choice([1, 1, 2, 3], count), rng.choice([4, 10, 10, np.inf], count))
    inside = rng.uniform(np.maximum(lower, -3), np.minimum(upper, 4))
    if rng.random() < 0.6:
        inside = np.where(is_integer, np.clip(np.round(inside), np.ceil(lower), np.floor(upper)), inside)

    def forms(height: int, node: int | None = None) -> np.ndarray:
        own = rng.integers(0, children + 1, (height, 1)) if node is None else node
        is_used = ((node_of == 0) | (node_of == own)) & (rng.random((height, count)) < 0.7)
        return np.round(3 * rng.normal(size=(height, count)), rng.integers(0, 3)) * is_used

    rows = forms(rng.integers(1, count + 2))
    rows = rows[rows.any(axis=1)]
    slack = rng.choice([0.5, 2, np.inf], (2, len(rows))) * (rng.random(len(rows)) > 0.15)
    limits = rows @ inside + slack * [[-1], [1]] + rng.normal(size=len(rows)) * 3 * (rng.random() < 0.1)
    switched = np.flatnonzero(~is_integer & (lower == 0) & (rng.random(count) < 0.4))
    if len(switches := np.flatnonzero(is_integer & (lower == 0))):  # big-M rows
        big = np.eye(count)[switched] - rng.choice([10, 1000]) * np.eye(count)[rng.choice(switches, len(switched))]
        rows, limits = np.vstack([rows, big]), np.hstack([limits, np.tile([[-np.inf], [0]], len(big))])
    squares = forms(rng.integers(1, count + 1) * (kind == "quadratic" or (kind == "conic" and rng.random() < 0.3))) / 3
    cones = []
    for node in rng.integers(0, children + 1, rng.integers(1, 3) * (kind == "conic")):
        parts, slope = forms(rng.integers(2, 4), node), forms(1, node)[0] * (rng.random() < 0.5) / 3
        centre = parts @ inside + rng.normal(size=len(parts))
        radius = np.linalg.norm(parts @ inside - centre) + rng.choice([0.3, 2, 5])
        cones += [(parts, centre, slope, radius - slope @ inside)] * bool(parts.any())
    return Drawn(
        dict.fromkeys(range(1, children + 1), 0),
        node_of,
        is_integer,
        np.array([lower, upper]),
        rng.random(count) < 0.15,
        np.round(3 * rng.normal(size=count), 1) * (rng.random(count) < 0.9),
        squares,
        rng.normal(size=len(squares)),
        rows,
        limits,
        cones,
        np.where(is_integer, 1.0, rng.choice([1, 1, 1e-2, 1e4])),
        int(rng.choice([-1, 1])),
    )


def as_model(drawn: Drawn) -> pyo.ConcreteModel:
    model, labels = pyo.ConcreteModel(), [(int(node), f"v{k}") for k, node in enumerate(drawn.node_of)]
    model.x, model.rows = pyo.Var(labels), pyo.ConstraintList()
    x = [model.x[label] / unit for label, unit in zip(labels, drawn.unit.tolist())]

    def form(coefficients: np.ndarray) -> Any:
        return sum(each * x[k] for k, each in enumerate(coefficients.tolist()) if each)

    def limit(body: Any, low: float, high: float) -> None:
        if math.isfinite(low) or math.isfinite(high):
            model.rows.add(body == low if low == high else (_finite(low), body, _finite(high)))

    for k, (variable, (low, high)) in enumerate(zip(model.x.values(), (drawn.bounds * drawn.unit).T.tolist())):
        variable.domain = pyo.Integers if drawn.is_integer[k] else pyo.Reals
        if drawn.is_bound_a_row[k]:
            limit(variable, low, high)
        else:
            variable.bounds = _finite(low), _finite(high)
    for row, limits in zip(drawn.rows, drawn.limits.T.tolist()):
        limit(form(row), *limits)
    for parts, centre, slope, radius in drawn.cones:
        length = pyo.sqrt(sum((form(part) - at) ** 2 for part, at in zip(parts, centre.tolist())))
        model.rows.add(length <= form(slope) + float(radius))
    goal = form(drawn.linear) - sum((form(each) - at) ** 2 for each, at in zip(drawn.squares, drawn.targets.tolist()))
    model.goal = pyo.Objective(expr=drawn.sense * goal, sense=pyo.maximize if drawn.sense > 0 else pyo.minimize)
    return model


def _finite(limit: float) -> float | None:
    return limit if math.isfinite(limit) else None


def by_enumeration(drawn: Drawn) -> float:
    """Return the maximum: -inf if there is no point, inf if there is no limit, and NaN if Clarabel cannot tell."""
    integers, eye = np.flatnonzero(drawn.is_integer), np.eye(len(drawn.linear))
    rows, (low, high) = np.vstack([drawn.rows, eye]), np.hstack([drawn.limits, drawn.bounds])
    is_equal = low == high
    below, above = np.isfinite(high) & ~is_equal, np.isfinite(low) & ~is_equal
    matrix, sides = (
        [eye[integers], rows[is_equal], rows[below], -rows[above]],
        [low[is_equal], high[below], -low[above]],
    )
    cones = [clarabel.ZeroConeT(len(integers) + is_equal.sum()), clarabel.NonnegativeConeT(below.sum() + above.sum())]
    for parts, centre, slope, radius in drawn.cones:
        matrix, sides = [*matrix, -slope[None], -parts], [*sides, [radius], -centre]
        cones.append(clarabel.SecondOrderConeT(len(parts) + 1))
    stacked, settings = sparse.csc_matrix(np.vstack(matrix)), clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-9, 1e-9
    hessian = sparse.triu(2 * drawn.squares.T @ drawn.squares, format="csc")
    cost, values = -drawn.linear - 2 * drawn.targets @ drawn.squares, [-math.inf]
    for whole in product(*(range(math.ceil(a), math.floor(b) + 1) for a, b in drawn.bounds.T[integers])):
        side = np.concatenate([whole, *sides])
        found = clarabel.DefaultSolver(hessian, cost, stacked, side, cones, settings).solve()
        status, value = str(found.status), -found.obj_val - drawn.targets @ drawn.targets
        if status.endswith("DualInfeasible"):  # a ray, which says nothing of whether there is a point
            found = clarabel.DefaultSolver(0 * hessian, 0 * cost, stacked, side, cones, settings).solve()
            status, value = str(found.status), math.inf
        values.append(value if status.endswith("Solved") else -math.inf if "PrimalInfeasible" in status else math.nan)
    return float(np.max(values))


def verdict(seed: int, **options: Any) -> str:
    """Return "agrees", with the kind of ending, or else what is amiss."""
    model, expected = as_model(drawn := draw(seed)), by_enumeration(drawn)
    tree = {"parent": drawn.parent} if drawn.parent else {}
    found = pyo.SolverFactory("icmp").solve(model, options={"fallback": False, **tree, **options}).solver
    status = str(found.termination_condition)
    if math.isnan(expected):
        return "enumeration cannot tell"
    if status not in ("optimal", "infeasible", "unbounded"):
        return f"unsettled: {status}"
    if status != ("optimal" if math.isfinite(expected) else "unbounded" if expected > 0 else "infeasible"):
        return f"wrong: {status}"
    if status == "optimal":
        x = np.array([variable.value for variable in model.x.values()]) / drawn.unit
        margin, activity = 2e-6 * max(abs(expected), 1), drawn.rows @ x
        missed = [drawn.limits[0] - activity, activity - drawn.limits[1], drawn.bounds[0] - x, x - drawn.bounds[1]]
        missed += [[np.linalg.norm(F @ x - g) - h @ x - d] for F, g, h, d in drawn.cones]
        if (x[drawn.is_integer] % 1).any() or np.concatenate(missed).max() > 1e-7 * max(np.abs(x).max(), 1):
            return "wrong: the point is not feasible"
        if (
            abs(drawn.sense * pyo.value(model.goal) - expected) > margin
            or drawn.sense * found.bound < expected - margin / 10
        ):
            return "wrong: another optimum"
    return f"agrees: {status}"
