"""Removing what round-off has left of zeros in a program's data, such as a limit of 0.3 - (0.1 + 0.2).

No scaling can tell such a speck from a number in tiny units, so the model's own units decide which numbers are suspect.
The natural units are found without those, and a suspect that is negligible in them too becomes zero. The checker
sees the program as it was, so a mistake here can only cost a stall.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..program.conic import Conic
from ..program.program import entry_rows
from ..program.rows import Rows
from ..program.sums import SPECK, are_specks
from ..runtime.jit import kernel
from ..runtime.simd import span
from . import scaling
from .scaling import Units

_SUSPECT = 1e-10  # of the largest coefficient in its row, or of the model's constants
_NEGLIGIBLE = 1e-13


@kernel
def _row_extremes(rows: Rows, smallest: np.ndarray, largest: np.ndarray) -> None:
    for row in range(len(largest)):
        least, most = np.inf, 0.0
        for entry in range(*span(rows.start, row)):
            least, most = min(least, abs(rows.value[entry])), max(most, abs(rows.value[entry]))
        smallest[row], largest[row] = least, most


def _without_entries(rows: sparse.csr_array, is_dropped: np.ndarray) -> sparse.csr_array:
    rows = rows.copy()
    rows.data[is_dropped] = 0
    rows.eliminate_zeros()
    return rows


def _with_limits(program: Conic, limits: np.ndarray) -> Conic:
    """`limits` has the lower and the upper ones, of the rows and then of the variables."""
    (row_lower, lower), (row_upper, upper) = (np.split(each, [program.rows.shape[0]]) for each in limits)
    return replace(program, row_lower=row_lower, row_upper=row_upper, lower=lower, upper=upper)


def _units_of(program: Conic) -> Units:
    """Fixed variables say nothing of the others' sizes, and what they leave of a limit may be a speck."""
    if (is_fixed := program.lower == program.upper).any():
        rows, is_folded = program.rows, is_fixed[program.rows.indices]
        row, term = entry_rows(rows)[is_folded], rows.data[is_folded] * program.lower[rows.indices[is_folded]]
        shift, size = (np.bincount(row, each, rows.shape[0]) for each in (term, np.abs(term)))
        left = np.array([program.row_lower, program.row_upper]) - shift
        left[np.abs(left) <= _SUSPECT * size] = 0
        program = replace(program, rows=_without_entries(rows, is_folded), row_lower=left[0], row_upper=left[1])
    return scaling.natural_units(program)


def without_round_off(program: Conic) -> tuple[Conic, Units]:
    """Return the program without its specks, and its natural units."""
    if not program.border.is_alone:  # only a portfolio is spread over ranks, and we write its numbers ourselves
        return program, scaling.natural_units(program)
    rows, (height, count) = program.rows, program.rows.shape
    _row_extremes(Rows.of(rows), smallest := np.empty(height), largest := np.empty(height))
    limits = np.array([np.append(program.row_lower, program.lower), np.append(program.row_upper, program.upper)])
    given_limits, (side, place) = limits.copy(), np.nonzero(np.isfinite(limits) & (limits != 0))
    size = np.abs(limits[side, place]) / np.append(np.where(largest > 0, largest, 1), np.ones(count))[place]
    is_forcing = (limits[side, place] > 0) == (side == 0)
    least = _SUSPECT * max(size[is_forcing].max(initial=0), min(size.max(initial=0), 1))
    is_suspect = size <= least
    is_suspect |= size.max(initial=0) < _NEGLIGIBLE
    folded = np.zeros(len(place)) if program.folded is None else np.pad(program.folded, (0, count))[place]
    is_cancelled = np.abs(limits[side, place]) <= _NEGLIGIBLE * folded
    limits[1] = np.maximum(*limits)  # the checker has judged crossed limits
    is_suspect |= is_cancelled
    side, place, is_cancelled = side[is_suspect], place[is_suspect], is_cancelled[is_suspect]
    suspects, limits[side, place] = limits[side, place], 0
    given, terms = program, program.terms
    is_faint = np.abs(program.linear) <= SPECK * min(np.abs(program.linear).max(initial=0), 1)
    terms = replace(terms, offset=terms.offset * (np.abs(terms.offset) > least * np.abs(terms.factor)))
    program = replace(_with_limits(program, limits), linear=program.linear * ~is_faint, terms=terms)
    if not (smallest <= SPECK * np.minimum(largest, 1)).any():
        units = _units_of(program)
    else:
        share = np.abs(rows.data) / largest[entry_rows(rows)]
        is_linked = np.bincount(rows.indices, share > _SUSPECT, count) > 0
        # A variable's only entries are all that its unit can be told from.
        is_suspect = share <= np.where(is_linked[rows.indices], _SUSPECT, _NEGLIGIBLE)
        is_suspect &= np.abs(rows.data) <= SPECK
        units = _units_of(replace(program, rows=_without_entries(rows, is_suspect)))
        term = np.abs(rows.data) * units.variable[rows.indices]
        most = np.where((share <= 1e-15) & (np.abs(rows.data) <= 1e-15), _SUSPECT, _NEGLIGIBLE)
        fixed = np.where(program.lower == program.upper, np.abs(program.lower), 0)
        size = np.maximum(units.row, np.bincount(entry_rows(rows), np.abs(rows.data) * fixed[rows.indices], height))
        rows = _without_entries(rows, is_suspect & (term <= most * size[entry_rows(rows)]))
    is_real = ~is_cancelled & (np.abs(suspects) > _NEGLIGIBLE * np.append(units.row, units.variable)[place])
    limits[side, place] = suspects * is_real
    limits[1] = np.maximum(*limits)
    gain = np.abs(given.linear) * units.variable
    is_faint = are_specks(given.linear, given.border) | is_faint & (gain <= 0.01 * _NEGLIGIBLE * gain.max(initial=0))
    if rows is given.rows and not given.linear[is_faint].any() and np.array_equal(limits, given_limits):
        return given, units
    return replace(_with_limits(given, limits), rows=rows, linear=given.linear * ~is_faint), units
