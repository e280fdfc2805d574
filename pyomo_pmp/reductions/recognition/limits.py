"""The inequalities and bounds: they must say exactly what (4)-(6) and (9) say, or follow from that."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...program.program import Program, entry_rows, row_maxima
from .flows import Balances, Substitution, Trades
from .mismatch import Mismatch, require
from .nodes import Nodes

_ROUNDING = 1e-12  # relative, in a coefficient that went through a few products and a user's scaling of the row
_EXTRA = "is a limit that the paper's model does not have"
_SAMPLE = 200  # rows: a rule has one for each node, so a sample finds it
_TINY = 1e-300  # keeps an empty row from dividing by zero


class Limits(NamedTuple):
    """Every inequality and bound as `matrix` @ x + constant ≥ 0, and which of them enforces what."""

    matrix: sparse.csr_array
    source: np.ndarray  # the row, or the number of rows plus the bounded variable
    side: np.ndarray  # +1 for a lower limit
    of_variable: np.ndarray  # the limit that keeps each variable from going negative, or -1
    of_state: np.ndarray  # by node: the limit (6) of each asset, and (9); or -1
    state_ratio: np.ndarray  # that limit's slack for one unit
    extra_bounds: np.ndarray  # variables with further bounds, which must turn out not to bind


def refuse_rules(program: Program, trades: Trades, definitions: Substitution) -> None:
    """A quick test, which spares most models with rules the rest of the search.

    Each of the paper's limits holds when all holdings and trades are zero. It either rises with all of them, or falls
    with some trade. Rows that pass this test are still checked by `find_limits`.
    """
    rows, lower, upper = program.rows, program.row_lower, program.row_upper
    limited = np.flatnonzero(lower != upper)
    if not len(limited):
        return
    level = (rows @ definitions.constant)[limited]
    require((lower[limited] <= level) & (level <= upper[limited]), limited, _EXTRA)
    sample = limited[:: len(limited) // _SAMPLE + 1]
    matrix = definitions.substituted(rows[sample])
    is_trade = np.zeros(rows.shape[1] + 1, dtype=bool)
    is_trade[trades.variables] = True
    for side, limit in ((1, lower), (-1, upper)):
        falls = side * matrix.data < 0
        by_any, by_trade = (row_maxima(matrix, each, False) for each in (falls, falls & is_trade[matrix.indices]))
        require(np.isinf(limit[sample]) | by_trade | ~by_any, sample, _EXTRA)


def find_limits(program: Program, definitions: Substitution, balances: Balances, nodes: Nodes) -> Limits:
    rows, count = program.rows.shape
    is_open = program.row_lower != program.row_upper
    low, high = np.append(program.row_lower, program.lower), np.append(program.row_upper, program.upper)
    considered = np.append(is_open, np.ones(count, dtype=bool))
    below, above = np.flatnonzero(considered & (low > -np.inf)), np.flatnonzero(considered & (high < np.inf))
    source, side = np.append(below, above), np.repeat([1.0, -1.0], [len(below), len(above)])
    pick = sparse.csr_array((side, source, np.arange(len(side) + 1)), shape=(len(side), rows + count))
    written = sparse.csr_array(pick[:, :rows] @ program.rows + pick[:, rows:])
    matrix = definitions.substituted(written)
    constant = written @ definitions.constant - side * np.append(low[below], high[above])

    is_implied = (row_maxima(matrix, -matrix.data, 0.0) <= 0) & (constant >= 0)
    signs = np.flatnonzero(is_implied & (constant == 0) & (np.diff(matrix.indptr) == 1))
    of_variable = np.full(count, -1)
    of_variable[matrix.indices[matrix.indptr[signs]]] = signs
    others = np.flatnonzero(~is_implied)
    state, ratio, is_tight = _match_states(program, balances, nodes, matrix[others], constant[others])
    unmatched = source[others[state < 0]]
    require(unmatched >= rows, unmatched, _EXTRA)
    is_tight &= state >= 0
    of_state, state_ratio = np.full(nodes.holding.shape, -1), np.ones(nodes.holding.shape)
    of_state.flat[state[is_tight]], state_ratio.flat[state[is_tight]] = others[is_tight], ratio[is_tight]
    can_go_short = of_state < 0
    can_go_short[:, :-1] &= nodes.sell >= 0
    signed = np.concatenate([nodes.buy.ravel(), nodes.sell[nodes.sell >= 0], nodes.holding[can_go_short]])
    if (of_variable[signed] < 0).any():
        raise Mismatch("variable {} may be negative", variable=int(signed[of_variable[signed].argmin()]))
    return Limits(matrix, source, side, of_variable, of_state, state_ratio, unmatched - rows)


def _match_states(
    program: Program, balances: Balances, nodes: Nodes, matrix: sparse.csr_array, constant: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the state whose limit each row is (or -1), the multiple, and whether it is no looser.

    The limit (6) falls with a sale and (9) with a purchase. Each is its balance less the holding.
    """
    count, states = matrix.shape[1], nodes.holding.shape[1]
    flat = np.arange(nodes.holding.size).reshape(nodes.holding.shape)
    state_of = np.full(count + 1, -1)
    state_of[nodes.buy], state_of[nodes.sell] = flat[:, -1:], flat[:, :-1]
    state = row_maxima(matrix, np.where(matrix.data < 0, state_of[matrix.indices], -1), -1)
    balance = nodes.balance.ravel()[state]
    expected = program.rows[balances.row[balance]]
    place = entry_rows(expected)
    is_asset = (state % states < states - 1)[place]
    is_purchase = np.isin(expected.indices, nodes.buy, kind="table")
    is_known = np.zeros(count, dtype=bool)
    is_known[nodes.holding] = is_known[nodes.buy] = is_known[nodes.sell[nodes.sell >= 0]] = True
    is_left_out = (expected.indices == balances.holding[balance][place]) | (is_asset & is_purchase)
    expected.data *= (
        -1.0 * (is_known[expected.indices] & ~is_left_out) / (balances.pivot * balances.scale)[balance][place]
    )
    size = abs(matrix).sum(axis=1)
    ratio = size / np.maximum(abs(expected).sum(axis=1), _TINY)
    error = abs(matrix - sparse.diags_array(ratio) @ expected)
    # Entry by entry, so that a small coefficient cannot hide beside large ones.
    is_same = row_maxima(excess := sparse.csr_array(error - _ROUNDING * abs(matrix)), excess.data, 0.0) <= 0
    slack = constant - ratio * balances.income[balance]
    rounding = _ROUNDING * np.abs(constant)
    return np.where(is_same & (slack >= -rounding), state, -1), ratio, slack <= rounding
