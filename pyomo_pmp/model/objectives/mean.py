from dataclasses import dataclass

from ..modelling.expression import Expression
from ..modelling.quantities import MEAN
from .mean_variance import OnVarianceFrontier


@dataclass(frozen=True)
class Mean(OnVarianceFrontier):
    """Maximise the mean of final wealth, whatever the risk."""

    def describe(self) -> str:
        return "Expected final wealth"

    def _expression(self) -> Expression:
        return MEAN
