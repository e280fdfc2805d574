"""Factorising and solving with one pattern: for a single matrix, or for a batch of them in vector lanes.

Arrays hold *items* (see `simd.item`): floats for one matrix, rows of WIDTH floats for a batch. The factor is stored
as L D, not L, so the entries of a column that nothing updates, such as a leaf's prices, are never rewritten.
"""

from typing import Any, NamedTuple

import numpy as np

from ...runtime.jit import helper, kernel
from ...runtime.memory import zeros_together
from ...runtime.simd import constant_item, item, natural, prefetch_item, set_item, signed_larger, span
from .panels import SCATTERED, WIDEST, Panels
from .symbolic import Pattern

# In a dependent row the updates of a pivot cancel, leaving only rounding. It is raised to this share of them.
_PIVOT_NOISE = 1e-14
_TILE = 4  # rows of a packed panel that are stored together, and so stay in the nearest cache while they are used
AHEAD = 48  # items: the solves wait for memory unless they ask for the factor this far ahead
_LOOK_AHEAD, _ASKED = 1500, 12  # items: a panel's product asks for those after it, a few with each tile


class Factor(NamedTuple):
    """The first index of each array is the batch."""

    values: np.ndarray
    diagonal: np.ndarray  # of the matrix, with the signs that the pivots must have; then the size of the largest update
    pivot: np.ndarray  # inverted for the own unknowns; for the boundary, the Schur complement's diagonal
    vector: np.ndarray  # the right-hand side, and then the solution


def workspace(pattern: Pattern, panels: Panels, lanes: tuple[int, ...]) -> np.ndarray:
    """Return the space in which one thread packs a panel and collects its products. `lanes` is the shape of an item."""
    longest = np.diff(pattern.start)[panels.start[1:][np.diff(panels.start) > 1] - 1].max(initial=0)
    return zeros_together(((longest + 2 * _TILE) * (WIDEST + _TILE), *lanes))[0]


class _Matrix(NamedTuple):
    """One batch of a `Factor`."""

    values: np.ndarray
    diagonal: np.ndarray
    pivot: np.ndarray


@helper
def _open(pattern: Pattern, matrix: _Matrix, column: int) -> None:
    set_item(matrix.pivot, column, item(matrix.diagonal, column))
    for entry in range(*span(pattern.start, column)):
        if pattern.source[entry] != entry:
            set_item(matrix.values, entry, item(matrix.values, natural(pattern.source[entry])))
        else:
            prefetch_item(matrix.values, entry)


@helper
def _lower_pivot(matrix: _Matrix, column: int, term: Any) -> None:
    largest = item(matrix.diagonal, column)
    set_item(matrix.pivot, column, item(matrix.pivot, column) - term)
    set_item(matrix.diagonal, column, signed_larger(largest, term, largest))


@helper
def _subtract(values: np.ndarray, target: np.ndarray, at: int, factor: Any, source: np.ndarray, stretch: tuple) -> int:
    """Take `factor` times a stretch of `source` off the entries that `target[at:]` lists. Return the list's end."""
    first, count = stretch
    if count == 0:
        return at
    if target[at] != SCATTERED:
        begin = natural(target[at])
        for k in range(count):
            set_item(values, begin + k, item(values, begin + k) - factor * item(source, first + k))
        return at + 1
    for k in range(count):
        entry = natural(target[at + 1 + k])
        set_item(values, entry, item(values, entry) - factor * item(source, first + k))
    return at + 1 + count


@helper
def _eliminate(pattern: Pattern, panels: Panels, matrix: _Matrix, column: int, limit: int, at: int) -> int:
    """Invert a column's pivot, and update the columns before `limit`."""
    values, largest = matrix.values, item(matrix.diagonal, column)
    noise = largest * constant_item(values, _PIVOT_NOISE)
    inverse = constant_item(values, 1.0) / signed_larger(item(matrix.pivot, column), noise, largest)
    set_item(matrix.pivot, column, inverse)
    entry, end = span(pattern.start, column)
    while entry < end and pattern.row[entry] < limit:
        ratio = item(values, entry) * inverse
        _lower_pivot(matrix, natural(pattern.row[entry]), ratio * item(values, entry))
        at, entry = _subtract(values, panels.target, at, ratio, values, (entry + 1, end - entry - 1)), entry + 1
    return at


@helper
def _pack(pattern: Pattern, values: np.ndarray, first: int, last: int, work: np.ndarray) -> None:
    """Copy a panel's rows below it into `work`, with zeros for its gaps: by tile of rows, then column, then row."""
    (begin, end), zero, width = span(pattern.start, last - 1), constant_item(values, 0.0), last - first
    padded = (end - begin + _TILE - 1) // _TILE * _TILE
    for k in range(width):
        entry, stop = span(pattern.start, first + k)
        while entry < stop and pattern.row[entry] < last:
            entry += 1
        whole = (end - begin) // _TILE if stop - entry == end - begin else 0  # tiles, if the column has no gaps
        for tile in range(whole):
            for a in range(_TILE):
                set_item(work, (tile * width + k) * _TILE + a, item(values, entry + a))
            entry += _TILE
        for a in range(whole * _TILE, padded):
            is_entry = entry < stop and pattern.row[entry] == pattern.row[begin + a]
            set_item(
                work, (natural(a) // _TILE * width + k) * _TILE + a % _TILE, item(values, entry) if is_entry else zero
            )
            entry += is_entry


@helper
def _multiply_pairs(work: np.ndarray, left: int, right: int, width: int, out: int, stride: int) -> None:
    """Multiply two packed rows by two others. With AVX2, more than four sums of items would not fit in registers."""
    a = b = c = d = constant_item(work, 0.0)
    for k in range(0, width * _TILE, _TILE):
        upper, lower, one, other = (
            item(work, left + k),
            item(work, left + k + 1),
            item(work, right + k),
            item(work, right + k + 1),
        )
        a, b, c, d = a + upper * one, b + upper * other, c + lower * one, d + lower * other
    set_item(work, out, a)
    set_item(work, out + 1, b)
    set_item(work, out + stride, c)
    set_item(work, out + stride + 1, d)


@helper
def _update_below(
    pattern: Pattern, panels: Panels, matrix: _Matrix, columns: tuple, cursors: tuple, work: np.ndarray
) -> int:
    """Take P D⁻¹ P' off the later columns, where P is the packed panel, four columns at a time.

    `cursors` has the place in the targets, and the first value that is not yet prefetched. Return the new such value.
    """
    (first, last), (at, asked) = columns, cursors
    (begin, end), width = span(pattern.start, last - 1), last - first
    tiles, asked = (end - begin + _TILE - 1) // _TILE, max(asked, end)
    stride = tiles * _TILE
    scaled, strip = stride * width, (stride + _TILE) * width  # where these are in `work`
    for tile in range(tiles):
        for k in range(width):
            inverse = item(matrix.pivot, first + k)
            for a in range(_TILE):
                set_item(work, scaled + k * _TILE + a, item(work, (tile * width + k) * _TILE + a) * inverse)
        for other in range(tile, tiles):
            if asked < end + _LOOK_AHEAD:
                for k in range(_ASKED):
                    prefetch_item(matrix.values, asked + k)
                asked += _ASKED
            for a in range(0, _TILE, 2):
                for b in range(a if other == tile else 0, _TILE, 2):
                    out = strip + a * stride + other * _TILE + b
                    _multiply_pairs(work, scaled + a, other * width * _TILE + b, width, out, stride)
        for row in range(tile * _TILE, min(tile * _TILE + _TILE, end - begin)):
            products = strip + (row - tile * _TILE) * stride + row
            _lower_pivot(matrix, natural(pattern.row[begin + row]), item(work, products))
            at = _subtract(
                matrix.values, panels.target, at, constant_item(work, 1.0), work, (products + 1, end - begin - row - 1)
            )
    return asked


@kernel
def factorise(
    pattern: Pattern, panels: Panels, factor: Factor, batches: tuple, chosen: tuple, work: np.ndarray, solves: bool
) -> None:
    """Eliminate this range of panels in this range of batches, right-looking.

    If it `solves`, do the `forward` pass too, while each column is in the cache.
    """
    for batch in range(natural(batches[0]), batches[1]):
        matrix, asked = _Matrix(factor.values[batch], factor.diagonal[batch], factor.pivot[batch]), 0
        vector = factor.vector[batch]
        for panel in range(natural(chosen[0]), chosen[1]):
            for k in range(*span(panels.opening_start, panel)):
                _open(pattern, matrix, natural(panels.opening[k]))
            (first, last), at = span(panels.start, panel), natural(panels.target_start[panel])
            for column in range(first, last):
                at = _eliminate(pattern, panels, matrix, column, last if last - first > 1 else len(pattern.start), at)
                if solves:
                    _pass_on(pattern, matrix, column, vector)
            if last - first > 1:
                _pack(pattern, matrix.values, first, last, work)
                asked = _update_below(pattern, panels, matrix, (first, last), (at, asked), work)


@helper
def _pass_on(pattern: Pattern, matrix: _Matrix, column: int, vector: np.ndarray) -> None:
    """Take a column of L, times its item of the vector, off the later items."""
    scaled = item(vector, column) * item(matrix.pivot, column)
    for entry in range(*span(pattern.start, column)):
        row = natural(pattern.row[entry])
        prefetch_item(matrix.values, entry + AHEAD)
        set_item(vector, row, item(vector, row) - scaled * item(matrix.values, entry))


@helper
def forward(pattern: Pattern, factor: Factor, batch: int) -> None:
    """Solve L v = vector. The boundary's items receive what they owe to the unknowns above."""
    matrix, vector = _Matrix(factor.values[batch], factor.diagonal[batch], factor.pivot[batch]), factor.vector[batch]
    for column in range(pattern.own):
        _pass_on(pattern, matrix, column, vector)


@helper
def backward(pattern: Pattern, factor: Factor, batch: int) -> None:
    """Solve D L' v = vector, given the boundary's solution."""
    values, pivots, vector = factor.values[batch], factor.pivot[batch], factor.vector[batch]
    for back in range(pattern.own):
        column = natural(pattern.own - 1 - back)
        (first, entry), total = span(pattern.start, column), item(vector, column)
        while entry > first:
            entry = natural(entry - 1)
            prefetch_item(values, entry - AHEAD)
            total = total - item(values, entry) * item(vector, natural(pattern.row[entry]))
        set_item(vector, column, total * item(pivots, column))


@kernel
def forward_one(pattern: Pattern, factor: Factor) -> None:
    forward(pattern, factor, 0)


@kernel
def backward_one(pattern: Pattern, factor: Factor) -> None:
    backward(pattern, factor, 0)
