"""The weights' quadratic program: maximise g·d - ½ d'G d with β + d on the simplex (65)-(66)."""

import math

import numpy as np

from ....runtime.jit import helper, kernel

_RIDGE = 1e-13  # of G's largest entry: just above rounding, so that dependent iterates still factorise
_PRICING_TOLERANCE = 1e-11  # of the slopes' range: an iterate that gains less does not enter, or rounding would cycle
_PIVOTS_A_WEIGHT, _SPARE_PIVOTS = 4, 20  # each weight enters and leaves about once; far more pivots mean a cycle
_HIGHS_PIVOTS_A_WEIGHT, _HIGHS_SPARE_PIVOTS = 50, 100  # HiGHS starts cold and can cycle too, so it gets a limit
_TINY = 1e-300  # keeps an all-zero program from dividing by zero


def workspace_size(count: int) -> int:
    return count * (count + 4)


@helper
def _factor_rows(
    gram: np.ndarray, support: np.ndarray, first: int, size: int, shift: float, factor: np.ndarray
) -> None:
    """Extend the Cholesky factor of G + shift 11' + ridge I on `support` from row `first` on.

    Steps sum to zero, so the shift changes none. It makes the matrix definite where G is so only on the face.
    """
    count, ridge = len(support), _RIDGE * shift
    for row in range(first, size):
        own = factor[row * count :]
        for column in range(row + 1):
            other = factor[column * count :]
            total = gram[int(support[row]), int(support[column])] + shift
            for k in range(column):
                total -= own[k] * other[k]
            own[column] = total / other[column] if column < row else math.sqrt(max(total + ridge, ridge))


@helper
def _solve(factor: np.ndarray, count: int, size: int, vector: np.ndarray) -> None:
    for row in range(size):
        own, total = factor[row * count :], vector[row]
        for k in range(row):
            total -= own[k] * vector[k]
        vector[row] = total / own[row]
    for row in range(size - 1, -1, -1):
        own = factor[row * count :]
        vector[row] = found = vector[row] / own[row]
        for k in range(row):
            vector[k] -= own[k] * found


@helper
def _face_step(
    factor: np.ndarray, support: np.ndarray, size: int, slope: np.ndarray, step: np.ndarray, ones: np.ndarray
) -> None:
    """Set the Newton step on the face spanned by `support`; it sums to zero."""
    level = slope[int(support[0])]
    for k in range(size):
        step[k], ones[k] = slope[int(support[k])] - level, 1.0
    _solve(factor, len(support), size, step)
    _solve(factor, len(support), size, ones)
    excess = total = 0.0
    for k in range(size):
        excess += step[k]
        total += ones[k]
    for k in range(size):
        step[k] -= ones[k] * excess / total


@helper
def _normalise(weights: np.ndarray) -> None:
    whole = 0.0
    for j in range(len(weights)):
        whole += weights[j]
    for j in range(len(weights)):
        weights[j] /= whole


@kernel
def pivot_weights(gram: np.ndarray, slope: np.ndarray, weights: np.ndarray, work: np.ndarray) -> bool:
    """Improve `weights` by active-set pivots, updating `slope`. Return whether they reached the optimum.

    From the last iteration's weights this takes two or three pivots.
    """
    count = len(weights)
    support, step, ones, factor = work[:count], work[count:], work[2 * count :], work[4 * count :]
    size, shift, slope_range = 0, 0.0, 0.0
    for j in range(count):
        shift, slope_range = max(shift, gram[j, j]), max(slope_range, abs(slope[j] - slope[0]))
    if slope_range == 0:
        return True
    for j in range(count):
        if weights[j] > 0:
            support[size] = j
            size += 1
    shift = max(shift, slope_range)
    factored, entering, at_face_optimum = 0, -1, False
    for pivot in range(_PIVOTS_A_WEIGHT * count + _SPARE_PIVOTS):
        if at_face_optimum or pivot == 0:
            level = -math.inf
            for k in range(size):
                level = max(level, slope[int(support[k])])
            entering = -1
            level += _PRICING_TOLERANCE * slope_range
            for j in range(count):
                if slope[j] > level:
                    entering, level = j, slope[j]
            if entering >= 0:
                support[size] = entering
                size += 1
            elif at_face_optimum:
                _normalise(weights)
                return True
        _factor_rows(gram, support, factored, size, shift, factor)
        factored = size
        _face_step(factor, support, size, slope, step, ones)
        length, blocking = 1.0, -1
        for k in range(size):
            if weights[int(support[k])] + length * step[k] < 0:
                length, blocking = -weights[int(support[k])] / step[k], k
        for k in range(size):
            change, row = length * step[k], gram[int(support[k])]
            weights[int(support[k])] = max(weights[int(support[k])] + change, 0.0)
            for j in range(count):
                slope[j] -= change * row[j]
        at_face_optimum = blocking < 0
        if blocking >= 0:
            weights[int(support[blocking])] = 0.0
            size, factored = size - 1, blocking
            for k in range(blocking, size):
                support[k] = support[k + 1]
    _normalise(weights)
    return False


def highs_weights(gram: np.ndarray, slope: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Solve the same program from scratch with HiGHS; return `weights` if it finds nothing."""
    from scipy import sparse

    from ...external.highs import run_highs

    count = len(weights)
    size = max(float(gram.diagonal().max()), float(np.ptp(slope)), _TINY)
    linear = (slope + gram @ weights) / size
    one = np.ones(1)
    answer = run_highs(
        linear - linear.max(),
        sparse.csc_array(gram / size),
        sparse.csr_array(np.ones((1, count))),
        (one, one),
        (np.zeros(count), np.ones(count)),
        {"qp_iteration_limit": _HIGHS_PIVOTS_A_WEIGHT * count + _HIGHS_SPARE_PIVOTS},
    )
    found = np.maximum(answer.point, 0)
    return found / found.sum() if np.isfinite(found).all() and found.sum() > 0.5 else weights


def best_weights(gram: np.ndarray, slope: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the optimal weights: by warm pivots, or by HiGHS where those cycle."""
    found = weights.copy()
    if pivot_weights(gram, slope.copy(), found, np.empty(workspace_size(len(weights)))):
        return found
    return highs_weights(gram[: len(weights), : len(weights)], slope, weights)
