"""Factorising and solving with one pattern: for a single matrix, or for a batch of them in vector lanes.

Arrays hold *items* (see `simd.item`): floats for one matrix, rows of WIDTH floats for a batch. The factor is stored
as L D, not L, so the entries of a column that nothing updates, such as a leaf's prices, are never rewritten.
"""

from typing import Any, NamedTuple

import numpy as np

from ....runtime.jit import helper, kernel
from ....runtime.memory import zeros_together
from ....runtime.simd import constant_item, item, natural, prefetch_item, set_item, signed_larger, span
from ....runtime.tiles import COLUMNS, ROWS, multiply_tile
from .panels import WIDEST, Panels, is_short
from .symbolic import SHORT, Pattern

# In a dependent row the updates of a pivot cancel, leaving only rounding. It is raised to this share of them.
_PIVOT_NOISE = 1e-14
AHEAD = 48  # items: the solves wait for memory unless they ask for the factor this far ahead
_LOOK_AHEAD, _ASKED = 2000, 10  # items: a panel's product asks for those after it, a few with each tile


class Factor(NamedTuple):
    """The first index of each array is the batch."""

    values: np.ndarray
    diagonal: np.ndarray  # of the matrix, with the signs that the pivots must have; then the size of the largest update
    pivot: np.ndarray  # inverted for the own unknowns; for the boundary, the Schur complement's diagonal
    vector: np.ndarray  # the right-hand side, and then the solution


def workspace(pattern: Pattern, panels: Panels, lanes: tuple[int, ...]) -> np.ndarray:
    """Return the space in which one thread packs a panel and collects its products. `lanes` is the shape of an item."""
    longest = np.diff(pattern.start)[panels.start[1:][np.diff(panels.start) > 1] - 1].max(initial=0)
    return zeros_together(((longest + COLUMNS + ROWS) * (WIDEST + ROWS), *lanes), align_small=True)[0]


@helper
def _batch_of(factor: Factor, batch: int) -> Factor:
    return Factor(factor.values[batch], factor.diagonal[batch], factor.pivot[batch], factor.vector[batch])


@helper
def _take_off(array: np.ndarray, index: int, amount: Any) -> None:
    set_item(array, index, item(array, index) - amount)


@helper
def _lower_pivot(matrix: Factor, column: int, term: Any) -> None:
    largest = item(matrix.diagonal, column)
    _take_off(matrix.pivot, column, term)
    set_item(matrix.diagonal, column, signed_larger(largest, term, largest))


@helper
def _invert_pivot(matrix: Factor, column: int) -> Any:
    largest = item(matrix.diagonal, column)
    noise = largest * constant_item(matrix.pivot, _PIVOT_NOISE)
    inverse = constant_item(matrix.pivot, 1.0) / signed_larger(item(matrix.pivot, column), noise, largest)
    set_item(matrix.pivot, column, inverse)
    return inverse


@helper
def _eliminate_short(pattern: Pattern, target: np.ndarray, matrix: Factor, columns: tuple, at: int) -> None:
    """Most columns are short. Loops with a constant limit are unrolled whole, and cost them next to nothing."""
    for column in range(columns[0], columns[1]):
        inverse, own = _invert_pivot(matrix, column), item(matrix.vector, column)
        begin, end = span(pattern.start, column)
        stop = pattern.stop[column]
        for k in range(SHORT):
            if begin + k == stop:
                break
            row, value = natural(pattern.row[begin + k]), item(matrix.values, begin + k)
            ratio = value * inverse
            _lower_pivot(matrix, row, ratio * value)
            _take_off(matrix.vector, row, ratio * own)
            for below in range(k + 1, SHORT):
                if begin + below == end:
                    break
                _take_off(matrix.values, natural(target[natural(at)]), ratio * item(matrix.values, begin + below))
                at += 1


@helper
def _subtract(values: np.ndarray, target: np.ndarray, at: int, factor: Any, source: np.ndarray, stretch: tuple) -> int:
    """Take `factor` times a stretch of `source` off the entries that `target[at:]` lists. Return the list's end."""
    (first, count), at = stretch, natural(at)
    if count == 0:
        return at
    begin, run = natural(target[at]), natural(target[at + 1])
    for k in range(run):
        _take_off(values, begin + k, factor * item(source, first + k))
    for k in range(count - run):
        _take_off(values, natural(target[at + 2 + k]), factor * item(source, first + run + k))
    return at + 2 + count - run


@helper
def _eliminate(pattern: Pattern, target: np.ndarray, matrix: Factor, column: int, limit: int, at: int) -> int:
    """Invert a column's pivot, and update the columns before `limit`."""
    values, inverse, own = matrix.values, _invert_pivot(matrix, column), item(matrix.vector, column)
    begin, end = span(pattern.start, column)
    for entry in range(begin, pattern.stop[column]):
        row = natural(pattern.row[entry])
        if row >= limit:
            break
        ratio = item(values, entry) * inverse
        _lower_pivot(matrix, row, ratio * item(values, entry))
        _take_off(matrix.vector, row, ratio * own)
        at = _subtract(values, target, at, ratio, values, (entry + 1, end - entry - 1))
    return at


@helper
def _pack(pattern: Pattern, matrix: Factor, first: int, last: int, work: np.ndarray) -> None:
    """Copy a panel's rows below it into `work`, with zeros for its gaps. The right-hand side is one more row."""
    (begin, end), zero, width = span(pattern.start, last - 1), constant_item(work, 0.0), last - first
    for k in range(width):
        entry, stop = span(pattern.start, first + k)
        while entry < stop and pattern.row[natural(entry)] < last:
            entry += 1
        if stop - entry == end - begin:
            for row in range(end - begin):
                set_item(work, row * width + k, item(matrix.values, entry + row))
        else:
            for row in range(end - begin):
                is_entry = entry < stop and pattern.row[natural(entry)] == pattern.row[begin + row]
                set_item(work, row * width + k, item(matrix.values, entry) if is_entry else zero)
                entry += is_entry
        set_item(work, (end - begin) * width + k, item(matrix.vector, first + k))
        for row in range(1, COLUMNS):  # the last tiles reach this far
            set_item(work, (end - begin + row) * width + k, zero)


@helper
def _update_below(
    pattern: Pattern, target: np.ndarray, matrix: Factor, columns: tuple, cursors: tuple, work: np.ndarray
) -> int:
    """Take P D⁻¹ P' off the later columns, a few at a time, where P is the packed panel.

    `cursors` has the place in the targets, and the first value that is not yet prefetched. Return the new such value.
    """
    (first, last), (at, asked) = columns, cursors
    (begin, end), width = span(pattern.start, last - 1), last - first
    height, stride, asked = end - begin, end - begin + COLUMNS, max(asked, end)
    scaled, strip = stride * width, (stride + ROWS) * width  # where these are in `work`
    updated = pattern.stop[last - 1] - begin
    for top in range(0, updated, ROWS):
        for k in range(width):
            inverse = item(matrix.pivot, first + k)
            for a in range(ROWS):
                set_item(work, scaled + a * width + k, item(work, (top + a) * width + k) * inverse)
        for other in range(top, height + 1, COLUMNS):
            if asked < end + _LOOK_AHEAD:
                for k in range(_ASKED):
                    prefetch_item(matrix.values, asked + k)
                asked += _ASKED
            multiply_tile(work, scaled, other * width, strip + other, width, stride)
        for row in range(top, min(top + ROWS, updated)):
            products, column = strip + (row - top) * stride, natural(pattern.row[natural(begin + row)])
            _lower_pivot(matrix, column, item(work, products + row))
            _take_off(matrix.vector, column, item(work, products + height))
            stretch = products + row + 1, height - row - 1
            at = _subtract(matrix.values, target, at, constant_item(work, 1.0), work, stretch)
    return asked


@helper
def factorise(pattern: Pattern, panels: Panels, factor: Factor, batch: int, chosen: tuple, work: np.ndarray) -> None:
    """Eliminate this range of panels, right-looking. Do the `forward` pass too, while each column is in the cache."""
    matrix, asked = _batch_of(factor, batch), 0
    for column in range(len(matrix.pivot) if chosen[0] == 0 else 0):
        set_item(matrix.pivot, column, item(matrix.diagonal, column))
    for panel in range(natural(chosen[0]), chosen[1]):
        for k in range(*span(panels.opening_start, panel)):
            entry = natural(panels.opening[k])
            set_item(matrix.values, entry, item(matrix.values, natural(pattern.source[entry])))
        (first, last), at = span(panels.start, panel), natural(panels.target_start[panel])
        if is_short(pattern, first):
            _eliminate_short(pattern, panels.target, matrix, (first, last), at)
            continue
        for column in range(first, last):
            at = _eliminate(
                pattern, panels.target, matrix, column, last if last - first > 1 else len(pattern.start), at
            )
        if last - first > 1 and pattern.stop[last - 1] > pattern.start[last - 1]:
            _pack(pattern, matrix, first, last, work)
            asked = _update_below(pattern, panels.target, matrix, (first, last), (at, asked), work)


@helper
def forward(pattern: Pattern, factor: Factor, batch: int) -> None:
    """Solve L v = vector. The boundary's items receive what they owe to the unknowns above."""
    values, _, pivots, vector = _batch_of(factor, batch)
    for column in range(pattern.own):
        scaled = item(vector, column) * item(pivots, column)
        for entry in range(natural(pattern.start[column]), pattern.stop[column]):
            prefetch_item(values, entry + AHEAD)
            _take_off(vector, natural(pattern.row[entry]), scaled * item(values, entry))


@helper
def backward(pattern: Pattern, factor: Factor, batch: int) -> None:
    """Solve D L' v = vector, given the boundary's solution."""
    values, _, pivots, vector = _batch_of(factor, batch)
    for back in range(pattern.own):
        column = natural(pattern.own - 1 - back)
        first, entry, total = natural(pattern.start[column]), natural(pattern.stop[column]), item(vector, column)
        while entry > first:
            entry = natural(entry - 1)
            prefetch_item(values, entry - AHEAD)
            total = total - item(values, entry) * item(vector, natural(pattern.row[entry]))
        set_item(vector, column, total * item(pivots, column))


@kernel
def factorise_one(pattern: Pattern, panels: Panels, factor: Factor, chosen: tuple, work: np.ndarray) -> None:
    factorise(pattern, panels, factor, 0, chosen, work)


@kernel
def forward_one(pattern: Pattern, factor: Factor) -> None:
    forward(pattern, factor, 0)


@kernel
def backward_one(pattern: Pattern, factor: Factor) -> None:
    backward(pattern, factor, 0)
