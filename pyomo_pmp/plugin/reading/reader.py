"""A Pyomo model as it stands now, read into a `Program`. Nothing in the model is changed."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Constraint, Var
from scipy import sparse

from ..._log import Log
from ...basics.errors import DataError, UnsupportedModelError
from ...program.program import OBJECTIVE, Program, Terms, entry_rows
from ...reductions.convexity.as_written import AsWritten, Fixed
from ...reductions.convexity.curvature import with_terms
from ...reductions.convexity.definitions import Definitions, without_curved_equalities
from ...reductions.convexity.limits import without_needless_limits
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

    The program lacks the definitions that were substituted, and has a variable and a row for each power of a norm.
    In `variables` and `constraints`, those are stood in for by a variable of the norm, and by the power's owner.
    """

    model: Any  # its parts refer to it only weakly, and have no names once it is gone
    reading: Reading
    program: Program
    variables: list[Any]  # by column
    constraints: list[Any]  # by row
    objective: Any
    sign: float
    definitions: Definitions
    own_variables: list[Any]  # the model's, by column of `definitions.written`, where the added ones come last
    own_constraints: list[Any]  # likewise by row
    unused: list[Any]  # free, continuous variables that appear nowhere
    impossible: list[str]  # fixed or unused variables whose own bounds cannot be met
    as_written: AsWritten
    is_repaired: bool  # whether negative eigenvalues were set to zero

    @property
    def size(self) -> tuple[int, int, int]:
        """The model's own variables and constraints, and the nonzeros of those constraints' linear parts."""
        rows = len(self.own_constraints)
        return len(self.own_variables), rows, int(self.definitions.written.rows.indptr[rows])


def read_model(
    model: Any, log: Log, check_clock: Callable[[], None] = lambda: None, earlier: Reading | None = None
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
    is_free, fixed, bounds, unused, impossible = variable_reader.finish(is_used)
    added = np.array([numbering.add(variable) for variable, _ in read.auxiliary], dtype=int)
    is_free[added] = False
    columns = np.append(np.flatnonzero(is_free), added)
    held = np.setdiff1d(np.flatnonzero(is_used & ~is_free), added)
    in_rows, in_goal = (part.matrix[:, held] if len(held) else sparse.csr_array((0, 0)) for part in parts[:2])
    kept = Fixed([variables[k] for k in held.tolist()], fixed[held], in_rows, in_goal.sum(axis=0))
    if not is_free.all():
        parts = [
            Affine(matrix[:, columns].sorted_indices(), constant + matrix @ fixed, size)
            for matrix, constant, size in parts
        ]
    own_variables = list(compress(variables, is_free.tobytes()))
    affine = _affine_program(parts[0], parts[1], np.pad(read.limits, [(0, 0), (0, len(added))]), bounds[:, columns])
    listed, (forms, offset, _) = read.listed, parts[2]
    names = Names(objective, constraints, own_variables)
    if len(added):
        names = names.with_added([owner for _, owner in read.auxiliary], listed, forms)
    _check_numbers(affine, names, listed.outermost()[~listed.is_finite(forms, offset)])
    try:
        written, repaired = with_terms(affine, listed, forms, offset, check_clock)
        _check_numbers(written, names, [])
        program, definitions = without_curved_equalities(without_needless_limits(written), check_clock)
    except NotConvex as error:
        raise UnsupportedModelError(names.refusal(error, sign)) from None
    for warning in names.repairs(repaired):
        log.warn(warning)
    by_column, by_row = _chosen(names.variables, definitions.columns), _chosen(names.rows, definitions.rows)
    solved = model, reading, program, by_column, by_row, objective, sign, definitions
    as_written = AsWritten(affine, listed, forms, offset, kept)
    return ModelData(*solved, own_variables, constraints, unused, impossible, as_written, bool(repaired))


def _affine_program(rows: Affine, objective: Affine, limits: np.ndarray, bounds: np.ndarray) -> Program:
    (matrix, shift, folded), (linear, constant, _), limits = rows, objective, with_infinities(limits)
    with np.errstate(invalid="ignore"):  # an absent bound stays absent beside an infinite constant
        lower, upper = with_infinities(np.where(np.isinf(limits), limits, limits - shift))
    terms, (low, high) = Terms.none(matrix.shape[1]), bounds.copy()
    return Program(linear.toarray()[0], terms, matrix, lower, upper, low, high, constant.item(), folded=folded)


def _chosen(parts: list[Any], numbers: np.ndarray) -> list[Any]:
    return parts if len(numbers) == len(parts) else [parts[number] for number in numbers.tolist()]


def _check_numbers(program: Program, names: Names, owners_of_wrong_terms: Any) -> None:
    is_wrong = ~((program.row_lower < np.inf) & (program.row_upper > -np.inf))
    is_wrong = np.append(is_wrong, not np.isfinite(program.constant + program.linear.sum()))
    if not np.isfinite(program.rows.data.sum()):
        is_wrong[entry_rows(program.rows)[~np.isfinite(program.rows.data)]] = True
    is_wrong[owners_of_wrong_terms] = True
    if is_wrong.any():
        owner, what = (is_wrong.argmax(), " or bound") if is_wrong[:OBJECTIVE].any() else (OBJECTIVE, "")
        raise DataError(f"{names.of(owner)} has a coefficient{what} that is missing, NaN or infinite")
