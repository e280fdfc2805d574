"""Arranging the balances as nodes, each with one row for every asset and one for cash."""

from typing import NamedTuple

import numpy as np

from ...program.program import Program
from .flows import NOT_A_BALANCE, Balances, Trades
from .mismatch import Mismatch, require

_ROUNDING = 1e-14  # relative: a bid and an ask this close are one price, divided out of different rows


class Nodes(NamedTuple):
    """Tables by node and state, cash last. Amounts are in units that keep their value along a path."""

    parent: np.ndarray
    balance: np.ndarray  # places in `Balances`
    holding: np.ndarray  # variables
    scale: np.ndarray  # of the holding's variable, for one unit
    buy: np.ndarray  # variables, by asset
    sell: np.ndarray  # -1 where there is none
    buy_units: np.ndarray  # for one of the variable
    sell_units: np.ndarray
    ask: np.ndarray
    bid: np.ndarray
    endowment: np.ndarray


def cash_candidates(trades: Trades, balances: Balances) -> list[int]:
    """Return the root balances that may be cash: those with the most trades. With one asset, two tie."""
    count = np.bincount(np.searchsorted(balances.row, trades.rows).ravel(), minlength=len(balances.row))
    roots = np.flatnonzero(balances.parent < 0)
    return roots[count[roots] == count[roots].max()][::-1][:2].tolist()


def arrange(program: Program, trades: Trades, balances: Balances, cash_chain: int) -> Nodes:
    ends = np.searchsorted(balances.row, trades.rows)
    is_cash = balances.chain[ends] == cash_chain
    require(is_cash.sum(axis=1) == 1, trades.rows[:, 0], "trades without going through cash")
    cash, inventory = ends[is_cash], ends[~is_cash]
    cash_balances, node = np.unique(cash, return_inverse=True)
    chains, asset = np.unique(balances.chain[inventory], return_inverse=True)
    counts = np.bincount(node, minlength=len(cash_balances))
    require(counts == len(chains), balances.row[cash_balances], "does not trade every asset once")
    require(np.bincount(inventory)[inventory] == 1, balances.row[inventory], NOT_A_BALANCE)
    pair = np.full((len(cash_balances), len(chains)), -1)
    pair[node, asset] = np.arange(len(node))
    require((pair >= 0).all(axis=1), balances.row[cash_balances], "does not trade every asset once")
    balance = np.column_stack([inventory[pair], cash_balances])
    node_of = np.full(len(balances.row) + 1, -1)
    node_of[balance] = np.arange(len(balance))[:, None]
    parents = node_of[balances.parent[balance]]
    require(parents == parents[:, -1:], balances.row[balance], "inherits from another node than its cash does")

    variables = trades.variables[pair]
    exists = variables >= 0

    def effect(on: np.ndarray) -> np.ndarray:
        rows = np.broadcast_to(balances.row[on][..., None], variables.shape)
        entries = np.zeros(variables.shape)
        entries[exists] = program.rows[rows[exists], variables[exists]]
        return -entries / (balances.pivot[on] * balances.scale[on])[..., None]

    units, money = effect(balance[:, :-1]), effect(balance[:, -1:])
    side = np.stack([units[..., 0] < 0, units[..., 0] > 0], axis=-1).astype(int)  # the purchase first
    variables, units, money = (np.take_along_axis(table, side, axis=-1) for table in (variables, units, money))
    inventory_rows, can_sell = balances.row[balance[:, :-1]], variables[..., 1] >= 0
    is_trade = (units[..., 0] > 0) & (money[..., 0] < 0) & np.where(can_sell, units[..., 1] < 0, parents[:, :-1] < 0)
    require(is_trade, inventory_rows, "has no purchase and sale")
    ask, bid = np.ones((2, *balance.shape))
    ask[:, :-1] = -money[..., 0] / units[..., 0]
    bid[:, :-1] = np.divide(-money[..., 1], units[..., 1], out=ask[:, :-1].copy(), where=can_sell)
    require(((bid > 0) & (bid <= ask * (1 + _ROUNDING))).all(axis=1), balances.row[cash_balances], "has negative costs")
    endowment = balances.income[balance[parents[:, -1].argmin()]]
    if not endowment.any():
        raise Mismatch("constraint {} has nothing to invest", balances.row[[cash_chain]])
    return Nodes(
        parents[:, -1],
        balance,
        balances.holding[balance],
        balances.scale[balance],
        variables[..., 0],
        variables[..., 1],
        units[..., 0],
        -units[..., 1],
        ask,
        np.where(bid > ask * (1 - _ROUNDING), ask, bid),
        endowment,
    )
