from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ...basics.checks import number
from ..labelled import per_cent
from ..modelling.expression import Expression
from ..modelling.policy import lower_tail
from ..modelling.quantities import MEAN, FinalCVaR
from .base import Objective


@dataclass(frozen=True)
class CVaRBlend(Objective):
    """An objective that is made of (1 - weight) × mean + weight × CVaR."""

    weight: float
    level: float = 0.95

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", number("the CVaR weight", self.weight, at_least=0, at_most=1))
        object.__setattr__(self, "level", number("the CVaR level", self.level, at_least=0, below=1))

    def _blend_in_words(self, subject: str) -> str:
        mean, tail = per_cent(1 - self.weight), per_cent(self.weight)
        return f"{mean} of the mean and {tail} of the {per_cent(self.level)} CVaR of {subject}"

    def _at_risk_aversion(self, aversion: float) -> Objective:
        return replace(self, weight=aversion)

    def _frontier(self, wealth: float, is_given: bool) -> np.ndarray:
        return np.arange(6) / 5


@dataclass(frozen=True)
class MeanCVaR(CVaRBlend):
    """Maximise (1 - weight) E[W] + weight CVaR(W), where W is final wealth.

    CVaR is the mean of W over the worst 1 - `level` of the probability. It is wealth, not a loss, so more is better.

    Parameters
    ----------
    weight : float
        From 0, for the mean alone, to 1, for CVaR alone.
    level : float, default 0.95
        At least 0 and below 1. At 0.95, CVaR covers the worst 5% of outcomes.

    Examples
    --------
    All in the stock gives 150 or 60, which is worth 0.9 × 105 + 0.1 × 60.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> round(pmp.solve(pmp.Portfolio(tree, pmp.MeanCVaR(0.1, level=0.5), initial_cash=100)).objective, 2)
    100.5
    """

    def certainty_equivalent(self, wealth: ArrayLike, probability: ArrayLike) -> float:
        """Return the objective for final `wealth` by outcome. It is already an amount of sure money.

        The probabilities must sum to one, which is not checked.
        """
        wealth, probability = np.asarray(wealth, dtype=float), np.asarray(probability, dtype=float)
        tail = lower_tail(wealth, probability, self.level)[1]
        return float((1 - self.weight) * (probability * wealth).sum() + self.weight * tail)

    def describe(self) -> str:
        return self._blend_in_words("final wealth")

    def _expression(self) -> Expression:
        return (1 - self.weight) * MEAN + Expression({FinalCVaR(self.level): self.weight})
