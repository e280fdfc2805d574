"""The proofs behind every status, checked on the program as the user gave it, whoever found the point."""

from typing import NamedTuple

import numpy as np

from ...problem.border import without
from ...problem.conic import Conic
from ...problem.program import OBJECTIVE, Curve, dot
from ..runtime.jit import kernel
from ..runtime.simd import natural, span
from .rows import Rows
from .scaling import Units

FEASIBILITY = 1e-9  # of a row's size, at the default tolerance and below
_LOOSEST_FEASIBILITY = 1e-7
# A row's size is that of its terms, in this range of its unit. Without the upper end, a diverging point would
# make any contradiction look small.
_SMALLEST_ROW, _VANISHING_ROW, _LARGEST_ROW = 1e-5, 1e-2, 1e3
DUAL_FEASIBILITY = 1e-6  # of the gap's denominator: with a larger dual residual no bound is claimed
# A proof of infeasibility or unboundedness must be exact for coefficients within this share of the given ones.
_BACKWARD_ERROR = 1e-9
_ROUNDING = 1e-12  # of the terms of a sum whose sign is the proof
_REACH = 1e3  # units: how far out a proof of infeasibility must hold with the coefficients as they are


def feasibility_tolerance(tol: float) -> float:
    return max(FEASIBILITY, min(0.1 * tol, _LOOSEST_FEASIBILITY))


class Certificate(NamedTuple):
    objective: float
    bound: float
    gap: float
    primal_residual: float  # the worst violation, relative to its row's size
    dual_residual: float  # the part of the gap that rests on the variables' present size

    def is_feasible(self, tol: float) -> bool:
        return self.primal_residual <= feasibility_tolerance(tol)

    def is_optimal(self, tol: float) -> bool:
        return self.gap <= tol and self.is_feasible(tol)


def gap_denominator(objective: float, stake: float, least: float) -> float:
    """`stake` is Σ |slope × variable|. So a constant cannot blunt the tolerance, nor can cancellation make it zero."""
    return max(min(stake, abs(objective)), 0.01 * stake, least, 1e-300)


class _Sums(NamedTuple):
    """Sums of products with the rows' Jacobian J, and the same sums without signs."""

    activity: np.ndarray
    activity_size: np.ndarray
    charge: np.ndarray  # J'y
    charge_size: np.ndarray


@kernel
def _add_products(rows: Rows, x: np.ndarray, y: np.ndarray, sums: _Sums) -> None:
    for row in range(len(y)):
        total = size = 0.0
        dual = y[row]
        for entry in range(*span(rows.start, row)):
            variable, value = natural(rows.column[entry]), rows.value[entry]
            total, size = total + value * x[variable], size + abs(value * x[variable])
            sums.charge[variable] += value * dual
            sums.charge_size[variable] += abs(value * dual)
        sums.activity[row], sums.activity_size[row] = total, size


@kernel
def _could_gain(
    price: np.ndarray, value: np.ndarray, lower: np.ndarray, upper: np.ndarray, unit: np.ndarray
) -> tuple[float, float]:
    """Return Σ |price| × the distance to the limit that the price favours, and the part where no limit is near."""
    gain = unlimited = 0.0
    for k in range(len(price)):
        distance, reach = abs((upper[k] if price[k] > 0 else lower[k]) - value[k]), abs(value[k]) + unit[k]
        gain += abs(price[k]) * min(distance, reach) if distance else 0.0
        unlimited += abs(price[k]) * reach if distance > reach else 0.0
    return gain, unlimited


class Judge:
    """Checks points, multipliers and rays of one program."""

    def __init__(self, program: Conic, units: Units) -> None:
        self.program, self.units, self._rows = program, units, Rows.of(program.rows)
        self.border = program.border
        self._goal, self._curved = (program.terms[(program.terms.row == OBJECTIVE) == own] for own in (True, False))
        self.least_scale, self.ceiling = self._least_scale(), float(self.border.sum(self._ceiling()))
        self._certified = (np.empty(0),) * 3  # the last point and multipliers, with J'y

    def _sums(self, x: np.ndarray, y: np.ndarray, has_terms: bool = True) -> _Sums:
        sums, terms = _Sums(np.empty(len(y)), np.empty(len(y)), np.zeros(len(x)), np.zeros(len(x))), self._curved
        _add_products(self._rows, x, y, sums)
        if len(terms) and has_terms:
            value, slope, _ = terms.at(x)
            charged = np.where(y[terms.row] == 0, 0, slope * y[terms.row])
            places = terms.row, terms.row, terms.variable, terms.variable
            for total, place, part in zip(sums, places, (value, np.abs(value), charged, np.abs(charged))):
                total += np.bincount(place, part, len(total))
        self.border.add_up(self.border.rows, *sums[:2])
        self.border.add_up(self.border.variables, *sums[2:])
        return sums

    def signed(self, y: np.ndarray) -> np.ndarray:
        """Return the multipliers with zero for those that point to a limit which their row does not have."""
        return np.where(np.isinf(np.where(y > 0, self.program.row_upper, self.program.row_lower)), 0.0, y)

    def reduced_costs(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        is_known = self._certified[0] is x and self._certified[1] is y
        return self.program.gradient(x) - (self._certified[2] if is_known else self._sums(x, y).charge)

    def primal_residual(self, x: np.ndarray) -> float:
        return self._primal_residual(x, self._sums(x, np.zeros(len(self.units.row))))

    def _primal_residual(self, x: np.ndarray, sums: _Sums) -> float:
        program, units, cones = self.program, self.units, self.program.cones
        below, above = program.row_lower - sums.activity, sums.activity - program.row_upper
        limit = np.abs(np.where(below > above, program.row_lower, program.row_upper))
        floor = np.where(limit == 0, np.clip(units.fine, _SMALLEST_ROW, _VANISHING_ROW), _SMALLEST_ROW)
        size = np.maximum(np.clip(sums.activity_size, floor * units.row, _LARGEST_ROW * units.row), limit)
        # A sum that has lost its digits to cancellation proves nothing either.
        missed = np.maximum(below, above) + np.finfo(float).eps * sums.activity_size
        worst = np.max(missed / size, where=np.isfinite(limit), initial=0)
        if len(cones.variable):
            length, unit = cones.tail_norms(x[cones.variable]), units.variable[cones.variable[cones.heads]]
            size = np.clip(length, _VANISHING_ROW * unit, _LARGEST_ROW * unit)
            worst = max(worst, ((length - x[cones.variable[cones.heads]]) / size).max())
        is_within = ((x >= program.lower) & (x <= program.upper)).all()
        return float(self.border.max(worst if is_within and np.isfinite(worst + sums.activity_size.sum()) else np.inf))

    def _in_cones(self, reduced: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Take the cones' part out of `reduced`. Return its product with x, and how far each is from the dual cone."""
        cones = self.program.cones
        dual, reduced[cones.variable] = -reduced[cones.variable], 0
        return cones.dot(dual, x[cones.variable]), np.maximum(cones.tail_norms(dual) - dual[cones.heads], 0)

    def certify(self, x: np.ndarray, y: np.ndarray) -> Certificate:
        """Bound the optimum by the Lagrangian, linearised at `x`. The multipliers `y` must be `signed`.

        Where a price favours a direction with no bound near, the move is taken to be the variable's own size.
        """
        program, units, sums = self.program, self.units, self._sums(x, y)
        self._certified = x, y, sums.charge
        value, slope, _ = self._goal.at(x)
        objective, border = program.constant + dot(program.linear, x) + value.sum(), self.border
        stake = np.abs(program.linear * x).sum() + np.nansum(np.abs(slope * self._goal.argument(x) / self._goal.factor))
        objective, stake = map(float, border.sum((objective, stake)))
        scale, primal = gap_denominator(objective, stake, self.least_scale), self._primal_residual(x, sums)
        reduced = program.linear + np.bincount(self._goal.variable, slope, len(x)) - sums.charge
        in_cones, outside = self._in_cones(reduced, x)
        heads = program.cones.variable[program.cones.heads]
        unlimited = float(outside @ (np.abs(x[heads]) + units.variable[heads]))
        reduced = without(reduced, border.ghost_variables)
        on_variables = _could_gain(reduced, x, program.lower, program.upper, units.variable)
        on_rows = _could_gain(
            without(y, border.ghost_rows), sums.activity, program.row_lower, program.row_upper, units.row
        )
        if not np.isfinite(objective):
            return Certificate(objective, np.inf, np.inf, np.inf, np.inf)
        unpriced = self._unpriced_gain(x, program.linear, reduced, scale)
        if (grows := self._goal.grows).any():
            reward = np.bincount(self._goal.variable[grows], slope[grows], len(x))
            unpriced += self._unpriced_gain(x, reward, reduced, scale)
        excess, dual = border.sum(np.add(on_variables, on_rows) + (unpriced, 0))
        excess, dual = excess + abs(in_cones) + unlimited, (dual + unlimited) / scale
        if not dual <= DUAL_FEASIBILITY:
            excess = np.inf
        if not excess <= self.ceiling - objective:
            excess, dual = max(self.ceiling - objective, 0.0), 0.0 if self.ceiling < np.inf else dual
        return Certificate(objective, objective + excess, float(excess / scale), primal, float(dual))

    def _unpriced_gain(self, x: np.ndarray, reward: np.ndarray, reduced: np.ndarray, scale: float) -> float:
        """Return what variables that keep most of their own reward, however small, earn on the way to a far bound."""
        program, own = self.program, np.flatnonzero(reduced * reward > 0.5 * reward**2)
        price, reach = np.abs(reward[own]), np.abs(x[own]) + self.units.variable[own]
        distance = np.abs(np.where(reward[own] > 0, program.upper[own], program.lower[own]) - x[own])
        counts = (distance > reach) & (price * reach > _ROUNDING * scale)
        return float((price[counts] * distance[counts]).sum())

    def _least_scale(self) -> float:
        """Return a floor for the gap's denominator, which vanishes where a penalty can be met exactly."""
        terms, unit = self._goal, self.units.variable * max(self.units.fine, 1e-3)
        if self.border.any(terms.is_monotone.any()):  # such a term's slope never vanishes, but can be very small
            return 0.0
        curved = terms.weight * np.abs(terms.factor * unit[terms.variable]) ** np.maximum(terms.exponent, 1)
        # The smallest coefficient sets the floor, or a big-M penalty would hide the rest of the objective.
        stakes = [np.abs(part[part != 0]) for part in (self.program.linear * unit, curved)]
        count, least = self.border.sum([*map(len, stakes)]), self.border.min([s.min(initial=np.inf) for s in stakes])
        return float(min((share * n * one for share, n, one in zip((1e-4, 1e-7), count, least) if n), default=1.0))

    def _ceiling(self) -> float:
        """Return the bound that ignores every row. It proves the optimum where each penalty can be at its least."""
        program = self.program
        if not ((self._goal.curve == Curve.POWER) & (self._goal.exponent > 1)).all():
            return np.inf
        lower = program.lower.copy()
        lower[program.cones.variable[program.cones.heads]] = 0
        best = np.where(program.linear > 0, program.upper, np.where(program.linear < 0, lower, 0))
        squares = self._goal[self._goal.is_square & (self._goal.weight * program.linear[self._goal.variable] != 0)]
        if len(squares):  # with a reward, as in a quadratic utility, they peak away from zero
            at_zero = squares.at(np.zeros(len(best)))[1:]
            slope, curvature = (np.bincount(squares.variable, part)[squares.variable] for part in at_zero)
            peak = (program.linear[squares.variable] + slope) / curvature
            best[squares.variable] = np.clip(peak, lower[squares.variable], program.upper[squares.variable])
        return float(program.constant + dot(program.linear, best) + squares.at(best)[0].sum())

    def disproves(self, x: np.ndarray, y: np.ndarray) -> bool:
        """Say whether the rows times `y` add up to one that no point within the bounds meets: Farkas's lemma.

        A curved row is replaced by its tangent at `x`, which only widens it. `y` must be `signed`.
        """
        program, cones, sums = self.program, self.program.cones, self._sums(x, y)
        reduced, used, border = -sums.charge, without(y, self.border.ghost_rows) != 0, self.border
        limits = y[used] * np.where(y > 0, program.row_upper, program.row_lower)[used]
        terms = self._curved[used[self._curved.row]]
        value, slope, _ = terms.at(x)
        intercepts = y[terms.row] * (slope * x[terms.variable] - value)
        _, outside = self._in_cones(reduced, x)
        reduced = without(reduced, border.ghost_variables)
        bound = np.where(reduced > 0, program.upper, program.lower)
        # What is left on a variable with a far bound is rounding just the same, as if it had none.
        is_noise = np.abs(reduced) <= _BACKWARD_ERROR * sums.charge_size
        is_open = np.isinf(bound) | (is_noise & (np.abs(bound) > _REACH * self.units.variable))
        is_outside = outside > _BACKWARD_ERROR * cones.sums(sums.charge_size[cones.variable])
        if border.any((is_open & ~is_noise).any() or is_outside.any()):
            return False
        parts = np.concatenate([limits, intercepts, reduced[~is_open] * bound[~is_open]])
        left = np.abs(reduced[is_open]) @ self.units.variable[is_open]
        total, size, left = border.sum((parts.sum(), np.abs(parts).sum(), left))
        left += outside @ self.units.variable[cones.variable[cones.heads]]
        return bool(total + _REACH * left < -_ROUNDING * size)

    def is_ray(self, direction: np.ndarray, growth: np.ndarray) -> bool:
        """Say whether a direction within the bounds' recession cone keeps every row and raises the objective for ever.

        `growth` is positive for variables along which a term of the objective rises without limit, however slowly.
        """
        program, cones = self.program, self.program.cones
        sums = self._sums(direction, np.zeros(len(program.row_lower)), has_terms=False)
        is_limited = np.isfinite(np.where(sums.activity > 0, program.row_upper, program.row_lower))
        own = direction[cones.variable]
        if (is_limited & (np.abs(sums.activity) > _BACKWARD_ERROR * sums.activity_size)).any() or (
            cones.tail_norms(own) > (1 + _BACKWARD_ERROR) * own[cones.heads]
        ).any():
            return False
        slope, size = program.linear @ direction, np.abs(program.linear * direction).sum()
        return bool(slope > _BACKWARD_ERROR * size or (slope >= -_ROUNDING * size and growth @ direction > 0))
