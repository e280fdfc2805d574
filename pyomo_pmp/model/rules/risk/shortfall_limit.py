from dataclasses import dataclass, replace

from ....basics.checks import check_field
from ...labelled import in_words
from ...modelling.expression import Constraint
from ...modelling.quantities import Fund
from ..base import Rule


@dataclass(frozen=True)
class ShortfallLimit(Rule):
    """Limit the expected shortfall over the next stage, at every node that trades.

    A child's shortfall is max(`below` - W, 0), where W is its wealth after trading. The expectation is over the
    node's children, with their probabilities given the node.

    Parameters
    ----------
    amount : float
        The largest expected shortfall, in money; at least 0.
    below : float
        The wealth under which a shortfall begins.

    Examples
    --------
    With 10 in the stock, there is an even chance of ending 4 short of 100.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Mean(), initial_cash=100, rules=[pmp.ShortfallLimit(2, below=100)])
    >>> print(pmp.solve(problem).today.loc["stock", "traded"].round(1))
    10.0
    """

    amount: float
    below: float

    def __post_init__(self) -> None:
        check_field(self, "amount", at_least=0)
        check_field(self, "below")

    def constraints(self, fund: Fund) -> list[Constraint]:
        return [replace(fund.shortfall(self.below) <= self.amount, breach="the shortfall is about {value:,.8g}")]

    def describe(self) -> str:
        return f"Expected shortfall below {in_words(self.below)} at most {in_words(self.amount)} in each stage"
