"""The model of a persistent solver, and a check of what the solver was told about it."""

from collections.abc import Iterable
from typing import Any

import pyomo.core as pyo

from ...basics.errors import DataError


class Instance:
    """Every solve finds the model's changes itself, so a call such as `add_constraint` only makes a statement.

    Other persistent solvers follow those calls even where the model disagrees. We solve the model, so a
    disagreement is an error.
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        self._stated: dict[int, tuple[Any, bool]] = {}  # a constraint or an objective, and whether it is to count

    def state(self, parts: Iterable[Any], counts: bool) -> None:
        for part in parts:
            self._stated.update(
                (id(member), (member, counts)) for member in (part.values() if part.is_indexed() else [part])
            )

    def state_block(self, block: Any, counts: bool) -> None:
        for member in block.values() if block.is_indexed() else [block]:
            self.state(member.component_data_objects(pyo.Constraint, active=True, descend_into=True), counts)

    def state_objective(self, objective: Any) -> None:
        self._stated = {key: each for key, each in self._stated.items() if each[0].ctype is not pyo.Objective}
        self.state([objective], True)

    def check(self) -> None:
        """Raise unless the model agrees with the statements since the last solve."""
        for part, counts in self._stated.values():
            if counts and part.active and not self._holds(part):
                raise DataError(f"{part.name} was given to the solver, but is in no active Block of its model")
            if counts and not part.active and part.ctype is pyo.Objective:
                raise DataError(f"objective {part.name} was given to the solver, but is not active")
            if not counts and part.active and self._holds(part):
                raise DataError(
                    f"constraint {part.name} was removed from the solver, but is still active in the model. "
                    "icmp solves the model as it stands: deactivate or delete the constraint too."
                )
        self._stated = {}

    def _holds(self, part: Any) -> bool:
        block = None if part.parent_component() is None else part.parent_block()
        while block is not None and block is not self.model and block.active:
            block = block.parent_block()
        return block is self.model


def required(instance: Instance | None) -> Instance:
    if instance is None:
        raise DataError("the solver has no model yet: call set_instance first")
    return instance
