"""The equality rows: which are inventory and cash balances, and which only define a variable.

A purchase and a sale are the only two variables that lie in the same two rows, an inventory row and a
cash row. Without its trades, each such row ties a holding to the one that it is inherited from.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...basics.shape import levels
from ...program.program import Program, entry_rows
from .mismatch import Mismatch, require

NOT_A_BALANCE = "is not an inventory or cash balance of the paper's model"
_MOST_ROUNDS = 20  # of definitions in terms of definitions; models use two or three, and each round is a matrix product


class Trades(NamedTuple):
    variables: np.ndarray  # pairs; the second is -1 where a root that starts with cash can only buy
    rows: np.ndarray  # the two rows of each pair
    balances: np.ndarray  # all those rows, in order


class Round(NamedTuple):
    """Rows that each define one variable by those known before."""

    rows: np.ndarray
    variables: np.ndarray
    pivots: np.ndarray
    matrix: sparse.csr_array  # of the rows


class Substitution(NamedTuple):
    """All variables, as D @ x + `constant` of those in the balances.

    D has an entry for each leaf and asset, so it is never formed: most models with rules are refused without it.
    """

    constant: np.ndarray
    is_core: np.ndarray
    rounds: list[Round]

    def times(self, x: np.ndarray) -> np.ndarray:
        """Return D @ x."""
        x = np.where(self.is_core, x, 0.0)
        for _, variables, pivots, matrix in self.rounds:
            x[variables] = matrix @ x / -pivots
        return x

    def in_core(self, linear: np.ndarray) -> np.ndarray:
        """Return `linear` @ D."""
        for _, variables, pivots, matrix in reversed(self.rounds):
            linear = linear - (linear[variables] / pivots) @ matrix
        return np.where(self.is_core, linear, 0.0)

    def substituted(self, forms: sparse.csr_array) -> sparse.csr_array:
        """Return `forms` @ D."""
        for _, variables, pivots, matrix in reversed(self.rounds):
            uses = forms[:, variables]
            if uses.nnz == forms.nnz == forms.shape[0] and (np.diff(uses.indptr) == 1).all():
                # Each form is one defined variable, as a leaf's wealth is, so its row is the answer.
                forms = matrix[uses.indices]
                forms.data *= np.repeat(-uses.data / pivots[uses.indices], lengths := np.diff(forms.indptr))
                forms.data[forms.indices == np.repeat(variables[uses.indices].astype(forms.indices.dtype), lengths)] = 0
                forms.eliminate_zeros()
            elif uses.nnz:
                # Dividing makes each row's own entry exactly -1, so that the defined variable cancels.
                solved = matrix.data / -np.repeat(pivots, np.diff(matrix.indptr))
                forms = forms + uses @ sparse.csr_array((solved, matrix.indices, matrix.indptr), shape=matrix.shape)
        return forms


class Balances(NamedTuple):
    """By balance row: holding = growth × inherited + trades + income, the row being `pivot` times that."""

    row: np.ndarray
    holding: np.ndarray
    pivot: np.ndarray
    parent: np.ndarray  # the balance of the inherited holding, or -1
    chain: np.ndarray  # the root's balance of the same asset
    scale: np.ndarray  # the holding's value for one unit held since the root
    income: np.ndarray


def find_trades(program: Program) -> Trades:
    """Pair the columns that have two equality entries, in the same rows."""
    rows, is_equality = program.rows, program.row_lower == program.row_upper
    equalities = np.flatnonzero(is_equality)
    pattern = sparse.csr_array((np.ones(rows.nnz, np.float32), rows.indices, rows.indptr), shape=rows.shape)
    twice = np.flatnonzero(is_equality.astype(np.float32) @ pattern == 2)
    ends = sparse.csc_array(pattern[:, twice]).indices.astype(np.int64)
    ends = ends[is_equality[ends]].reshape(-1, 2)
    key = ends[:, 0] * program.rows.shape[0] + ends[:, 1]
    order = np.argsort(key, kind="stable")
    _, first, count = np.unique(key[order], return_index=True, return_counts=True)
    pairs, singles = first[count == 2], order[first[count == 1]]
    is_balance = np.zeros(program.rows.shape[0], dtype=bool)
    is_balance[ends[order[pairs]]] = True
    # A root with nothing to sell has an unpaired purchase, in the rows holding = purchase and cash + cost = funds.
    is_copy = ((np.diff(program.rows.indptr) == 2) & (program.row_lower == 0))[ends[singles]]
    is_funded = program.row_lower[ends[singles]] != 0
    only_buys = singles[~is_balance[ends[singles]].any(axis=1) & (is_copy & is_funded[:, ::-1]).any(axis=1)]
    variables = np.column_stack([twice[order[pairs]], twice[order[pairs + 1]]])
    unpaired = np.column_stack([twice[only_buys], np.full(len(only_buys), -1)])
    if not len(variables) + len(unpaired):
        raise Mismatch(
            f"constraint {{}} {NOT_A_BALANCE}" if len(equalities) else "the model has no balances", equalities
        )
    is_balance[ends[only_buys]] = True
    traded_in = np.vstack([ends[order[pairs]], ends[only_buys]])
    return Trades(np.vstack([variables, unpaired]), traded_in, np.flatnonzero(is_balance))


def find_definitions(program: Program, trades: Trades) -> Substitution:
    """Express wealths, leaves' copies of holdings and the like by the variables of the balances."""
    rows, count = program.rows, len(program.linear)
    is_pending = program.row_lower == program.row_upper
    is_pending[trades.rows] = False
    is_core = np.zeros(count, dtype=bool)
    is_core[rows[trades.balances].indices] = True
    is_core[rows.indices[rows.indptr[:-1][is_pending & (np.diff(rows.indptr) == 1)]]] = False
    is_known, pending, constant = is_core.copy(), np.flatnonzero(is_pending), np.zeros(count)
    rounds: list[Round] = []
    while len(pending):
        part = rows[pending]
        unknown = np.flatnonzero((~is_known).take(part.indices))
        place = np.searchsorted(part.indptr, unknown, side="right") - 1
        is_ready = np.bincount(place, minlength=len(pending))[place] == 1
        variable, first = np.unique(part.indices[unknown[is_ready]], return_index=True)
        if not len(variable) or len(rounds) > _MOST_ROUNDS:
            raise Mismatch(f"constraint {{}} {NOT_A_BALANCE}", pending)
        place, pivot = place[is_ready][first], part.data[unknown[is_ready][first]]
        if not np.array_equal(place, np.arange(len(pending))):
            part = part[place]
        constant[variable] = (program.row_lower[pending[place]] - part @ constant) / pivot
        rounds.append(Round(pending[place], variable, pivot, part))
        is_known[variable], pending = True, np.delete(pending, place)
    if not is_known.all():
        stray = int(is_known.argmin())
        if len(entry := np.flatnonzero(rows.indices == stray)[:1]):
            user = np.searchsorted(rows.indptr, entry, side="right") - 1
            raise Mismatch("constraint {} has a variable that the paper's model does not have", user)
        raise Mismatch("variable {} is in no balance", variable=stray)
    return Substitution(constant, is_core, rounds)


def find_balances(program: Program, trades: Trades, definitions: Substitution) -> Balances:
    """Orient each balance by a breadth-first search from the root, in the graph of holdings joined by rows."""
    row = trades.balances
    part, count = program.rows[row], len(program.linear)
    is_holding = np.append(definitions.is_core, False)
    is_holding[trades.variables] = False
    held = is_holding[part.indices]
    place, variable, coefficient = entry_rows(part)[held], part.indices[held], part.data[held]
    number = np.bincount(place, minlength=len(row))
    require((number == 1) | (number == 2), row, NOT_A_BALANCE)
    last = np.cumsum(number) - 1
    one, other = variable[last], np.where(number == 2, variable[last - 1], count)
    from scipy.sparse.csgraph import breadth_first_order  # slow to import, and most other models are ruled out by now

    graph = sparse.csr_array((np.ones(len(row)), (one, other)), shape=(count + 1, count + 1))
    inherits_from = np.append(breadth_first_order(graph, count, directed=False)[1][:count], -1)
    is_one = inherits_from[one] == other
    require(is_one | (inherits_from[other] == one), row, "does not descend from one root")
    holding, pivot = np.where(is_one, one, other), coefficient[last - ~is_one]
    balance_of = np.full(count + 1, -1)
    balance_of[holding] = np.arange(len(row))
    require(balance_of[holding] == np.arange(len(row)), row, NOT_A_BALANCE)
    parent = balance_of[np.where(is_one, other, one)]
    scale = np.where(parent < 0, 1.0, -coefficient[last - is_one] / pivot)
    income = (program.row_lower[row] - part @ definitions.constant) / pivot
    require(scale > 0, row, "has a return that is not positive")
    require(np.where(parent < 0, income >= 0, income == 0), row, "has a cash flow")
    chain = np.arange(len(row))
    for level in levels(parent)[1:]:
        chain[level], scale[level] = chain[parent[level]], scale[level] * scale[parent[level]]
    return Balances(row, holding, pivot, parent, chain, scale, income)
