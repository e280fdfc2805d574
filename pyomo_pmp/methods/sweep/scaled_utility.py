"""Utilities as kernels see them: measured from a reference wealth, so that nothing overflows."""

import math
from typing import NamedTuple

import numpy as np

from ...model.utility import UTILITY_NAMES, Utility
from ...runtime.jit import helper, kernel

QUADRATIC, POWER, LOG, EXPONENTIAL = range(4)

# A quadratic is measured from its peak once a W exceeds this, which is 2% of the way there.
# Further off, the peak's height would swamp the digits that tell policies apart.
_NEAR_PEAK = 0.01
_LARGEST_EXPONENT = 709  # exp(710) overflows a float
_MOST_MULTIPLICATIONS = 16  # up to here a whole power is cheaper by multiplying than by exp and log


class Derivatives(NamedTuple):
    """The objective's derivatives in each leaf's wealth."""

    marginal: np.ndarray  # π φ', the gradient
    curvature: np.ndarray  # -π φ'', the diagonal of minus the Hessian


class ScaledUtility(NamedTuple):
    """U(W) = offset + factor φ(W), where φ is what `evaluate` computes."""

    kind: int
    aversion: float
    reference: float
    offset: float
    factor: float
    ceiling: float  # the highest value of φ

    @property
    def unit(self) -> float:
        """The size of φ' W near the reference wealth."""
        return self.aversion * self.reference if self.kind == EXPONENTIAL else 1.0

    @property
    def is_from_peak(self) -> bool:
        """Whether the reference is the quadratic's peak, where a W = 1/2. Any other has a W ≤ `_NEAR_PEAK`."""
        return self.kind == QUADRATIC and self.aversion * self.reference > 0.25

    def certainty_equivalent(self, value: float) -> float:
        """Return the lowest sure wealth at which φ equals `value`."""
        aversion, reference = self.aversion, self.reference
        if self.kind == QUADRATIC:
            slope = 1 - 2 * aversion * reference
            root = slope + math.sqrt(max(slope * slope - 4 * aversion * value, 0.0))
            return reference + (2 * value / root if root else 0.0)
        if self.kind == LOG:
            return reference * math.exp(value)
        with np.errstate(all="ignore"):
            if self.kind == POWER:
                return float(reference * np.power((1 - aversion) * value, 1 / (1 - aversion)))
            return float(reference - np.log(-value) / aversion)

    def unscaled(self, value: float) -> float:
        """Return U, given φ."""
        return self.offset + self.factor * value if math.isfinite(value) else value


def scale_utility(utility: Utility, least: float, most: float) -> ScaledUtility:
    """Return `utility`, scaled for wealths between `least` and `most`."""
    kind, aversion = UTILITY_NAMES.index(utility.name), utility.risk_aversion
    if kind == QUADRATIC:
        # From the peak, φ = -a (W - peak)², which keeps its relative precision as W nears the peak.
        reference = 0.5 / aversion if aversion * most > _NEAR_PEAK else least
        slope = 1 - 2 * aversion * reference
        ceiling = slope * slope / (4 * aversion) if aversion else math.inf
        return ScaledUtility(kind, aversion, reference, reference * (1 - aversion * reference), 1.0, ceiling)
    if kind == LOG:
        return ScaledUtility(kind, aversion, least, math.log(least), 1.0, math.inf)
    exponent = (1 - aversion) * math.log(least) if kind == POWER else -aversion * least
    return ScaledUtility(kind, aversion, least, 0.0, math.exp(min(exponent, _LARGEST_EXPONENT)), math.inf)


@helper
def _quadratic(scaled: ScaledUtility, wealth: float) -> tuple[float, float, float]:
    aversion = scaled.aversion
    excess, slope = wealth - scaled.reference, 1 - 2 * aversion * scaled.reference
    return excess * (slope - aversion * excess), slope - 2 * aversion * excess, 2 * aversion


@helper
def evaluate(scaled: ScaledUtility, wealth: float) -> tuple[float, float, float]:
    """Return φ, φ' and -φ'' at `wealth`."""
    aversion, reference = scaled.aversion, scaled.reference
    if scaled.kind == QUADRATIC:
        return _quadratic(scaled, wealth)
    if scaled.kind == EXPONENTIAL:
        decay = math.exp(-aversion * (wealth - reference))
        return -decay, aversion * decay, aversion * aversion * decay
    inverse = 1 / wealth
    if scaled.kind == LOG:
        return math.log(wealth / reference), inverse, inverse * inverse
    if 1 < aversion <= _MOST_MULTIPLICATIONS and aversion == int(aversion):
        power = 1.0
        for _ in range(int(aversion) - 1):
            power *= reference * inverse
    else:
        power = math.exp((1 - aversion) * math.log(wealth / reference))
    return power * (1 / (1 - aversion)), power * inverse, aversion * power * inverse * inverse


@kernel
def value_leaves(
    leaves: tuple[int, int],
    scaled: ScaledUtility,
    probability: np.ndarray,
    wealth: np.ndarray,
    marginal: np.ndarray,
    curvature: np.ndarray,
) -> tuple[float, float, float]:
    """Equation (46): set π φ' and -π φ''. Return the sums of π φ, π φ' W and |π φ' W|."""
    first, last = leaves
    probability, wealth = probability[first:last], wealth[first:last]
    marginal, curvature = marginal[first:last], curvature[first:last]
    objective = linear = scale = 0.0
    if scaled.kind == QUADRATIC:  # a loop of its own, which vectorises
        for leaf in range(len(wealth)):
            value, slope, second = _quadratic(scaled, wealth[leaf])
            pi, term = probability[leaf], probability[leaf] * slope * wealth[leaf]
            objective, linear, scale = objective + pi * value, linear + term, scale + abs(term)
            marginal[leaf], curvature[leaf] = pi * slope, pi * second
        return objective, linear, scale
    for leaf in range(len(wealth)):
        pi = probability[leaf]
        value, slope, second = evaluate(scaled, wealth[leaf] if pi > 0 else scaled.reference)
        term = pi * slope * wealth[leaf]
        objective, linear, scale = objective + pi * value, linear + term, scale + abs(term)
        marginal[leaf], curvature[leaf] = pi * slope, pi * second
    return objective, linear, scale


@kernel
def slope_along(
    leaves: tuple[int, int],
    scaled: ScaledUtility,
    probability: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    step: float,
) -> tuple[float, float]:
    """Return the objective's first derivative and minus its second, a fraction `step` from `start` to `end`."""
    first, last = leaves
    probability, start, end = probability[first:last], start[first:last], end[first:last]
    total_slope = total_second = 0.0
    for leaf in range(len(start)):
        pi, change = probability[leaf], end[leaf] - start[leaf]
        wealth = (1 - step) * start[leaf] + step * end[leaf]
        _, slope, second = evaluate(scaled, wealth if pi > 0 else scaled.reference)
        total_slope += pi * slope * change
        total_second += pi * second * change * change
    return total_slope, total_second
