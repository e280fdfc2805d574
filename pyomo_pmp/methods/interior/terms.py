"""Terms other than squares in the objective, and all terms in rows, as the interior point models them."""

import numpy as np

from ...program.conic import SeparableTerms
from ...program.program import Curve, dot
from .loops import Iterate

_EXP_STEP = 5  # how far an exponent may rise in one step
_TO_DOMAIN = 0.9  # the share of the way to the edge of its domain that an argument may go


def longest_step(terms: SeparableTerms, x: np.ndarray, dx: np.ndarray) -> float:
    """Return the longest step over which the terms' quadratic models can be trusted at all."""
    moved, inside = terms.factor * dx[terms.variable], terms.needs_positive & (terms.exponent < 1)
    to_edge = -(moved[inside] / terms.argument(x)[inside]).min(initial=0)
    return 1 / max(to_edge / _TO_DOMAIN, moved[terms.curve == Curve.EXP].max(initial=0) / _EXP_STEP, 0.5)


class ObjectiveTerms:
    """The slope of each utility is a variable too, `marginal`, tied to the true slope through its logarithm.

    Steep utilities are nearly linear in those terms, so steps stay long.
    """

    def __init__(self, terms: SeparableTerms, x: np.ndarray) -> None:
        self.terms, self.own = terms, np.flatnonzero(terms.is_monotone)
        _, slope, curvature = terms.at(x)
        self.magnitude = np.nan_to_num(np.abs(slope) + 0.1 * curvature * ~terms.is_monotone, posinf=1e100)
        # The slopes of like utilities at the start vary wildly, and say little about the optimum.
        _, kind = np.unique(terms.exponent[self.own] + 1j * terms.curve[self.own], return_inverse=True)
        weight = np.abs(terms.weight[self.own])
        ratio, count = self.magnitude[self.own] / weight, np.bincount(kind)
        self.magnitude[self.own] = weight * ratio[np.lexsort((ratio, kind))][np.cumsum(count) - 1 - count // 2][kind]
        self.marginal, self.unit = self.magnitude[self.own], 1.0

    def set_unit(self, unit: float) -> None:
        self.unit, self.marginal = unit, self.marginal / unit

    def evaluate(self, x: np.ndarray, charge: np.ndarray) -> tuple[float, float]:
        """Take the terms' slopes off `charge`, and set their models. Return their value, and Σ |slope × argument|."""
        terms, own = self.terms, self.own
        value, slope, self.curvature = terms.at(x) / self.unit
        charge -= np.bincount(terms.variable, slope, len(x))
        self._true, self.sign = np.abs(slope[own]).clip(1e-300, 1e300), np.copysign(1, slope[own])
        self.curvature[own] *= self.marginal / self._true
        self.mismatch = np.log(self._true / self.marginal)
        self._size = np.where(terms.needs_positive, np.abs(terms.argument(x) / terms.factor).clip(max=1), 1)[own]
        return value.sum(), np.abs(slope * terms.argument(x) / terms.factor).sum()

    @property
    def error(self) -> float:
        """About how much the models are still off."""
        return dot(self.marginal * self._size, np.minimum(self.mismatch**2, 1))

    def take_true_slopes(self) -> None:
        """Set `marginal` to the slopes last evaluated, as suits a point near the optimum."""
        self.marginal = self._true

    def add_departure(self, gradient: np.ndarray) -> None:
        """Turn the true gradient into that of the models."""
        departure = self.sign * (self.marginal * (1 + self.mismatch) - self._true)
        gradient += np.bincount(self.terms.variable[self.own], departure, len(gradient))

    def add_hessian(self, hessian: np.ndarray) -> None:
        hessian += np.bincount(self.terms.variable, self.curvature, len(hessian))

    def advance(self, dx: np.ndarray, length: float) -> None:
        change = (
            self.marginal * self.mismatch - self.sign * self.curvature[self.own] * dx[self.terms.variable[self.own]]
        )
        self.marginal = np.maximum(self.marginal + length * change, 0.1 * self.marginal)


class RowTerms:
    """Curved rows, replaced by their tangents. Their curvature times their multipliers joins the Hessian."""

    def __init__(self, terms: SeparableTerms, entry: np.ndarray, values: np.ndarray, slack: np.ndarray) -> None:
        """Each term's slope is added to the matrix's `entry`, whose linear part is in `values`. `slack` is by term."""
        self.rows, first = np.unique(terms.row, return_index=True)
        self.terms, self.slack, self._slack_of_row = terms, slack, slack[first]
        self.entries, self._place = np.unique(entry, return_inverse=True)
        self._linear = values[self.entries]

    def evaluate(self, x: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the Jacobian's entries, and each row's intercept: what its tangent is at zero."""
        terms = self.terms
        self.value, self.slope, self.curvature = terms.at(x)
        intercept = np.bincount(terms.row, self.value - self.slope * x[terms.variable], rows).astype(float, copy=False)
        return self._linear + np.bincount(self._place, self.slope), intercept

    def reset_slacks(self, at: Iterate, level: np.ndarray) -> None:
        """Let each row's slack take up what the row has left its tangent by, within a factor of two.

        A row that does not bind would otherwise keep a residual for as long as its variables move. `at.residual` must
        hold the rows' values, which are to equal `level`.
        """
        own, side = self._slack_of_row, at.side[self._slack_of_row]
        change = (side * (at.residual - level)[self.rows]).clip(-0.5 * at.slack[own], at.slack[own])
        at.slack[own] += change
        at.x[own] += side * change
        at.residual[self.rows] -= side * change

    def add_hessian(self, z: np.ndarray, hessian: np.ndarray) -> None:
        """The multiplier of a row's slack stands in for the row's own, which may still have the wrong sign."""
        hessian += np.bincount(self.terms.variable, np.abs(self.curvature) * z[self.slack], len(hessian))

    def departure(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return how far each term is from its tangent after `step`."""
        terms = self.terms
        argument, change = terms.argument(x), terms.factor * step[terms.variable]
        change = np.where(terms.needs_positive, np.maximum(change, -argument), change)  # as far as its bound lets it go
        return terms.of(argument + change)[0] - self.value - self.slope * change / terms.factor
