from dataclasses import dataclass

import numpy as np

from ...basics.checks import check_field
from ..labelled import in_words
from ..modelling.expression import Expression
from ..modelling.quantities import MEAN, VARIANCE
from .base import FRONTIER_FACTORS, Objective


class OnVarianceFrontier(Objective):
    """An objective on the frontier of mean and variance, whose two ends are `Mean` and `MinVariance`."""

    def _at_risk_aversion(self, aversion: float) -> Objective:
        return MeanVariance(aversion)

    def _frontier(self, wealth: float, is_given: bool) -> np.ndarray:
        return FRONTIER_FACTORS / wealth


@dataclass(frozen=True)
class MeanVariance(OnVarianceFrontier):
    """Maximise the mean of final wealth, less `risk_aversion` times its variance.

    A variance counts good outcomes as risk too, so the optimum may waste money in rich scenarios. The solution then
    has a warning.

    Parameters
    ----------
    risk_aversion : float
        At least 0. Its unit is 1 / money: for the same weights with ten times the wealth, divide it by ten.

    Examples
    --------
    Money x in the stock adds 0.05 x to the mean, and has the variance (0.45 x)². The best x is 0.05 / 0.00405.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> solution = pmp.solve(pmp.Portfolio(tree, pmp.MeanVariance(0.01), initial_cash=100))
    >>> print(round(solution.today.loc["stock", "traded"]))
    12
    """

    risk_aversion: float

    def __post_init__(self) -> None:
        check_field(self, "risk_aversion", at_least=0)

    def describe(self) -> str:
        return f"Expected final wealth, less {in_words(self.risk_aversion)} times its variance"

    def _expression(self) -> Expression:
        return MEAN - self.risk_aversion * VARIANCE
