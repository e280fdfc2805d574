"""Naming the rows and variables of a model as it was written, in refusals and warnings."""

from typing import Any, NamedTuple

import pyomo.core as pyo

from ...program.program import OBJECTIVE
from ...reductions.convexity.refusals import NotConvex

USE_ANOTHER = "use a general solver such as ipopt"


def described(part: Any) -> str:
    return f"{'objective' if part.ctype is pyo.Objective else 'constraint'} {part.name}"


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
