from dataclasses import dataclass, replace
from typing import Any

from ....basics.checks import check_field
from ...labelled import limits_in_words, per_cent
from ...modelling.expression import Constraint
from ...modelling.quantities import Fund, asset_labels
from ..base import Rule


@dataclass(frozen=True)
class WeightLimit(Rule):
    """Keep the joint weight of some assets between two limits, at every node that trades.

    A weight is a share of the node's wealth after trading, cash included. Under `LongShort` the default limits bind
    too, so `WeightLimit(asset)` forbids a short position in it.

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
        return [
            replace(weight >= self.at_least, name="at_least", needs_short_sales=self.at_least == 0),
            replace(weight <= self.at_most, name="at_most", needs_short_sales=self.at_most == 1),
        ]

    def describe(self) -> str:
        least, most = per_cent(self.at_least), per_cent(self.at_most)
        has_floor, has_cap = self.at_least > 0 or self.at_most == 0, self.at_most < 1 or self.at_least in (0, 1)
        limits = limits_in_words(least if has_floor else None, most if has_cap else None)
        return f"{limits} of wealth in {' + '.join(map(str, self.assets))}"
