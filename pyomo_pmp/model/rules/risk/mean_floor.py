from dataclasses import dataclass, replace

from ....basics.checks import check_field
from ...labelled import in_words
from ...modelling.expression import Constraint
from ...modelling.quantities import Fund
from ..base import Rule


@dataclass(frozen=True)
class MeanFloor(Rule):
    """Require a least mean of final wealth.

    Parameters
    ----------
    amount : float
        The floor, in money.

    Examples
    --------
    The stock gains 5% on average, so a mean of 102 needs 40 in it.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Log(), initial_cash=100, rules=[pmp.MeanFloor(102)])
    >>> print(pmp.solve(problem).today.loc["stock", "traded"].round(1))
    40.0
    """

    amount: float

    def __post_init__(self) -> None:
        check_field(self, "amount")

    def constraints(self, fund: Fund) -> list[Constraint]:
        return [replace(fund.mean() >= self.amount, breach="the mean is about {value:,.8g}")]

    def describe(self) -> str:
        return f"Expected final wealth at least {in_words(self.amount)}"
