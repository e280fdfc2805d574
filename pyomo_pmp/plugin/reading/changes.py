"""Reading only those rows of a model that have changed since an earlier reading.

A row is unchanged if it holds the very same expression, its constants have their values, its named Expressions have
their contents, and no variable in its non-linear terms has been fixed. The objective counts as one more row.
Fixing a variable in a linear term changes nothing here: it keeps its column until the program is assembled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._log import Logger
from ...program.program import OBJECTIVE, entry_rows
from ...reductions.convexity.functions import Listed
from .affine import Affine, Columns
from .bulk import Positions, identities
from .expressions import Expressions, read_expressions
from .slots import relations_of


class Reading(NamedTuple):
    expressions: Expressions
    variables: list[Any]  # by column
    is_fixed: np.ndarray  # by column
    relations: list[Any]  # by row
    goal: Any  # the objective's expression
    sign: float
    rows_read: int  # the others were taken from an earlier reading


def read_changes(
    columns: Columns,
    fixings: Callable[[], np.ndarray],
    constraints: list[Any],
    objective: Any,
    sign: float,
    earlier: Reading | None,
    log: Logger,
) -> Reading:
    """`fixings` says which of the columns' variables are fixed."""
    relations, goal = relations_of(constraints), None if objective is None else objective.expr
    source, keeps_goal = np.full(len(relations), -1), False
    if earlier is not None:
        column = columns.declared.of(earlier.variables)
        is_fixed = np.append(fixings(), False)[column]
        is_fixed[column < 0] = [earlier.variables[k].fixed for k in np.flatnonzero(column < 0).tolist()]
        is_changed = _changed_owners(earlier, is_fixed)
        source = _sources(earlier.relations, relations, is_changed)
        keeps_goal = goal is earlier.goal and sign == earlier.sign and not is_changed[OBJECTIVE]
    chosen = np.flatnonzero(source < 0).tolist()
    shown = log.progress(chosen, len(chosen), "Reading rows")
    found = read_expressions(columns, constraints, relations, shown, None if keeps_goal else objective, sign)
    if earlier is not None:
        found = _merged(found, earlier, source, keeps_goal, columns, column)
    return Reading(found, columns.variables, fixings(), relations, goal, sign, len(chosen))


def _changed_owners(earlier: Reading, is_fixed: np.ndarray) -> np.ndarray:
    """Mark the earlier rows, and last the objective, in which something has changed."""
    old, is_changed = earlier.expressions, np.zeros(len(earlier.relations) + 1, dtype=bool)
    is_changed[old.constants.with_other_values()] = is_changed[old.named.with_other_contents()] = True
    if (forms := old.forms.matrix).nnz:
        is_newly_fixed = is_fixed & ~earlier.is_fixed
        is_changed[old.form_owners[entry_rows(forms)[is_newly_fixed[forms.indices]]]] = True
    return is_changed


def _sources(before: list[Any], relations: list[Any], is_changed: np.ndarray) -> np.ndarray:
    """Return, for each row, the earlier row that can stand for it, or -1."""
    keys = identities(relations)
    source = np.arange(len(keys)) if np.array_equal(identities(before), keys) else Positions(before).of(relations)
    source[is_changed[source] | (keys == identities([None]))] = -1
    user = np.empty(len(before) + 1, dtype=int)
    user[source] = np.arange(len(source))
    source[user[source] != np.arange(len(source))] = -1  # an expression that several rows share serves one of them
    return source


def _merged(
    new: Expressions, earlier: Reading, source: np.ndarray, keeps_goal: bool, columns: Columns, column: np.ndarray
) -> Expressions:
    """Fill the rows that `new` left empty from their sources.

    `column` has the place of each earlier variable among those that are now declared, or -1.
    """
    old, reused = earlier.expressions, np.flatnonzero(source >= 0)
    own_count, new_count = len(earlier.relations), len(new.rows.constant)
    is_kept = np.zeros(own_count + 1, dtype=bool)
    is_kept[source[reused]], is_kept[OBJECTIVE] = True, keeps_goal
    has_form, rows, new_row = is_kept[old.form_owners], source[reused], np.full(own_count + 1, OBJECTIVE)
    new_row[rows] = reused
    kept = [old.rows, _chosen(old.objective, np.arange(int(keeps_goal))), _chosen(old.forms, has_form)]
    if len(column) != columns.width or (column != np.arange(len(column))).any():
        # Rows that are gone must not bring their variables back.
        kept[0], rows = _chosen(old.rows, rows), np.arange(len(rows))
        kept = _in_columns(kept, earlier.variables, columns, column)
    kept_rows, kept_goal, kept_forms = kept
    order = np.arange(new_count)
    order[reused] = new_count + rows
    limits = new.limits.copy()
    limits[:, reused] = old.limits[:, source[reused]]
    new_form = len(new.forms.constant) + np.cumsum(has_form) - 1
    listed = _renumbered(old.listed.only(has_form[old.listed.form]), new_row, new_form)
    return Expressions(
        _chosen(_stacked(new.rows, kept_rows), order),
        limits,
        _chosen(_stacked(new.objective, kept_goal), np.array([int(keeps_goal)])),
        Listed(*map(np.concatenate, zip(new.listed, listed))),
        _stacked(new.forms, kept_forms),
        new.constants.joined(old.constants.only(is_kept), new_row),
        new.named.joined(old.named.only(is_kept), new_row),
    )


def _chosen(part: Affine, rows: np.ndarray) -> Affine:
    return Affine(*(each[rows] for each in part))


def _stacked(new: Affine, kept: Affine) -> Affine:
    """`kept` may have brought in further columns."""
    shape = new.matrix.shape[0], kept.matrix.shape[1]
    widened = sparse.csr_array((new.matrix.data, new.matrix.indices, new.matrix.indptr), shape=shape)
    return Affine(sparse.vstack([widened, kept.matrix], format="csr"), *map(np.append, new[1:], kept[1:]))


def _in_columns(parts: list[Affine], variables: list[Any], columns: Columns, column: np.ndarray) -> list[Affine]:
    """Renumber the columns of `parts`, which stand for `variables`."""
    if (column < 0).any():
        for part in parts:
            for k in np.unique(part.matrix.indices[column[part.matrix.indices] < 0]).tolist():
                column[k] = columns.add(variables[k])
    found = []
    for matrix, *constants in parts:
        entries = matrix.data, column.take(matrix.indices), matrix.indptr
        found.append(Affine(sparse.csr_array(entries, shape=(matrix.shape[0], columns.width)), *constants))
        found[-1].matrix.sort_indices()
    return found


def _renumbered(listed: Listed, new_row: np.ndarray, new_form: np.ndarray) -> Listed:
    owner, is_inner = listed.owner.copy(), listed.owner < OBJECTIVE
    owner[~is_inner] = new_row[owner[~is_inner]]
    owner[is_inner] = OBJECTIVE - 1 - new_form[OBJECTIVE - 1 - owner[is_inner]]
    return listed._replace(form=new_form[listed.form], owner=owner)
