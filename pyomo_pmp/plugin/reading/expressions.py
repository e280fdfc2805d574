"""Reading the expressions of rows and of the objective into arrays, with a column for every variable, fixed or not."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression

from ...basics.errors import DataError, UnsupportedModelError
from ...program.program import OBJECTIVE
from ...reductions.convexity.curvature import Listed
from .affine import Affine, AffineRows, Columns
from .bulk import floats
from .constants import EVALUATION_ERRORS, Observations, Observer, constant_value
from .names import USE_ANOTHER, described
from .terms import TermReader, UnknownTerm

_SHOWN = 80  # characters of a term in a message


@dataclass(frozen=True)
class Expressions:
    """What was read, and all that it depends on. An owner is one of the model's rows, or `OBJECTIVE`."""

    rows: Affine  # the model's own, and then one for each entry of `auxiliary`
    limits: np.ndarray  # of the model's own rows: the lower ones, and the upper ones
    objective: Affine
    listed: Listed
    forms: Affine  # the arguments of the listed terms
    auxiliary: list[tuple[Any, int]]  # the variable that stands for a norm, and its owner
    constants: Observations
    named: Observations

    @property
    def row_owners(self) -> np.ndarray:
        """The owner of each row, and last that of the objective, so that `OBJECTIVE` may index it."""
        return np.append(np.arange(self.limits.shape[1]), [*(owner for _, owner in self.auxiliary), OBJECTIVE])

    @property
    def form_owners(self) -> np.ndarray:
        """The owner of each form. A term's second form follows its first."""
        order = np.argsort(self.listed.form)
        counts = np.diff(self.listed.form[order], append=len(self.forms.constant))
        return self.row_owners[self.listed.outermost()[order].repeat(counts)]


def read_expressions(
    columns: Columns, constraints: list[Any], relations: list[Any], chosen: Iterable[int], objective: Any, sign: float
) -> Expressions:
    """Read the `chosen` rows, and `objective` unless it is None. The other rows are left empty."""
    observer = Observer()
    reader = TermReader(columns, observer, len(constraints))
    try:
        reader.objective.add(0, 0.0 if objective is None else objective.expr, sign)
        limits = _read_rows(constraints, relations, chosen, reader.rows, observer)
    except (DataError, UnsupportedModelError):
        raise
    except (UnknownTerm, *EVALUATION_ERRORS) as error:
        raise _refusal(objective if observer.owner == OBJECTIVE else constraints[observer.owner], error) from None
    rows, goal, forms = reader.finish()
    found = Expressions(
        rows.affine(reader.row_count),
        limits,
        goal.affine(1),
        Listed.of(np.array(reader.terms, dtype=float) if (table := floats(reader.terms)) is None else table),
        forms.affine(reader.form_count),
        reader.auxiliary,
        Observations.of(observer.constants),
        Observations.of(observer.named),
    )
    constants = found.constants
    for part, owners in ((rows, found.row_owners), (goal, np.array([OBJECTIVE])), (forms, found.form_owners)):
        constants = constants.joined(Observations.of(part.parameters), owners)
    return replace(found, constants=constants)


def _read_rows(
    constraints: list[Any], relations: list[Any], chosen: Iterable[int], rows: AffineRows, observer: Observer
) -> np.ndarray:
    """Add each constraint's body, as Pyomo orients it, to `rows`. Return the lower and upper limits."""
    limits, add_relation = np.zeros((2, len(constraints))), rows.add_relation
    lower: Any = limits[0].data  # far quicker to set than NumPy's own items
    upper: Any = limits[1].data
    for row in chosen:
        observer.owner = row
        kind = type(relation := relations[row])
        if kind is EqualityExpression or kind is InequalityExpression:
            if add_relation(row, relation) and kind is InequalityExpression:
                upper[row] = math.inf
            elif kind is InequalityExpression:
                lower[row] = -math.inf
        else:
            low, body, high = _bounded(constraints[row], relation, observer)
            lower[row], upper[row] = -math.inf if low is None else low, math.inf if high is None else high
            rows.add(row, body, 1.0)
    return limits


def _bounded(constraint: Any, relation: Any, observer: Observer) -> tuple[Any, Any, Any]:
    if relation is None:
        return constant_value(constraint.lower), constraint.body, constant_value(constraint.upper)
    found = constraint.to_bounded_expression(evaluate_bounds=True)
    for limit in constraint.to_bounded_expression()[::2]:
        observer.constant(limit)
    return found


def _refusal(part: Any, error: Exception) -> Exception:
    if not isinstance(error, UnknownTerm):
        return DataError(f"{described(part)} cannot be evaluated: {error}")
    term = str(error.args[0])
    return UnsupportedModelError(
        f"{described(part)} has the term {term[:_SHOWN]}{'...' if len(term) > _SHOWN else ''}, which is not a "
        "quadratic, the square root of one, or a power, log, exp or abs of an affine expression. Give an inner "
        f"function a variable of its own, and write max with an extra variable and rows; otherwise {USE_ANOTHER}."
    )
