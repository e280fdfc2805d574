"""Non-linear equalities that define a variable: substituted into the objective, or relaxed where that is exact.

An equality is relaxed to its convex side only if any point of the relaxation can be moved onto it without harm.
Its variable may be in further equalities, each of which must then pass the move on to a variable of its own.
After the solve those moves are made, in that order.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...program.program import OBJECTIVE, Curve, Curved, Program, entry_rows, select
from .curvature import CONCAVE, CONVEX, joined
from .intervals import Ranges
from .limits import reweighted, row_senses
from .refusals import NotConvex


class _Step(NamedTuple):
    """Equalities that are met together, each by moving one variable."""

    rows: np.ndarray
    variables: np.ndarray
    coefficients: np.ndarray
    directions: np.ndarray  # in which each row's value may be moved, or 0 for either


@dataclass(frozen=True)
class Definitions:
    """Leads from a solution of the convex program back to the program as it was written."""

    written: Program
    columns: np.ndarray  # of `written`, that the convex program keeps
    rows: np.ndarray
    substituted_duals: np.ndarray  # by row of `written`
    steps: list[_Step]

    def point(self, solved: np.ndarray) -> np.ndarray:
        written = self.written
        x = self.by_column(solved)
        for rows, variables, coefficients, directions in self.steps:
            residual = written.row_lower[rows] - written.activity(x)[rows]
            np.add.at(x, variables, np.where(residual * directions >= 0, residual, 0) / coefficients)
            x[variables] = np.clip(x[variables], written.lower[variables], written.upper[variables])  # by rounding
        return x

    def by_column(self, solved: np.ndarray) -> np.ndarray:
        found = np.zeros(len(self.written.linear))
        found[self.columns] = solved
        return found

    def duals(self, solved: np.ndarray) -> np.ndarray:
        found = self.substituted_duals.copy()
        found[self.rows] = solved
        return found


def without_curved_equalities(written: Program, check_clock: Callable[[], None]) -> tuple[Program, Definitions]:
    """Return a convex program with the same optimum, or raise `NotConvex`."""
    rows, columns = (np.arange(count) for count in written.rows.shape)
    duals, program = np.zeros(len(rows)), written
    steps: list[_Step] = []
    if _curved_equalities(program).any():
        steps, duals = _substitutions(program, check_clock)
    if steps:
        rows = np.delete(rows, np.concatenate([step.rows for step in steps]))
        columns = np.delete(columns, np.concatenate([step.variables for step in steps]))
        program = _substituted(program, duals, rows, columns)
    if (sense := _curved_equalities(program)).any():
        try:
            moves = _moves(program, sense, check_clock)
        except NotConvex as error:
            error.owner = int(rows[error.owner])
            raise
        steps = [step._replace(rows=rows[step.rows], variables=columns[step.variables]) for step in moves] + steps
        program = replace(
            program,
            row_lower=np.where(sense == CONVEX, -np.inf, program.row_lower),
            row_upper=np.where(sense == CONCAVE, np.inf, program.row_upper),
        )
    return program, Definitions(written, columns, rows, duals, steps)


def _curved_equalities(program: Program) -> np.ndarray:
    """Return the curvature of each equality, and 0 for the other rows."""
    if program.curved is None:
        return np.zeros(len(program.row_lower))
    return row_senses(program.curved, len(program.row_lower)) * (program.row_lower == program.row_upper)


def _substitutions(program: Program, check_clock: Callable[[], None]) -> tuple[list[_Step], np.ndarray]:
    """Find the equalities whose variable is free and reaches only the objective, linearly. Also return their duals."""
    assert program.curved is not None
    matrix, (terms, term_row, norms), sense = program.rows, program.curved, _curved_equalities(program)
    row, column = entry_rows(matrix), matrix.indices
    is_linear = np.ones(matrix.shape[1], dtype=bool)
    is_linear[program.terms.forms.indices] = is_linear[terms.forms.indices] = is_linear[norms.forms.indices] = False
    is_free = Ranges(program, program.curved).keeps_bounds().all(axis=0)
    entries = np.flatnonzero((program.row_lower == program.row_upper)[row] & is_linear[column] & is_free)
    has_domain = np.bincount(term_row[terms.needs_positive], minlength=len(sense)) > 0
    uses, cost = np.bincount(column, minlength=matrix.shape[1]), program.linear.copy()
    duals, rounds = np.zeros(len(sense)), []
    while True:
        check_clock()
        ready = entries[uses[column[entries]] == 1]
        dual = cost[column[ready]] / matrix.data[ready]
        # The objective gains -dual × the row, which must be concave. Terms with no weight would lose their domain.
        is_concave = np.where(dual == 0, ~has_domain[row[ready]], dual * sense[row[ready]] <= 0)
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


def _substituted(program: Program, duals: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Program:
    """Keep `rows` and `columns`, and move the other rows into the objective, weighted by their duals."""
    assert program.curved is not None
    factor, new_row = -duals, np.full(len(duals), OBJECTIVE)
    factor[rows], new_row[rows] = 1, np.arange(len(rows))
    terms, term_row, norms = reweighted(program.curved, factor, new_row) or Curved.none(len(program.linear))
    terms, stays = replace(terms, forms=terms.forms[:, columns]), term_row != OBJECTIVE
    curved = Curved(select(terms, stays), term_row[stays], replace(norms, forms=norms.forms[:, columns]))
    return Program(
        (program.linear - program.rows.T @ duals)[columns],
        joined(replace(program.terms, forms=program.terms.forms[:, columns]), select(terms, ~stays)),
        program.rows[rows][:, columns],
        program.row_lower[rows],
        program.row_upper[rows],
        program.lower[columns],
        program.upper[columns],
        float(program.constant + duals[duals != 0] @ program.row_lower[duals != 0]),
        curved if stays.any() or len(norms) else None,
        folded=None if program.folded is None else program.folded[rows],
    )


def _curved_effects(program: Program, ranges: Ranges) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the row, the variable and the sign of each slope that a term or norm may have.

    Also return which moves may leave a term's domain: first each variable's rise, and then each one's fall.
    """
    assert program.curved is not None
    terms, norms = joined(program.terms, program.curved.terms), program.curved.norms
    owner = np.append(np.full(len(program.terms), OBJECTIVE), program.curved.term_row)
    least, most = ranges.of_arguments(terms)
    is_power, term, column = terms.curve == Curve.POWER, entry_rows(terms.forms), terms.forms.indices
    is_even = is_power & ~terms.needs_positive
    trend = np.select(
        [is_even, is_power, terms.curve == Curve.ENTROPY],
        [1 * (least >= 0) - (most <= 0), np.sign(terms.exponent), 0],
        1,
    )
    slope = (trend * np.sign(terms.weight))[term] * np.sign(terms.forms.data)
    row = np.append(owner[term], norms.row[norms.owner[entry_rows(norms.forms)]])
    variable, slope = np.append(column, norms.forms.indices), np.append(slope, np.zeros(norms.forms.nnz))
    rises, falls = np.flatnonzero(slope >= 0), np.flatnonzero(slope <= 0)
    has_edge = terms.needs_positive & ~((least > 0) | ((least == 0) & is_power & (terms.exponent > 0)))
    leaves_domain = np.zeros(2 * len(program.linear), dtype=bool)
    leaves_domain[(column + len(program.linear) * (terms.forms.data > 0))[has_edge[term]]] = True
    both = np.append(rises, falls)
    return row[both], variable[both], np.repeat([1, -1], [len(rises), len(falls)]), leaves_domain


def _moves(program: Program, sense: np.ndarray, check_clock: Callable[[], None]) -> list[_Step]:
    """Find harmless moves that bring any point of the relaxation onto the curved equalities.

    Move v raises variable v, and move n + v lowers it. Task r is to raise equality r, and task m + r to lower it.
    """
    assert program.curved is not None
    matrix, (m, n), ranges = program.rows, program.rows.shape, Ranges(program, program.curved)
    own_row, priced = entry_rows(matrix), np.flatnonzero(program.linear)
    curved_row, curved_variable, curved_slope, is_harmful = _curved_effects(program, ranges)
    row = np.tile(np.concatenate([own_row, np.full(len(priced), OBJECTIVE), curved_row]), 2)
    variable = np.concatenate([matrix.indices, priced, curved_variable])
    slope = np.concatenate([matrix.data, program.linear[priced], curved_slope])
    move, raises = np.append(variable, n + variable), np.append(slope > 0, slope < 0)
    # The objective, as the last row, may rise but not fall.
    is_equality = np.append(program.row_lower == program.row_upper, False)
    is_limit = ~is_equality & np.append(~ranges.is_bound, True)
    has_lower, has_upper = np.append(np.isfinite(program.row_lower), 1), np.append(np.isfinite(program.row_upper), 0)
    is_harmful[move[is_limit[row] & (np.where(raises, has_upper[row], has_lower[row]) > 0)]] = True
    upsets = is_equality[row]
    causes = sparse.csr_array((np.ones(upsets.sum()), (move[upsets], (row + m * raises)[upsets])), shape=(2 * n, 2 * m))
    causes.data[:] = 1

    # A move can do a task of a row in which its variable is only linear.
    can_solve = is_equality[own_row] & ~np.isin(own_row * n + matrix.indices, curved_row * n + curved_variable)
    move = np.append(matrix.indices, n + matrix.indices.astype(int))
    task = np.append(own_row + m * (matrix.data < 0), own_row + m * (matrix.data > 0))
    usable = np.flatnonzero((can_solve & ranges.keeps_bounds()[::-1]).ravel() & ~is_harmful[move])
    is_needed = np.append(sense == CONVEX, sense == CONCAVE)
    is_open, rounds = np.ones(2 * m), []
    while is_open[is_needed].any():
        check_clock()
        # Every task that the move causes must have a move already, except that of undoing it in its own row.
        ready = usable[(causes @ is_open)[move[usable]] == is_open[(task[usable] + m) % (2 * m)]]
        if not len(ready):
            # An equality with no harmless move at all may be what blocks the others.
            stuck = np.flatnonzero(is_needed * is_open)
            raise _not_a_definition(int(stuck[np.lexsort((stuck % m, np.isin(stuck, task[usable])))[0]] % m), sense)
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


def _not_a_definition(row: int, sense: np.ndarray) -> NotConvex:
    why = (
        "is a non-linear equality, and does not define a variable that can be moved onto it without harm to the "
        "objective, a bound or another constraint"
    )
    side = "above" if sense[row] == CONVEX else "below"
    return NotConvex(
        row, None, why, f"Make it an inequality that limits its body from {side}, if that is what you mean"
    )
