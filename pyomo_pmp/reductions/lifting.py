"""Lifting: each term gets a single variable as its argument, and each norm becomes a second-order cone."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..basics.shape import offsets
from ..program.border import Border, marks, without
from ..program.conic import Cones, Conic, SeparableTerms
from ..program.program import OBJECTIVE, Curved, Functions, Multipliers, Norms, Program, row_maxima

_STEEP = 1e100  # stands in for an infinite slope


class Lifted(NamedTuple):
    """The new variables and rows come after the program's own."""

    conic: Conic
    origin: sparse.csr_array  # its row k has entries at the variables that new variable k stands for
    program: Program
    tie: np.ndarray  # by argument, as in `Multipliers`: the row that ties a new variable to it, or -1
    scale: np.ndarray  # by argument: the unit of that variable
    term: np.ndarray  # the argument of each of the conic's terms

    def multipliers(self, x: np.ndarray, y: np.ndarray, log_scale: float = 0.0) -> Multipliers:
        """Return the program's multipliers, given a point of the conic and its rows' multipliers.

        The objective counts exp(log_scale) times, so a proof of infeasibility has a `log_scale` of minus infinity.
        """
        height, is_tied = self.program.rows.shape[0], self.tie >= 0
        arguments = np.zeros(len(self.tie))
        arguments[is_tied] = y[self.tie[is_tied]] / self.scale[is_tied]
        if self.conic.border.any((is_direct := ~is_tied[self.term]).any()):
            terms = self.conic.terms[is_direct]
            arguments[self.term[is_direct]] = self._slopes(terms, x, y, log_scale) / terms.factor
        return Multipliers(y[:height], arguments, log_scale)

    def _slopes(self, terms: SeparableTerms, x: np.ndarray, y: np.ndarray, log_scale: float) -> np.ndarray:
        """Return slopes that leave the terms' variables no reduced cost, but for one that a near bound takes.

        Any tangent lies above a concave term, and one with a slope that is off by d costs only d² / curvature.
        """
        conic, count, own = self.conic, len(self.program.linear), terms.variable
        if (has_objective := log_scale > -np.inf) and log_scale:
            factor, shift = terms.arguments_for(log_scale * (terms.row == OBJECTIVE))
            terms = replace(terms, factor=factor * terms.factor, offset=factor * terms.offset + shift)
        terms = replace(terms, weight=terms.weight * np.append(-y, has_objective)[terms.row])
        _, slope, curvature = np.where(terms.weight == 0, 0, terms.at(x))
        # √x has no tangent at 0. If x is fixed there, its bounds take any slope, and a steep one lies barely above.
        is_fixed = self.program.lower[own] == self.program.upper[own]
        slope = np.where(is_fixed & np.isinf(slope), np.copysign(_STEEP, slope), slope)
        curvature = np.where(terms.weight == 0, 0, curvature.clip(1e-300, 1e300))
        reduced = has_objective * conic.linear - y @ conic.rows + np.bincount(own, slope, len(x))
        conic.border.add_up(conic.border.variables, reduced)
        reduced, together = reduced[own], np.bincount(own, curvature, count)[own]
        distance = np.abs(np.where(reduced > 0, self.program.upper[own], self.program.lower[own]) - x[own])
        moved = slope - reduced * (curvature / together)
        is_better = (2 * distance * together > np.abs(reduced)) & np.isfinite(terms.intercepts(moved / terms.factor))
        # A term without weight still has its domain, which may be the bound that takes the reduced cost.
        is_edge = (together == 0) & terms.needs_positive & (reduced < 0)
        is_edge &= self.program.lower[own] * terms.factor + terms.offset <= 0
        return np.where(is_edge, -reduced / np.bincount(own, is_edge)[own], np.where(is_better, moved, slope))


class _Lifting:
    """Collects new variables, and the rows that tie them to affine expressions."""

    def __init__(self, variables: int, arguments: int) -> None:
        self.tie_of, self.scale = np.full(arguments, -1), np.ones(arguments)
        self.count, self.lower = variables, [np.empty(0)]
        self.origins, self.forms = [sparse.csr_array((0, variables))], [sparse.csr_array((0, variables))]
        self.levels, self.rows = [np.empty(0)], 0
        self.entries: list[tuple[np.ndarray, ...]] = []  # on new variables: row (new ones count from 0), column, value

    def add_variables(self, origin: sparse.csr_array, lower: np.ndarray | float) -> np.ndarray:
        self.origins.append(origin)
        self.lower.append(np.broadcast_to(lower, origin.shape[0]))
        self.count += origin.shape[0]
        return np.arange(self.count - origin.shape[0], self.count)

    def tie(
        self, arguments: np.ndarray, forms: sparse.csr_array, offset: np.ndarray, scale: np.ndarray, *signed: np.ndarray
    ) -> None:
        """Add these arguments' rows: first variable - second variable, if any = (forms @ x + offset) / scale."""
        self.tie_of[arguments], self.scale[arguments] = self.rows + np.arange(len(scale)), scale
        self.forms.append(sparse.csr_array(sparse.diags_array(-1 / scale) @ forms))
        self.levels.append(offset / scale)
        for sign, variables in zip((1.0, -1.0), signed):
            self.entries.append((self.rows + np.arange(len(scale)), variables, np.full(len(scale), sign)))
        self.rows += len(scale)


def _largest_entries(forms: sparse.csr_array, offset: np.ndarray) -> np.ndarray:
    """New variables are measured in these, which keeps them as large as the variables that they stand for."""
    largest = row_maxima(forms, np.abs(forms.data), 0.0)
    return np.where(largest > 0, largest, np.where(offset == 0, 1.0, np.abs(offset)))


def _separated(program: Program, curved: Curved, lifting: _Lifting) -> SeparableTerms:
    """Give a variable of its own to each term on several, and to each whose domain would be an upper bound."""
    both = program.terms, curved.terms
    functions = Functions.joined(*both)
    forms, offset = sparse.vstack([each.forms for each in both], "csr"), np.append(*(each.offset for each in both))
    is_lifted = np.diff(forms.indptr) != 1
    variable, factor = np.zeros(len(offset), dtype=np.int64), np.ones(len(offset))
    first = forms.indptr[:-1][~is_lifted]
    variable[~is_lifted], factor[~is_lifted] = forms.indices[first], forms.data[first]
    is_lifted |= functions.needs_positive & (factor < 0)
    if is_lifted.any():
        own = sparse.csr_array(forms[is_lifted])
        variable[is_lifted] = lifting.add_variables(own, -np.inf)
        factor[is_lifted] = _largest_entries(own, offset[is_lifted])
        lifting.tie(np.flatnonzero(is_lifted), own, offset[is_lifted], factor[is_lifted], variable[is_lifted])
        offset[is_lifted] = 0
    row = np.append(np.full(len(program.terms), OBJECTIVE), curved.term_row).astype(np.int64)
    return SeparableTerms(functions.curve, functions.exponent, functions.weight, variable, factor, offset, row)


def _epigraphs(norms: Norms, lifting: _Lifting, border: Border) -> tuple[Cones, np.ndarray, np.ndarray, np.ndarray]:
    """Return the cones, and the row, variable and coefficient of each linear term that replaces a norm.

    An absolute value needs no cone: it is the sum of a positive and a negative part.
    """
    size, owner = np.diff(norms.start), norms.owner
    has_variables = np.diff(norms.forms.indptr) > 0
    scale = np.zeros(len(norms))
    np.maximum.at(scale, owner[has_variables], _largest_entries(norms.forms, norms.offset)[has_variables])
    scale, needs_cone = border.max(scale), (size > 1) | (not border.is_alone)
    scale[scale == 0] = 1
    single, several = np.flatnonzero(~needs_cone & (size == 1)), np.flatnonzero(needs_cone)
    forms = sparse.csr_array(norms.forms[norms.start[single]])
    parts = lifting.add_variables(forms, 0.0), lifting.add_variables(forms, 0.0)
    first = len(lifting.tie_of) - len(owner)
    lifting.tie(first + norms.start[single], forms, norms.offset[norms.start[single]], scale[single], *parts)
    in_cone = needs_cone[owner]
    forms, start = sparse.csr_array(norms.forms[in_cone]), offsets(size[several] + 1)
    merged = (forms.data, forms.indices, forms.indptr[offsets(size[several])])
    heads = lifting.add_variables(sparse.csr_array(merged, shape=(len(several), forms.shape[1])), -np.inf)
    tails = lifting.add_variables(forms, -np.inf)
    lifting.tie(first + np.flatnonzero(in_cone), forms, norms.offset[in_cone], scale[owner[in_cone]], tails)
    norm = np.concatenate([single, single, several])
    cones = Cones(start, np.insert(tails, offsets(size[several])[:-1], heads))
    return cones, norms.row[norm], np.concatenate([*parts, heads]), (norms.weight * scale)[norm]


def lift(program: Program) -> Lifted:
    """Return an equivalent conic program. Its variables are bounded to the domains of their terms."""
    count, (height, _) = len(program.linear), program.rows.shape
    curved = program.curved or Curved.none(count)
    lifting = _Lifting(count, len(program.terms) + len(curved.terms) + len(curved.norms.offset))
    terms = _separated(program, curved, lifting)
    cones, row, variable = Cones(np.zeros(1, dtype=np.int64), np.empty(0, dtype=np.int64)), *np.empty((2, 0), dtype=int)
    value = np.empty(0)
    if len(curved.norms):
        cones, row, variable, value = _epigraphs(curved.norms, lifting, program.border)
    added, rows, is_cost = lifting.count - count, program.rows, row == OBJECTIVE
    linear = np.append(program.linear, np.zeros(added))
    linear[variable[is_cost]] = value[is_cost]
    if added:
        entries: list[tuple[np.ndarray, ...]] = [(row[~is_cost], variable[~is_cost], value[~is_cost])]
        entries += [(height + new_row, *rest) for new_row, *rest in lifting.entries]
        row, variable, value = map(np.concatenate, zip(*entries))
        old = sparse.vstack([rows, *lifting.forms], "csr")
        new = sparse.csr_array((value, (row, variable - count)), shape=(old.shape[0], added))
        rows = sparse.csr_array(sparse.hstack([old, new], "csr"))
    lower = terms.within_domains(np.concatenate([program.lower, *lifting.lower]))
    limits = [np.concatenate([limit, *lifting.levels]) for limit in (program.row_lower, program.row_upper)]
    upper = np.append(program.upper, np.full(added, np.inf))
    folded = None if program.folded is None else np.pad(program.folded, (0, lifting.rows))
    conic = Conic(linear, terms, rows, limits[0], limits[1], lower, upper, cones, program.constant, folded=folded)
    origin, term = sparse.csr_array(sparse.vstack(lifting.origins, "csr")), np.arange(len(terms))
    if not program.border.is_alone:
        conic, term = _with_border(conic, program, origin)
    return Lifted(
        conic, origin, program, np.where(lifting.tie_of < 0, -1, height + lifting.tie_of), lifting.scale, term
    )


def _with_border(conic: Conic, program: Program, origin: sparse.csr_array) -> tuple[Conic, np.ndarray]:
    """Add to the border the cones' heads, and the new variables and rows that rest on the border alone.

    Also return the terms that this rank keeps.
    """
    (height, count), cones, old = program.rows.shape, conic.cones, program.border
    is_shared = marks(old.variables, count)
    is_shared = np.append(is_shared, abs(origin) @ ~is_shared == 0)
    is_shared[cones.variable[cones.heads]] = True
    new_rows = height + np.flatnonzero(abs(conic.rows[height:]) @ ~is_shared == 0)
    border = old.with_more(count + np.flatnonzero(is_shared[count:]), new_rows)
    border.clear_ghost_entries(conic.rows)
    is_kept = border.is_owner | ~is_shared[conic.terms.variable]
    return replace(
        conic,
        linear=without(conic.linear, border.ghost_variables),
        terms=conic.terms[is_kept],
        cones=cones._replace(border=Border(np.flatnonzero(is_shared[cones.variable]), ranks=old.ranks)),
        constant=conic.constant * border.is_owner,
        border=border,
    ), np.flatnonzero(is_kept)
