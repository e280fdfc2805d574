"""Putting a result back into the model."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain, compress
from typing import TYPE_CHECKING, Any

from pyomo.common.collections import ComponentMap
from pyomo.core.staleflag import StaleFlagManager

from ..reading.slots import set_values

if TYPE_CHECKING:
    from ..engine import ModelResult


def values(result: "ModelResult") -> tuple[list[Any], list[float]]:
    """Return the free variables and their values.

    One that appears nowhere is left out, and so becomes stale, unless it needs a value within its bounds.
    """
    assert result.point is not None
    own = result.data.own_variables
    moved = [variable for variable in result.data.unused if _within_bounds(variable) != variable.value]
    return own + moved, result.point[: len(own)].tolist() + [_within_bounds(variable) for variable in moved]


def _within_bounds(variable: Any) -> float:
    low, high = variable.bounds
    return min(max(variable.value or 0.0, -math.inf if low is None else low), math.inf if high is None else high)


def duals(result: "ModelResult") -> Iterator[tuple[Any, float]]:
    """Like Pyomo's own solvers, leave out a row that has no limit."""
    written = result.data.convex.written.affine
    has_limit = (written.row_lower > -math.inf) | (written.row_upper < math.inf)
    return compress(zip(result.data.own_constraints, result.duals.tolist()), has_limit.tolist())


def reduced_costs(result: "ModelResult") -> Iterator[tuple[Any, float]]:
    unused = ((variable, 0.0) for variable in result.data.unused)
    return chain(zip(result.data.own_variables, result.reduced_costs.tolist()), unused)


def chosen_values(result: "ModelResult", chosen: Sequence[Any] | None) -> ComponentMap:
    found = ComponentMap(zip(*values(result)))
    return found if chosen is None else ComponentMap((each, found.get(each, each.value)) for each in chosen)


def chosen_duals(result: "ModelResult", chosen: Sequence[Any] | None) -> dict[Any, float]:
    found = dict(duals(result) if chosen is None else zip(result.data.own_constraints, result.duals.tolist()))
    return found if chosen is None else {constraint: found[constraint] for constraint in chosen}


def chosen_reduced_costs(result: "ModelResult", chosen: Sequence[Any] | None) -> ComponentMap:
    found = ComponentMap(reduced_costs(result))
    return found if chosen is None else ComponentMap((each, found.get(each, 0.0)) for each in chosen)


def load_values(result: "ModelResult", chosen: Sequence[Any] | None = None) -> None:
    """Load the `chosen` variables. If that is all of them, every other variable becomes stale."""
    if chosen is None:
        StaleFlagManager.mark_all_as_stale()
        set_values(zip(*values(result)))
    else:
        for variable, value in chosen_values(result, chosen).items():
            variable.set_value(value, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)


def statistics(result: "ModelResult") -> dict[str, Any]:
    """Return our own fields of the results. Every solve has all of them, with NaN for a figure that it lacks."""
    found = {"iterations": result.iterations, "path": result.path, "message": result.message}
    found |= {"read_time": result.read_time, "solve_time": result.solve_time, "rows_read": result.rows_read}
    gap, bound = (math.nan, math.nan) if result.point is None else (float(result.gap), float(result.bound))
    primal, dual = result.residuals or (math.nan, math.nan)
    return found | {"gap": gap, "bound": bound, "primal_residual": primal, "dual_residual": dual}
