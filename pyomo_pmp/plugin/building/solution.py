"""The way back from a model of `build_model` to a Solution."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ..._log import Logger
from ...basics.errors import DataError, SolveError
from ...basics.options import Options, Status
from ...methods.portfolio.answer import rule_reports, values_at
from ...model.solution import FROM_MODEL, Decisions, Solution, Tables
from ...reductions.equivalent.model import Equivalent, equivalent_of
from ..engine import ModelResult, solve_model
from ..memory import Memory
from ..reading.components import the_objective
from .build import Source

_FEASIBILITY = 1e-6  # of a row's terms, or of wealth: what other solvers keep to


def solution_from(model: pyo.ConcreteModel, **options: Any) -> Solution:
    """Return the values in a solved model of `build_model` as a `Solution`, for orders, plots and a report.

    The model may have rows and variables of your own, and any solver may have solved it. Its values are checked
    against all its rows. It is then solved once more, without being changed, for the bound and the multipliers.

    Parameters
    ----------
    model : pyomo.environ.ConcreteModel
        From `build_model`, or a clone of one. If you changed its `initial_cash` or `initial_holding`, change those of
        the problem too before you pass both to `make_orders` or `write_report`.
    **options
        The options of `solve`, for that second solve. Here `tol` is 1e-6 by default, which other solvers reach.

    Returns
    -------
    Solution
        Its status is `optimal` if these values are proven to be within `tol` of the model's optimum. Its table of
        rules, and the rounding of orders, know only the problem's own rules.

    Raises
    ------
    DataError
        If the model is not from `build_model`.
    SolveError
        If it has not been solved, or its values break one of its rows.
    UnsupportedModelError
        If your rows are not convex.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> model = pmp.build_model(pmp.Portfolio(tree, pmp.Log(), initial_cash=100))
    >>> model.few_units = pyo.Constraint(expr=model.holding[0, "stock"] <= 2)
    >>> results = pyo.SolverFactory("icmp").solve(model)
    >>> pmp.solution_from(model).today["weight"].round(2).to_dict()
    {'stock': 0.2, 'cash': 0.8}
    """
    if not isinstance(source := getattr(model, "pmp_source", None), Source):
        raise DataError(f"model must come from build_model; got {type(model).__name__} {getattr(model, 'name', '')!r}")
    tol = Options.from_mapping({"tol": _FEASIBILITY} | options)
    holding = [pyo.value(each) for each in model.initial_holding.values()]
    problem = source.problem.replace(initial_cash=pyo.value(model.initial_cash), initial_holding=holding)
    _require_feasible(model, abs(problem.initial_wealth))
    proof = solve_model(model, options, log := Logger(), False, Memory())
    if proof.point is None:
        raise SolveError(f"the model's multipliers and bound were not found. {proof.message}")
    equivalent = equivalent_of(problem, for_reading=True)
    point, duals = _point(model, equivalent), _duals(model, equivalent, proof)
    (values, final), policy = values_at(equivalent, point), equivalent.policy(point)
    decisions = Decisions(policy.holdings[:-1], policy.buy, policy.sell, *equivalent.prices(duals), final)
    objective = float(pyo.value(the_objective(model)[0]))
    gap = _gap(objective, proof)
    is_optimal = gap <= tol.gap_tolerance(proof.nodes > 0)
    status = Status.OPTIMAL if is_optimal else Status.STALLED if proof.status == Status.OPTIMAL else proof.status
    message = (
        f"The model's values are {'' if is_optimal else 'feasible, but not proven '}optimal: the gap is {gap:.1e}."
    )
    reports = rule_reports(equivalent, duals, values, float(values.holdings[0].sum()))
    figures = objective, proof.bound, gap, proof.iterations, equivalent.mandate.value(values)[1]
    tables = Tables(problem, decisions, proof.history, message, reports)
    date, assumed = tables.record
    assumed |= {FROM_MODEL: "it may have rows beyond these rules"}
    return Solution(status, *figures, tol.method, proof.seconds, message, tuple(log.warnings), tables, date, assumed)


def _gap(objective: float, proof: ModelResult) -> float:
    """Add to the proof's own gap what these values fall short of its point, on the same scale."""
    shortfall, scale = proof.sign * (proof.objective - objective), proof.denominator
    scale = scale if math.isfinite(scale) else abs(proof.objective)
    return max(proof.gap + shortfall / max(scale, 1e-300), 0.0)


def _require_feasible(model: Any, wealth: float) -> None:
    if any(each.value is None for each in model.cash.values()):
        raise SolveError("the model has no values yet: solve it first")
    rows = [(each, each.body) for each in model.component_data_objects(pyo.Constraint, active=True)]
    variables = [(each, each) for each in model.component_data_objects(pyo.Var) if each.value is not None]
    for component, body in rows + variables:
        level = pyo.value(body, exception=False)
        if level is None:
            raise SolveError(f"{component.name} has a variable without a value: solve the model again")
        low, high = (level if limit is None else limit for limit in (component.lb, component.ub))
        if (missed := max(low - level, level - high)) > _FEASIBILITY:
            terms = getattr(body, "args", ()) if body.is_expression_type() else (body,)
            size = sum(abs(pyo.value(each)) for each in terms) + abs(level)
            if missed > _FEASIBILITY * max(size, 1e-2 * wealth):
                raise SolveError(f"the model's values miss {component.name} by {missed:.3g}: solve it again")
    for variable, _ in variables:
        if variable.is_integer() and abs(variable.value - round(variable.value)) > 10 * _FEASIBILITY:
            raise SolveError(f"{variable.name} is {variable.value}, and not whole: solve the model again")


def _point(model: Any, equivalent: Equivalent) -> np.ndarray:
    def values(name: str) -> np.ndarray:
        return np.array([each.value or 0.0 for each in model.component(name).values()])

    point, holdings = np.empty(len(equivalent.program.linear)), equivalent.flows.holdings
    point[holdings[:, :-1].ravel()], point[holdings[:, -1]] = values("holding"), values("cash")
    for family in equivalent.variables[1:]:
        point[family.span] = values(family.name)
    return np.maximum(point, equivalent.program.lower)


def _duals(model: Any, equivalent: Equivalent, proof: ModelResult) -> np.ndarray:
    """Return the multipliers of the equivalent's rows. One that the user took out has none."""
    known = dict(zip(map(id, proof.data.own_constraints), proof.duals.tolist()))
    duals = np.zeros(equivalent.program.rows.shape[0])
    for family in equivalent.rows:
        rows = list((model.component(family.name) or {}).values())
        if len(rows) == len(duals[family.span]):
            duals[family.span] = [known.get(id(row), 0.0) for row in rows]
    return duals
