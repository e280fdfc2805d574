"""The natural size of a program's variables and rows, and the bound that multipliers give."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..problem.options import Status
from ..problem.program import Program
from .compiled import kernel
from .lanes import natural, span

FEASIBILITY = 1e-9  # of a row's size, at the default tolerance and below
_DUST = 1e-4  # times FEASIBILITY, about the rounding error of a Newton step


class Units(NamedTuple):
    """Typical sizes. Where a program mixes scales, its smaller quantities are `fine` times these."""

    variable: np.ndarray
    row: np.ndarray
    fine: float = 1.0

    def finer(self) -> "Units":
        return Units(self.variable * self.fine, self.row * self.fine)


class Certificate(NamedTuple):
    objective: float
    bound: float
    gap: float
    primal_residual: float  # the worst violation, relative to its row's size
    dual_residual: float  # the part of the gap that rests on the variables' present size
    scale: float

    def proven(self) -> "Certificate":
        """Return this without its bound, if the multipliers are too far from feasible to give one."""
        return self if self.dual_residual <= 1e-6 else self._replace(bound=np.inf, gap=np.inf)

    def is_feasible(self, tol: float) -> bool:
        return self.primal_residual <= max(FEASIBILITY, min(0.1 * tol, 1e-7))

    def is_optimal(self, tol: float) -> bool:
        return self.proven().gap <= tol and self.is_feasible(tol)


class Answer(NamedTuple):
    """A general method's result. `point` is None if no feasible point is known."""

    status: Status
    point: np.ndarray | None = None
    duals: np.ndarray | None = None  # the rise of the maximum with each row's bound
    certificate: Certificate | None = None
    culprit_rows: tuple[int, ...] = ()  # most involved in an infeasibility
    culprit_variables: tuple[int, ...] = ()  # with clashing bounds, or growing without limit


def natural_units(program: Program) -> Units:
    """Balance the rows' entries around one, then size the variables by what forces them off zero."""
    rows = program.rows
    pattern = sparse.csr_array((np.ones(rows.nnz), rows.indices, rows.indptr), shape=rows.shape)
    logs = sparse.csr_array((np.log(np.abs(rows.data)), rows.indices, rows.indptr), shape=rows.shape)
    # An entry that is a speck beside the rest of its row and of its column says nothing about units.
    is_speck = logs.data < logs.data.mean() - 25 if rows.nnz else np.zeros(0, dtype=bool)
    pattern.data[is_speck] = logs.data[is_speck] = 0
    row_count, column_count = np.maximum(pattern.sum(axis=1), 1), np.maximum(pattern.sum(axis=0), 1)
    row_logs, column_logs = logs.sum(axis=1), logs.sum(axis=0)
    column = np.zeros(rows.shape[1])
    for _ in range(12):
        row = (row_logs + pattern @ column) / row_count
        column = (pattern.T @ row - column_logs) / column_count
    row, column = np.exp(row), np.exp(column)
    low = np.concatenate([program.row_lower / row, program.lower / column])
    high = np.concatenate([program.row_upper / row, program.upper / column])
    forced = np.abs(np.clip(0, low, high))
    forced = np.sort(forced[(forced > 0) & (forced < np.inf)])
    if len(forced):
        size, small = forced[-1], max(forced[0], 1e-3 * forced[(len(forced) - 1) // 2])
    else:
        limits = np.abs(np.concatenate([low, high]))
        limits = limits[(limits > 0) & (limits < np.inf)]
        size, small = (np.median(limits), limits.min()) if len(limits) else (1.0, 1.0)
    return Units(column * size, row * size, float(small / size))


@kernel
def _could_gain(
    price: np.ndarray, value: np.ndarray, lower: np.ndarray, upper: np.ndarray, unit: np.ndarray
) -> tuple[float, float]:
    """Return Σ price × the move to the bound that it favours, and the part where none is near."""
    gain = unbounded = 0.0
    for k in range(len(price)):
        room, reach = abs((upper[k] if price[k] > 0 else lower[k]) - value[k]), abs(value[k]) + unit[k]
        gain += abs(price[k]) * (reach if room > reach else room)
        unbounded += abs(price[k]) * (reach if room > reach else 0.0)
    return gain, unbounded


@kernel
def _worst_violation(
    value: np.ndarray, lower: np.ndarray, upper: np.ndarray, unit: np.ndarray, share: float, own: float
) -> float:
    """Return the furthest that a value lies outside its limits, relative to share × unit + own × |value|."""
    worst = 0.0
    for k in range(len(value)):
        outside, size = max(lower[k] - value[k], value[k] - upper[k]), share * unit[k] + own * abs(value[k])
        if outside > worst * size:
            worst = outside / size
    return worst


@kernel
def earnings(reward: np.ndarray, x: np.ndarray) -> tuple[float, float]:
    """Return Σ reward × x, and the same without signs."""
    net = gross = 0.0
    for k in range(len(x)):
        net, gross = net + reward[k] * x[k], gross + abs(reward[k] * x[k])
    return net, gross


@kernel
def _raise_to_terms(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, x: np.ndarray, size: np.ndarray) -> None:
    """Raise each row's size to Σ |coefficient × variable|."""
    for row in range(len(size)):
        total = 0.0
        for entry in range(*span(indptr, row)):
            total += abs(data[entry] * x[natural(indices[entry])])
        size[row] = max(size[row], total)


class Products(NamedTuple):
    """What both a certificate and a Newton step need at a point."""

    terms: np.ndarray  # Terms.at
    activity: np.ndarray  # A x
    charge: np.ndarray  # A' y


def products_at(program: Program, x: np.ndarray, duals: np.ndarray) -> Products:
    return Products(program.terms.at(x), program.rows @ x, program.rows.T @ duals)


def certify(
    program: Program, units: Units, x: np.ndarray, duals: np.ndarray, products: Products, least_scale: float
) -> Certificate:
    """Bound the optimum by the Lagrangian, linearised at `x`, and measure the residuals.

    Where a price favours a direction with no bound near, the move is taken to be the variable's own size.
    """
    (value, slope, _), activity, charge = products
    earned, stake = earnings(program.linear, x)
    objective, reduced = program.constant + earned + value.sum(), program.terms.forms.T @ slope
    reduced += program.linear
    reduced -= charge
    on_variables = _could_gain(reduced, x, program.lower, program.upper, units.variable)
    on_rows = _could_gain(duals, activity, program.row_lower, program.row_upper, units.row)
    primal = max(
        _row_residual(program, units, x, activity),
        _worst_violation(x, program.lower, program.upper, units.variable, units.fine, 1.0),
    )
    stake += np.abs(slope * (program.terms.forms @ x)).sum()
    scale = max(min(stake, abs(objective)), 0.01 * stake, least_scale, 1e-300)
    excess = on_variables[0] + on_rows[0]
    if not np.isfinite(objective + excess + primal + activity.sum()):
        return Certificate(objective, np.inf, np.inf, np.inf, np.inf, scale)
    dual = (on_variables[1] + on_rows[1]) / scale
    if dual <= 1e-6 and excess < 1e-4 * scale and _has_unpriced_gain(program, reduced, units, scale):
        dual = np.inf
    return Certificate(*map(float, (objective, objective + excess, excess / scale, primal, dual, scale)))


def _row_residual(program: Program, units: Units, x: np.ndarray, activity: np.ndarray) -> float:
    """Judge each row by its own terms, so that one huge number cannot excuse the other rows."""
    limits = program.row_lower, program.row_upper
    residual = _worst_violation(activity, *limits, units.row, 1.0, 0.0)
    if residual <= FEASIBILITY * units.fine:  # met even by the strictest measure
        return residual / units.fine
    if not residual < 10 * FEASIBILITY * max(np.abs(x / units.variable).max(), 1):
        return residual
    size = np.abs(np.clip(0, *limits))
    _raise_to_terms(program.rows.indptr, program.rows.indices, program.rows.data, x, size)
    # Rows whose terms all vanish are judged by the smallest row that a constant keeps off zero,
    # unless that is mere dust beside the bulk of the rows.
    is_forced, relative = (program.row_lower > 0) | (program.row_upper < 0), size / units.row
    dust = _DUST * np.clip(np.quantile(relative[:: max(len(relative) // 999, 1)], 0.9), 1e-3, 1)
    least = np.clip(relative[is_forced].min(initial=1), max(units.fine, dust), 1)
    return _worst_violation(activity, *limits, np.maximum(least * units.row, size), 1.0, 0.0)


def _has_unpriced_gain(program: Program, reduced: np.ndarray, units: Units, scale: float) -> bool:
    """Say whether a variable earns most of its own reward with no bound ahead, however small the reward."""
    linear = program.linear
    is_open = np.isinf(np.where(linear > 0, program.upper, program.lower)) & (reduced * linear > 0.5 * linear**2)
    return bool((is_open & (np.abs(linear) * units.variable > 1e-12 * scale)).any())


def smallest_scale(program: Program, units: Units) -> float:
    """Return a floor for the gap's denominator, which vanishes where a penalty can be met exactly."""
    terms = program.terms
    if terms.is_monotone.any():  # such a term's slope never vanishes, but can be very small
        return 0.0
    unit, is_power = units.finer().variable, terms.exponent > 1
    size = abs(terms.forms) @ unit / np.maximum(np.diff(terms.forms.indptr), 1)
    curved = terms.weight * size ** np.where(is_power, terms.exponent, 1)
    # The smallest coefficient sets the floor, or a big-M penalty would hide the rest of the objective.
    floors = [
        share * len(stakes) * stakes.min()
        for share, part in ((1e-4, program.linear * unit), (1e-7, curved))
        if len(stakes := np.abs(part[part != 0]))
    ]
    return float(min(floors, default=1.0))
