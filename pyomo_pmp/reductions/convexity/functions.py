"""The functions that a model may apply, with what the rules of composition need: value, curvature and slope."""

import math
from typing import NamedTuple

import numpy as np

from ...basics.shape import offsets
from ...program.program import OBJECTIVE, Curve, Functions

CONCAVE, CONVEX = 1, -1

# Beside the members of `Curve`. These have no curvature of their own, and are rewritten once their numbers are known.
PRODUCT = -1  # a b
PRODUCT_WITH_LOG = -2  # b log a
QUOTIENT = -3  # b / a
DOMAIN = -4  # 0, and a must not be negative: the domain of a function that was simplified away
SIGN = -5  # 0, and the bounds must show that a is not negative, or else a simplification was not valid
NONZERO = -6  # 0, and the expression as it was written cannot be evaluated where a is zero
# These are convex, but for the geometric mean. u stands for any number of further arguments.
NORM = -7  # ‖u‖
MAXIMUM = -8  # max u
LOG_SUM_EXP = -9  # log Σ exp u
SQUARES_OVER = -10  # ‖u‖² / a
ROTATED_CONE = -11  # ‖(a - b, 2u)‖ - a - b, which is at most zero where ‖u‖² ≤ a b and a, b ≥ 0
GEOMETRIC_MEAN = -12  # √(a b)
# PIECE - φ, for a `Curve` φ, has the arguments t, l and r. It is φ(t) from l to r, and follows its tangents beyond.
PIECE = -13
NO_END = 1e300  # l or r of a piece that has no such end

_NAMES = {
    Curve.POWER: "a power", Curve.LOG: "log", Curve.EXP: "exp", Curve.ENTROPY: "t*log(t)", NORM: "abs or a norm",
    MAXIMUM: "max or min", LOG_SUM_EXP: "log-sum-exp", SQUARES_OVER: "a quadratic over a denominator",
    ROTATED_CONE: "a cone", GEOMETRIC_MEAN: "a geometric mean",
}  # fmt: skip


class Arguments(NamedTuple):
    """One entry for each argument of each term."""

    term: np.ndarray
    place: np.ndarray  # among its term's arguments
    form: np.ndarray
    start: np.ndarray  # by term: its first entry


class Listed(NamedTuple):
    """Non-linear terms. A term's arguments are consecutive forms.

    Its owner is a row or `OBJECTIVE`. As it is read, a term may also be part of form k, as owner `OBJECTIVE - 1 - k`.
    """

    curve: np.ndarray
    exponent: np.ndarray  # of a power. The kinds from `PRODUCT` to `GEOMETRIC_MEAN` have their number of arguments.
    weight: np.ndarray
    form: np.ndarray
    owner: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray) -> "Listed":
        curve, exponent, weight, form, owner = table.reshape(-1, 5).T.copy()
        return cls(curve.astype(int), exponent, weight, form.astype(int), owner.astype(int))

    def only(self, chosen: np.ndarray) -> "Listed":
        return Listed(*(part[chosen] for part in self))

    def joined(self, other: "Listed") -> "Listed":
        return Listed(*map(np.concatenate, zip(self, other)))

    def name(self, term: int) -> str:
        return _NAMES.get(self.curve[term], "Expr_if")

    @property
    def arity(self) -> np.ndarray:
        return np.where(self.curve >= 0, 1, np.where(self.curve <= PIECE, 3, self.exponent)).astype(int)

    @property
    def arguments(self) -> Arguments:
        start = offsets(arity := self.arity)[:-1]
        term = np.repeat(np.arange(len(arity)), arity)
        place = np.arange(len(term)) - start[term]
        return Arguments(term, place, self.form[term] + place, start)

    @property
    def smooth(self) -> Functions:
        """The φ of each term or piece, without its weight. The other kinds keep their negative numbers."""
        curve = np.where(self.curve <= PIECE, PIECE - self.curve, self.curve)
        return Functions(curve, np.where(curve < 0, 0, self.exponent), np.ones(len(curve)))

    @property
    def is_quadratic(self) -> np.ndarray:
        return (self.curve == PRODUCT) | ((self.curve == Curve.POWER) & (self.exponent == 2))

    @property
    def is_whole_power(self) -> np.ndarray:
        """Which powers are defined for negative arguments too, and are a different curve there."""
        smooth = self.smooth
        return (smooth.curve == Curve.POWER) & smooth.needs_positive & (self.exponent == np.floor(self.exponent))

    @property
    def bends(self) -> np.ndarray:
        """`CONCAVE` or `CONVEX` for each term with its weight."""
        curve, p = self.smooth.curve, self.exponent
        bends_down = np.where(curve == Curve.POWER, p * (p - 1) < 0, (curve == Curve.LOG) | (curve == GEOMETRIC_MEAN))
        return np.where(bends_down, CONCAVE, CONVEX) * np.sign(self.weight)

    def outermost(self) -> np.ndarray:
        """Return the row or `OBJECTIVE` that each term is part of, however deeply."""
        found = self.owner.copy()
        if (found < OBJECTIVE).any():
            arguments = self.arguments
            owner_of_form = np.zeros(arguments.form.max() + 1, dtype=int)
            owner_of_form[arguments.form] = self.owner[arguments.term]
            while (is_inner := found < OBJECTIVE).any():
                found[is_inner] = owner_of_form[OBJECTIVE - 1 - found[is_inner]]
        return found

    def needs_positive(self, t: np.ndarray) -> np.ndarray:
        """Say which arguments must not be negative. Of their values `t`, only the ends of pieces matter."""
        term, place, _, start = self.arguments
        is_piece, needs = self.curve <= PIECE, self.smooth.needs_positive | (self.curve == SQUARES_OVER)
        needs[is_piece] &= t[start[is_piece] + 1] == -NO_END
        return (needs[term] & (place == 0)) | (self.curve == GEOMETRIC_MEAN)[term]

    def values(self, t: np.ndarray) -> np.ndarray:
        """Return each term without its weight, given the value of each argument. 0 / 0 counts as 0."""
        found = np.zeros(len(self.curve))
        for curve in np.unique(self.curve).tolist():
            own = self.curve == curve
            with np.errstate(all="ignore"):
                found[own] = _values(curve, self.only(own), t[np.repeat(own, self.arity)])
        return found

    def turning_points(self, t: np.ndarray) -> np.ndarray:
        """Return, for each argument, the value below which its function falls and above which it rises."""
        (term, place, _, start), smooth = self.arguments, self.smooth
        is_power = smooth.curve == Curve.POWER
        is_even = (is_power & ~smooth.needs_positive) | np.isin(self.curve, (NORM, SQUARES_OVER, ROTATED_CONE))
        kinds = [is_even, is_power & (self.exponent < 0), smooth.curve == Curve.ENTROPY]
        turn = np.select(kinds, [0, np.inf, 1 / math.e], -np.inf)[term]
        turn[place < np.select([self.curve == SQUARES_OVER, self.curve == ROTATED_CONE], [1, 2], 0)[term]] = np.inf
        piece = start[self.curve <= PIECE]
        turn[piece] = np.select(
            [t[piece + 1] >= turn[piece], t[piece + 2] <= turn[piece]], [-np.inf, np.inf], turn[piece]
        )
        return turn

    def ranges(self, least: np.ndarray, most: np.ndarray) -> np.ndarray:
        """Return two rows: the least and the greatest value of each term with its weight."""
        start, needs_positive, turn = self.arguments.start, self.needs_positive(least), self.turning_points(least)
        is_unknown = (self.curve < 0) & (self.curve >= QUOTIENT)
        is_unknown |= self.is_whole_power & (least[start] < 0) & ~self.means_positive(least[start], most[start])
        least, most = (np.where(needs_positive & (end <= 0), 0.0, end) for end in (least, most))
        with np.errstate(invalid="ignore"):
            farthest = np.where((turn == -np.inf) | ((turn < np.inf) & (most > -least)), most, least)
            low = self.values(np.clip(turn, least, most))
            high = np.max([self.values(t) for t in (farthest, least, most)], axis=0)
            low = np.where(is_unknown | np.isnan(low), np.where(self.curve == SQUARES_OVER, 0, -np.inf), low)
            return np.sort(self.weight * [low, np.where(is_unknown | np.isnan(high), np.inf, high)], axis=0)

    def means_positive(self, least: np.ndarray, most: np.ndarray) -> np.ndarray:
        """A utility such as -1/t, of a wealth that has no lower bound, is taken to mean positive wealth."""
        return (self.exponent < 0) & np.isinf(least) & (most > 0)


def _values(curve: int, listed: Listed, t: np.ndarray) -> np.ndarray:
    if curve >= 0:
        return listed.smooth.of(t)[0]
    term, place, _, start = listed.arguments
    if curve <= PIECE:
        t, left, right = t.reshape(-1, 3).T
        inside = np.clip(t, np.where(left == -NO_END, -np.inf, left), np.where(right == NO_END, np.inf, right))
        value, slope, _ = listed.smooth.of(inside)
        return value + np.where((t == inside) | (slope == 0), 0, slope * (t - inside))
    if curve in (DOMAIN, SIGN, NONZERO):
        return np.where((t >= 0) | (curve != DOMAIN), 0, np.nan)
    if curve == NORM:
        return np.sqrt(np.bincount(term, t * t))
    if curve in (MAXIMUM, LOG_SUM_EXP):
        return (np.maximum if curve == MAXIMUM else np.logaddexp).reduceat(t, start)
    a, b = t[start], t[start + 1]
    if curve == ROTATED_CONE:
        return np.sqrt((a - b) ** 2 + 4 * np.bincount(term, np.where(place > 1, t * t, 0))) - a - b
    if curve in (QUOTIENT, SQUARES_OVER):
        above = b if curve == QUOTIENT else np.bincount(term, np.where(place > 0, t * t, 0))
        return np.where(above == 0, 0, above / a)
    if curve == PRODUCT_WITH_LOG:
        return np.where(a > 0, b * np.log(a), 0)
    return a * b if curve == PRODUCT else np.sqrt(a * b)
