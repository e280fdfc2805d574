"""A linear or quadratic program that is given node by node, as a Pyomo model built for speed."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr import LinearExpression, MonomialTermExpression

# A variable on the path to a node: its period, and its position among that period's columns.
Place = tuple[int, int]


class Column(NamedTuple):
    cost: float
    lower: float
    upper: float
    is_integer: bool = False


class StageRow(NamedTuple):
    terms: dict[Place, float]
    lower: float
    upper: float


class Stage(NamedTuple):
    """What one node adds to the program. Its part of the objective is not yet weighted by its probability."""

    columns: dict[str, Column]
    rows: dict[str, StageRow]
    products: list[tuple[float, Place, Place]]
    constant: float


class TreeNode(NamedTuple):
    parent: int | None  # an earlier node
    probability: float  # of reaching the node
    stage: Stage


def build_tree_model(name: str, nodes: Sequence[TreeNode], is_maximised: bool) -> pyo.ConcreteModel:
    """Return the model that `read_smps` describes."""
    model = pyo.ConcreteModel(name=name)
    with PauseGC():
        model.NODES = pyo.Set(initialize=range(len(nodes)), dimen=1)
        columns = [(k, column) for k, node in enumerate(nodes) for column in node.stage.columns]
        rows = [(k, row) for k, node in enumerate(nodes) for row in node.stage.rows]
        model.x = pyo.Var(pyo.Set(initialize=columns, dimen=2))
        model.row = pyo.Constraint(pyo.Set(initialize=rows, dimen=2))
        variables = iter(model.x.values())
        # For each node, the variables on its path by period. A first child extends its parent's list, and later ones
        # copy it, so a chain takes linear time.
        paths: list[list[list[Any]]] = []
        periods: list[int] = []
        costs, products = [], []
        for k, (parent, probability, stage) in enumerate(nodes):
            own = [next(variables) for _ in stage.columns]
            periods.append(0 if parent is None else periods[parent] + 1)
            path = [] if parent is None else paths[parent]
            paths.append(path := path if len(path) == periods[k] else path[: periods[k]])
            path.append(own)
            for variable, (cost, lower, upper, is_integer) in zip(own, stage.columns.values()):
                variable.lower, variable.upper = _finite(lower), _finite(upper)
                if is_integer:
                    variable.domain = pyo.Integers
                if cost:
                    costs.append(MonomialTermExpression((probability * cost, variable)))
            for label, row in stage.rows.items():
                if math.isfinite(row.lower) or math.isfinite(row.upper):  # Pyomo refuses a row with no limit
                    model.row[k, label] = _relation(row, path)
            for weight, (early, i), (late, j) in stage.products:
                products.append(probability * weight * path[early][i] * path[late][j])
        constant = math.fsum(node.probability * node.stage.constant for node in nodes)
        goal = LinearExpression([*costs, constant] if constant or not costs else costs)
        model.objective = pyo.Objective(expr=sum(products, goal), sense=pyo.maximize if is_maximised else pyo.minimize)
        parents = {k: node.parent for k, node in enumerate(nodes) if node.parent is not None}
        model.parent = pyo.Param(model.NODES, initialize=parents, within=model.NODES)
        model.probability = pyo.Param(model.NODES, initialize={k: node.probability for k, node in enumerate(nodes)})
        model.period = pyo.Param(model.NODES, initialize=dict(enumerate(periods)))
    return model


def _finite(limit: float) -> float | None:
    return None if math.isinf(limit) else limit


def _relation(row: StageRow, path: list[list[Any]]) -> Any:
    terms = [MonomialTermExpression((value, path[period][k])) for (period, k), value in row.terms.items()]
    # An empty row may still be infeasible, and Pyomo's writers need a variable to pass it on.
    body = LinearExpression(terms or [MonomialTermExpression((0.0, path[-1][0]))])
    return body == row.lower if row.lower == row.upper else (_finite(row.lower), body, _finite(row.upper))
