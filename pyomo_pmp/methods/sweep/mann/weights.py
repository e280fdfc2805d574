"""The Mann iteration's three weight rules: Cesàro (59), line search (62) and optimal weights (64).

Each holds the average z of (55), whose final wealths are `wealth` and whose decisions `policy` returns. `advance` takes
in F(z) from the sweep at z, and returns the value of the new z.
"""

import math

import numpy as np

from ....model.market import Policy
from ....runtime.jit import kernel
from ....runtime.memory import empty_together
from ..scaled_utility import QUADRATIC, slope_along
from ..subproblems import Choices, add_trades
from ..sweep import Sweep, Value
from .iterates import Iterates
from .simplex_qp import best_weights

_FIRST_CAPACITY = 12  # iterates: enough for the Mann phase of `auto`; it doubles when full

# The line search: Newton's method on the slope, guarded by bisection.
_MOST_TRIALS = 60  # bisection alone has then run out of a float's digits
_BRACKET_TOLERANCE = 1e-9  # relative width at which the bracket counts as a point
_STEP_TOLERANCE = 1e-6  # relative Newton correction; the error left is about its square
_SLOW_NEWTON = 0.7  # on a steep utility Newton's steps are short: bisect if one leaves this much of the bracket

# The sequential QPs of one Mann iteration.
_MOST_QPS = 12  # two or three usually do; the next iteration takes up what is left
_FAR = 0.3  # of the objective's scale: with a larger Frank-Wolfe gap, a quadratic model takes tiny steps
_QP_TOLERANCE = 0.02  # of that gap: solving the weights more exactly gains less than a new iterate would
_NEARLY_WHOLE = 0.9  # a step this long is taken whole, since only a whole step brings weights to zero


def best_step(sweep: Sweep, start: np.ndarray, end: np.ndarray) -> float:
    """Problem (62)-(63): return the fraction of the way to `end` that maximises the objective."""
    low, high, step = 0.0, 1.0, 1.0
    arguments = sweep.scaled, sweep.market.probability, start, end
    for _ in range(_MOST_TRIALS):
        slope, curvature = sweep.partition.over_leaves(slope_along, *arguments, step)
        if slope >= 0:
            low = step
        else:
            high = step
        guess = step + slope / curvature if 0 < curvature < math.inf else math.nan
        if low == 1 or high - low <= _BRACKET_TOLERANCE * high:
            return low
        if sweep.scaled.kind == QUADRATIC and math.isfinite(guess):
            return max(guess, 0.0)
        if abs(guess - step) <= _STEP_TOLERANCE * step and low <= guess <= high:
            return guess
        step = guess if low < guess < high and (low > 0 or guess < _SLOW_NEWTON * high) else (low + high) / 2
    return low


@kernel
def _blend(leaves: tuple[int, int], wealth: np.ndarray, other: np.ndarray, step: float) -> None:
    wealth, other = wealth[leaves[0] : leaves[1]], other[leaves[0] : leaves[1]]
    for leaf in range(len(wealth)):
        wealth[leaf] = (1 - step) * wealth[leaf] + step * other[leaf]


class LineSearch:
    """Equation (62): the best point between z and F(z)."""

    def __init__(self, sweep: Sweep, start: Policy) -> None:
        self.sweep, self.average = sweep, start.copy()
        self.wealth, self.vertex = start.wealth.copy(), np.empty_like(start.wealth)

    def step(self) -> float:
        return best_step(self.sweep, self.wealth, self.vertex)

    def advance(self, value: Value) -> Value:
        sweep = self.sweep
        sweep.vertex(self.vertex)
        step = self.step()
        sweep.partition.forward(add_trades, sweep.market, sweep.choices, sweep.holdings, (1 - step, step), self.average)
        sweep.partition.over_leaves(_blend, self.wealth, self.vertex, step)
        return sweep.value(self.wealth)

    def policy(self) -> Policy:
        return self.sweep.settled(self.average.copy())


class Cesaro(LineSearch):
    """Equation (59): the plain mean of all iterates."""

    count = 0

    def step(self) -> float:
        self.count += 1
        return 1 / self.count


@kernel
def _drop_unused(gram: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> int:
    """Move the iterates with a weight to the front, and return their number. The rows of the rest are free."""
    count = 0
    for j in range(len(weights)):
        if weights[j] > 0:
            if count < j:
                rows[count], rows[j], weights[count] = rows[j], rows[count], weights[j]
                for k in range(len(weights)):
                    gram[count, k] = gram[j, k]
                for k in range(len(weights)):
                    gram[k, count] = gram[k, j]
            count += 1
    return count


class OptimalWeights:
    """Equations (64)-(66): the best point in the hull of all iterates, by sequential QPs.

    An iterate is kept as its holdings and its choices, until its weight falls to zero. The Gram matrix
    gains one row an iteration, and is rebuilt only when the utility's curvature has moved.
    """

    def __init__(self, sweep: Sweep, start: Policy) -> None:
        self.sweep, self.start = sweep, start
        self.wealth, self.trial = empty_together(start.wealth.shape, start.wealth.shape)
        self.wealth[:] = start.wealth
        self.iterates = Iterates(sweep.market, sweep.partition, start.wealth, _FIRST_CAPACITY)
        self.rows = np.arange(1, _FIRST_CAPACITY + 1)  # of the iterates: first those with weights, then free ones
        self.weights = np.array([1.0])
        self.choices: dict[int, Choices] = {}
        self.gram = np.zeros((_FIRST_CAPACITY, _FIRST_CAPACITY))
        self.curvature = sweep.curvature
        # The scaling under which the Gram matrix was built, or None if it must be rebuilt.
        self.gram_scaling: object = sweep.scaled if sweep.scaled.kind == QUADRATIC else None

    def advance(self, value: Value) -> Value:
        if self.gram_scaling is not self.sweep.scaled:
            self._rebuild_gram()
        slope = self._add_vertex()
        if self.sweep.scaled.kind == QUADRATIC:  # the QP is the problem itself
            self.weights = best_weights(self.gram, slope, self.weights)
            self.iterates.mix(self.rows, self.weights, self.wealth)
            value = self.sweep.value(self.wealth)
        else:
            value = self._sequential_qps(slope, value)
        self.weights = self.weights[: _drop_unused(self.gram, self.rows, self.weights)]
        return value

    def _products(self, row: int = 0) -> np.ndarray:
        return self.iterates.products(
            self.rows[: len(self.weights)], row, self.sweep.marginal, self.curvature, self.trial
        )

    def _rebuild_gram(self) -> None:
        self.gram_scaling, self.curvature, count = self.sweep.scaled, self.sweep.curvature.copy(), len(self.weights)
        self.iterates.centre_on(self.rows[:count], self.weights)
        for j in range(count):
            self.gram[j, :count] = self._products(int(self.rows[j]))[1]

    def _add_vertex(self) -> np.ndarray:
        sweep, count = self.sweep, len(self.weights)
        if count == len(self.rows):
            self.gram, self.rows = np.pad(self.gram, (0, count)), np.append(self.rows, np.arange(count, 2 * count) + 1)
        row = int(self.rows[count])
        sweep.vertex()
        self.iterates.record(row, sweep.holdings)
        self.choices[row] = Choices(sweep.choices.best.copy(), sweep.choices.sells.copy())
        weights, self.weights = self.weights, np.zeros(count + 1)
        self.weights[:count] = weights
        sums = self._products(row)
        self.gram[count, : count + 1] = self.gram[: count + 1, count] = sums[1]
        return sums[0]

    def _sequential_qps(self, slope: np.ndarray, value: Value) -> Value:
        """Maximise over the hull until its Frank-Wolfe gap, max slope - slope·weights, has nearly closed."""
        first_gap = slope.max() - slope.dot(self.weights)
        is_far = not first_gap < _FAR * value.scale  # then search towards F(z) itself first
        for attempt in range(_MOST_QPS):
            value = self._improve(slope, to_newest=is_far and attempt == 0)
            slope = self._products()[0]
            if not slope.max() - slope.dot(self.weights) > _QP_TOLERANCE * first_gap:
                break
            if attempt % 2 or self.gram_scaling is None:
                self._rebuild_gram()
                slope = self._products()[0]
        return value

    def _improve(self, slope: np.ndarray, to_newest: bool) -> Value:
        """Solve the QP, and move as far towards its answer as the true objective rises."""
        sweep, count = self.sweep, len(slope)
        if not to_newest and math.isfinite(self.gram[:count, :count].sum() + slope.sum()):
            target = best_weights(self.gram, slope, self.weights)
        else:
            target, self.gram_scaling = np.eye(count)[-1].copy(), None
        self.iterates.mix(self.rows, target, self.trial)
        step = best_step(sweep, self.wealth, self.trial)
        if step == 1 or (step > _NEARLY_WHOLE and not to_newest):
            self.weights, self.wealth, self.trial = target, self.trial, self.wealth
        else:
            self.weights = (1 - step) * self.weights + step * target
            sweep.partition.over_leaves(_blend, self.wealth, self.trial, step)
        return sweep.value(self.wealth)

    def policy(self) -> Policy:
        sweep, mixed = self.sweep, self.start.copy()
        weights = dict(zip(self.rows.tolist(), self.weights.tolist()))
        # Row 1 is the starting policy, unless it was dropped and a vertex took its row.
        retained = 0.0 if 1 in self.choices else weights.pop(1, 0.0)
        for row, weight in weights.items():
            sweep.partition.forward(
                add_trades, sweep.market, self.choices[row], sweep.holdings, (retained, weight), mixed
            )
            retained = 1.0
        return sweep.settled(mixed)


RULES: dict[str, type] = {
    "optimal": OptimalWeights,
    "line-search": LineSearch,
    "cesaro": Cesaro,
}
