"""What a point, multipliers or a ray prove of a program. docs/method.md states each claim.

A residual is measured against the magnitude of its own sum, which no scaling of rows or variables changes: the
componentwise backward error of Oettli and Prager. The program's constants settle what that leaves open, such as a sum
of zeros or a diverging point. Nothing here is fitted, and nothing is taken from a solver but what is to be checked.
"""

import math
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..runtime.jit import kernel
from .border import Border, without
from .program import OBJECTIVE, Curve, Multipliers, Program
from .sums import SPECK, Prices, Sums, Values, are_specks

FEASIBILITY, _LOOSEST_FEASIBILITY = 1e-9, 1e-7  # of a row's magnitude: at the default tolerance, and at most
ROUND_OFF = 1e-12  # of a magnitude: what may be left of zero by sums in the user's data, and by ours
_CONTRADICTION = 1e-4  # of the constants: no row may be missed by more, however large the point is
_BALANCED = 1e-7  # of its magnitude: a reduced cost within this is zero for coefficients that near to the given ones
_DRIFT = 100.0  # times the largest constant: how large a point may grow and still widen the tolerance
_SPREAD = 1e4  # times its smallest term: the largest size that a form is taken to have, when it is zero
_EPS = float(np.finfo(float).eps)


def feasibility_tolerance(tol: float) -> float:
    return max(FEASIBILITY, min(0.1 * tol, _LOOSEST_FEASIBILITY))


def gap_denominator(objective: float, magnitude: float, least: float) -> float:
    """`magnitude` is Σ |slope × variable|. So a constant cannot blunt the tolerance, nor cancellation make it zero.

    Floats resolve no smaller share of the objective than the last of these floors, times the tolerance.
    """
    return max(min(magnitude, abs(objective)), 0.01 * magnitude, least, 1e-300, 1e-7 * abs(objective))


def least_denominator(linear: np.ndarray, curved: np.ndarray, border: Border) -> float:
    """Return a floor for it, given the sizes of the objective's terms. It serves where every penalty can be avoided.

    The smallest term sets the floor, or a big-M penalty would hide the rest of the objective.
    """
    terms = [each[each > 0] for each in (linear, curved)]
    count, least = border.sum([*map(len, terms)]), border.min([each.min(initial=np.inf) for each in terms])
    # Some leaves are very unlikely, so squares go by their mean, unless a few penalties are all of that.
    logs, whole = border.sum([np.log(terms[1]).sum(), terms[1].sum()]) / np.maximum(count[1], 1)
    usual = min(whole, 1e3 * np.exp(logs))
    floors = 1e-4 * count[0] * least[0], 1e-7 * count[1] * max(least[1], 1e-4 * usual)
    return float(min((floor for floor, some in zip(floors, count) if some), default=0.0))


def _widened(round_off: np.ndarray) -> np.ndarray:
    """Where it is small in the user's units too, a point may miss a row by more. That must be no contradiction."""
    return np.clip(SPECK, round_off, 100 * round_off)


class Certificate(NamedTuple):
    objective: float
    bound: float
    gap: float
    primal_residual: float  # the worst violation, relative to its row's size
    dual_residual: float  # the part of the gap that rests on how far variables are taken to move
    denominator: float = math.nan  # of the gap
    duals: np.ndarray | None = None
    reduced_costs: np.ndarray | None = None

    def is_feasible(self, tol: float) -> bool:
        return self.primal_residual <= feasibility_tolerance(tol)

    def is_optimal(self, tol: float) -> bool:
        return self.gap <= tol and self.is_feasible(tol)

    def safe_bound(self, tol: float) -> float:
        """Return the bound, if it rests on how far variables move no more than that of an optimum may."""
        return self.bound if self.dual_residual <= tol and math.isfinite(self.bound) else math.inf


class Delivered(NamedTuple):
    """The model as it was written, at the very point that the user gets."""

    violation: float  # the worst, relative to its row's size
    objective: float  # NaN if it cannot be compared with the program's
    magnitude: float  # of the objective's terms, which sets its round-off


class Majorant(NamedTuple):
    """The Lagrangian, which is affine, and at or above the objective wherever the rows hold."""

    multiplier: np.ndarray  # by form: its coefficient
    by_form: np.ndarray  # its constant
    by_variable: np.ndarray  # the most that reduced cost × variable can be


class _Point(NamedTuple):
    x: np.ndarray
    forms: Values  # with the offsets and the rows' constants
    terms: np.ndarray  # two rows: values and slopes
    lengths: np.ndarray  # of the norms
    activity: np.ndarray  # by row, and last the objective's terms and norms
    magnitude: np.ndarray  # likewise


class _Variables(NamedTuple):
    x: np.ndarray
    reward: np.ndarray  # the coefficient in the objective
    lower: np.ndarray
    upper: np.ndarray
    size: np.ndarray
    is_speck: np.ndarray  # the reward


@kernel
def _find_gains(variables: _Variables, prices: Prices, largest: float, scale: float, out: np.ndarray) -> None:
    for j in range(len(variables.x)):
        x, reward, is_speck = variables.x[j], variables.reward[j], variables.is_speck[j]
        reduced, magnitude, negligible = prices.reduced[j], prices.magnitude[j], prices.negligible[j]
        cost = abs(reduced) - abs(reward) * is_speck
        move = distance = abs((variables.upper[j] if reduced > 0 else variables.lower[j]) - x)
        if cost <= 0:
            cost = move = 0.0
        elif cost <= _BALANCED * magnitude:
            move = min(distance, abs(x) + prices.flow[j] / magnitude)
        elif distance == np.inf:
            # A reward that nothing offsets counts however far it leads. So does a row's, unless it is round-off.
            is_rewarded = reduced * reward > 0 and not is_speck
            is_notable = cost * variables.size[j] > ROUND_OFF * scale or (is_rewarded and 2 * cost > abs(reward))
            is_unpriced = cost - negligible > 0.5 * magnitude and is_notable
            is_held_by_specks = is_rewarded and prices.reach[j] == 0 and negligible > 0
            move = np.inf if is_unpriced or is_held_by_specks else max(prices.reach[j], largest)
        is_bounded = move == distance < np.inf
        out[0, j], out[1, j] = (cost * move, 0.0) if is_bounded else (0.0, cost * move)


class Checker:
    def __init__(self, program: Program) -> None:
        self.program, self.sums, self.border = program, Sums(program), program.border
        self._constants = self.sums.limit + np.abs(self.sums.offset)  # by form
        if program.folded is not None:
            self._constants[: self.sums.height] = np.maximum(self._constants[: self.sums.height], program.folded)
        self._is_speck = are_specks(program.linear, self.border)

    def _at(self, x: np.ndarray) -> _Point:
        sums, forms = self.sums, self.sums.values(x)
        forms = forms._replace(value=forms.value + sums.offset, magnitude=forms.magnitude + self._constants)
        argument, weight = forms.value[sums.terms], sums.norms.weight
        argument = np.where(sums.functions.needs_positive, np.maximum(argument, 0), argument)
        (value, slope, _), lengths = sums.functions.of(argument), sums.lengths(forms.value)
        moving = np.where(sums.functions.curve == Curve.EXP, argument - sums.offset[sums.terms], argument)
        size = np.abs(np.where(moving == 0, 0, slope * moving))
        size = np.maximum(size, np.abs(value) * ((sums.term_row != OBJECTIVE) | (sums.functions.curve == Curve.EXP)))
        activity = sums.by_row(forms.value, value, weight * lengths)
        magnitude = sums.by_row(forms.magnitude, size, np.abs(weight) * lengths)
        return _Point(x, forms, np.array([value, slope]), lengths, activity, magnitude)

    def _largest(self, *arrays: np.ndarray) -> float:
        return float(self.border.max(max(np.abs(each).max(initial=0) for each in arrays)))

    def _largest_constant(self, forms: Values, in_form: np.ndarray, bounds: np.ndarray) -> float:
        """Return the largest of the marked forms' constants and of these bounds, as a value of a variable, or one."""
        in_form = in_form & (forms.largest > 0)
        return max(self._largest(self._constants[in_form] / forms.largest[in_form], bounds), 1.0)

    def _sizes(self, x: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """Return a low estimate of each variable's size. Where all its forms are zero, only the others can tell."""
        largest, size = max(self._largest(x), min(self._largest(reach), 1)), np.maximum(reach, np.abs(x))
        usual = min(largest, 1) if largest > 0.01 * ROUND_OFF else 1
        return np.where(size > ROUND_OFF * usual, np.minimum(size, largest), 0.01 * usual)

    def _round_off(self, sizes: np.ndarray, magnitude: np.ndarray) -> np.ndarray:
        """Return the round-off that there may be in each form of this magnitude, if its variables have these sizes.

        A big M must not hide the form's other terms, nor a large budget a form whose own terms are small but real.
        """
        forms = self.sums.values(sizes)
        size = np.where(forms.length > 0, np.minimum(forms.magnitude, _SPREAD * forms.smallest), 0.01)
        return np.minimum(ROUND_OFF * size, np.maximum(np.maximum(20 * _EPS * size, _CONTRADICTION * magnitude), SPECK))

    def _violation(self, at: _Point, prices: Prices) -> float:
        """Return the worst violation of a row, of a term's domain or of a bound, relative to its size."""
        program, sums, x, forms, weight = self.program, self.sums, at.x, at.forms, np.abs(self.sums.norms.weight)
        activity, magnitude = at.activity[:OBJECTIVE], at.magnitude[:OBJECTIVE]
        missed = np.maximum(program.row_lower - activity, activity - program.row_upper) + _EPS * magnitude
        outside = np.where(sums.functions.needs_positive, -forms.value[sums.terms], 0)
        missed, size = np.append(missed, outside), np.append(magnitude, forms.magnitude[sums.terms])
        beyond = np.maximum(program.lower - x, x - program.upper)
        if self.border.any(not (np.isfinite(magnitude).all() and np.isfinite(beyond[beyond != -np.inf]).all())):
            return math.inf
        if self.border.any((missed > ROUND_OFF * size).any() or (beyond > 0).any()):
            in_form = self._round_off(sizes := self._sizes(x, prices.reach), forms.magnitude)
            slope = np.where(sums.functions.exponent > 1, np.abs(at.terms[1]), 0)
            in_row = sums.by_row(in_form, slope * in_form[sums.terms], weight * sums.lengths(in_form))
            round_off, limit = np.append(in_row[:OBJECTIVE], in_form[sums.terms]), self._constants[: len(size)]
            # However large its terms are, a row is not missed by a notable share of its own limit.
            most = np.where(limit > SPECK, np.maximum(_CONTRADICTION * limit, ROUND_OFF * size) / FEASIBILITY, np.inf)
            size = np.minimum(size, np.where(limit > ROUND_OFF * size, most, np.inf)) + round_off / FEASIBILITY
            # Only bounds that cross by round-off may be missed.
            if self.border.any((beyond > ROUND_OFF * sizes * (program.lower > program.upper)).any()):
                return math.inf
        if self.border.any((missed > _CONTRADICTION * forms.length[: sums.terms.stop]).any()):
            bounds = np.clip(0, program.lower, program.upper), x[beyond == 0]
            is_reached = 3 * self._constants <= 2 * forms.magnitude
            is_reached[sums.height :] = True
            is_reached[: sums.height] |= False if program.folded is None else program.folded > 0
            in_form = self._largest_constant(forms, is_reached, np.append(*bounds)) * forms.length + self._constants
            in_row = sums.by_row(in_form, np.abs(at.terms[0]), weight * sums.lengths(in_form))
            most = np.append(in_row[:OBJECTIVE], in_form[sums.terms])
            size = np.minimum(size, np.where(most > ROUND_OFF, most, 1) * _CONTRADICTION / FEASIBILITY)
        return self._largest(missed[missed > 0] / size[missed > 0])

    def violation(self, x: np.ndarray) -> float:
        at = self._at(x)
        return self._violation(at, self.sums.prices(0 * self._constants, at.forms, False))

    def certify(self, x: np.ndarray, given: Multipliers) -> Certificate:
        """Return how far `x` is from feasible, and a bound on the optimum by weak duality."""
        if given.log_scale:
            return self._certify_scaled(x, given)
        program, sums, at = self.program, self.sums, self._at(x)
        multiplier, constant = sums.lagrangian(given, has_objective=True)
        prices = sums.prices(multiplier, at.forms, has_objective=True)
        linear, magnitude = sums.linear_objective(x)
        objective, magnitude = program.constant + linear + at.activity[OBJECTIVE], magnitude + at.magnitude[OBJECTIVE]
        if not math.isfinite(objective):
            return Certificate(objective, math.inf, math.inf, math.inf, math.inf)
        sizes = self._sizes(x, prices.reach)
        # A point that has drifted far beyond the constants must not widen its own tolerance.
        is_any = np.ones(len(self._constants), dtype=bool)
        drift = self._largest(x) / self._largest_constant(at.forms, is_any, np.clip(0, program.lower, program.upper))
        drift = max(drift / _DRIFT, 1)
        least = self._least_denominator(at, np.minimum(sizes / drift, 1 / prices.tightness))
        scale = max(min(magnitude, abs(objective)), gap_denominator(objective, magnitude / drift, least))
        proven, assumed = (sums.total(gain, 0 * constant) for gain in self._gains(x, prices, sizes, scale))
        by_forms, rounding = self._gain_of_forms(at, multiplier, constant, sizes)
        excess = max(proven + by_forms, 0) + rounding + assumed  # huge multipliers must not prove a gap by cancelling
        is_utility = sums.functions.is_monotone & (sums.term_row == OBJECTIVE)
        # Slopes that have all underflowed would make any point look optimal.
        if math.isnan(excess) or (
            self.border.any(is_utility.any()) and not self._largest(at.terms[1, is_utility]) > 1e-290
        ):
            excess = math.inf
        figures = objective, objective + excess, excess / scale, self._violation(at, prices), assumed / scale, scale
        return Certificate._make([*map(float, figures), 0.0 - multiplier[: sums.height], prices.reduced])

    def _certify_scaled(self, x: np.ndarray, given: Multipliers) -> Certificate:
        """For an objective of exponentials and powers alone, whose own values may be beyond the range of floats."""
        program, terms, factor = self.program, self.program.terms, np.exp(-given.log_scale)
        assert not program.linear.any() and np.isin(terms.curve, (Curve.EXP, Curve.POWER)).all()
        stretch, shift = terms.arguments_for(given.log_scale)
        forms = sparse.csr_array(sparse.diags_array(stretch) @ terms.forms)
        scaled = replace(
            program, terms=replace(terms, forms=forms, offset=stretch * terms.offset + shift), constant=0.0
        )
        stretch = np.append(stretch, np.ones(len(given.arguments) - len(terms)))
        found = Checker(scaled).certify(x, Multipliers(given.rows, given.arguments / stretch))
        objective, bound = (
            program.constant + (each * factor if math.isfinite(each) and each else each) for each in found[:2]
        )
        duals, costs = (None if each is None else np.where(each == 0, 0, each * factor) for each in found[-2:])
        return found._replace(
            objective=float(objective),
            bound=float(bound),
            denominator=float(found.denominator * factor),
            duals=duals,
            reduced_costs=costs,
        )

    def _gain_of_forms(
        self, at: _Point, multiplier: np.ndarray, constant: np.ndarray, sizes: np.ndarray
    ) -> tuple[float, float]:
        """Return by how much the Lagrangian's affine function exceeds the objective here, and that sum's round-off."""
        sums, gain = self.sums, constant + multiplier * at.forms.value
        factor = np.append(multiplier[: sums.height], 1)
        weight = factor[sums.term_row]
        gain[sums.terms] -= np.where(weight == 0, 0, weight * at.terms[0])
        gain[: sums.height] = constant[: sums.height] + factor[:OBJECTIVE] * at.activity[:OBJECTIVE]
        magnitude = at.magnitude[:OBJECTIVE]
        if self.border.any(((magnitude > 0) & (magnitude < ROUND_OFF * at.forms.length[: sums.height])).any()):
            is_round_off = magnitude < self._round_off(sizes, at.forms.magnitude)[: sums.height]
            gain[: sums.height][is_round_off] = 0
        rounding = _EPS * np.abs(multiplier) * at.forms.magnitude
        total = sums.total(np.empty(0), gain) - float((factor[sums.norms.row] * sums.norms.weight) @ at.lengths)
        # What the point gains by missing rows counts against it. But a curved row that only touches the others has no
        # finite multiplier, so what the tolerance on such rows is worth is let pass.
        by_missing, worth = np.zeros((2, len(gain)))
        by_missing[: sums.height] = np.maximum(-gain - 2 * rounding, 0)[: sums.height]
        curved = np.append(sums.term_row, sums.norms.row)
        curved = curved[curved != OBJECTIVE]
        worth[curved] = 4 * FEASIBILITY * np.abs(multiplier[curved]) * at.magnitude[curved]
        total += 2 * max(sums.total(np.empty(0), by_missing - worth), 0)
        return total, math.sqrt(sums.total(np.empty(0), rounding**2))

    def _gains(self, x: np.ndarray, prices: Prices, sizes: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
        """Return each |reduced cost| × the move that it favours: where a bound ends that move, and where none does."""
        program, found = self.program, np.empty((2, len(x)))
        given = x, program.linear, program.lower, program.upper, sizes
        variables = _Variables._make([*(np.require(each, float, ["C", "W"]) for each in given), self._is_speck])
        _find_gains(variables, prices, max(self._largest(x), 1.0), float(scale), found)
        return found[0], found[1]

    def majorant(self, x: np.ndarray, given: Multipliers, scale: float) -> Majorant:
        """Return the parts of a bound that `certify` has found safe. `scale` is the denominator of a gap."""
        sums, factor = self.sums, np.exp(-given.log_scale)
        given, forms = Multipliers(given.rows * factor, given.arguments * factor), self._at(x).forms
        multiplier, constant = sums.lagrangian(given, has_objective=True)
        prices = sums.prices(multiplier, forms, has_objective=True)
        proven, assumed = self._gains(x, prices, self._sizes(x, prices.reach), scale)
        by_variable = prices.reduced * x + proven + assumed
        by_form = constant + multiplier * sums.offset + _EPS * (np.abs(constant) + np.abs(multiplier) * forms.magnitude)
        return Majorant(multiplier, by_form, by_variable)

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """Return an estimate of each variable's size that is never zero."""
        forms = self._at(x).forms
        return self._sizes(x, self.sums.prices(0 * self._constants, forms, False).reach)

    def within(self, lower: np.ndarray, upper: np.ndarray) -> "Checker":
        """Return the checker of the same program with other bounds."""
        other = copy(self)
        other.program = replace(self.program, lower=lower, upper=upper)
        return other

    def _least_denominator(self, at: _Point, sizes: np.ndarray) -> float:
        """Return a floor for the gap's denominator, which vanishes where a penalty can be avoided altogether."""
        sums, functions, in_goal = self.sums, self.sums.functions, self.sums.term_row == OBJECTIVE
        if self.border.any((functions.is_monotone & in_goal).any()):  # its slope never vanishes, but can be very small
            return 0.0
        linear, curved, has_norm = (
            np.abs(sums.linear) * ~self._is_speck * sizes,
            np.empty(0),
            sums.norms.row == OBJECTIVE,
        )
        if self.border.any(in_goal.any() or has_norm.any()):
            size = sums.values(sizes, has_rows=False).magnitude + self._constants
            curved = np.abs(functions.weight * size[sums.terms] ** np.maximum(functions.exponent, 1))[in_goal]
            linear = np.append(linear, np.abs(sums.norms.weight * sums.lengths(size))[has_norm])
        return least_denominator(linear, curved, self.border)

    def _from_constants(self, multiplier: np.ndarray) -> tuple[Values, Prices, float]:
        """Return the forms and prices at the point nearest to zero, and the largest constant that rules out zero."""
        program, x = self.program, np.clip(0, self.program.lower, self.program.upper)
        forms = self._at(x).forms
        is_forcing = np.ones(len(self._constants), dtype=bool)
        is_forcing[: self.sums.height] = (program.row_lower > 0) | (program.row_upper < 0)
        prices = self.sums.prices(multiplier, forms, has_objective=False)
        return forms, prices, self._largest_constant(forms, is_forcing, x)

    def _constants_round_off(self, prices: Prices, largest: float) -> np.ndarray:
        """By variable: a high estimate, since a contradiction must be clear of it."""
        bounds = np.nan_to_num(np.abs([self.program.lower, self.program.upper]), posinf=0).max(axis=0, initial=0)
        return 0.01 * ROUND_OFF * np.maximum(np.maximum(prices.reach, np.minimum(bounds, 1e6 * largest)), largest)

    def crossed_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows and the variables whose lower limit is above the upper one by more than round-off."""
        program = self.program
        low, high = np.append(program.row_lower, program.lower), np.append(program.row_upper, program.upper)
        if self.border.any((is_crossed := low > high).any()):
            noise = self._constants_round_off(*self._from_constants(0 * self._constants)[1:])
            noise = _widened(np.append(self.sums.values(noise).magnitude[: self.sums.height], noise))
            is_crossed &= (low - high > ROUND_OFF * np.abs(low)) & (np.abs(low) + np.abs(high) > noise)
        return np.flatnonzero(is_crossed[: self.sums.height]), np.flatnonzero(is_crossed[self.sums.height :])

    def contradiction(self, given: Multipliers) -> tuple[np.ndarray, np.ndarray] | None:
        """Check Farkas's lemma: the rows times `given` must add up to one that no point within the bounds meets.

        If they do, return how much each row and each variable's bound weighs in that proof.
        """
        program, sums, ghosts = self.program, self.sums, self.border.ghost_variables
        multiplier, constant = sums.lagrangian(given, has_objective=False)
        forms, prices, largest = self._from_constants(multiplier)
        cost, noise = np.abs(prices.reduced), self._constants_round_off(prices, largest)
        bound = np.where(prices.reduced > 0, program.upper, program.lower)
        by_form, in_form = constant + multiplier * sums.offset, np.abs(multiplier) * self._constants
        in_form = np.maximum(np.abs(constant), in_form)
        # A variable without a bound near may be left with round-off: of its own sum, or in a coefficient.
        reach = np.where(prices.reach > ROUND_OFF, prices.reach, 100 * largest)
        is_speck = prices.negligible * reach <= ROUND_OFF * sums.total(np.empty(0), in_form)
        size = np.minimum(reach, largest)
        is_open = (cost - is_speck * prices.negligible <= FEASIBILITY * prices.magnitude) & (np.abs(bound) > size)
        by_variable = np.where(is_open, cost * size, np.where(cost == 0, 0, prices.reduced * bound))
        total, magnitude = sums.total(by_variable, by_form), sums.total(np.abs(by_variable), in_form)
        round_off = np.abs(multiplier) * np.where(
            forms.length > 0, _widened(sums.values(noise).magnitude), 0.01 * ROUND_OFF
        )
        is_clear = total < -FEASIBILITY * magnitude and magnitude > sums.total(np.empty(0), round_off)
        # The sum may also show that an argument which must be positive, as under a logarithm, is at most zero.
        in_domains, left = np.zeros(len(constant)), sums.total(np.where(is_open, by_variable, 0), 0 * by_form)
        is_strict = (
            sums.functions.needs_positive & (sums.functions.exponent <= 0) & (sums.functions.curve != Curve.ENTROPY)
        )
        in_domains[sums.terms] = (multiplier * forms.length)[sums.terms] * (is_strict & (constant[sums.terms] == 0))
        closed = sums.total(np.where(is_open, 0, by_variable), by_form)
        if not (is_clear or (closed <= 0 and left < FEASIBILITY * largest * sums.total(np.empty(0), in_domains))):
            return None
        by_row = (in_form + 1e-3 * np.abs(multiplier) * forms.length * largest)[: sums.height]
        by_variable = np.where(is_open, 0, np.abs(by_variable) + 1e-5 * cost * largest)
        return without(by_row, self.border.ghost_rows), without(by_variable, ghosts)

    def is_ray(self, direction: np.ndarray) -> bool:
        """Say whether every move along `direction` keeps the bounds and the rows, and the objective rises for ever."""
        program, sums, functions = self.program, self.sums, self.sums.functions
        if (
            np.isfinite(np.where(direction > 0, program.upper, program.lower)[direction != 0]).any()
            or not direction.any()
        ):
            return False
        direction = direction / self._largest(direction)
        forms, weight = sums.values(direction), sums.norms.weight
        reach = sums.prices(0 * self._constants, forms, False).reach
        noise = FEASIBILITY * forms.magnitude + self._round_off(self._sizes(direction, reach), forms.magnitude)
        # A term gets worse faster than any line, except a utility as it rises and an exponential as it fades.
        change = np.where(np.abs(forms.value) > noise, forms.value, 0)[sums.terms]
        fades = np.isin(functions.curve, (Curve.EXP, Curve.SOFTPLUS))
        if np.where(change > 0, fades | ~functions.is_monotone, (change < 0) & ~fades).any():
            return False
        slope = sums.by_row(forms.value, 0 * change, weight * sums.lengths(forms.value))
        magnitudes = sums.by_row(forms.magnitude, 0 * change, np.abs(weight) * sums.lengths(forms.magnitude))
        noise = sums.by_row(noise, 0 * change, np.abs(weight) * sums.lengths(noise))
        is_limited = np.isfinite(np.where(slope[:OBJECTIVE] > 0, program.row_upper, program.row_lower))
        if (is_limited & (np.abs(slope) > noise)[:OBJECTIVE]).any():
            return False
        linear, magnitude = sums.linear_objective(direction)
        rise, grows = linear + slope[OBJECTIVE], (functions.grows & (sums.term_row == OBJECTIVE) & (change > 0)).any()
        # The rise must not be what missing the rows within their tolerance could buy.
        missed = (np.abs(slope) / (magnitudes + noise / FEASIBILITY))[:OBJECTIVE][is_limited & (slope[:OBJECTIVE] != 0)]
        least = (FEASIBILITY + _SPREAD * missed.max(initial=0)) * (magnitude + magnitudes[OBJECTIVE]) + noise[OBJECTIVE]
        least += min(0.01 * ROUND_OFF * self._largest(program.linear), SPECK)
        least += np.abs(program.linear * direction) @ self._is_speck
        return bool(rise > least or (rise >= -ROUND_OFF * magnitude and grows))
