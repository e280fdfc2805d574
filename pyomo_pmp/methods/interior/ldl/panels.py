"""The schedule of a factorisation: which columns are eliminated together, and which entries each of them updates.

A *panel* is a run of columns whose rows below the panel are all in its last column, as with sibling leaves, or the
holdings of one node. Together they update later columns by one dense product, whose sums stay in registers.
A run of short columns counts as a panel too, but each of them makes its own few updates.
"""

from typing import NamedTuple

import numpy as np

from ....basics.checks import require_memory
from ....runtime.jit import helper, kernel
from ....runtime.simd import natural, span
from .symbolic import SHORT, Pattern, entry_at

WIDEST = 32  # columns in a panel
_LONGEST_CHAIN = 8  # of columns that update each other, which is done an entry at a time
_MOST_SHORT = 256  # short columns in a run
_LEAST_FILLED = 0.7  # the share of a panel's dense block that must be entries


class Panels(NamedTuple):
    start: np.ndarray  # of each panel's columns
    opening_start: np.ndarray
    opening: (
        np.ndarray
    )  # the entries that are set to their first values before each panel, which is the first to need them
    target_start: np.ndarray
    # For each update of a column, in the order of the elimination: the entries that it changes. In a long column's
    # list, the first is followed by the length of the consecutive run that it begins, and then by those after the run.
    target: np.ndarray


def panels_of(pattern: Pattern) -> Panels:
    size = len(pattern.start) - 1
    start = np.empty(pattern.own + 1, dtype=np.int64)
    start = start[: _form_panels(pattern, start) + 1]
    opening_start, target_start = np.zeros((2, len(start)), dtype=np.int64)
    opening = np.empty(pattern.start[-1], dtype=np.uint32)
    panels = Panels(start, opening_start, opening, target_start, np.empty(0, dtype=np.int32))
    _list_openings(pattern, panels, np.zeros(size, dtype=bool))
    _list_targets(pattern, panels)  # only counts them
    require_memory(4.0 * target_start[-1], "The factor of the Newton system")
    panels = panels._replace(target=np.empty(target_start[-1], dtype=np.int32))
    _list_targets(pattern, panels)
    return panels


@helper
def is_short(pattern: Pattern, column: int) -> bool:
    first, end = span(pattern.start, column)
    return end - first <= SHORT


@helper
def _covers(pattern: Pattern, column: int) -> bool:
    """Say whether a column has all the later rows of the one before it."""
    at, end = span(pattern.start, column)
    for entry in range(*span(pattern.start, column - 1)):
        while at < end and pattern.row[at] < pattern.row[entry]:
            at += 1
        if pattern.row[entry] != column and (at == end or pattern.row[at] != pattern.row[entry]):
            return False
    return True


@kernel
def _form_panels(pattern: Pattern, start: np.ndarray) -> int:
    count = width = chain = entries = 0
    for column in range(pattern.own):
        first, end = span(pattern.start, column)
        before = natural(pattern.start[max(column - 1, 0)])
        joins = 0 < width < WIDEST and min(first - before, end - first) > SHORT
        is_chained = joins and pattern.row[before] == column
        joins = joins and not (is_chained and (chain == _LONGEST_CHAIN or chain < width))
        if 0 < width < _MOST_SHORT and max(first - before, end - first) <= SHORT:
            width += 1
        elif (
            joins and entries + end - first >= _LEAST_FILLED * (width + 1) * (end - first) and _covers(pattern, column)
        ):
            width, chain, entries = width + 1, chain + is_chained, entries + end - first
        else:
            start[count], count, width, chain, entries = column, count + 1, 1, 1, end - first
    start[count] = pattern.own
    return count


@helper
def _add_opening(pattern: Pattern, column: int, is_open: np.ndarray, opening: np.ndarray, count: int) -> int:
    for entry in range(*span(pattern.start, column) if not is_open[column] else (0, 0)):
        if pattern.source[entry] != entry:
            opening[count], count = entry, count + 1
    is_open[column] = True
    return count


@kernel
def _list_openings(pattern: Pattern, panels: Panels, is_open: np.ndarray) -> None:
    """A column is opened before the first that updates it. One that none updates has nothing to set."""
    count = 0
    for panel in range(len(panels.start) - 1):
        first, last = span(panels.start, panel)
        for entry in range(natural(pattern.start[first]), pattern.start[last]):
            count = _add_opening(pattern, natural(pattern.row[entry]), is_open, panels.opening, natural(count))
        panels.opening_start[panel + 1] = count


@helper
def _add_targets(pattern: Pattern, entries: tuple, is_long: bool, target: np.ndarray, count: int) -> int:
    """Append the targets of these entries but the first, in the column that is its row. Return the new count."""
    (below, end), column, at = (entries[0] + 1, entries[1]), natural(pattern.row[entries[0]]), 0
    if is_long and below < end:
        at, run = entry_at(pattern, column, natural(pattern.row[below])), end - below
        while pattern.row[natural(at + run - 1)] != pattern.row[natural(below + run - 1)]:
            run -= 1
        if len(target):
            target[count], target[count + 1] = at, run
        count, below = count + 2, below + run
    for k in range(end - below if len(target) else 0):
        if at == 0 or pattern.row[at] != pattern.row[below + k]:
            at = entry_at(pattern, column, natural(pattern.row[below + k]))
        target[natural(count + k)], at = at, at + 1
    return count + end - below


@kernel
def _list_targets(pattern: Pattern, panels: Panels) -> None:
    count = 0
    for panel in range(len(panels.start) - 1):
        first, last = span(panels.start, panel)
        for column in range(first, last):
            (begin, end), is_long = span(pattern.start, column), not is_short(pattern, column)
            for entry in range(begin, pattern.stop[column]):
                if is_long and pattern.row[entry] >= last and column < last - 1:
                    break
                count = _add_targets(pattern, (entry, end), is_long, panels.target, natural(count))
        panels.target_start[panel + 1] = count
