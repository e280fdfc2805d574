"""Putting a result back into the model."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain, compress
from typing import TYPE_CHECKING, Any

from pyomo.common.collections import ComponentMap
from pyomo.core import Suffix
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
    (low, high), value = variable.bounds, variable.value or 0.0
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    if variable.is_integer():
        from ..reading.variables import whole_bounds  # it loads SciPy

        value, (low, high) = round(value, 0), map(float, whole_bounds(low, high))
    return min(max(value, low), high)


def duals(result: "ModelResult") -> Iterator[tuple[Any, float]]:
    """Like Pyomo's own solvers, leave out a row that has no limit."""
    written = result.data.convex.written.affine
    has_limit = (written.row_lower > -math.inf) | (written.row_upper < math.inf)
    return compress(zip(result.data.own_constraints, result.duals.tolist()), has_limit.tolist())


def reduced_costs(result: "ModelResult") -> Iterator[tuple[Any, float]]:
    unused = ((variable, 0.0) for variable in result.data.unused)
    return chain(zip(result.data.own_variables, result.reduced_costs.tolist()), unused)


class Loader:
    """A result's values, duals and reduced costs: for the given parts of the model, or by default for all."""

    def __init__(self, result: "ModelResult") -> None:
        self._result, self._pyomo_model = result, result.data.model

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        found = ComponentMap(zip(*values(self._result)))
        return found if vars_to_load is None else ComponentMap((v, found.get(v, v.value)) for v in vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        if cons_to_load is None:
            return dict(duals(self._result))
        found = dict(zip(self._result.data.own_constraints, self._result.duals.tolist()))
        return {constraint: found[constraint] for constraint in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        found = ComponentMap(reduced_costs(self._result))
        return found if vars_to_load is None else ComponentMap((v, found.get(v, 0.0)) for v in vars_to_load)

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        """Loading all variables makes every other one stale."""
        if vars_to_load is None:
            StaleFlagManager.mark_all_as_stale()
            set_values(zip(*values(self._result)))
        else:
            for variable, value in self.get_vars(vars_to_load).items():
                variable.set_value(value, skip_validation=True)
            StaleFlagManager.mark_all_as_stale(delayed=True)


def suffix_of(model: Any, name: str) -> Any:
    """Return the model's suffix of this name, which is created if need be."""
    if model.component(name) is None:
        model.add_component(name, Suffix(direction=Suffix.IMPORT))
    return model.component(name)


def statistics(result: "ModelResult") -> dict[str, Any]:
    """Return our own fields of the results. Every solve has all of them, with NaN for a figure that it lacks."""
    found = {"iterations": result.iterations, "path": result.path, "message": result.message}
    found |= {"read_time": result.read_time, "solve_time": result.solve_time, "rows_read": result.rows_read}
    found["nodes"] = result.nodes
    gap, bound = (math.nan, math.nan) if result.point is None else (float(result.gap), float(result.bound))
    primal, dual = result.residuals or (math.nan, math.nan)
    return found | {"gap": gap, "bound": bound, "primal_residual": primal, "dual_residual": dual}
