"""Like subtrees that come in *families* with one boundary, such as the many leaves of a node.

Their Schur complements are never formed one by one. Their sum is B D⁻¹ B', where B has the boundary's rows of all their
factors, and that is one dense product. So memory grows with leaves × assets, and not with leaves × assets².
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ....basics.shape import offsets, spans
from ....runtime.calls import Call, deferred
from ....runtime.jit import helper, kernel
from ....runtime.memory import zeros_together
from ....runtime.simd import WIDTH, constant_item, item, natural, set_item, span, total
from ....runtime.tiles import COLUMNS, ROWS, multiply_tile
from .batches import Entries, Group, Lanes, gather, listed_entries, scatter
from .ordering import Hints
from .subtrees import Alike, Cut

# The product takes so many columns at a time, and so many rows of them stay in the second-level cache. A width that
# is a power of two would put all those rows in the same few sets of the cache.
_PANEL, _BLOCK = 31, 96
_LONG = 1 / 3  # of the boundary: a column with more of its rows goes into the dense product


class Families(NamedTuple):
    """No family is split among batches with another, or among threads."""

    start: np.ndarray  # of each one's batches
    is_used: np.ndarray  # by batch and lane: one, or zero for a spare lane
    boundary: np.ndarray  # by family: its unknowns
    columns: np.ndarray  # those of the factor that reach the boundary, the long ones first
    long: int
    pairs: np.ndarray  # places in a square matrix: the diagonal, and then the other entries of the Schur complement
    entries: Entries  # the matrix's own that reach the boundary
    schur: np.ndarray  # by family and pair
    sums: np.ndarray  # by family: what the last pass left for its boundary


@helper
def _clear(items: np.ndarray, count: int) -> None:
    for k in range(count):
        set_item(items, k, constant_item(items, 0.0))


@helper
def _add_short(lanes: Lanes, families: Families, batch: int, square: np.ndarray) -> None:
    pattern, values = lanes.pattern, lanes.factor.values[batch]
    for column in families.columns[families.long :]:
        inverse, end = (
            item(lanes.factor.pivot[batch], column) * item(families.is_used, batch),
            pattern.start[column + 1],
        )
        for entry in range(pattern.stop[column], end):
            ratio, row = item(values, entry) * inverse, square[natural(pattern.row[entry] - pattern.own)]
            for other in range(entry, end):
                row[natural(pattern.row[other] - pattern.own)] += total(ratio * item(values, other))


@helper
def _pack(lanes: Lanes, families: Families, first: int, width: int, work: np.ndarray) -> None:
    """Put a panel's inverted pivots in `work`, and then its rows. Long columns are counted through the batches."""
    pattern, height = lanes.pattern, families.boundary.shape[1]
    for k in range(width):
        batch, column = natural((first + k) // families.long), families.columns[natural((first + k) % families.long)]
        set_item(work, k, item(lanes.factor.pivot[batch], column) * item(families.is_used, batch))
        begin, end, values = pattern.stop[column], pattern.start[column + 1], lanes.factor.values[batch]
        for row in range(height if end - begin < height else 0):
            set_item(work, (row + 1) * width + k, constant_item(work, 0.0))
        for entry in range(begin, end):
            set_item(work, (natural(pattern.row[natural(entry)] - pattern.own) + 1) * width + k, item(values, entry))


@helper
def _add_panel(height: int, width: int, work: np.ndarray, square: np.ndarray) -> None:
    """Add P D⁻¹ P' to the upper triangle of `square`, and a little beyond it."""
    scaled = (height + 1 + COLUMNS) * width
    products = scaled + ROWS * width
    for block in range(0, height, _BLOCK):
        last = min(block + _BLOCK, height)
        for top in range(0, last, ROWS):
            for a in range(ROWS):
                for k in range(width):
                    set_item(work, scaled + a * width + k, item(work, (top + a + 1) * width + k) * item(work, k))
            for other in range(max(block, top - top % COLUMNS), last, COLUMNS):
                multiply_tile(work, scaled, (other + 1) * width, products, width, COLUMNS)
                for a in range(ROWS):
                    for b in range(COLUMNS):
                        square[natural(top + a), natural(other + b)] += total(item(work, products + a * COLUMNS + b))


@deferred
def _sum_schur(lanes: Lanes, families: Families, chosen: tuple, work: np.ndarray, square: np.ndarray) -> None:
    height, side = families.boundary.shape[1], len(square)
    for family in range(natural(chosen[0]), chosen[1]):
        first, last = span(families.start, family)
        for row in range(side):
            for column in range(side):
                square[row, column] = 0.0
        for batch in range(first, last):
            _add_short(lanes, families, batch, square)
        for column in range(first * families.long, last * families.long, _PANEL):
            width = min(_PANEL, last * families.long - column)
            _pack(lanes, families, column, width, work)
            _add_panel(height, width, work, square)
        for k in range(families.pairs.shape[1]):
            families.schur[family, k] = -square[families.pairs[0, k], families.pairs[1, k]]


@helper
def _keep_sums(families: Families, family: int, work: np.ndarray) -> None:
    for row in range(families.sums.shape[1]):
        families.sums[family, row] = total(item(work, row))


@deferred
def _forward(lanes: Lanes, families: Families, chosen: tuple, work: np.ndarray) -> None:
    pattern, factor = lanes.pattern, lanes.factor
    for family in range(natural(chosen[0]), chosen[1]):
        _clear(work, families.sums.shape[1])
        for batch in range(*span(families.start, family)):
            values = factor.values[batch]
            for column in families.columns:
                scaled = item(factor.vector[batch], column) * item(factor.pivot[batch], column)
                scaled = scaled * item(families.is_used, batch)
                for entry in range(natural(pattern.stop[column]), pattern.start[column + 1]):
                    row = natural(pattern.row[entry] - pattern.own)
                    set_item(work, row, item(work, row) - scaled * item(values, entry))
        _keep_sums(families, family, work)


@helper
def _spread_boundary(families: Families, family: int, whole: np.ndarray, out: np.ndarray) -> None:
    for row in range(families.boundary.shape[1]):
        set_item(out, row, constant_item(out, whole[families.boundary[family, row]]))


@deferred
def _backward(lanes: Lanes, families: Families, chosen: tuple, whole: np.ndarray, work: np.ndarray) -> None:
    pattern, factor = lanes.pattern, lanes.factor
    for family in range(natural(chosen[0]), chosen[1]):
        _spread_boundary(families, family, whole, work)
        for batch in range(*span(families.start, family)):
            values, vector = factor.values[batch], factor.vector[batch]
            for column in families.columns:
                left = item(vector, column)
                for entry in range(natural(pattern.stop[column]), pattern.start[column + 1]):
                    left = left - item(values, entry) * item(work, natural(pattern.row[entry] - pattern.own))
                set_item(vector, column, left)


@deferred
def _multiply(
    lanes: Lanes, families: Families, chosen: tuple, vectors: tuple, local: np.ndarray, work: np.ndarray
) -> None:
    """Add the entries that reach the boundary to the product that the lanes have left."""
    (whole, out), entries, height = vectors, families.entries, families.sums.shape[1]
    known = work[height:]
    for family in range(natural(chosen[0]), chosen[1]):
        _clear(work, height)
        _spread_boundary(families, family, whole, known)
        for batch in range(*span(families.start, family)):
            values, product = lanes.factor.values[batch], lanes.factor.vector[batch]
            gather(lanes.runs, batch, whole, local)
            for place in range(len(product)):
                own, found = item(local, place) * item(families.is_used, batch), item(product, place)
                for entry in range(*span(entries.start, place)):
                    row, value = natural(entries.column[entry]), item(values, natural(entries.slot[entry]))
                    found = found + value * item(known, row)
                    set_item(work, row, item(work, row) + value * own)
                set_item(product, place, found)
            scatter(lanes.runs, batch, product, out)
        _keep_sums(families, family, work)


@kernel
def _add_at(place: np.ndarray, source: np.ndarray, first: int, out: np.ndarray) -> None:
    for row in range(len(place)):
        for k in range(place.shape[1]):
            out[natural(place[row, k])] += source[row, natural(first) + k]


class FamilyGroup(Group):
    """Its lanes stop short of the boundary, and each pass has a second part for the entries that reach it."""

    def __init__(self, cut: Cut, alike: Alike, hints: Hints, checkpoint: Callable[[], None], parts: int) -> None:
        sizes, height = alike.families, alike.boundary.shape[1]
        assert sizes is not None
        start = offsets(-(-sizes // WIDTH))
        in_lane = np.full((start[-1], WIDTH), -1)
        in_lane.flat[spans(WIDTH * start[:-1], sizes)] = np.arange(len(alike.subtrees))
        ends, slot = self._lay_out(cut, alike, hints, checkpoint, in_lane)
        pattern, self._edges = self.lanes.pattern, start[-1] * np.arange(parts + 1) // parts
        pieces = np.union1d(start, self._edges)
        self._edges = np.searchsorted(pieces, self._edges).tolist()
        self.boundary = alike.boundary[np.searchsorted(start, pieces[:-1], "right") - 1]

        length = pattern.start[1 : pattern.own + 1] - pattern.stop
        columns = np.argsort(-length, kind="stable")[: np.count_nonzero(length)]
        rows = pattern.row[spans(pattern.stop, length)].astype(np.int64) - pattern.own
        reached = sparse.csr_array((np.ones(len(rows), dtype=bool), rows, offsets(length)), (pattern.own, height))
        pairs = np.hstack([[np.arange(height)] * 2, np.nonzero(np.triu((reached.T @ reached).toarray(), 1))])
        is_outer = ends.max(axis=0) >= pattern.own
        inner, outer = np.sort(ends[:, is_outer], axis=0)
        entries = listed_entries(inner, outer - pattern.own, slot[is_outer], pattern.own)
        sums = np.zeros((len(self.boundary), pairs.shape[1])), np.zeros(self.boundary.shape)
        long = int(np.count_nonzero(length > max(_LONG * height, COLUMNS)))
        self.families = Families(pieces, (in_lane >= 0) * 1.0, self.boundary, columns, long, pairs, entries, *sums)
        shapes = ((height + 1 + COLUMNS + 2 * ROWS) * _PANEL, WIDTH), (height + COLUMNS,) * 2
        self._spaces = [zeros_together(*shapes, align_small=True) for _ in range(parts)]

    def _call(self, task: Callable[..., Call], part: int, *arguments: Any) -> Call:
        return task(self.lanes, self.families, (self._edges[part], self._edges[part + 1]), *arguments)

    def schur_ends(self) -> np.ndarray:
        return np.array([self.boundary[:, end[self.boundary.shape[1] :]] for end in self.families.pairs])

    def factorise(self, part: int, parts: int, diagonal: np.ndarray, vector: np.ndarray) -> list[Call]:
        work, square = self._spaces[part]
        last = self._call(_sum_schur, part, work, square), self._call(_forward, part, work)
        return [*super().factorise(part, parts, diagonal, vector), *last]

    def add_schur(self, slot: np.ndarray, values: np.ndarray, diagonal: np.ndarray) -> None:
        _add_at(self.boundary, self.families.schur, 0, diagonal)
        _add_at(slot, self.families.schur, self.boundary.shape[1], values)

    def forward(self, part: int, parts: int, vector: np.ndarray) -> list[Call]:
        return [*super().forward(part, parts, vector), self._call(_forward, part, self._spaces[part][0])]

    def backward(self, part: int, parts: int, vector: np.ndarray) -> list[Call]:
        return [self._call(_backward, part, vector, self._spaces[part][0]), *super().backward(part, parts, vector)]

    def multiply(self, part: int, parts: int, vector: np.ndarray, out: np.ndarray) -> list[Call]:
        last = self._call(_multiply, part, (vector, out), self._work(part)[1], self._spaces[part][0])
        return [*super().multiply(part, parts, vector, out), last]

    def add_boundary(self, vector: np.ndarray) -> None:
        _add_at(self.boundary, self.families.sums, 0, vector)
