"""Non-linear equalities that define a variable: substituted into the objective, or relaxed where that is exact.

An equality is relaxed to its convex side only if any point of the relaxation can be moved onto it without harm.
Its variable may be in further equalities, each of which must then pass the move on to a variable of its own.
After the solve those moves are made, in that order. For the variable of an inner function, this is the rule of
composition: a convex argument needs a function that is the better for a lower one, and a concave argument the reverse.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...program.program import OBJECTIVE, entry_rows
from .composite import Composite, Forms
from .curvature import exponents_of_product
from .functions import CONCAVE, CONVEX
from .intervals import Ranges
from .limits import restricts
from .refusals import NotConvex


class _Step(NamedTuple):
    """Equalities that are met together, each by moving one variable."""

    rows: np.ndarray
    variables: np.ndarray
    coefficients: np.ndarray
    directions: np.ndarray  # in which each row's value may be moved, or 0 for either


class Definitions:
    """Leaves `model` without non-linear equalities, or raises `NotConvex`. Substituted rows are left empty."""

    def __init__(self, model: Composite, check_clock: Callable[[], None]) -> None:
        self._before, self.duals = copy(model), np.zeros(model.height)  # of the substituted rows
        self.steps: list[_Step] = []
        while _curved_equalities(model).any() and (steps := self._substitute(model, check_clock)):
            self.steps = steps + self.steps
        self.gone_rows = np.concatenate([np.empty(0, dtype=int), *(step.rows for step in self.steps)])
        self.gone_columns = np.concatenate([np.empty(0, dtype=int), *(step.variables for step in self.steps)])
        if (sense := _curved_equalities(model)).any():
            self.steps = _moves(model, sense, check_clock) + self.steps
            lower = np.where(sense == CONVEX, -np.inf, model.affine.row_lower)
            upper = np.where(sense == CONCAVE, np.inf, model.affine.row_upper)
            model.affine = replace(model.affine, row_lower=lower, row_upper=upper)

    def _substitute(self, model: Composite, check_clock: Callable[[], None]) -> list[_Step]:
        """Move equalities into the objective, weighted by their duals."""
        steps, duals = _substitutions(model, check_clock)
        if steps:
            rows = np.concatenate([step.rows for step in steps])
            terms = model.take(np.isin(model.listed.owner, rows))
            terms = terms._replace(
                weight=terms.weight * -duals[terms.owner], owner=np.full_like(terms.owner, OBJECTIVE)
            )
            model.listed = model.listed.joined(terms.only(terms.weight != 0))
            sides = model.affine_parts(rows) - Forms.constants(model.affine.row_lower[rows])
            model.add_affine(np.full(len(rows), OBJECTIVE), sides * -duals[rows])
            model.clear(rows)
            self.duals += duals
        return steps

    def point(self, solved: np.ndarray) -> np.ndarray:
        """Move a point of the relaxation onto the equalities."""
        affine = self._before.affine
        x = solved[: len(affine.linear)].copy()
        for rows, variables, coefficients, directions in self.steps:
            residual = affine.row_lower[rows] - self._before.sums(x, rows)
            np.add.at(x, variables, np.where(residual * directions >= 0, residual, 0) / coefficients)
            x[variables] = np.clip(x[variables], affine.lower[variables], affine.upper[variables])  # by rounding
        return x


def _curved_equalities(model: Composite) -> np.ndarray:
    """Return the curvature of each equality, and 0 for the other rows."""
    return model.senses() * (model.affine.row_lower == model.affine.row_upper)


def _substitutions(model: Composite, check_clock: Callable[[], None]) -> tuple[list[_Step], np.ndarray]:
    """Find the equalities whose variable is free and reaches only the objective, linearly. Also return their duals."""
    program, sense, ranges = model.affine, _curved_equalities(model), Ranges(model, check_clock)
    matrix, row, column = program.rows, entry_rows(program.rows), program.rows.indices
    is_linear = np.ones(matrix.shape[1], dtype=bool)
    is_linear[model.forms.matrix[model.listed.arguments.form].indices] = False
    entries = np.flatnonzero(model.solvable() & is_linear[column] & ranges.keeps_bounds().all(axis=0))
    uses, cost = np.bincount(column, minlength=matrix.shape[1]), program.linear.copy()
    duals, rounds = np.zeros(len(sense)), []
    while True:
        check_clock()
        ready = entries[uses[column[entries]] == 1]
        dual = cost[column[ready]] / matrix.data[ready]
        # The objective gains -dual × the row, which must be concave. Terms with no weight would lose their domain.
        is_concave = dual * sense[row[ready]] <= 0
        if (is_idle := (dual == 0) & (sense[row[ready]] != 0)).any():
            is_concave &= ~(
                is_idle & restricts(model, ranges, model.by_owner(row[ready], is_idle)[:-1] > 0)[row[ready]]
            )
        done, first = np.unique(row[ready[is_concave]], return_index=True)
        if not len(done):
            break
        duals[done], part = dual[is_concave][first], matrix[done]
        cost -= part.T @ duals[done]
        np.subtract.at(uses, part.indices, 1)
        rounds.append(ready[is_concave][first])
        entries = entries[~np.isin(row[entries], done)]
    # A linear equality stays, unless it holds the variable of one that goes.
    is_needed, by_column, steps = sense != 0, matrix.tocsc(), []
    is_gone = np.zeros(len(sense), dtype=bool)
    for chosen in reversed(rounds):
        if len(chosen := chosen[is_needed[row[chosen]]]):
            is_needed[by_column[:, column[chosen]].indices] = is_gone[row[chosen]] = True
            steps.append(_Step(row[chosen], column[chosen], matrix.data[chosen], np.zeros(len(chosen))))
    return steps, duals * is_gone


def _trends(model: Composite, ranges: Ranges) -> tuple[Forms, np.ndarray, np.ndarray]:
    """Return the terms' arguments, whether the function rises (1) or falls (-1) in each, and if it may be undefined."""
    listed, arguments = model.listed, model.forms[model.listed.arguments.form]
    (least, most), turn = ranges.of(arguments), listed.turning_points(arguments.offset)
    rises, falls = (least >= turn) | (turn == -np.inf), (most <= turn) | (turn == np.inf)
    # An argument that stays at the turning point, like min(gain, 0) where no loss is possible, counts as it needs to.
    is_concave = arguments.matrix @ (model.affine.rows.T @ _curved_equalities(model)) * CONCAVE < 0
    trend = np.where(rises & ~(falls & is_concave & np.isfinite(turn)), 1, np.where(falls, -1, 0))
    return arguments, trend, listed.needs_positive(arguments.offset) & ~(least >= 0)


def _curved_effects(model: Composite, ranges: Ranges) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the row, the variable and the sign of each slope that a term may have.

    Also return which moves may leave a term's domain: first each variable's rise, and then each one's fall.
    """
    listed, (arguments, trend, has_edge), width = model.listed, _trends(model, ranges), len(model.affine.linear)
    argument, variable, is_added = entry_rows(arguments.matrix), arguments.matrix.indices, arguments.matrix.data > 0
    term = listed.arguments.term[argument]
    slope = trend[argument] * np.sign(listed.weight[term]) * np.where(is_added, 1, -1)
    rises, falls = np.flatnonzero(slope >= 0), np.flatnonzero(slope <= 0)
    leaves_domain = np.zeros(2 * width, dtype=bool)
    leaves_domain[(variable + width * is_added)[has_edge[argument]]] = True
    both = np.append(rises, falls)
    return listed.owner[term[both]], variable[both], np.repeat([1, -1], [len(rises), len(falls)]), leaves_domain


def _moves(model: Composite, sense: np.ndarray, check_clock: Callable[[], None]) -> list[_Step]:
    """Find harmless moves that bring any point of the relaxation onto the curved equalities.

    Move v raises variable v, and move n + v lowers it. Task r is to raise equality r, and task m + r to lower it.
    """
    program, ranges = model.affine, Ranges(model, check_clock)
    matrix, (m, n) = program.rows, program.rows.shape
    own_row, priced = entry_rows(matrix), np.flatnonzero(program.linear)
    curved_row, curved_variable, curved_slope, is_harmful = _curved_effects(model, ranges)
    row = np.tile(np.concatenate([own_row, np.full(len(priced), OBJECTIVE), curved_row]), 2)
    variable = np.concatenate([matrix.indices, priced, curved_variable])
    slope = np.concatenate([matrix.data, program.linear[priced], curved_slope])
    move, raises = np.append(variable, n + variable), np.append(slope > 0, slope < 0)
    # The objective, as the last row, may rise but not fall.
    is_equality = np.append(program.row_lower == program.row_upper, False)
    is_limit = ~is_equality & np.append(~ranges.is_bound, True)
    least, most = ranges.of_rows(np.arange(m))
    has_lower = np.append(np.isfinite(program.row_lower) & ~(least >= program.row_lower), 1)
    has_upper = np.append(np.isfinite(program.row_upper) & ~(most <= program.row_upper), 0)
    is_harmful[move[is_limit[row] & (np.where(raises, has_upper[row], has_lower[row]) > 0)]] = True
    upsets = is_equality[row]
    causes = sparse.csr_array((np.ones(upsets.sum()), (move[upsets], (row + m * raises)[upsets])), shape=(2 * n, 2 * m))
    causes.data[:] = 1

    move = np.append(matrix.indices, n + matrix.indices.astype(int))
    task = np.append(own_row + m * (matrix.data < 0), own_row + m * (matrix.data > 0))
    usable = np.flatnonzero((model.solvable() & ranges.keeps_bounds()[::-1]).ravel() & ~is_harmful[move])
    is_needed = np.append(sense == CONVEX, sense == CONCAVE)
    is_open, rounds = np.ones(2 * m), []
    while is_open[is_needed].any():
        check_clock()
        # Every task that the move causes must have a move already, except that of undoing it in its own row.
        ready = usable[(causes @ is_open)[move[usable]] == is_open[(task[usable] + m) % (2 * m)]]
        if not len(ready):
            # An equality with no harmless move at all may be what blocks the others.
            stuck = np.flatnonzero(is_needed * is_open)
            first = int(stuck[np.lexsort((stuck % m, np.isin(stuck, task[usable])))[0]] % m)
            raise (_not_a_definition if model.defines[first] < 0 else _not_composed)(model, ranges, first)
        rounds.append(ready[np.unique(task[ready], return_index=True)[1]])
        is_open[task[ready]] = 0
        usable = usable[is_open[task[usable]] > 0]

    taken = []
    for chosen in reversed(rounds):
        if len(chosen := chosen[is_needed[task[chosen]]]):
            caused = causes[move[chosen]]
            is_needed[caused.indices[caused.indices % m != task[chosen][entry_rows(caused)] % m]] = True
            taken.append(chosen)
    # A row with one task is met from either side, which also removes the solver's own small residual.
    direction = np.repeat([1, -1], m) * np.tile(is_needed[:m] & is_needed[m:], 2)
    return [_Step(task[k] % m, move[k] % n, matrix.data[k % matrix.nnz], direction[task[k]]) for k in taken]


def _not_a_definition(model: Composite, _: Ranges, row: int) -> NotConvex:
    why = (
        "is a non-linear equality, and does not define a variable that can be moved onto it without harm to the "
        "objective, a bound or another constraint"
    )
    side = "above" if model.senses()[row] == CONVEX else "below"
    return NotConvex(
        row, None, why, f"Make it an inequality that limits its body from {side}, if that is what you mean"
    )


def _not_composed(model: Composite, ranges: Ranges, row: int) -> NotConvex:
    """Say why the argument that `row` defines does not suit the function around it."""
    column, (arguments, trend, has_edge) = int(model.defines[row]), _trends(model, ranges)
    is_convex = model.senses()[row] == CONVEX
    inner, other = ("convex", "concave") if is_convex else ("concave", "convex")
    for argument in entry_rows(arguments.matrix)[arguments.matrix.indices == column][:1]:
        term = model.listed.arguments.term[argument]
        if exponents_of_product(model, term) is not None:
            return NotConvex(row, column, "is a product of powers whose exponents do not give it the right curvature")
        why = f"applies {model.listed.name(term)} to a {inner} expression"
        if trend[argument] == 0 or (has_edge[argument] and is_convex and model.listed.smooth.exponent[term] > 1):
            advice = f"If only one side of zero counts, take its {'max' if is_convex else 'min'} with 0"
            return NotConvex(row, column, f"{why} that may have either sign", advice)
        direction = "rises" if trend[argument] > 0 else "falls"
        return NotConvex(row, column, f"{why}. Since that function {direction}, it needs a {other} one there")
    return NotConvex(row, column, f"is {inner} inside a ratio or an outer function, where it would have to be {other}")
