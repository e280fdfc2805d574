"""Which parts of a model count: the active ones, if they are all of a kind that we can solve."""

from typing import Any

import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.indexed_component import IndexedComponent

from ...basics.errors import UnsupportedModelError

# An IndexedComponent is a Reference to parts of several kinds. Each of those is judged where it is declared.
_UNDERSTOOD = {
    pyo.Block, pyo.BooleanVar, pyo.BuildAction, pyo.BuildCheck, pyo.Constraint, pyo.Expression, pyo.ExternalFunction,
    pyo.Objective, pyo.Param, pyo.RangeSet, pyo.Set, pyo.SetOf, pyo.Suffix, pyo.Var, IndexedComponent,
}  # fmt: skip


def check_components(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise UnsupportedModelError(
            f"icmp solves a Pyomo ConcreteModel; got {type(model).__name__}. For a Portfolio use pmp.solve."
        )
    if not model.parent_component().is_constructed():
        raise UnsupportedModelError(f"model {model.name} is abstract: call create_instance with its data first")
    for kind in model.collect_ctypes(active=True, descend_into=True) - _UNDERSTOOD:
        for component in model.component_objects(kind, active=True, descend_into=True):
            if kind.__name__ in ("ContinuousSet", "DerivativeVar", "Integral"):
                if kind.__name__ == "ContinuousSet" and component.get_discretization_info():
                    continue
                advice = "Discretise the model first, for example with the transformation dae.finite_difference."
            elif kind.__name__ == "Port":  # only an Arc makes it a constraint
                break
            else:
                advice = (
                    "Transform it into linear constraints on continuous variables, or use a mixed-integer solver "
                    "such as HiGHS."
                )
            raise UnsupportedModelError(f"{component.name} is a {kind.__name__}, which icmp cannot solve. {advice}")


def the_objective(model: Any) -> tuple[Any, float]:
    """Return the active objective or None, and the sign that makes it one to maximise."""
    found = list(model.component_data_objects(pyo.Objective, active=True, descend_into=True))
    if len(found) > 1:
        raise UnsupportedModelError(f"objectives {found[0].name} and {found[1].name} are both active: deactivate one")
    return (found[0], 1.0 if found[0].sense == pyo.maximize else -1.0) if found else (None, 1.0)
