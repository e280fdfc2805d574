"""Reading the expressions of rows and of the objective into arrays, with a column for every variable, fixed or not."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression

from ...basics.errors import DataError, UnsupportedModelError
from ...program.program import OBJECTIVE
from ...reductions.convexity.functions import Listed
from .affine import Affine, AffineRows, Columns
from .algebra import UnknownTerm
from .bulk import floats
from .constants import EVALUATION_ERRORS, Observations, Observer, constant_value
from .names import USE_ANOTHER, described
from .terms import TermReader

_SHOWN = 80  # characters of a term in a message


@dataclass(frozen=True)
class Expressions:
    """What was read, and all that it depends on. An owner is one of the model's rows, or `OBJECTIVE`."""

    rows: Affine
    limits: np.ndarray  # the lower ones, and the upper ones
    objective: Affine
    listed: Listed
    forms: Affine  # the arguments of the listed terms
    constants: Observations
    named: Observations

    @property
    def form_owners(self) -> np.ndarray:
        """The row or `OBJECTIVE` that each form is part of."""
        order = np.argsort(self.listed.form)
        counts = np.diff(self.listed.form[order], append=len(self.forms.constant))
        return self.listed.outermost()[order].repeat(counts)


def read_expressions(
    columns: Columns, constraints: list[Any], relations: list[Any], chosen: Iterable[int], objective: Any, sign: float
) -> Expressions:
    """Read the `chosen` rows, and `objective` unless it is None. The other rows are left empty."""
    observer = Observer()
    reader = TermReader(columns, observer)
    try:
        reader.objective.add(0, 0.0 if objective is None else objective.expr, sign)
        limits = _read_rows(constraints, relations, chosen, reader.rows, observer)
    except (DataError, UnsupportedModelError):
        raise
    except (UnknownTerm, *EVALUATION_ERRORS) as error:
        raise _refusal(objective if observer.owner == OBJECTIVE else constraints[observer.owner], error) from None
    rows, goal, forms = reader.finish()
    found = Expressions(
        rows.affine(len(constraints)),
        limits,
        goal.affine(1),
        Listed.of(np.array(reader.terms, dtype=float) if (table := floats(reader.terms)) is None else table),
        forms.affine(reader.form_count),
        Observations.of(observer.constants),
        Observations.of(observer.named),
    )
    constants = found.constants
    for part, owners in (
        (rows, np.arange(len(constraints))),
        (goal, np.array([OBJECTIVE])),
        (forms, found.form_owners),
    ):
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
    term, advice = str(error.term), f"{error.advice}, or {USE_ANOTHER}" if error.advice else USE_ANOTHER.capitalize()
    shown = term[:_SHOWN] + "..." * (len(term) > _SHOWN)
    return UnsupportedModelError(f"{described(part)} has the term {shown}, which {error.why}. {advice}.")
