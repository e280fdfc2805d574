"""The interior point's loops over all variables and rows. Each variable has at most one bound.

They wait on memory, so each does as much as it can with what it reads, and each thread takes one `Part`.
"""

from typing import NamedTuple

import numpy as np

from ...runtime.calls import deferred
from ...runtime.jit import helper
from ...runtime.simd import from_ordered, ordered

# Natural units. Beyond this a linear term outweighs the barrier, as in Ipopt. Otherwise amounts that cost
# nothing, such as a round trip, would grow without end.
_FAR = 100.0
LONGEST = 2.0  # any step beyond one will do; this leaves room to stop short of the bound
TRIAL_STEPS = 0.1, 0.25, 0.45, 0.7, 1.0
# Mehrotra's second-order term is the square of a relative change, and misleads where the predictor moves a slack by
# many times its size. Beyond this many, the term grows only linearly.
TRUSTED = 3.0


class Part(NamedTuple):
    """One thread's runs of places, each a start and an end. If they had a sign, LLVM would gather value by value."""

    variables: np.ndarray
    rows: np.ndarray
    extra: np.ndarray


class Iterate(NamedTuple):
    """A variable without a bound has side 0, slack 1 and z 0, and those stay."""

    x: np.ndarray
    side: np.ndarray  # 1 for a lower bound, -1 for an upper one. Like the weights, it is in single precision.
    slack: np.ndarray
    z: np.ndarray  # the bound's multiplier
    weight: np.ndarray  # of the variable's node
    reduced: np.ndarray  # the gradient less J'y
    y: np.ndarray
    row_weight: np.ndarray
    residual: np.ndarray  # what each row lacks


class Step(NamedTuple):
    dx: np.ndarray  # the right-hand side, until it is solved for
    dy: np.ndarray
    dz: np.ndarray  # before the corrector is solved: each multiplier's target


@deferred
def measure(part: Part, at: Iterate, quadratic: np.ndarray, level: np.ndarray) -> tuple:
    """Finish `reduced` and `residual`, which hold J'y and J x. `quadratic` is (c, h) in c·x - ½ Σ h x².

    Return five sums: the objective, |slope × x|, what the reduced costs and residuals could still gain, the part of
    that with no bound near, and slack × z. Then return the largest residual, the largest x and the largest y.
    """
    value = magnitude = gain = unlimited = complementarity = 0.0
    worst = largest = dearest = 0
    for run in part.variables:
        for j in range(run[0], run[1]):
            x, slack, slope = at.x[j], at.slack[j], quadratic[0, j] - quadratic[1, j] * at.x[j]
            at.reduced[j] = reduced = slope - at.reduced[j]
            value, magnitude = value + 0.5 * (quadratic[0, j] + slope) * x, magnitude + abs(slope * x)
            is_limited = (at.side[j] * reduced < 0) & (slack <= abs(x) + 1)
            gain += abs(reduced) * (slack if is_limited else abs(x) + 1)
            unlimited += 0.0 if is_limited else abs(reduced) * (abs(x) + 1)
            complementarity, largest = complementarity + slack * at.z[j], max(largest, ordered(abs(x)))
    for run in part.rows:
        for i in range(run[0], run[1]):
            at.residual[i] = lacking = level[i] - at.residual[i]
            gain += abs(at.y[i] * lacking)
            worst, dearest = max(worst, ordered(abs(lacking))), max(dearest, ordered(abs(at.y[i])))
    return (
        value,
        magnitude,
        gain,
        unlimited,
        complementarity,
        from_ordered(worst),
        from_ordered(largest),
        from_ordered(dearest),
    )


@deferred
def set_diagonal(part: Part, at: Iterate, hessian: np.ndarray, proximal: tuple, size: float, out: np.ndarray) -> None:
    """The primal and dual proximal terms are on relative changes, so that they never hold back a large value."""
    for run in part.variables:
        for j in range(run[0], run[1]):
            out[j] = hessian[j] + at.z[j] / at.slack[j] + proximal[0] * size * at.weight[j] / (1 + at.x[j] * at.x[j])
    on_rows = out[len(at.x) :]
    for run in part.rows:
        for i in range(run[0], run[1]):
            on_rows[i] = -proximal[1] / (size * at.row_weight[i] + abs(at.y[i]))


@deferred
def measure_predictor(part: Part, at: Iterate, step: Step) -> tuple:
    """Return Σ z d slack, Σ slack dz and Σ d slack dz; then the largest relative fall of a slack, and of a z."""
    by_primal = by_both = complementarity = 0.0
    primal = dual = 0
    for run in part.variables:
        for j in range(run[0], run[1]):
            product, change = at.slack[j] * at.z[j], at.side[j] * step.dx[j] / at.slack[j]  # dz/z is -1 - change
            complementarity, by_primal = complementarity + product, by_primal + product * change
            by_both -= product * change * (1 + change)
            primal, dual = max(primal, ordered(-change)), max(dual, ordered((1 + change) * abs(at.side[j])))
    return by_primal, -complementarity - by_primal, by_both, from_ordered(primal), from_ordered(dual)


@deferred
def aim_corrector(part: Part, at: Iterate, step: Step, barrier: float) -> None:
    """From the predictor in `step`, set Mehrotra's targets (barrier × weight - d slack × dz) / slack and their side."""
    for run in part.variables:
        for j in range(run[0], run[1]):
            side, slack, centre = at.side[j], at.slack[j], barrier * at.weight[j]
            change = side * step.dx[j] / slack
            second_order = change * (1 + change)
            second_order /= 1 + np.sqrt(abs(second_order)) * (1 / TRUSTED)
            step.dz[j] = target = centre * side * side / slack + at.z[j] * second_order
            far = _FAR + abs(at.x[j] - side * slack) + 0.5 * slack
            step.dx[j] = at.reduced[j] + side * (target - centre / far)
    for run in part.rows:
        for i in range(run[0], run[1]):
            step.dy[i] = at.residual[i]


@helper
def _add_overshoots(sums: tuple, weight: float, fall: float) -> tuple:
    return (
        sums[0] + weight * max(TRIAL_STEPS[0] * fall - 1, 0.0),
        sums[1] + weight * max(TRIAL_STEPS[1] * fall - 1, 0.0),
        sums[2] + weight * max(TRIAL_STEPS[2] * fall - 1, 0.0),
        sums[3] + weight * max(TRIAL_STEPS[3] * fall - 1, 0.0),
        sums[4] + weight * max(TRIAL_STEPS[4] * fall - 1, 0.0),
    )


@deferred
def finish_corrector(part: Part, at: Iterate, step: Step) -> tuple:
    """Turn the targets into dz. Return the largest relative fall of a slack and of a z, and a sum that is finite if
    the step is. Then return Σ weight × relative overshoot past zero after each trial step: of the slacks, and of z.
    """
    total, primal, dual = 0.0, 0, 0
    slacks = multipliers = 0.0, 0.0, 0.0, 0.0, 0.0
    for run in part.variables:
        for j in range(run[0], run[1]):
            change, z = at.side[j] * step.dx[j] / at.slack[j], at.z[j]
            step.dz[j] = dz = step.dz[j] - z - z * change
            total, fall = total + step.dx[j] + dz, -dz / (z if z > 0 else 1.0)
            primal, dual = max(primal, ordered(-change)), max(dual, ordered(fall))
            slacks = _add_overshoots(slacks, at.weight[j], -change)
            multipliers = _add_overshoots(multipliers, at.weight[j], fall)
    for run in part.rows:
        for i in range(run[0], run[1]):
            total += step.dy[i]
    return (from_ordered(primal), from_ordered(dual), total) + slacks + multipliers  # noqa: RUF005, for numba


@deferred
def advance(part: Part, at: Iterate, step: Step, lengths: tuple, kept: tuple) -> None:
    """Take the steps, but leave each slack and each multiplier at least the share `kept` of its value."""
    for run in part.variables:
        for j in range(run[0], run[1]):
            side, move, least = at.side[j], lengths[0] * step.dx[j], (kept[0] - 1) * at.slack[j]
            move = side * least if side * move < least else move
            at.x[j] += move
            at.slack[j] += side * move
            at.z[j] += max(lengths[1] * step.dz[j], (kept[1] - 1) * at.z[j])
    for run in part.rows:
        for i in range(run[0], run[1]):
            at.y[i] += lengths[1] * step.dy[i]


@deferred
def take_off(
    part: Part, out: np.ndarray, diagonal: np.ndarray, vector: np.ndarray, product: np.ndarray, ends: tuple
) -> tuple:
    """Take diagonal × vector + product off `out`. Return its absolute sum over the variables, and its largest row."""
    total, worst = 0.0, 0
    first_row, first_extra = np.uint64(ends[0]), np.uint64(ends[1])
    for run in part.variables:
        for k in range(run[0], run[1]):
            out[k] = left = out[k] - diagonal[k] * vector[k] - product[k]
            total += abs(left)
    for run in part.rows:
        for k in range(first_row + run[0], first_row + run[1]):
            out[k] = left = out[k] - diagonal[k] * vector[k] - product[k]
            worst = max(worst, ordered(abs(left)))
    for run in part.extra:
        for k in range(first_extra + run[0], first_extra + run[1]):
            out[k] -= diagonal[k] * vector[k] + product[k]
    return total, from_ordered(worst)


@deferred
def mark_vanishing(part: Part, at: Iterate, step: Step, rule: tuple, out: np.ndarray) -> None:
    """Mark the slacks that tend to zero. `rule` is that of `cleanup.cleaned`: a decisive fall, a share, and a size."""
    for run in part.variables:
        for j in range(run[0], run[1]):
            slack_fall = -at.side[j] * step.dx[j] / at.slack[j]
            dual_fall = -step.dz[j] / (at.z[j] if at.side[j] else 1.0)
            is_smaller = at.slack[j] * at.weight[j] * rule[2] < at.z[j]
            out[j] = slack_fall > rule[1] * dual_fall if max(slack_fall, dual_fall) > rule[0] else is_smaller
