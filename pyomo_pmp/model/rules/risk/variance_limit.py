import math
from dataclasses import dataclass, replace

from ....basics.checks import check_field
from ...labelled import in_words
from ...modelling.expression import Constraint
from ...modelling.quantities import Fund
from ..base import Rule


@dataclass(frozen=True)
class VarianceLimit(Rule):
    """Limit the variance of final wealth.

    Parameters
    ----------
    amount : float
        The largest variance, in money squared; above 0.

    Examples
    --------
    The stock's return has a standard deviation of 45%, so a variance of 9² allows 20 in it.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Mean(), initial_cash=100, rules=[pmp.VarianceLimit(81)])
    >>> print(pmp.solve(problem).today.loc["stock", "traded"].round(1))
    20.0
    """

    amount: float

    def __post_init__(self) -> None:
        check_field(self, "amount", above=0)

    def constraints(self, fund: Fund) -> list[Constraint]:
        most = math.sqrt(self.amount)
        return [replace(fund.std() <= most, rate=1 / (2 * most), breach="the variance is about {squared:,.8g}")]

    def describe(self) -> str:
        return f"Variance of final wealth at most {in_words(self.amount)}"
