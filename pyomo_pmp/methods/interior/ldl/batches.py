"""A group of subtrees with one pattern, eliminated WIDTH at a time with one subtree in each vector lane.

This is the nodal decomposition for general models. Each subtree hands the unknowns above it a quadratic model of
its cost-to-go, the Schur complement, just as a node does in the Riccati recursion.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from ....basics.checks import require_memory
from ....runtime.calls import Call, deferred
from ....runtime.jit import helper, kernel
from ....runtime.memory import empty_together, zeros_together
from ....runtime.simd import WIDTH, constant_item, item, natural, prefetch_item, set_item, span
from . import numeric
from .numeric import Factor
from .ordering import Hints
from .panels import Panels, panels_of
from .subtrees import Alike, Cut
from .symbolic import Pattern, analyse


class Entries(NamedTuple):
    """The matrix's own entries, by the place of their row."""

    start: np.ndarray
    column: np.ndarray  # places
    slot: np.ndarray


class Runs(NamedTuple):
    """The subtrees' own unknowns, in runs that are consecutive in the whole vector, which is then read in order."""

    start: np.ndarray  # of each run in `place`
    place: np.ndarray
    first: np.ndarray  # by batch, run and lane: the run's first unknown


class Lanes(NamedTuple):
    """Spare lanes repeat a batch's first subtree."""

    pattern: Pattern
    factor: Factor
    entries: Entries
    runs: Runs
    boundary: np.ndarray  # unknowns, by batch, place after the own ones, and lane
    subtrees: int


@helper
def gather(runs: Runs, batch: int, whole: np.ndarray, out: np.ndarray) -> None:
    for run in range(len(runs.start) - 1):
        (begin, end), first = span(runs.start, run), to_fixed_tuple(runs.first[batch, run], WIDTH)
        for k in range(end - begin):
            place = runs.place[begin + k]
            for lane in range(WIDTH):
                out[place, lane] = whole[natural(first[lane]) + k]


@helper
def scatter(runs: Runs, batch: int, local: np.ndarray, whole: np.ndarray) -> None:
    for run in range(len(runs.start) - 1):
        (begin, end), first = span(runs.start, run), to_fixed_tuple(runs.first[batch, run], WIDTH)
        for k in range(end - begin):
            place = runs.place[begin + k]
            for lane in range(WIDTH):
                whole[natural(first[lane]) + k] = local[place, lane]


@helper
def _gather_boundary(lanes: Lanes, batch: int, whole: np.ndarray, out: np.ndarray) -> None:
    for k in range(lanes.boundary.shape[1]):
        for lane in range(WIDTH):
            out[natural(lanes.pattern.own) + k, lane] = whole[lanes.boundary[batch, k, lane]]


@helper
def _load_batch(lanes: Lanes, batch: int, whole: np.ndarray, out: np.ndarray) -> None:
    """Copy the own unknowns' part of a vector into lanes, with zeros for the boundary."""
    gather(lanes.runs, batch, whole, out)
    for place in range(lanes.pattern.own, len(out)):
        set_item(out, place, constant_item(out, 0.0))


@deferred
def _factorise(
    lanes: Lanes, batches: tuple, panels: Panels, diagonal: np.ndarray, whole: np.ndarray, work: np.ndarray
) -> None:
    for batch in range(natural(batches[0]), batches[1]):
        _load_batch(lanes, batch, diagonal, lanes.factor.diagonal[batch])
        _load_batch(lanes, batch, whole, lanes.factor.vector[batch])
        numeric.factorise(lanes.pattern, panels, lanes.factor, batch, (0, len(panels.start) - 1), work)


@deferred
def _forward(lanes: Lanes, batches: tuple, whole: np.ndarray) -> None:
    for batch in range(natural(batches[0]), batches[1]):
        _load_batch(lanes, batch, whole, lanes.factor.vector[batch])
        numeric.forward(lanes.pattern, lanes.factor, batch)


@deferred
def _backward(lanes: Lanes, batches: tuple, whole: np.ndarray) -> None:
    for back in range(batches[1] - batches[0]):  # the batch last used is still in the cache
        batch = natural(batches[1] - 1 - back)
        vector = lanes.factor.vector[batch]
        _gather_boundary(lanes, batch, whole, vector)
        numeric.backward(lanes.pattern, lanes.factor, batch)
        scatter(lanes.runs, batch, vector, whole)


@deferred
def _multiply(lanes: Lanes, batches: tuple, whole: np.ndarray, local: np.ndarray, out: np.ndarray) -> None:
    entries = lanes.entries
    for batch in range(natural(batches[0]), batches[1]):
        values, product = lanes.factor.values[batch], lanes.factor.vector[batch]
        gather(lanes.runs, batch, whole, local)
        _gather_boundary(lanes, batch, whole, local)
        for place in range(len(product)):
            set_item(product, place, constant_item(product, 0.0))
        for place in range(len(product)):
            own, total = item(local, place), item(product, place)
            for entry in range(*span(entries.start, place)):
                column, value = natural(entries.column[entry]), item(values, natural(entries.slot[entry]))
                prefetch_item(values, natural(entries.slot[natural(min(entry + numeric.AHEAD, len(entries.slot) - 1))]))
                total = total + value * item(local, column)
                set_item(product, column, item(product, column) + value * own)
            set_item(product, place, total)
        scatter(lanes.runs, batch, product, out)


@kernel
def _add_to_boundary(lanes: Lanes, local: np.ndarray, whole: np.ndarray) -> None:
    for subtree in range(lanes.subtrees):
        batch, lane = natural(subtree // WIDTH), natural(subtree % WIDTH)
        for k in range(lanes.boundary.shape[1]):
            whole[lanes.boundary[batch, k, lane]] += local[batch, natural(lanes.pattern.own) + k, lane]


@kernel
def _add_schur(lanes: Lanes, slot: np.ndarray, out: np.ndarray) -> None:
    first = natural(lanes.pattern.start[natural(lanes.pattern.own)])
    for subtree in range(lanes.subtrees):
        values, lane = lanes.factor.values[natural(subtree // WIDTH)], natural(subtree % WIDTH)
        for k in range(slot.shape[1]):
            out[natural(slot[subtree, k])] += values[first + k, lane]


class _Source(NamedTuple):
    """Where the lanes' values come from."""

    subtree: np.ndarray  # by batch and lane: its number within the group
    entry_start: np.ndarray  # by subtree
    entry: np.ndarray
    slot: np.ndarray


@deferred
def _fill(lanes: Lanes, batches: tuple, source: _Source, value: np.ndarray) -> None:
    for batch in range(natural(batches[0]), batches[1]):
        subtree, values = source.subtree[batch], lanes.factor.values[batch]
        set_item(values, natural(lanes.pattern.start[-1]), constant_item(values, 0.0))
        for k in range(len(source.slot)):
            for lane in range(WIDTH):
                entry = source.entry[natural(source.entry_start[natural(subtree[lane])]) + k]
                values[natural(source.slot[k]), lane] = value[entry]


@kernel
def _mark_run_starts(member: np.ndarray, first_member: np.ndarray, is_start: np.ndarray) -> None:
    for first in first_member:
        for k in range(1, len(is_start)):
            is_start[k] |= member[natural(first) + k] != member[natural(first) + k - 1] + 1


def _runs(member: np.ndarray, first_member: np.ndarray, place: np.ndarray) -> Runs:
    """`first_member` is by batch and lane, and `place` by a member's number within its subtree."""
    is_start = np.arange(len(place)) == 0
    _mark_run_starts(member, first_member.ravel(), is_start)
    start = np.flatnonzero(is_start)
    first = member[first_member[:, None, :] + start[:, None]]
    return Runs(np.append(start, len(place)), place.astype(np.uint32), first.astype(np.uint32))


def listed_entries(row: np.ndarray, column: np.ndarray, slot: np.ndarray, rows: int) -> Entries:
    by_row = np.argsort(row, kind="stable")
    start = np.searchsorted(row[by_row], np.arange(rows + 1))
    return Entries(start, column[by_row].astype(np.uint32), slot[by_row].astype(np.uint32))


class Group:
    """Each pass takes `part` of `parts`: the share of the batches that one thread works on. The first is `fill`."""

    def __init__(self, cut: Cut, alike: Alike, hints: Hints, checkpoint: Callable[[], None]) -> None:
        in_lane = np.append(np.arange(count := len(alike.subtrees)), np.full(-count % WIDTH, -1))
        self._lay_out(cut, alike, hints, checkpoint, in_lane.reshape(-1, WIDTH))
        self.boundary = alike.boundary

    def _lay_out(
        self, cut: Cut, alike: Alike, hints: Hints, checkpoint: Callable[[], None], in_lane: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`in_lane` has each lane's subtree, or -1. Return the places of each entry's two ends, and its slot."""
        self.subtrees, ends, member = alike.subtrees, alike.ends, cut.subtrees.member
        own = member[slice(*cut.subtrees.member_start[alike.subtrees[0] :][:2])]
        has_schur, self.batches = alike.families is None, len(in_lane)
        whole, size = len(own) + alike.boundary.shape[1], len(own) + alike.boundary.shape[1] * has_schur
        pattern, order, slot, values = analyse(ends, whole, hints.of(own), checkpoint, has_schur)
        require_memory(8 * WIDTH * self.batches * (values + 4 * size), "The factor of the Newton system")
        shapes = (self.batches, values, WIDTH), *[(self.batches, size, WIDTH)] * 3
        factor = Factor(*empty_together(*shapes, align_small=True))
        self._in_lane = in_lane = np.where(in_lane < 0, in_lane[:, :1], in_lane)
        self._source, place = _Source(in_lane, alike.entry_start, cut.entry, slot), np.argsort(order)
        runs = _runs(member, cut.subtrees.member_start[alike.subtrees][in_lane], place[: len(own)])
        boundary = alike.boundary[in_lane] if has_schur else np.empty((*in_lane.shape, 0))
        boundary, ends = np.ascontiguousarray(boundary.transpose(0, 2, 1), dtype=np.uint32), place[ends]
        is_ours = ends.max(axis=0) < size
        listed = listed_entries(ends[0, is_ours], ends[1, is_ours], slot[is_ours], size)
        self.lanes = Lanes(pattern, factor, listed, runs, boundary, len(alike.subtrees))
        self.panels = panels_of(pattern)
        self._scratch: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        return ends, slot

    def schur_ends(self) -> np.ndarray:
        """Return the two unknowns of each entry of each subtree's Schur complement, off its diagonal."""
        return np.array([self.boundary[:, end] for end in self.lanes.pattern.schur_ends()])

    def locate(self, number: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the entries that `number` does not mark -1, return that number and the entry's index in the values."""
        source, values = self._source, self.lanes.factor.values.shape[1]
        first = source.entry_start[source.subtree]
        own = number[source.entry][first[:, None, :] + np.arange(len(source.slot))[:, None]]
        batch, entry, lane = np.nonzero(own >= 0)  # in this order, each cache line is written once
        return own[batch, entry, lane], (batch * values + source.slot[entry]) * WIDTH + lane

    def forget_source(self) -> None:
        """Free what only `fill` and `locate` need."""
        del self._source

    def subtrees_of(self, part: int, parts: int) -> np.ndarray:
        first, last = self._batches(part, parts)
        return self.subtrees[self._in_lane[first:last]]

    def _batches(self, part: int, parts: int) -> tuple[int, int]:
        return self.batches * part // parts, self.batches * (part + 1) // parts

    def _work(self, part: int) -> tuple[np.ndarray, np.ndarray]:
        if part not in self._scratch:
            for_panels = numeric.workspace(self.lanes.pattern, self.panels, (WIDTH,))
            self._scratch[part] = for_panels, zeros_together(self.lanes.factor.vector.shape[1:], align_small=True)[0]
        return self._scratch[part]

    def fill(self, part: int, parts: int, value: np.ndarray) -> list[Call]:
        return [_fill(self.lanes, self._batches(part, parts), self._source, value)]

    def factorise(self, part: int, parts: int, diagonal: np.ndarray, vector: np.ndarray) -> list[Call]:
        """This does the `forward` pass too."""
        return [_factorise(self.lanes, self._batches(part, parts), self.panels, diagonal, vector, self._work(part)[0])]

    def add_schur(self, slot: np.ndarray, values: np.ndarray, diagonal: np.ndarray) -> None:
        _add_schur(self.lanes, slot, values)
        _add_to_boundary(self.lanes, self.lanes.factor.pivot, diagonal)

    def forward(self, part: int, parts: int, vector: np.ndarray) -> list[Call]:
        return [_forward(self.lanes, self._batches(part, parts), vector)]

    def backward(self, part: int, parts: int, vector: np.ndarray) -> list[Call]:
        return [_backward(self.lanes, self._batches(part, parts), vector)]

    def multiply(self, part: int, parts: int, vector: np.ndarray, out: np.ndarray) -> list[Call]:
        return [_multiply(self.lanes, self._batches(part, parts), vector, self._work(part)[1], out)]

    def add_boundary(self, vector: np.ndarray) -> None:
        """Add what the last `forward` or `multiply` left for the unknowns above."""
        _add_to_boundary(self.lanes, self.lanes.factor.vector, vector)
