"""What both persistent interfaces share: the solver's model, and a check of what the solver was told about it."""

from collections.abc import Iterable
from typing import Any

import pyomo.core as pyo

from ...basics.errors import DataError
from ..reading.components import check_components


class ReportedChanges:
    """Every solve finds the model's changes itself, so a call such as `add_block` is only a report.

    Other persistent solvers follow those calls even where the model disagrees. We solve the model, so a
    disagreement is an error.
    """

    _instance: Any = None
    _reported: dict[int, tuple[Any, bool]]  # a constraint or an objective, and whether it is to count

    def set_instance(self, model: Any) -> None:
        """Choose the model that later calls refer to. Its constraints are read when it is solved."""
        check_components(model)
        self._instance, self._reported = model, {}

    def set_objective(self, obj: Any) -> None:
        """Report the model's objective. The next solve checks that it is active."""
        self._model()
        self._reported = {key: each for key, each in self._reported.items() if each[0].ctype is not pyo.Objective}
        self._report([obj], True)

    def add_block(self, block: Any) -> None:
        """Report that a block's active constraints were added to the model."""
        self._report(_constraints_of(block), True)

    def remove_block(self, block: Any) -> None:
        """Report that a block was removed. It must also be deactivated or deleted in the model."""
        self._report(_constraints_of(block), False)

    def _model(self) -> Any:
        if self._instance is None:
            raise DataError("the solver has no model yet: call set_instance first")
        return self._instance

    def _report(self, parts: Iterable[Any], counts: bool) -> None:
        self._model()
        self._reported |= {id(member): (member, counts) for part in parts for member in _members(part)}

    def _check_reports(self, model: Any) -> None:
        """Raise unless the model agrees with the reports since the last solve. Another model starts with none."""
        for part, counts in self._reported.values() if model is self._instance else ():
            if counts and part.active and not _holds(model, part):
                raise DataError(f"{part.name} was given to the solver, but is in no active Block of its model")
            if counts and not part.active and part.ctype is pyo.Objective:
                raise DataError(f"objective {part.name} was given to the solver, but is not active")
            if not counts and part.active and _holds(model, part):
                raise DataError(
                    f"constraint {part.name} was removed from the solver, but is still active in the model. "
                    "icmp solves the model as it stands: deactivate or delete the constraint too."
                )
        self._instance, self._reported = model, {}


def _members(part: Any) -> Iterable[Any]:
    return part.values() if part.is_indexed() else [part]


def _constraints_of(block: Any) -> Iterable[Any]:
    return (row for each in _members(block) for row in each.component_data_objects(pyo.Constraint, active=True))


def _holds(model: Any, part: Any) -> bool:
    block = None if part.parent_component() is None else part.parent_block()
    while block is not None and block is not model and block.active:
        block = block.parent_block()
    return block is model
