"""Past Mann iterates, stored by what they hold and not by their leaves.

Over a whole run, a node's iterates use only a few assets. Each (node, asset) pair in use is a column,
with that asset's prices at the node's leaves copied together. An iterate is then one number for each
column, which is far less to read than one for each leaf. Column 0 is the starting point's wealth.
"""

from typing import NamedTuple

import numpy as np

from ....basics.checks import require_memory
from ....model.market import Market
from ....runtime.jit import allocating_kernel, helper, kernel
from ....runtime.memory import empty_together
from ....runtime.partition import Partition
from ....runtime.simd import add_scaled, clear, copy, dot, natural, span

_FIRST_COLUMNS = 3  # for each node, to begin with; most nodes hold no more assets, and the arrays double when full
_FIRST_PRICES, _SPARE_PRICES = _FIRST_COLUMNS + 1, 64  # for each leaf, with its first wealth; more for tiny trees


class PriceColumns(NamedTuple):
    number: np.ndarray  # by node and state; 0 where there is no column
    extent: np.ndarray  # by column: first leaf, last leaf, and where its prices are
    prices: np.ndarray
    used: np.ndarray  # the number of columns, and of prices


@kernel
def _record(market: Market, holdings: np.ndarray, columns: PriceColumns, iterate: np.ndarray) -> bool:
    """Write `holdings` into `iterate`, adding columns as needed. Return False if the arrays are full."""
    cash = holdings.shape[1] - 1
    clear(iterate, 0, columns.used[0])
    for node in range(len(market.parent)):
        first, last = span(market.leaf_start, node)
        for i in range(cash + 1 if last > first else 0):
            if holdings[node, i] == 0:
                continue
            if columns.number[node, i] == 0:
                column, at = natural(columns.used[0]), natural(columns.used[1])
                if column == len(columns.extent) or at + last - first > len(columns.prices):
                    return False
                if i == cash:
                    copy(columns.prices, at, market.leaf_cash, first, last - first)
                for leaf in range(first, last if i < cash else first):
                    columns.prices[natural(at + leaf - first)] = market.prices[natural(market.leaf_row[leaf]), i]
                columns.extent[column, 0], columns.extent[column, 1], columns.extent[column, 2] = first, last, at
                columns.number[node, i], columns.used[0], columns.used[1] = column, column + 1, at + last - first
            iterate[natural(columns.number[node, i])] = holdings[node, i]
    return True


@helper
def _overlap(leaves: tuple[int, int], columns: PriceColumns, column: int) -> tuple[int, int, int]:
    """Return the first of a column's leaves that are among `leaves`, their number, and where their prices are."""
    start, end, at = columns.extent[column, 0], columns.extent[column, 1], columns.extent[column, 2]
    first = max(start, leaves[0])
    return first, min(end, leaves[1]) - first, at + first - start


@helper
def _value(leaves: tuple[int, int], columns: PriceColumns, amounts: np.ndarray, wealth: np.ndarray) -> None:
    clear(wealth, leaves[0], leaves[1] - leaves[0])
    for column in range(len(amounts)):
        if amounts[column] != 0:
            first, count, at = _overlap(leaves, columns, column)
            add_scaled(wealth, first, amounts[column], columns.prices, at, count)


@allocating_kernel
def _mix(
    leaves: tuple[int, int],
    columns: PriceColumns,
    table: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    wealth: np.ndarray,
) -> None:
    amounts = np.zeros(columns.used[0])
    for j in range(len(weights)):
        add_scaled(amounts, 0, weights[j], table, rows[j] * table.shape[1], len(amounts))
    _value(leaves, columns, amounts, wealth)


@allocating_kernel
def _products(
    leaves: tuple[int, int],
    columns: PriceColumns,
    table: np.ndarray,
    rows: np.ndarray,
    chosen: int,
    by_leaf: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> np.ndarray:
    """With dⱼ the final wealths of iterate j less the centre's, return dⱼ·marginal and dⱼ·(curvature d_chosen)."""
    marginal, curvature, hessian_product = by_leaf
    used, centre = columns.used[0], table[0]
    work, sums = np.zeros((3, used)), np.zeros((2, len(rows)))
    if chosen:
        for column in range(used):
            work[2, column] = table[chosen, column] - centre[column]
        _value(leaves, columns, work[2], hessian_product)
        own, diagonal = hessian_product[leaves[0] : leaves[1]], curvature[leaves[0] : leaves[1]]
        for leaf in range(len(own)):
            own[leaf] *= diagonal[leaf]
    for column in range(used):
        first, count, at = _overlap(leaves, columns, column)
        work[0, column] = dot(columns.prices, at, marginal, first, count)
        work[1, column] = dot(columns.prices, at, hessian_product, first, count if chosen else 0)
    for j in range(len(rows)):
        iterate, slope, gram_entry = table[natural(rows[j])], 0.0, 0.0
        for column in range(used):
            slope += (iterate[column] - centre[column]) * work[0, column]
            gram_entry += (iterate[column] - centre[column]) * work[1, column]
        sums[0, j], sums[1, j] = slope, gram_entry
    return sums


class Iterates:
    """Row 0 of the table is the centre from which products are measured, and row 1 the start."""

    def __init__(self, market: Market, partition: Partition, start: np.ndarray, rows: int) -> None:
        self.market, self.partition = market, partition
        leaves, capacity = len(start), _FIRST_COLUMNS * len(market.parent) + 1
        extent = np.empty((capacity, 3), dtype=np.int64)  # memory that is never written costs nothing
        (prices,) = empty_together((_FIRST_PRICES * leaves + _SPARE_PRICES,))
        extent[0], prices[:leaves] = (0, leaves, 0), start
        self.columns = PriceColumns(np.zeros(market.ask.shape, dtype=np.int32), extent, prices, np.array([1, leaves]))
        self.table = np.zeros((rows + 1, capacity))
        self.table[:2, 0] = 1

    def record(self, row: int, holdings: np.ndarray) -> None:
        if row == len(self.table):
            self.table = _grown(self.table, 2 * row, self.table.shape[1])
        while not _record(self.market, holdings, self.columns, self.table[row]):
            _, extent, prices, used = self.columns
            if used[0] == len(extent):
                self.table = _grown(self.table, len(self.table), 2 * len(extent))
                self.columns = self.columns._replace(extent=_grown(extent, 2 * len(extent), 3))
            else:
                self.columns = self.columns._replace(prices=_grown(prices, 2 * len(prices)))

    def centre_on(self, rows: np.ndarray, weights: np.ndarray) -> None:
        self.table[0] = np.einsum("j,jc->c", weights, self.table[rows])

    def mix(self, rows: np.ndarray, weights: np.ndarray, wealth: np.ndarray) -> None:
        """Write the final wealths of the weighted iterates."""
        self.partition.over_leaves(_mix, self.columns, self.table, rows, weights, wealth)

    def products(
        self, rows: np.ndarray, chosen: int, marginal: np.ndarray, curvature: np.ndarray, scratch: np.ndarray
    ) -> np.ndarray:
        """Return each iterate's slope, and its Gram entry with row `chosen` (none if that is 0)."""
        return self.partition.over_leaves(
            _products, self.columns, self.table, rows, chosen, (marginal, curvature, scratch)
        )


def _grown(array: np.ndarray, *shape: int) -> np.ndarray:
    require_memory(2 * array.nbytes, "Keeping more Mann iterates")
    grown = np.zeros(shape, dtype=array.dtype)
    grown[tuple(map(slice, array.shape))] = array
    return grown
