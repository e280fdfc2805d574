from dataclasses import dataclass

from ..modelling.expression import Expression
from ..modelling.quantities import VARIANCE
from .mean_variance import OnVarianceFrontier


@dataclass(frozen=True)
class MinVariance(OnVarianceFrontier):
    """Minimise the variance of final wealth. It is meant for use with a `MeanFloor`.

    Every objective is maximised, so a solution's `objective` is minus the variance. Its `certainty_equivalent` is the
    mean of final wealth.

    Examples
    --------
    A mean of 102 needs 40 in the stock. Final wealth is then 120 or 84, with a variance of 18².

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.MinVariance(), initial_cash=100, rules=[pmp.MeanFloor(102)])
    >>> round(pmp.solve(problem).objective, 1)
    -324.0
    """

    def describe(self) -> str:
        return "The least variance of final wealth"

    def _expression(self) -> Expression:
        return -VARIANCE
