"""The natural size of each variable and row. It sets the starting point, the regularisation and the tolerances."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..program.border import Border
from ..program.conic import Conic
from ..program.program import OBJECTIVE, Curve, entry_rows, row_maxima
from ..program.rows import Rows
from ..runtime.jit import helper, kernel
from ..runtime.simd import natural, span

# A model keeps its own units unless, in a short row, one term is this far below another, or terms are on average
# below half of their row's largest. Long rows are expectations, whose small probabilities say nothing of units.
_WIDEST_SPREAD, _SHORT_ROW, _LEAST_MEAN = 1e-4, 200, 0.5
_LEAST_SHARE = 0.05  # nor may a variable be below this share of the largest in all its rows
_OUTLIER = 4.0  # in natural logarithms: an entry further below its row's largest fits no worse for being smaller
_MOST_FITS, _FIT_ITERATIONS = 12, 300
_SETTLED = 0.3  # the fits end once no weight changes by more than this share


class Units(NamedTuple):
    """Powers of two, so that scaling rounds nothing."""

    variable: np.ndarray
    row: np.ndarray
    fine: float = 1.0  # the smallest constant that forces a row or a variable off zero, in its unit


def natural_units(program: Conic) -> Units:
    """Return units in which the variables, and the terms of each row, are about one."""
    height = program.rows.shape[0]
    units = _balancing_units(_with_curves_as_rows(program) if program.border.is_alone else program)
    return units._replace(row=units.row[:height])


def _with_curves_as_rows(program: Conic) -> Conic:
    """Add a row for each cone, and one for the powers in each curved row: Σ w t^p ≤ b is sized like Σ w^(1/p) t."""
    terms, cones, count = program.terms, program.cones, len(program.linear)
    terms = terms[(terms.row != OBJECTIVE) & (terms.curve == Curve.POWER) & (terms.exponent > 1)]
    if not (len(terms) or len(cones.variable)):
        return program
    kinds, first, row = np.unique(terms.row + 1j * terms.exponent, return_index=True, return_inverse=True)
    values = np.abs(terms.weight) ** (1 / terms.exponent) * np.abs(terms.factor)
    powers = sparse.csr_array((values, (row, terms.variable)), shape=(len(kinds), count))
    members = sparse.csr_array((np.ones(len(cones.variable)), cones.variable, cones.start), (len(cones.heads), count))
    # Beside linear terms, such as a budget's, the powers may be a small part of the limit.
    limit = (_constants(program) * (np.diff(program.rows.indptr) == 0))[terms.row[first]] ** (1 / terms.exponent[first])
    limit = np.append(np.where(limit > 0, limit, np.inf), np.full(len(cones.heads), np.inf))
    return replace(
        program,
        rows=sparse.csr_array(sparse.vstack([program.rows, powers, members], "csr")),
        row_lower=np.append(program.row_lower, np.full(len(limit), -np.inf)),
        row_upper=np.append(program.row_upper, limit),
    )


def _balancing_units(program: Conic) -> Units:
    """Balance the rows' entries, then size each connected part of the program by what forces it off zero."""
    rows, count, border = Rows.of(program.rows), len(program.linear), program.border
    column, part = np.ones(count), np.zeros(count, dtype=np.int64)
    if border.is_alone:  # only a portfolio is spread over ranks. It is connected, and all its amounts are money.
        column, part = column if _is_balanced(rows, np.zeros(count)) else _fitted_columns(program), np.arange(count)
        _connect(rows, part)
    row = _row_norms(rows, column, border)
    size, fine = _part_sizes(program, column, row, part)
    balanced, column = column, column * size[part]
    cones = program.cones
    if len(cones.variable):  # a cone is only a cone if its variables share one unit
        column[cones.variable] = cones.spread(cones.tail_norms(column[cones.variable]))
    column = power_of_two(column)
    factor = column / balanced  # in a portfolio it is one number, which saves a pass over the rows
    is_uneven = border.any(not count or (factor != factor[0]).any())
    row = _row_norms(rows, column, border) if is_uneven else factor[0] * row
    limit = _constants(program)
    terms = program.terms[program.terms.row != OBJECTIVE]
    if len(terms):
        sizes = np.abs(np.nan_to_num(terms.at(np.clip(column, program.lower, program.upper))[0], posinf=0, neginf=0))
        curved = np.unique(terms.row)
        row[curved] = np.maximum(row, np.where(limit > 0, limit, np.bincount(terms.row, sizes, len(row))))[curved]
    return Units(column, power_of_two(np.where(row > 0, row, np.where(limit > 0, limit, 1.0))), fine)


def grown_units(program: Conic, units: Units, x: np.ndarray) -> Units:
    """Return units in which no variable is far above one at `x`, and no row has a term that is.

    Coefficients near one can still compound along a chain, so that only a solve shows how large the variables get.
    """
    rows, border, row = program.rows, program.border, entry_rows(program.rows)
    in_row = row_maxima(rows, np.abs(rows.data * x[rows.indices]), 0.0) / units.row
    in_row[border.rows] = border.max(in_row[border.rows])
    growth = np.maximum(np.abs(x) / units.variable, 1)
    # A variable at zero may come to be as large as those beside it.
    np.maximum.at(growth, rows.indices, np.where(np.diff(rows.indptr) <= _SHORT_ROW, in_row, 0)[row])
    growth[border.variables] = border.max(growth[border.variables])
    variable, cones = units.variable * power_of_two(growth), program.cones
    if len(cones.variable):
        variable[cones.variable] = cones.spread(
            cones.border.max(np.maximum.reduceat(variable[cones.variable], cones.heads))
        )
    before, after = (_row_norms(Rows.of(rows), each, border) for each in (units.variable, variable))
    return Units(variable, units.row * power_of_two(np.where(before > 0, after / before, 1)), units.fine)


def power_of_two(values: np.ndarray) -> np.ndarray:
    return np.ldexp(1.0, np.frexp(values * 0.5**0.5)[1])


@kernel
def _is_balanced(rows: Rows, share: np.ndarray) -> bool:
    """`share` is zero, and gets each variable's largest coefficient relative to the largest in that row."""
    relative = entries = 0.0
    for row in range(len(rows.start) - 1):
        (first, last), largest, smallest, total = span(rows.start, row), 0.0, np.inf, 0.0
        last = last if 1 < last - first <= _SHORT_ROW else first
        for entry in range(first, last):
            size = abs(rows.value[entry])
            largest, smallest, total = max(largest, size), min(smallest, size), total + size
        if smallest < _WIDEST_SPREAD * largest:
            return False
        for entry in range(first, last):
            column = natural(rows.column[entry])
            share[column] = max(share[column], abs(rows.value[entry]) / largest)
        if largest > 0:
            relative, entries = relative + total / largest, entries + last - first
    for each in share:
        if 0 < each < _LEAST_SHARE:
            return False
    return relative >= _LEAST_MEAN * entries


@kernel
def _sum_squares(rows: Rows, column: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        total = 0.0
        for entry in range(*span(rows.start, row)):
            total += (rows.value[entry] * column[natural(rows.column[entry])]) ** 2
        out[row] = total


def _row_norms(rows: Rows, column: np.ndarray, border: Border) -> np.ndarray:
    """Return the Euclidean norms. A long row is an expectation, whose terms add up, so it gets nearer to their sum."""
    _sum_squares(rows, column, squares := np.empty(len(rows.start) - 1))
    border.add_up(border.rows, squares, length := np.diff(rows.start))
    return np.sqrt(squares * np.maximum(length / _SHORT_ROW, 1))


def _constants(program: Conic) -> np.ndarray:
    """Return the size of each row's limit, or of the one nearer to zero."""
    limit = np.minimum(np.abs(program.row_lower), np.abs(program.row_upper))
    return np.where(np.isinf(limit), 0, limit)


def _fitted_columns(program: Conic) -> np.ndarray:
    """Return the variables' units by Curtis and Reid's least squares, unless the model's own fit as well.

    The fit undoes any scaling of rows and columns. But it takes a small coefficient, such as a cost, for one too,
    so it is repeated with less weight on the entries that fit badly. The rows' constants take part as one more
    column, which keeps the units from drifting between stages.
    """
    own = program.rows
    rows = sparse.csr_array(sparse.hstack([own, sparse.csr_array(_constants(program)[:, None])], "csr"))
    logs, fitted, weight = np.log(np.abs(rows.data)), np.zeros(rows.shape[1]), np.ones(rows.nnz)
    for _ in range(_MOST_FITS):
        fitted, residual = _least_squares(rows, logs, weight, fitted)
        weight, before = 1 / (1 + residual**2), weight
        if np.abs(residual).max() < _OUTLIER or np.abs(weight / before - 1).max() < _SETTLED:
            break
    logs = logs[rows.indices < own.shape[1]]

    def misfit(column: np.ndarray) -> float:
        terms = logs + column[own.indices]
        return np.minimum(np.repeat(row_maxima(own, terms, 0.0), np.diff(own.indptr)) - terms, _OUTLIER).sum()

    return np.exp(min(np.zeros(own.shape[1]), fitted[:-1], key=misfit))


def _least_squares(
    rows: sparse.csr_array, logs: np.ndarray, weight: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Minimise Σ weight (log |a| + column - row)², with the rows' logarithms eliminated. Return the residuals too."""
    from scipy.sparse.linalg import LinearOperator, cg  # slow to load, and most models keep their own units

    pattern, weighted = (sparse.csr_array((v, rows.indices, rows.indptr), rows.shape) for v in (weight, weight * logs))
    by_row, by_column = (np.maximum(pattern.sum(axis=axis), 1e-30) for axis in (1, 0))
    transposed, shape = pattern.T, (rows.shape[1],) * 2
    # The ridge fixes the common factor that the fit leaves open.
    normal = LinearOperator(
        shape, lambda v: (1 + 1e-9) * by_column * v - transposed @ (pattern @ v / by_row), dtype=float
    )
    wanted = transposed @ (weighted.sum(axis=1) / by_row) - weighted.sum(axis=0)
    column = cg(normal, wanted, start, rtol=0, atol=0.01, maxiter=_FIT_ITERATIONS, M=sparse.diags_array(1 / by_column))[
        0
    ]
    row = (weighted.sum(axis=1) + pattern @ column) / by_row
    return column, logs + column[rows.indices] - np.repeat(row, np.diff(rows.indptr))


@helper
def _root(part: np.ndarray, variable: int) -> int:
    while part[natural(variable)] != variable:
        part[natural(variable)] = variable = part[natural(part[natural(variable)])]
    return natural(variable)


@kernel
def _connect(rows: Rows, part: np.ndarray) -> None:
    """Give variables that rows link, directly or not, the same number."""
    for row in range(len(rows.start) - 1):
        first, last = span(rows.start, row)
        root = _root(part, rows.column[first]) if last > first else 0
        for entry in range(first + 1, last):
            if part[natural(rows.column[entry])] != root:
                other = _root(part, rows.column[entry])
                part[max(root, other)] = root = min(root, other)
    for variable in range(len(part)):
        part[variable] = part[natural(part[variable])]


def _has_size(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Most limits are zero or infinite, and say nothing of size."""
    return (np.isfinite(lower) & (lower != 0)) | (np.isfinite(upper) & (upper != 0))


def _part_sizes(program: Conic, column: np.ndarray, row: np.ndarray, part: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the size of each part, and the least ratio of a forcing constant to its part's size."""
    is_filled, border = (row > 0) & (np.diff(program.rows.indptr) > 0), program.border
    filled = np.flatnonzero(is_filled & _has_size(program.row_lower, program.row_upper))
    bounded = np.flatnonzero(_has_size(program.lower, program.upper))
    row_part, row = part[program.rows.indices[program.rows.indptr[filled]]], row[filled]
    row_limits = program.row_lower[filled] / row, program.row_upper[filled] / row
    bounds, bound_part = (
        (program.lower[bounded] / column[bounded], program.upper[bounded] / column[bounded]),
        part[bounded],
    )
    owner, forced = np.append(row_part, bound_part), np.abs(np.append(np.clip(0, *row_limits), np.clip(0, *bounds)))
    owner, forced = owner[forced > 0], forced[forced > 0]
    size = np.zeros(len(part))
    np.maximum.at(size, owner, forced)
    # A budget written as an inequality forces nothing, and may be far above a floor that does.
    budget = np.full(len(part), np.inf)
    for limit in row_limits:
        np.minimum.at(budget, row_part[limit != 0], np.abs(limit[limit != 0]))
    size[:1], budget[:1] = border.max(size[:1]), border.min(budget[:1])
    is_above = np.isfinite(budget) & (budget > size)
    size[is_above] = np.sqrt(size[is_above] * np.minimum(budget[is_above], 1e300))
    fine = float(border.min((forced / size[owner]).min(initial=1)))
    if not size[part].all():  # the median of the limits, and of the sizes that the terms suggest
        variable = program.terms.variable
        owner = np.concatenate([row_part, row_part, bound_part, bound_part, part[variable]])
        suggested = _term_sizes(program) / column[variable]
        hint = np.abs(np.concatenate([*row_limits, *bounds, suggested]))
        # A curved row keeps its variables near its own size, however far off their bounds are.
        most, is_limit = np.zeros(len(part)), (program.terms.row != OBJECTIVE) & np.isfinite(suggested)
        np.maximum.at(most, part[variable[is_limit]], suggested[is_limit])
        hint = np.where(np.isfinite(hint) & (most[owner] > 0), np.minimum(hint, most[owner]), hint)
        is_hint = (size[owner] == 0) & (hint > 0) & (hint < np.inf)
        owner, hint = owner[is_hint], hint[is_hint]
        parts, count = np.unique(owner, return_counts=True)
        size[parts] = hint[np.lexsort((hint, owner))][np.cumsum(count) - 1 - count // 2]
    return np.where(size > 0, size, 1.0), fine


def _term_sizes(program: Conic) -> np.ndarray:
    """Return the size of its variable at which each term matters, or zero."""
    terms, is_power = program.terms, (program.terms.curve == Curve.POWER) & (program.terms.exponent > 1)
    limit = np.append(np.where(np.isfinite(program.row_lower), program.row_lower, program.row_upper), 0)[terms.row]
    with np.errstate(all="ignore"):
        in_row = np.abs(limit / terms.weight) ** (1 / terms.exponent)
        at_peak = np.abs(program.linear[terms.variable] / terms.factor / terms.weight) ** (1 / (terms.exponent - 1))
    argument = np.where(is_power, np.where(terms.row == OBJECTIVE, at_peak, in_row), terms.curve == Curve.EXP)
    return (argument + np.abs(terms.offset)) / np.abs(terms.factor)
