"""A Pyomo model as it stands now, read into a `Program`. Nothing in the model is changed."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.block import BlockData
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression
from scipy import sparse

from .._log import Log
from ..problem.errors import DataError, UnsupportedModelError
from ..problem.program import Program, entry_rows
from .affine import AffineRows, Columns, NotAffine
from .curvature import NotConcave, concave_terms
from .objective import ObjectiveReader, UnknownTerm

_UNDERSTOOD = {
    pyo.Block, pyo.BooleanVar, pyo.BuildAction, pyo.BuildCheck, pyo.Constraint, pyo.Expression, pyo.ExternalFunction,
    pyo.Objective, pyo.Param, pyo.RangeSet, pyo.Set, pyo.SetOf, pyo.Suffix, pyo.Var,
}  # fmt: skip
_EVALUATION_ERRORS = (ArithmeticError, AttributeError, RecursionError, TypeError, ValueError)
USE_ANOTHER = "use a general solver such as ipopt"


@dataclass
class ModelData:
    """The program, which maximises `sign` times the model's objective, and what its parts stand for."""

    program: Program
    variables: list[Any]  # by column
    constraints: list[Any]  # by row
    objective: Any
    sign: float
    unused: list[Any]  # free, continuous variables that appear nowhere
    impossible: list[str]  # fixed or unused variables whose own bounds cannot be met


def read_model(model: Any, log: Log) -> ModelData:
    _check_components(model)
    objective = _the_objective(model)
    sign = 1.0 if objective is None or objective.sense == pyo.maximize else -1.0
    with PauseGC():
        columns = Columns(list(model.component_data_objects(pyo.Var, descend_into=True)))
        constraints = list(model.component_data_objects(pyo.Constraint, active=True, descend_into=True))
        rows, goal = AffineRows(columns), ObjectiveReader(columns)
        row_bounds = _read_rows(log.progress(constraints, len(constraints), "Reading rows"), rows)
        _read_objective(objective, sign, goal)
        rows.finish()
        goal.forms.finish()
        matrix, shift = rows.matrix(len(constraints))
        forms, offset = goal.forms.matrix(goal.rows)
        is_used = np.zeros(matrix.shape[1], dtype=bool)
        is_used[matrix.indices] = is_used[forms.indices] = True
        is_free, fixed, bounds, unused, impossible = _read_variables(columns.variables, is_used)
    if not is_free.all():
        shift, offset = shift + matrix @ fixed, offset + forms @ fixed
        matrix, forms = matrix[:, is_free], forms[:, is_free]
    variables = [variable for variable, free in zip(columns.variables, is_free.tolist()) if free]
    with np.errstate(invalid="ignore"):  # an absent bound stays absent beside an infinite constant
        row_lower, row_upper = np.where(np.isinf(row_bounds), row_bounds, row_bounds - shift)
    _check_rows(matrix, row_lower, row_upper, constraints)
    lower, upper = bounds[0, is_free], bounds[1, is_free]
    try:
        linear, constant, terms = concave_terms(
            np.array(goal.terms, dtype=float).reshape(-1, 4), forms, offset, lower, upper
        )
    except NotConcave as error:
        needed = "concave to be maximised" if sign > 0 else "convex to be minimised"
        raise UnsupportedModelError(
            f"objective {objective.name} must be {needed}, "
            f"but its term in {variables[error.args[0]].name} {error.args[1]}. Check its sense and signs, or "
            f"{USE_ANOTHER} for a local optimum."
        ) from None
    if not np.isfinite(constant + sum(part.sum() for part in (linear, terms.weight, terms.offset, terms.forms.data))):
        raise DataError(f"objective {objective.name} has a coefficient that is missing, NaN or infinite")
    program = Program(linear, terms, matrix, row_lower, row_upper, lower, upper, constant)
    return ModelData(program, variables, constraints, objective, sign, unused, impossible)


def _check_components(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise UnsupportedModelError(
            f"icmp solves a Pyomo ConcreteModel; got {type(model).__name__}. For a Portfolio use pmp.solve."
        )
    if not model.parent_component().is_constructed():
        raise UnsupportedModelError(f"model {model.name} is abstract: call create_instance with its data first")
    for kind in model.collect_ctypes(active=True, descend_into=True) - _UNDERSTOOD:
        if kind.__name__ == "Port":  # only an Arc makes it a constraint
            continue
        component = next(model.component_objects(kind, active=True, descend_into=True))
        raise UnsupportedModelError(
            f"{component.name} is a {kind.__name__}, which icmp cannot solve. Transform it into linear "
            "constraints on continuous variables, or use a mixed-integer solver such as HiGHS."
        )


def _the_objective(model: Any) -> Any:
    found = list(model.component_data_objects(pyo.Objective, active=True, descend_into=True))
    if len(found) > 1:
        raise UnsupportedModelError(f"objectives {found[0].name} and {found[1].name} are both active: deactivate one")
    return found[0] if found else None


def _read_rows(constraints: Any, rows: AffineRows) -> np.ndarray:
    """Add each constraint's body, as Pyomo orients it, to `rows`. Return the lower and upper bounds."""
    bounds: list[float] = []
    add, inf = rows.add, math.inf
    for row, constraint in enumerate(constraints):
        try:
            relation = constraint.expr
            is_equality = relation.__class__ is EqualityExpression
            if not is_equality and relation.__class__ is not InequalityExpression:
                low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
                add(row, body, 1.0)
                bounds += (-inf if low is None else low, inf if high is None else high)
                continue
            left, right = relation.args
            if _varies(left) or not _varies(right):
                add(row, left, 1.0)
                add(row, right, -1.0)
                bounds += (0.0 if is_equality else -inf, 0.0)
            else:
                add(row, right, 1.0)
                add(row, left, -1.0)
                bounds += (0.0, 0.0 if is_equality else inf)
        except NotAffine:
            raise UnsupportedModelError(
                f"constraint {constraint.name} is not linear. Make it a penalty in the objective, or {USE_ANOTHER}."
            ) from None
        except _EVALUATION_ERRORS as error:
            raise DataError(f"constraint {constraint.name} cannot be evaluated: {error}") from None
    return np.array(bounds, dtype=float).reshape(-1, 2).T


def _varies(expression: Any) -> bool:
    return expression.__class__ not in native_numeric_types and expression.is_potentially_variable()


def _read_objective(objective: Any, sign: float, goal: ObjectiveReader) -> None:
    try:
        goal.add(0.0 if objective is None else objective.expr, sign)
    except UnknownTerm as error:
        term = str(error.args[0])
        raise UnsupportedModelError(
            f"objective {objective.name} has the term {term[:80]}{'...' if len(term) > 80 else ''}, which is not a "
            "quadratic, or a power, log or exp of an affine expression. Write abs and max with extra variables and "
            f"linear rows; otherwise {USE_ANOTHER}."
        ) from None
    except _EVALUATION_ERRORS as error:
        raise DataError(f"objective {objective.name} cannot be evaluated: {error}") from None


def _read_variables(
    variables: list[Any], is_used: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[Any], list[str]]:
    is_free, fixed = is_used.copy(), np.zeros(len(is_used))
    limits: list[float] = []
    unused, impossible, inf = [], [], math.inf
    for column, (variable, used) in enumerate(zip(variables, is_used.tolist())):
        try:
            low, high = variable.bounds
        except _EVALUATION_ERRORS as error:
            raise DataError(f"the bounds of variable {variable.name} cannot be evaluated: {error}") from None
        limits += (low := -inf if low is None else low, high := inf if high is None else high)
        if variable.fixed:
            level, is_free[column] = variable.value, False
            if level is None or not math.isfinite(level):
                if used:
                    raise DataError(f"variable {variable.name} is fixed at {level}; fix it at a number")
            elif max(low - level, level - high) > 1e-9 * (1 + abs(level)):
                impossible.append(f"{variable.name}, fixed at {level:g} outside its bounds")
            else:
                fixed[column] = level
        elif not variable.is_continuous():
            if used:
                raise UnsupportedModelError(
                    f"variable {variable.name} is not continuous. Relax or fix it, or use a mixed-integer solver "
                    "such as HiGHS or SCIP."
                )
        elif not used:
            unused.append(variable)
            impossible += [f"the bounds of {variable.name}"] * (low > high)
    bounds = np.array(limits or [0, 0], dtype=float).reshape(-1, 2).T
    return is_free, fixed, bounds, unused, impossible


def _check_rows(matrix: sparse.csr_array, lower: np.ndarray, upper: np.ndarray, constraints: list[Any]) -> None:
    is_wrong = ~((lower < np.inf) & (upper > -np.inf))
    if not np.isfinite(matrix.data.sum()):
        is_wrong[entry_rows(matrix)[~np.isfinite(matrix.data)]] = True
    if is_wrong.any():
        name = constraints[is_wrong.argmax()].name
        raise DataError(f"constraint {name} has a coefficient or bound that is missing, NaN or infinite")
