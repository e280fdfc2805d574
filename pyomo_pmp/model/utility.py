"""Utilities of final wealth."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..basics.checks import choice, number
from ..basics.errors import DataError
from .labelled import in_words
from .modelling.expression import CONCAVE, RISES, Expression, Quantity
from .modelling.policy import PolicyValues
from .modelling.vector import Vector
from .objectives.base import FRONTIER_FACTORS, Objective

if TYPE_CHECKING:
    from .modelling.flows import Flows

AT_PEAK = 1 - 1e-6  # of the quadratic's peak. A leaf that stops right there has thrown money away to do so.


class Utility(Objective):
    """A concave utility U(W). The four subclasses here are the ones that can be solved."""

    name: ClassVar[str]
    risk_aversion: float

    @abstractmethod
    def __call__(self, wealth: ArrayLike) -> np.ndarray:
        """Return U at each wealth."""

    def certainty_equivalent(self, wealth: ArrayLike, probability: ArrayLike) -> float:
        """Return the sure wealth whose utility equals the expected utility of `wealth`, which is by outcome.

        The probabilities must sum to one, which is not checked.
        """
        weight = np.asarray(probability, dtype=float)
        likely = weight > 0
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(self._equivalent(np.asarray(wealth, dtype=float)[likely], weight[likely]))

    def _equivalent(self, wealth: np.ndarray, probability: np.ndarray) -> float:
        return self._inverse((probability * self(wealth)).sum())

    @abstractmethod
    def _inverse(self, value: float) -> float: ...

    @abstractmethod
    def _weighted(self, probability: np.ndarray, wealth: Vector) -> Vector:
        """Return Σ probability × U(wealth), where `wealth` has one variable in each row."""

    def describe(self) -> str:
        return f"Expected {self.name} utility of final wealth, at risk aversion {in_words(self.risk_aversion)}"

    def _expression(self) -> Expression:
        return Expression({_ExpectedUtility(self): 1.0})

    def _at_risk_aversion(self, aversion: float) -> Objective:
        return Log() if aversion == 1 else Power(aversion)

    def _frontier(self, wealth: float, is_given: bool) -> np.ndarray:
        return (self.risk_aversion or 1) * FRONTIER_FACTORS

    def _check(self, **limit: float) -> None:
        label = f"risk_aversion of a concave {self.name} utility"
        object.__setattr__(self, "risk_aversion", number(label, self.risk_aversion, **limit))


@dataclass(frozen=True)
class _ExpectedUtility(Quantity):
    utility: Utility
    curvature, is_by_node, with_foresight = CONCAVE, False, None
    per_spare_cash = RISES  # up to `peak_of` the utility

    def state(self, flows: "Flows") -> Vector:
        return self.utility._weighted(flows.probability, flows.final)

    def measure(self, policy: PolicyValues) -> float:
        wealth, chance = policy.final
        with np.errstate(divide="ignore", over="ignore"):
            return float((chance[chance > 0] * self.utility(wealth[chance > 0])).sum())


def sure_wealth(utility: Utility, value: float) -> float:
    """Return the least wealth whose utility is at least `value`."""
    return utility._inverse(value)


def peak_of(utility: Utility | None) -> float:
    """Return the wealth beyond which more is worse. It is infinite for all but the quadratic utility."""
    return utility.peak if isinstance(utility, Quadratic) else math.inf


@dataclass(frozen=True)
class Quadratic(Utility):
    """Quadratic utility, U(W) = W - a W². Call it with final wealth W to get U.

    U falls again past its `peak` at 1/(2a), so keep `risk_aversion` low enough that no scenario gets there.

    Parameters
    ----------
    risk_aversion : float
        The coefficient a, in 1 / money; at least 0.
    """

    risk_aversion: float
    name: ClassVar[str] = "quadratic"

    def __post_init__(self) -> None:
        self._check(at_least=0)

    @property
    def peak(self) -> float:
        """The wealth of highest utility, 1/(2a). It is infinite if a is 0."""
        return 0.5 / self.risk_aversion if self.risk_aversion else math.inf

    def __call__(self, wealth: ArrayLike) -> np.ndarray:
        wealth = np.asarray(wealth, dtype=float)
        return wealth * (1 - self.risk_aversion * wealth)

    def _equivalent(self, wealth: np.ndarray, probability: np.ndarray) -> float:
        # The lower root of U(W) = E U, in the form that cancels nothing when a is small.
        slope = math.sqrt((probability * (1 - 2 * self.risk_aversion * wealth) ** 2).sum())
        return 2 * (probability * self(wealth)).sum() / (1 + slope)

    def _inverse(self, value: float) -> float:
        return 2 * value / (1 + math.sqrt(max(1 - 4 * self.risk_aversion * value, 0)))

    def _weighted(self, probability: np.ndarray, wealth: Vector) -> Vector:
        return wealth.total(probability) + Vector.curve_sum("POWER", -self.risk_aversion * probability, wealth, 2.0)

    def _at_risk_aversion(self, aversion: float) -> Objective:
        return Quadratic(aversion)

    def _frontier(self, wealth: float, is_given: bool) -> np.ndarray:
        return np.array([0.05, 0.1, 0.2, 0.3, 0.4]) / wealth  # up to where the peak nears today's wealth


def peak_warning(count: int, peak: float) -> str:
    return (
        f"{count:,} leaves end at or past the quadratic utility's peak at wealth {peak:.6g}. More money counts as "
        "worse there, so the policy may throw some away. Lower the risk aversion, or use power utility."
    )


@dataclass(frozen=True)
class Power(Utility):
    """Power utility, U(W) = W^(1-g) / (1-g). Call it with final wealth W to get U.

    Parameters
    ----------
    risk_aversion : float
        The relative risk aversion g, which has no unit; at least 0, and not 1. For 1, use `Log`.
    """

    risk_aversion: float
    name: ClassVar[str] = "power"

    def __post_init__(self) -> None:
        self._check(at_least=0)
        if self.risk_aversion == 1:
            raise DataError("power utility is undefined at risk_aversion 1; use log utility, its limit")

    def __call__(self, wealth: ArrayLike) -> np.ndarray:
        exponent = 1 - self.risk_aversion
        return np.asarray(wealth, dtype=float) ** exponent / exponent

    def _equivalent(self, wealth: np.ndarray, probability: np.ndarray) -> float:
        exponent = 1 - self.risk_aversion
        unit = wealth.min() if exponent < 0 else wealth.max()  # keeps the powers in range
        return unit * (probability * (wealth / unit) ** exponent).sum() ** (1 / exponent)

    def _inverse(self, value: float) -> float:
        exponent = 1 - self.risk_aversion
        return value if exponent == 1 else max(exponent * value, 0) ** (1 / exponent)

    def _weighted(self, probability: np.ndarray, wealth: Vector) -> Vector:
        if (exponent := 1 - self.risk_aversion) == 1:
            return wealth.total(probability)
        return Vector.curve_sum("POWER", probability / exponent, wealth, exponent)


@dataclass(frozen=True)
class Log(Utility):
    """Logarithmic utility, U(W) = log W. Call it with final wealth W to get U.

    It maximises the expected rate of growth, and has a relative risk aversion of 1.
    """

    name: ClassVar[str] = "log"
    risk_aversion = 1.0

    def __call__(self, wealth: ArrayLike) -> np.ndarray:
        return np.log(np.asarray(wealth, dtype=float))

    def _inverse(self, value: float) -> float:
        return math.exp(value)

    def _weighted(self, probability: np.ndarray, wealth: Vector) -> Vector:
        return Vector.curve_sum("LOG", probability, wealth)


@dataclass(frozen=True)
class Exponential(Utility):
    """Exponential utility, U(W) = -exp(-c W). Call it with final wealth W to get U.

    Parameters
    ----------
    risk_aversion : float
        The absolute risk aversion c, in 1 / money; above 0. At wealth W, the relative risk aversion is c W.
    """

    risk_aversion: float
    name: ClassVar[str] = "exponential"

    def __post_init__(self) -> None:
        self._check(above=0)

    def __call__(self, wealth: ArrayLike) -> np.ndarray:
        return -np.exp(-self.risk_aversion * np.asarray(wealth, dtype=float))

    def _equivalent(self, wealth: np.ndarray, probability: np.ndarray) -> float:
        least = wealth.min()
        return least - math.log(-(probability * self(wealth - least)).sum()) / self.risk_aversion

    def _inverse(self, value: float) -> float:
        return -math.log(-value) / self.risk_aversion

    def _weighted(self, probability: np.ndarray, wealth: Vector) -> Vector:
        return Vector.curve_sum("EXP", -probability, -self.risk_aversion * wealth)

    def _at_risk_aversion(self, aversion: float) -> Objective:
        return Exponential(aversion)

    def _frontier(self, wealth: float, is_given: bool) -> np.ndarray:
        return self.risk_aversion / (1 if is_given else wealth) * FRONTIER_FACTORS


UTILITIES = (Quadratic, Power, Log, Exponential)
UTILITY_NAMES = tuple(kind.name for kind in UTILITIES)


def named_utility(name: str, risk_aversion: float | None) -> Utility:
    """Return the utility that a file or a command line names."""
    if choice("utility", name, UTILITY_NAMES) == "log":
        if risk_aversion not in (None, 1):
            raise DataError(f"log utility has risk_aversion 1; got {risk_aversion}. Use power utility.")
        return Log()
    if risk_aversion is None:
        raise DataError(f"{name} utility needs a risk_aversion")
    kinds: dict[str, type] = {kind.name: kind for kind in UTILITIES}
    return kinds[name](risk_aversion)
