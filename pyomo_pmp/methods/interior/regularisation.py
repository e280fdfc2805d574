"""The proximal terms that make the Newton system quasi-definite. Too little loses digits; too much shortens steps."""

from .newton import Accuracy

_LEAST, _MOST = 1e-16, 1e-6
_LEFT_BY_REFINEMENT = 1e-3  # of the dual term, which keeps the multipliers of dependent rows in check
_CHANGE = {Accuracy.ENOUGH: 1.0, Accuracy.HELD_BACK: 1 / 30, Accuracy.ROUNDED: 10.0, Accuracy.LOST: 30.0}


class Regularisation:
    """Each pair holds the weight on the relative change of a variable, and that on the change of a multiplier."""

    def __init__(self, primal: float, dual: float) -> None:
        self.factorised, self._least_primal = (primal, dual), primal

    @property
    def wanted(self) -> tuple[float, float]:
        """What is left after refinement."""
        return self._least_primal, _LEFT_BY_REFINEMENT * self.factorised[1]

    @property
    def is_at_most(self) -> bool:
        return min(self.factorised) >= _MOST

    def lighten(self) -> None:
        """Near the optimum the barrier is lighter than the primal term, which then holds back cheap variables."""
        self._least_primal = max(self._least_primal / 30, _LEAST)
        self.factorised = max(self.factorised[0] / 30, self._least_primal), self.factorised[1]

    def favour_rows(self) -> None:
        """Trade the dual term, which keeps a step from meeting the rows, for the primal one. Their product stays."""
        primal, dual = self.factorised
        self._least_primal = min(30 * self._least_primal, _MOST)
        self.factorised = max(primal, self._least_primal), max(dual / 30, _LEAST)

    def adapt(self, accuracy: Accuracy) -> None:
        primal, dual = (min(_CHANGE[accuracy] * each, _MOST) for each in self.factorised)
        self.factorised = max(primal, self._least_primal), max(dual, _LEAST)
