from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...labelled import per_cent
from ...modelling.expression import Constraint, Expression, NodeAmount
from ...modelling.policy import PolicyValues
from ...modelling.quantities import Fund
from ...modelling.vector import Vector
from ..base import Rule

if TYPE_CHECKING:
    from ...modelling.flows import Flows


@dataclass(frozen=True, eq=False, repr=False)
class MaxWeight(Rule):
    """The argument `max_weight` of a Portfolio: a cap on each asset's share of wealth."""

    caps: np.ndarray
    assets: Sequence[Hashable]

    def __repr__(self) -> str:
        return "max_weight"

    def constraints(self, fund: Fund) -> list[Constraint]:
        capped, breach = np.flatnonzero(self.caps < 1), "{asset} is {value:.4%} of wealth, above {limit:.4%}"
        held = Expression({_EachHolding(capped): 1.0})
        return [Constraint(held, "<=", self.caps[capped], True, capped, "position_cap", breach)]

    def describe(self) -> str:
        if np.ptp(self.caps) == 0:
            return f"At most {per_cent(self.caps[0])} of wealth in any one asset"
        caps = (f"{per_cent(cap)} in {asset}" for asset, cap in zip(self.assets, self.caps) if cap < 1)
        return f"Of wealth, at most {', '.join(caps)}"


@dataclass(frozen=True, eq=False)
class _EachHolding(NodeAmount):
    positions: np.ndarray
    per_spare_cash, is_each_holding = (0.0, 0.0), True

    def state(self, flows: "Flows") -> Vector:
        return Vector.of(flows.holdings[:, self.positions], flows.price[:, self.positions])

    def measure(self, policy: PolicyValues) -> np.ndarray:
        return policy.holdings[:, self.positions]
