from dataclasses import dataclass, replace
from typing import Any

from ...basics.checks import check_field
from ..labelled import per_cent
from ..modelling.expression import Constraint
from ..modelling.quantities import Fund, asset_labels
from .base import Rule


@dataclass(frozen=True)
class WeightLimit(Rule):
    """Keep the joint weight of some assets between two limits, at every node that trades.

    A weight is a share of the node's wealth after trading, cash included.

    Parameters
    ----------
    assets : label or iterable of labels
        Assets of the tree. "cash" may be among them, or "_cash" if an asset is itself called "cash".
    at_least : float, default 0
        The lower limit, from 0 to 1.
    at_most : float, default 1
        The upper limit, from `at_least` to 1.

    Examples
    --------
    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Mean(), initial_cash=100, rules=[pmp.WeightLimit("cash", at_least=0.3)])
    >>> pmp.solve(problem).today["weight"].round(2).to_dict()
    {'stock': 0.7, 'cash': 0.3}
    """

    assets: Any
    at_least: float = 0
    at_most: float = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "assets", asset_labels("WeightLimit", self.assets))
        check_field(self, "at_least", at_least=0, at_most=1)
        check_field(self, "at_most", at_least=self.at_least, at_most=1)

    def constraints(self, fund: Fund) -> list[Constraint]:
        weight = fund.held(self.assets) / fund.wealth
        if 0 < self.at_least == self.at_most < 1:  # two inequalities would leave the solver no interior
            return [replace(weight == self.at_most, name="exactly")]
        floor, cap = replace(weight >= self.at_least, name="at_least"), replace(weight <= self.at_most, name="at_most")
        return [floor] * (self.at_least > 0) + [cap] * (self.at_most < 1)

    def describe(self) -> str:
        least, most = per_cent(self.at_least), per_cent(self.at_most)
        if self.at_least == self.at_most:
            limits = f"Exactly {most}"
        elif self.at_least == 0:
            limits = f"At most {most}"
        else:
            limits = f"At least {least}" if self.at_most == 1 else f"Between {least} and {most}"
        return f"{limits} of wealth in {' + '.join(map(str, self.assets))}"
