"""Naming the rows and variables of a model as it was written, in refusals and warnings."""

from collections.abc import Iterable
from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

import pyomo.core as pyo
from pyomo.core.base.component_namer import name_repr

from ...program.program import OBJECTIVE
from ...reductions.convexity.refusals import NotConvex
from .slots import index_of

USE_ANOTHER = "use a general solver such as ipopt"


def described(part: Any) -> str:
    return f"{'objective' if part.ctype is pyo.Objective else 'constraint'} {part.name}"


def full_names(parts: Iterable[Any]) -> list[str]:
    """Return each `part.name`. Pyomo would spell out the component, and each element of the index, every time."""
    spelt = lru_cache(None, typed=True)(name_repr)
    names: list[str] = []
    for _, run in groupby(parts, lambda part: id(part.parent_component())):
        component = (members := list(run))[0].parent_component()
        if not component.is_indexed():
            names += [part.name for part in members]
            continue
        prefix = component.name
        names += [
            f"{prefix}[{','.join(map(spelt, index)) if type(index) is tuple and len(index) > 1 else spelt(index)}]"
            for index in map(index_of, members)
        ]
    return names


class Names(NamedTuple):
    objective: Any
    rows: list[Any]
    variables: list[Any]

    def _part(self, owner: Any) -> Any:
        return self.objective if owner == OBJECTIVE else self.rows[owner]

    def of(self, owner: Any) -> str:
        return described(self._part(owner))

    def refusal(self, error: NotConvex, sign: float) -> str:
        needed = "must be concave to be maximised" if sign > 0 else "must be convex to be minimised"
        needed = needed if self._part(error.owner) is self.objective else "must be convex"
        subject = "it" if error.variable is None else f"its term in {self.variables[error.variable].name}"
        return (
            f"{self.of(error.owner)} {needed}, but {subject} {error.why}. {error.advice}, or {USE_ANOTHER} for a "
            "local optimum."
        )

    def repairs(self, repaired: dict[int, float]) -> list[str]:
        """Return one warning for each component, about its worst member."""
        worst = {}
        for owner in sorted(repaired, key=repaired.__getitem__, reverse=True):
            worst[id(self._part(owner).parent_component())] = owner
        return [
            f"The quadratic in {self.of(owner)} is semidefinite but for rounding: it has an eigenvalue of "
            f"{repaired[owner]:.1e} times the largest. Such eigenvalues were set to zero for this solve."
            for owner in worst.values()
        ]
