"""Today's trades as orders that a broker takes."""

from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from ..basics.checks import instance, number
from ..basics.errors import SolveError
from ..basics.shape import levels
from ..files.disk import PathLike
from ..files.solutions import write_csv
from ..model.labelled import by_label
from ..model.modelling.indicators import has_position_indicators
from ..model.modelling.policy import PolicyValues
from ..model.portfolio import Portfolio, cash_flows
from ..model.solution import FROM_MODEL, Solution
from .breaches import breaches
from .lots import Range, search
from .outcomes import require_solution_of
from .plots import SMALLEST_TRADE
from .today import Today

_FINEST_LOT = 1e-9  # of wealth. Without lots, units are rounded to the decimal that is worth about this.
_DIGITS = 12  # significant ones in the file, which leaves out the noise of binary fractions


@dataclass(frozen=True, eq=False)
class Orders:
    """The result of `make_orders`: today's trades in whole lots, and the effect of rounding them.

    Attributes
    ----------
    table : pandas.DataFrame
        By asset, with sales first: `side` ("buy" or "sell"), `units`, `price`, `value` and `cost`. The cost
        includes market impact and a fixed fee.
    cash : float
        The money left after the orders, their costs and any fee on short positions; never negative.
    deviation : float
        The share of wealth that rounding puts elsewhere than the solution does.
    loss : float
        An estimate of what rounding costs: in certainty equivalent for a utility, and else in the objective's units.
    broken : tuple of str
        A description of each rule that the rounded orders break.
    """

    table: pd.DataFrame
    cash: float
    deviation: float
    loss: float
    broken: tuple[str, ...]

    def _repr_html_(self) -> str:
        about = f"The orders leave {self.cash:,.2f} in cash. Rounding moves {self.deviation:.2%} of wealth."
        remarks = "".join(f"<p>{escape(text)}</p>" for text in (about, *(f"Broken: {each}" for each in self.broken)))
        table = self.table.rename_axis(index=None).to_html(border=0, float_format="{:,.4f}".format)
        return f"<div>{table}{remarks}</div>"


def make_orders(problem: Portfolio, solution: Solution, *, lot: Any = None, time_limit: float = 10) -> Orders:
    """Round today's trades to orders that neither overdraw the cash nor, without `LongShort`, sell more than is held.

    Each trade goes to the nearest lot, or the other way where the cash or one of today's rules needs that. If
    that breaks a rule, the problem is solved again with today's trades in whole lots, by an integer search. Under
    `MaxNames` or `MinPosition`, a position that the solution closes is closed in full, even if that is an odd lot.

    Parameters
    ----------
    problem : Portfolio
        The problem that was solved.
    solution : Solution
        Its solution.
    lot : float, sequence or mapping, optional
        Orders are multiples of this many units, by asset. Assets that a mapping leaves out get 1. None, the default,
        or 0 allows fractions.
    time_limit : float, default 10
        The seconds that the search may take; at least 0. If it finds nothing, the rounded orders stand.

    Returns
    -------
    Orders
        The orders, with what rounding costs and the rules that it breaks. Without a search, both assume that later
        stages keep the solution's weights, so figures about later wealth are estimates.

    Raises
    ------
    DataError
        If the solution is not one of this problem.
    SolveError
        If it has no feasible point, nothing is left to invest, or no orders in these lots raise a payment due today.

    Examples
    --------
    The optimum buys 2.5 units.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Log(), initial_cash=100)
    >>> pmp.make_orders(problem, pmp.solve(problem), lot=2).table.loc["stock"].to_dict()
    {'side': 'buy', 'units': 2.0, 'price': 10.0, 'value': 20.0, 'cost': 0.0}
    """
    require_solution_of(problem, solution)
    book = _Book(problem, solution, by_label("lot", 0 if lot is None else lot, problem.tree.assets, 1, at_least=0))
    lots = book.within_rules(book.within_cash(book.wanted))
    planned = solution.wealth["wealth"].to_numpy()
    rounded = book.policy(lots, _wealth_by_node(problem, planned, book.money(lots) - book.best))
    seconds, broken = number("time_limit", time_limit, at_least=0), book.broken(rounded)
    if broken and seconds and (searched := book.searched(seconds)) and not book.broken(searched[1]):
        (lots, rounded), broken = searched, []
    units, money = lots * book.lot, book.money(lots)
    table = pd.DataFrame({"side": np.where(units > 0, "buy", "sell")}, index=solution.today.index[:-1])
    traded = units * book.price
    table = table.assign(units=abs(units), price=book.price, value=abs(traded), cost=book.today.costs(traded))
    return Orders(
        table[units != 0].sort_values(["side", "value"], ascending=False),
        float(money[-1]),
        float(np.abs(money - book.best).sum() / (2 * book.wealth)),
        book.value(rounded._replace(wealth=planned)) - book.value(rounded),
        tuple(broken),
    )


def write_orders(orders: Orders, path: PathLike) -> None:
    """Save orders as CSV, with the columns asset, side, units, price, value and cost.

    Parameters
    ----------
    orders : Orders
        The result of `make_orders`. A name that a spreadsheet would run as a formula gets an apostrophe in front.
    path : str or os.PathLike
        The file to write. One that exists is replaced.
    """
    table = instance("orders", orders, Orders).table.copy()
    for name in table.columns[1:]:
        table[name] = [np.format_float_positional(x, _DIGITS, fractional=False, trim="-") for x in table[name]]
    write_csv(table, path)


class _Book:
    """Today's portfolio after trading a whole number of lots of each asset."""

    def __init__(self, problem: Portfolio, solution: Solution, lot: np.ndarray) -> None:
        today = solution.today
        self.price = today["price"].to_numpy()[:-1]
        self.best = (today["price"] * today["after"]).to_numpy()
        self.wealth = self.best.sum()
        if not self.wealth > 0:
            raise SolveError("there are no orders to make: nothing is left to invest today")
        cash = problem.initial_cash + cash_flows(problem)[problem.tree.shape.root]
        self.today = Today(problem, problem.initial_holding * self.price, cash)
        self.mandate = self.today.mandate
        self.knows_all_rows = FROM_MODEL not in solution.assumptions
        self.is_whole = lot > 0
        self.lot = np.where(lot > 0, lot, 10 ** np.floor(np.log10(_FINEST_LOT * self.wealth / self.price)))
        held, traded = problem.initial_holding, today["traded"].to_numpy()[:-1]
        is_traded = np.abs(traded) > SMALLEST_TRADE * self.wealth
        is_closed = is_traded & (np.abs(self.best[:-1]) <= SMALLEST_TRADE * self.wealth)
        # Where positions are counted, an odd lot that remained would be one. So the whole holding is the lot.
        is_odd = ~np.isclose(held / self.lot, np.round(held / self.lot), rtol=1e-14, atol=0)
        self.is_sold_out = is_closed & is_odd & has_position_indicators(self.mandate)
        self.lot = np.where(self.is_sold_out, np.abs(held), self.lot)
        closing = -np.trunc(held / self.lot * (1 + 1e-14))  # 0.3 / 0.1 is a little below 3
        most_short = np.ceil(self.mandate.largest_short * self.wealth / (self.price * self.lot))
        self.fewest = closing - most_short * ~self.is_sold_out
        self.wanted = np.where(is_closed, closing, is_traded * traded / (self.price * self.lot))

    def money(self, lots: np.ndarray) -> np.ndarray:
        """By asset, with cash last."""
        return self.today.money(lots * self.lot * self.price)

    def policy(self, lots: np.ndarray, wealth: np.ndarray) -> PolicyValues:
        return self.today.policy(lots * self.lot * self.price, wealth)

    def value(self, policy: PolicyValues) -> float:
        """Return the certainty equivalent for a utility, and else the objective, both without penalties."""
        utility = self.mandate.own_utility
        return utility.certainty_equivalent(*policy.final) if utility else self.mandate.objective.measure(policy)

    def broken(self, policy: PolicyValues) -> list[str]:
        return [text for ahead in (False, True) for _, text in breaches(self.mandate, policy, looking_ahead=ahead)]

    def searched(self, seconds: float) -> tuple[np.ndarray, PolicyValues] | None:
        """Return the lots that the integer search finds, and their policy. It first tries those near the solution's."""
        size, is_free = self.lot * self.price, ~self.is_sold_out
        ranges = []
        for further in (0, 1) if self.is_whole.any() else (0,):
            reach = np.where(self.is_whole, further, np.ceil(size.max(where=is_free, initial=0) / size))
            reach *= is_free & (self.wanted != 0)
            ranges.append(Range(np.maximum(np.floor(self.wanted) - reach, self.fewest), np.ceil(self.wanted) + reach))
        if self.knows_all_rows:  # or else other trades would be the optimum of another problem
            most = np.ceil((max(self.mandate.largest_short, 1) * self.wealth + np.abs(self.today.held)) / size)
            ranges.append(Range(self.fewest, np.where(is_free, most, self.wanted)))
        found = search(self.today.problem, size, self.is_whole, ranges, seconds)
        if found is None:
            return None
        lots = self.within_cash((found.buy[0] - found.sell[0]) / size)
        return lots, self.policy(lots, found.wealth)

    def within_cash(self, wanted: np.ndarray) -> np.ndarray:
        """Round to the nearest lots. Then round down instead, where that matters least, until the cash suffices."""
        lots, size = np.maximum(np.round(wanted), self.fewest), self.lot * self.price
        while (cash := self.money(lots)[-1]) < 0:
            if len(rounded_up := np.flatnonzero((lots > wanted) & (lots > self.fewest))):
                added_error = size * (1 - 2 * (lots - wanted))  # squared, for each unit of cash raised
                lots[rounded_up[added_error[rounded_up].argmin()]] -= 1
            elif (lots > self.fewest).any():  # an odd lot could not be sold, so buy less or sell something else
                limit = np.where(lots > 0, 0, self.fewest)
                can_give = lots > 0 if (lots > 0).any() else lots > limit
                cut = np.minimum(np.ceil(-cash / size), lots - limit)
                k = np.where(can_give, np.abs(cut * size + cash), np.inf).argmin()
                lots[k] -= cut[k]
            else:
                raise SolveError(f"no orders in these lots raise today's payment; {-cash:,.2f} is missing")
        return lots

    def within_rules(self, lots: np.ndarray) -> np.ndarray:
        """Round single trades the other way for as long as that lessens the breaches of today's rules."""

        def badness(trial: np.ndarray) -> tuple[float, float]:
            money = self.money(trial)
            broken = breaches(self.mandate, self.policy(trial, np.empty(0)), looking_ahead=False)
            breached = sum(size for size, _ in broken) if money[-1] >= 0 else np.inf
            return round(breached, 12), np.abs(money - self.best).sum()

        while (present := badness(lots)[0]) > 0:
            steps = np.diag(np.sign(self.wanted - lots) * (np.abs(self.wanted - lots) < 1))
            best = min((np.maximum(lots + step, self.fewest) for step in steps), key=badness)
            if badness(best)[0] >= present:
                break
            lots = best
        return lots


def _wealth_by_node(problem: Portfolio, planned: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Carry a `change` in today's money by asset to the first stage, and scale each subtree by its result."""
    tree, root = problem.tree, problem.tree.shape.root
    first = np.flatnonzero(tree.parent == root)
    gain = tree.prices[first] / tree.prices[root] @ change[:-1] + (1 + problem.rate) * change[-1]
    factor = np.ones(len(planned))
    factor[first] += gain / np.where(planned[first] > 0, planned[first], np.inf)
    for level in levels(tree.parent)[2:]:
        factor[level] = factor[tree.parent[level]]
    factor[root] += change.sum() / planned[root]
    return planned * factor
