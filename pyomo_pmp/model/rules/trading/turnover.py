from dataclasses import dataclass, replace

from ....basics.checks import check_field
from ...labelled import per_cent
from ...modelling.expression import Constraint
from ...modelling.quantities import Fund
from ..base import Rule


@dataclass(frozen=True)
class Turnover(Rule):
    """Limit the money bought plus the money sold, at every node that trades, the root included.

    Parameters
    ----------
    share : float
        The most that may be traded, before costs, as a share of the node's wealth after trading; from 0 to 10.
        Both sides count, so replacing a tenth of the portfolio takes 0.2.

    Examples
    --------
    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Log(), initial_cash=100, rules=[pmp.Turnover(0.1)])
    >>> print(pmp.solve(problem).today.loc["stock", "traded"].round(1))
    10.0
    """

    share: float

    def __post_init__(self) -> None:
        check_field(self, "share", at_least=0, at_most=10)  # a larger one is in per cent

    def constraints(self, fund: Fund) -> list[Constraint]:
        traded = (fund.bought() + fund.sold()) / fund.wealth
        return [replace(traded <= self.share, breach="{value:.4%} of wealth is traded")]

    def describe(self) -> str:
        return f"At most {per_cent(self.share)} of wealth bought and sold at a time"
