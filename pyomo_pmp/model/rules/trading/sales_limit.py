from dataclasses import dataclass, replace

from ....basics.checks import check_field
from ...labelled import per_cent
from ...modelling.expression import Constraint
from ...modelling.quantities import Fund
from ..base import Rule


@dataclass(frozen=True)
class SalesLimit(Rule):
    """Limit the money sold at every node that trades, the root included.

    Parameters
    ----------
    share : float
        The most that may be sold, before costs, as a share of the node's wealth after trading; from 0 to 1.

    Examples
    --------
    The investor holds 100 in the stock and would like to hold 25, but may sell only 10.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Log(), initial_holding=10, rules=[pmp.SalesLimit(0.1)])
    >>> print(pmp.solve(problem).today.loc["stock", "traded"].round(1))
    -10.0
    """

    share: float

    def __post_init__(self) -> None:
        check_field(self, "share", at_least=0, at_most=1)

    def constraints(self, fund: Fund) -> list[Constraint]:
        return [replace(fund.sold() / fund.wealth <= self.share, breach="{value:.4%} of wealth is sold")]

    def describe(self) -> str:
        return f"At most {per_cent(self.share)} of wealth sold at a time"
