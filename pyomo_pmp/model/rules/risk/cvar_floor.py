from dataclasses import dataclass, replace

from ....basics.checks import check_field
from ...labelled import in_words, per_cent
from ...modelling.expression import Constraint
from ...modelling.quantities import Fund
from ..base import Rule


@dataclass(frozen=True)
class CVaRFloor(Rule):
    """Require a least CVaR: the mean of final wealth over the worst 1 - `level` of the probability.

    Parameters
    ----------
    amount : float
        The floor, in money. It is a level of wealth, not a loss.
    level : float, default 0.95
        At least 0 and below 1. At 0.95, CVaR covers the worst 5% of outcomes.

    Examples
    --------
    The stock may lose 40%, so a floor of 90 allows 25 in it.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Mean(), initial_cash=100, rules=[pmp.CVaRFloor(90)])
    >>> print(pmp.solve(problem).today.loc["stock", "traded"].round(1))
    25.0
    """

    amount: float
    level: float = 0.95

    def __post_init__(self) -> None:
        check_field(self, "amount")
        check_field(self, "level", at_least=0, below=1)

    def constraints(self, fund: Fund) -> list[Constraint]:
        return [replace(fund.cvar(self.level) >= self.amount, breach="the CVaR is about {value:,.8g}")]

    def describe(self) -> str:
        return f"{per_cent(self.level)} CVaR at least {in_words(self.amount)}"
