"""Why a program has no optimum: two auxiliary programs, whose solutions prove it infeasible or unbounded.

Both always have an optimum, so any solver can be asked. The judge checks what it finds.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...problem.border import Border, without
from ...problem.conic import Conic
from ...problem.options import MOST_NAMED, Status
from ...problem.program import OBJECTIVE, Curve
from .certificate import Judge
from .scaling import Units
from .tree import Tree

# An interior point leaves dust where a proof has zeros. Entries below these shares of the largest count as zero.
_DUST = (0.0, 1e-13, 1e-10, 1e-7, 1e-4)


class Auxiliary(NamedTuple):
    """Its objective is of size one."""

    program: Conic
    units: Units
    tree: Tree
    phase: str


# Yields points with their duals, each nearer to the optimum than the one before.
Solver = Callable[[Auxiliary], Iterator[tuple[np.ndarray, np.ndarray]]]


class Finding(NamedTuple):
    status: Status | None = None  # INFEASIBLE or UNBOUNDED, once proven
    rows: tuple[int, ...] = ()
    variables: tuple[int, ...] = ()
    point: np.ndarray | None = None  # a feasible one, if it was met


def _without_dust(values: np.ndarray, unit: np.ndarray, border: Border) -> Iterator[np.ndarray]:
    largest = border.max((size := np.abs(values * unit)).max(initial=0))
    return (np.where(size > share * largest, values, 0.0) for share in _DUST)


def crossed_limits(program: Conic) -> Finding | None:
    """Find limits that contradict each other as they stand."""
    pairs = (program.row_lower, program.row_upper), (program.lower, program.upper)
    rows, variables = (tuple(np.flatnonzero(low > high)[:MOST_NAMED].tolist()) for low, high in pairs)
    return Finding(Status.INFEASIBLE, rows, variables) if rows or variables else None


def infeasibility(judge: Judge, x: np.ndarray, y: np.ndarray) -> Finding | None:
    """Return the finding that multipliers prove, if they do, with the limits that weigh most in the proof."""
    program, units = judge.program, judge.units
    trials = _without_dust(judge.signed(y), units.row, program.border)
    proof = next((each for each in trials if judge.disproves(x, each)), None)
    if proof is None:
        return None
    price = np.append(proof, judge.reduced_costs(x, proof) - program.gradient(x))
    limit = np.where(
        price > 0, np.append(program.row_upper, program.upper), np.append(program.row_lower, program.lower)
    )
    # The proof adds up limits times multipliers, so large constants come first, and then the rows without one.
    floor = np.append(1e-3 * units.row, 1e-5 * units.variable)
    part = np.nan_to_num(np.abs(price)) * (np.abs(np.nan_to_num(limit, posinf=0, neginf=0)) + floor)
    part = without(part, np.append(program.border.ghost_rows, len(y) + program.border.ghost_variables))
    ranked = np.argsort(-part, kind="stable")[: (part > 1e-6 * program.border.max(part.max())).sum()]
    rows, variables = ranked[ranked < len(y)], ranked[ranked >= len(y)] - len(y)
    return Finding(Status.INFEASIBLE, tuple(rows.tolist()), tuple(variables.tolist()))


def diagnose(judge: Judge, tree: Tree, solver: Solver, tol: float, is_feasible: bool) -> Finding:
    """Look for a proof of infeasibility, unless a point is known to be feasible; and then for a ray."""
    point, count = None, len(judge.program.linear)
    for x, y in () if is_feasible else solver(_least_violation(judge, tree)):
        if finding := infeasibility(judge, x[:count], y):
            return finding
        if judge.primal_residual(x[:count]) <= tol and _has_value(judge, x[:count], tol):
            point, is_feasible = x[:count], True
            break
    if not is_feasible or not judge.border.is_alone:  # only a portfolio is spread over ranks, and it is bounded
        return Finding(point=point)
    cone, growth = _recession_cone(judge, tree)
    for x, _ in solver(cone) if cone.program.linear.any() else ():
        for ray in _without_dust(x, 1 / judge.units.variable, judge.border):
            if judge.is_ray(ray, growth):
                size = np.abs(ray / judge.units.variable) * (1 + (cone.program.linear != 0))
                ranked = np.argsort(-size)[: (size > 1e-3 * size.max()).sum()]
                return Finding(Status.UNBOUNDED, variables=tuple(ranked.tolist()))
    return Finding(point=point)


def _has_value(judge: Judge, x: np.ndarray, tol: float) -> bool:
    """A ray proves nothing from a point that escapes log(0) or 1/0 only by missing a row within the tolerance."""
    terms = judge.program.terms
    terms = terms[terms.needs_positive & terms.is_monotone & ((terms.curve == Curve.LOG) | (terms.exponent < 0))]
    is_inside = terms.argument(x) > tol * terms.factor * judge.units.variable[terms.variable]
    return not judge.border.any(not is_inside.all())


def _least_violation(judge: Judge, tree: Tree) -> Auxiliary:
    """Minimise the sum of the rows' violations, each in its row's unit."""
    program, units = judge.program, judge.units
    below, above = np.flatnonzero(np.isfinite(program.row_lower)), np.flatnonzero(np.isfinite(program.row_upper))
    row, sign = np.append(below, above), np.repeat([1.0, -1.0], [len(below), len(above)])
    elastic = sparse.csr_array((sign, (row, np.arange(len(row)))), shape=(len(units.row), len(row)))
    count, old = len(program.linear), program.border
    border = old.with_more(count + np.flatnonzero(np.isin(row, old.rows)), old.rows[:0])
    relaxed = replace(
        program,
        linear=without(np.append(np.zeros(count), -1 / units.row[row]), border.ghost_variables),
        terms=program.terms[program.terms.row != OBJECTIVE],
        rows=sparse.csr_array(sparse.hstack([program.rows, elastic], "csr")),
        lower=np.append(program.lower, np.zeros(len(row))),
        upper=np.append(program.upper, np.full(len(row), np.inf)),
        constant=0.0,
        border=border,
    )
    border.clear_ghost_entries(relaxed.rows)
    tree = Tree(np.append(tree.node_of, tree.of_rows(program, row)), tree.forest)
    return Auxiliary(relaxed, units._replace(variable=np.append(units.variable, units.row[row])), tree, "feasibility")


def _recession_cone(judge: Judge, tree: Tree) -> tuple[Auxiliary, np.ndarray]:
    """Maximise the objective's slope over directions, within a box, that never leave the feasible set.

    Also return the variables' signs along which a term of the objective rises without limit.
    """
    program, terms, unit = judge.program, judge.program.terms, judge.units.variable
    lower, upper = np.where(np.isfinite(program.lower), 0.0, -unit), np.where(np.isfinite(program.upper), 0.0, unit)
    lower[program.cones.variable], upper[program.cones.variable] = -np.inf, np.inf
    # A term gets worse faster than any line, except a utility as it rises and an exponential as it fades.
    may_rise, may_fall = (
        terms.is_monotone & (terms.curve != Curve.EXP),
        np.isin(terms.curve, (Curve.EXP, Curve.SOFTPLUS)),
    )
    upper[terms.variable[~np.where(terms.factor > 0, may_rise, may_fall)]] = 0
    lower[terms.variable[~np.where(terms.factor > 0, may_fall, may_rise)]] = 0
    grows = terms.grows & (terms.row == OBJECTIVE)
    growth = np.bincount(terms.variable[grows], np.sign(terms.factor[grows]), len(unit)) / unit
    linear = program.linear / (np.abs(program.linear) @ unit or 1.0) + 1e-3 * growth / (np.abs(growth) @ unit or 1.0)
    heads = program.cones.variable[program.cones.heads]
    box = sparse.csr_array((np.ones(len(heads)), heads, np.arange(len(heads) + 1)), shape=(len(heads), len(unit)))
    cone = replace(
        program,
        linear=linear,
        terms=terms[np.zeros(len(terms), dtype=bool)],
        rows=sparse.csr_array(sparse.vstack([program.rows, box], "csr")),
        row_lower=np.append(np.where(np.isfinite(program.row_lower), 0, -np.inf), np.full(len(heads), -np.inf)),
        row_upper=np.append(np.where(np.isfinite(program.row_upper), 0, np.inf), unit[heads]),
        lower=lower,
        upper=upper,
        constant=0.0,
    )
    return Auxiliary(cone, Units(unit, np.append(judge.units.row, unit[heads])), tree, "ray"), growth
