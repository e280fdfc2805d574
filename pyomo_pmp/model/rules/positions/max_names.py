from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ....basics.checks import integer
from ...modelling.expression import Constraint, Expression
from ...modelling.indicators import Indicated, is_notable, positions
from ...modelling.policy import PolicyValues
from ...modelling.quantities import Fund
from ...modelling.vector import Vector
from ..base import Rule

if TYPE_CHECKING:
    from ...modelling.flows import Flows


@dataclass(frozen=True)
class MaxNames(Rule):
    """Hold at most so many assets after today's trades, long or short. Cash does not count.

    Later nodes are free of the rule. It needs integer variables, so the solve is a search.

    Parameters
    ----------
    count : int
        At least 1.

    Examples
    --------
    >>> import pyomo_pmp as pmp
    >>> problem = pmp.read_dat("data/demo.dat").replace(rules=[pmp.MaxNames(2)])
    >>> int((pmp.solve(problem).today["weight"].iloc[:-1] > 1e-6).sum())
    2
    """

    count: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", integer("count of MaxNames", self.count, at_least=1))

    def constraints(self, fund: Fund) -> list[Constraint]:
        names = Expression({_Names(): 1.0})
        return [Constraint(names, "<=", self.count, breach="{value:.0f} assets are held", is_count=True)]

    def describe(self) -> str:
        return f"At most {self.count:,} name{'s' * (self.count > 1)} today"


@dataclass(frozen=True)
class _Names(Indicated):
    per_spare_cash, needs_positions = (0.0, 0.0), True

    def state(self, flows: "Flows") -> Vector:
        return flows.once(positions).either.total()

    def measure(self, policy: PolicyValues) -> float:
        return float(is_notable(np.abs(policy.holdings[:, :-1]), policy)[0].sum())
