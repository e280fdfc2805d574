"""A Pyomo model as it stands now, read into a `Program`. Nothing in the model is changed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Constraint, Var
from scipy import sparse

from ..._log import Logger
from ...basics.errors import DataError, UnsupportedModelError
from ...program.program import OBJECTIVE, Program, Terms, entry_rows
from ...reductions.convexity.as_written import Fixed
from ...reductions.convexity.composite import Composite, Forms
from ...reductions.convexity.functions import Listed
from ...reductions.convexity.reduction import Convexified
from ...reductions.convexity.refusals import NotConvex
from .affine import Affine, Columns
from .changes import Reading, read_changes
from .components import check_components, the_objective
from .names import Names
from .slots import is_active, members
from .variables import VariableReader, with_infinities


@dataclass
class ModelData:
    """The program, which maximises `sign` times the model's objective, and what its parts stand for.

    The program lacks the definitions that were substituted, and may have added variables and rows after the model's.
    """

    model: Any  # its parts refer to it only weakly, and have no names once it is gone
    reading: Reading
    convex: Convexified
    objective: Any
    sign: float
    own_variables: list[Any]  # the model's, by column of `convex.written`
    own_constraints: list[Any]  # likewise by row
    fixed: Fixed
    unused: list[Any]  # free variables that appear nowhere
    impossible: list[str]  # fixed or unused variables whose own bounds cannot be met

    @property
    def program(self) -> Program:
        return self.convex.program

    @cached_property
    def variables(self) -> list[Any]:
        """By column of the program, up to the added ones."""
        own, columns = self.own_variables, self.convex.columns
        columns = columns[columns < len(own)]
        return own if len(columns) == len(own) else [own[column] for column in columns.tolist()]

    def owners(self, rows: Any) -> list[Any]:
        """Return the constraint or the objective that each of these rows of the program comes from."""
        sources, own = self.convex.model.source[self.convex.rows[rows]].tolist(), self.own_constraints
        return [self.objective if source == OBJECTIVE else own[source] for source in sources]

    def owner(self, row: int) -> Any:
        return self.owners([row])[0]

    @property
    def size(self) -> tuple[int, int, int]:
        """The model's own variables and constraints, and the nonzeros of those constraints' linear parts."""
        rows = len(self.own_constraints)
        return len(self.own_variables), rows, int(self.convex.written.affine.rows.indptr[rows])


def read_model(
    model: Any, log: Logger, check_clock: Callable[[], None] = lambda: None, earlier: Reading | None = None
) -> ModelData:
    """Read what has changed since `earlier`, or everything.

    `check_clock` is called every few thousand terms, and may end the reading with an exception.
    """
    check_components(model)
    objective, sign = the_objective(model)
    with PauseGC():
        variables, constraints = members(model, Var), list(filter(is_active, members(model, Constraint)))
        variable_reader = VariableReader(variables, check_clock)
        numbering = Columns(variables, variable_reader.check_terms)
        reading = read_changes(numbering, variable_reader.fixings, constraints, objective, sign, earlier, log)
    read = reading.expressions
    # Copies, since the next reading starts from the originals.
    parts = [Affine(*(each.copy() for each in part)) for part in (read.rows, read.objective, read.forms)]
    is_used = np.zeros(numbering.width, dtype=bool)
    for matrix, *_ in parts:
        matrix.eliminate_zeros()
        is_used[matrix.indices] = True
    is_free, is_integer, fixed, bounds, unused, impossible = variable_reader.finish(is_used)
    columns, held = np.flatnonzero(is_free), np.flatnonzero(is_used & ~is_free)
    in_rows, in_goal = (part.matrix[:, held] if len(held) else sparse.csr_array((0, 0)) for part in parts[:2])
    kept = Fixed([variables[k] for k in held.tolist()], fixed[held], in_rows, in_goal.sum(axis=0))
    if not is_free.all():
        parts = [
            Affine(matrix[:, columns].sorted_indices(), constant + matrix @ fixed, size)
            for matrix, constant, size in parts
        ]
    own_variables = list(compress(variables, is_free.tobytes()))
    affine = _affine_program(parts[0], parts[1], read.limits, bounds[:, columns], read.listed.outermost())
    if is_integer[columns].any():
        affine = replace(affine, is_integer=is_integer[columns])
    listed, forms, names = read.listed, Forms(*parts[2][:2]), Names(objective, constraints, own_variables)
    _check_numbers(affine, names, listed.outermost()[~_are_finite(listed, forms)])
    try:
        convex = Convexified(Composite(affine, listed, forms), check_clock)
    except NotConvex as error:
        raise UnsupportedModelError(names.refusal(error, sign)) from None
    if len(listed.curve):
        _check_numbers(convex.model.affine, names, [], convex.model.source)
    for warning in names.repairs(convex.repaired):
        log.warn(warning)
    return ModelData(model, reading, convex, objective, sign, own_variables, constraints, kept, unused, impossible)


def _affine_program(
    rows: Affine, objective: Affine, given: np.ndarray, bounds: np.ndarray, curved: np.ndarray
) -> Program:
    (matrix, shift, folded), (linear, constant, _), limits = rows, objective, with_infinities(given)
    with np.errstate(invalid="ignore"):  # an absent bound stays absent beside an infinite constant
        lower, upper = with_infinities(np.where(np.isinf(limits), limits, limits - shift))
    # The only limit of a curved row is meant, however large: the variance of 1e11 yen is above 1e20.
    own = curved[curved >= 0]
    own = own[np.isinf(given[:, own]).sum(axis=0) == 1]
    lower[own], upper[own] = np.where(np.isinf(given[:, own]), given[:, own], given[:, own] - shift[own])
    folded = np.where(np.isinf(lower) & np.isinf(upper), 0, folded)  # an infinite limit may be among the constants
    terms, (low, high) = Terms.none(matrix.shape[1]), bounds.copy()
    return Program(linear.toarray()[0], terms, matrix, lower, upper, low, high, constant.item(), folded=folded)


def _are_finite(listed: Listed, forms: Forms) -> np.ndarray:
    term, _, form, _ = listed.arguments
    with np.errstate(invalid="ignore"):
        total = np.bincount(term, (forms.matrix.sum(axis=1) + forms.offset)[form], len(listed.curve))
        return np.isfinite(total + listed.weight + listed.exponent)


def _check_numbers(
    program: Program, names: Names, owners_of_wrong_terms: Any, source: np.ndarray | None = None
) -> None:
    is_wrong = ~((program.row_lower < np.inf) & (program.row_upper > -np.inf))
    is_wrong = np.append(is_wrong, not np.isfinite(program.constant + program.linear.sum()))
    if not np.isfinite(program.rows.data.sum()):
        is_wrong[entry_rows(program.rows)[~np.isfinite(program.rows.data)]] = True
    is_wrong[owners_of_wrong_terms] = True
    if is_wrong.any():
        owner, what = (is_wrong.argmax(), " or bound") if is_wrong[:OBJECTIVE].any() else (OBJECTIVE, "")
        owner = owner if source is None else np.append(source, OBJECTIVE)[owner]
        raise DataError(f"{names.of(owner)} has a coefficient{what} that is missing, NaN or infinite")
