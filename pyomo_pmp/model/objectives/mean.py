from dataclasses import dataclass

from ..modelling.expression import Expression
from ..modelling.quantities import MEAN
from .mean_variance import OnVarianceFrontier


@dataclass(frozen=True)
class Mean(OnVarianceFrontier):
    """Maximise the mean of final wealth, whatever the risk.

    Examples
    --------
    The stock gains 5% on average, so all the money goes into it.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> round(pmp.solve(pmp.Portfolio(tree, pmp.Mean(), initial_cash=100)).objective, 2)
    105.0
    """

    def describe(self) -> str:
        return "Expected final wealth"

    def _expression(self) -> Expression:
        return MEAN
