"""Why a program has no optimum: two auxiliary programs, whose solutions prove it infeasible or unbounded.

Both always have an optimum, so any solver can be asked.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...program.border import without
from ...program.checker import feasibility_tolerance
from ...program.conic import Conic
from ...program.program import OBJECTIVE, Curve
from ...program.tree import NodeBlocks
from ...reductions.scaling import Units
from .incumbent import Incumbent

_CLEAR_OF_EDGE = 1e-3  # natural units


class Auxiliary(NamedTuple):
    """Its objective is of size one."""

    program: Conic
    units: Units
    tree: NodeBlocks
    phase: str


# Yields points with their duals, each nearer to the optimum than the one before.
Solver = Callable[[Auxiliary], Iterator[tuple[np.ndarray, np.ndarray]]]


def diagnose(incumbent: Incumbent, solver: Solver) -> None:
    """Look for a proof of infeasibility, unless a point is known to be feasible; and then for a ray."""
    program, units, tree, count = incumbent.conic, incumbent.units, incumbent.tree, len(incumbent.conic.linear)
    terms = program.terms
    terms = terms[terms.needs_positive & ((terms.curve == Curve.LOG) | (terms.exponent < 0))]
    edge, unit = -terms.offset / terms.factor, units.variable[terms.variable]
    # A feasible set may hold nothing but points at log(0) or 1/0. Keeping clear of those makes that a contradiction.
    for margin in (0.0, _CLEAR_OF_EDGE)[: 1 + program.border.any(len(terms))]:
        np.maximum.at(
            lower := program.lower.copy(),
            terms.variable,
            np.minimum(edge + margin * unit, program.upper[terms.variable]),
        )
        for x, y in () if incumbent.best else solver(_least_violation(replace(program, lower=lower), units, tree)):
            if incumbent.offer_contradiction(x[:count], y):
                return
            # A ray proves nothing from a point that escapes the edge only by missing a row within the tolerance.
            if not program.border.any((x[terms.variable] - edge <= feasibility_tolerance(incumbent.tol) * unit).any()):
                incumbent.offer_cleaned(x[:count], 0 * y)
            if incumbent.best:
                break
    # Only a portfolio is spread over ranks, and it is bounded.
    if incumbent.best and not incumbent.is_optimal and program.border.is_alone:
        cone = _recession_cone(program, units, tree)
        any(incumbent.offer_ray(x) for x, _ in (solver(cone) if cone.program.linear.any() else ()))


def _least_violation(program: Conic, units: Units, tree: NodeBlocks) -> Auxiliary:
    """Minimise the sum of the rows' violations, each in its row's unit."""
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
    tree = tree.with_more(tree.of_rows(program, row))
    return Auxiliary(relaxed, units._replace(variable=np.append(units.variable, units.row[row])), tree, "feasibility")


def _recession_cone(program: Conic, units: Units, tree: NodeBlocks) -> Auxiliary:
    """Maximise the objective's slope over directions, within a box, that never leave the feasible set."""
    terms, unit = program.terms, units.variable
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
        folded=None,
    )
    return Auxiliary(cone, Units(unit, np.append(units.row, unit[heads])), tree, "ray")
