"""A rolling re-solve on past data only, beside simpler policies."""

import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from .._log import Logger
from ..basics.checks import choice, integer
from ..basics.errors import DataError, PmpWarning, SolveError
from ..basics.options import OPTION_NAMES, Status
from ..files.price_tables.plausibility import shown
from ..model.labelled import by_label
from ..model.local_tree import part_of
from ..model.objectives.base import Objective, moved
from ..model.portfolio import Portfolio, mandate_of
from ..scenarios.arbitrage import find_arbitrage
from ..scenarios.calendar import calendar_of
from ..scenarios.history import UNSTATED, as_frame, checked_branching, checked_history, series_among, tree_from_history
from .outcomes import solved
from .today import Today

POLICIES = ("multistage", "one-period", "equal weights", "buy and hold")
_TERMS = ("initial_cash", "initial_holding", "buy_cost", "sell_cost", "rate", "max_weight", "cash_flow", "rules")


@dataclass(frozen=True, eq=False)
class Backtest:
    """The result of `backtest`, for the policies "multistage", "one-period", "equal weights" and "buy and hold".

    Attributes
    ----------
    wealth : pandas.DataFrame
        By date and policy: wealth before that date's trades.
    holdings : pandas.DataFrame
        By date and asset: the multistage policy's units after trading, with its cash last.
    summary : pandas.DataFrame
        By policy: `final_wealth`, the `mean_return` and `std_return` of one stage, the `worst_drawdown` as a share
        of the peak, and the trading `costs` in money.
    """

    wealth: pd.DataFrame
    holdings: pd.DataFrame
    summary: pd.DataFrame

    def _repr_html_(self) -> str:
        span = f"{len(self.holdings):,} trading dates, {shown(self.wealth.index[0])} to {shown(self.wealth.index[-1])}"
        return f"<div><p>{escape(span)}</p>{self.summary.to_html(border=0, float_format='{:,.4f}'.format)}</div>"


def backtest(
    prices: pd.DataFrame,
    utility: Objective,
    branching: Sequence[int],
    *,
    lookback: int,
    period: int = 1,
    sampling: str = "historical",
    seed: int = 0,
    progress: bool = False,
    expected_returns: Any = UNSTATED,
    rows_per_year: float | None = None,
    covariance: Any = None,
    series: Any = (),
    **terms: Any,
) -> Backtest:
    """Replay a price history: every `period` rows, build a tree from the past, solve it, and make today's trades.

    Three simpler policies run beside it. "one-period" uses only the first stage of the same trees. "equal weights"
    rebalances at each date, and "buy and hold" only at the first; neither keeps cash or follows rules. All four pay
    the same rates of cost, those that the rules charge included, and the same cash flows.

    Parameters
    ----------
    prices : pandas.DataFrame
        The history, as `read_prices` returns it. It needs at least `lookback` + `period` rows.
    utility : utility or objective
        What to maximise at each date, as for `Portfolio`.
    branching : sequence of int
        The number of children of a node, for each stage of the trees.
    lookback : int
        How many rows, up to and including its date, each tree is built from; at least `period` + 2.
    period : int, default 1
        Rows between trades, which is also the length of a stage.
    sampling : str, default "historical"
        As for `tree_from_history`.
    seed : int, default 0
        The first tree's seed. It rises by one at each date.
    progress : bool, default False
        Whether a long run shows its progress on standard error.
    expected_returns : str, mapping or function, default "historical"
        As for `tree_from_history`. Returns that you give are used at every date, so they may carry hindsight. A
        function avoids that: it gets all rows of `prices` up to and including each date, and returns that date's.
    rows_per_year : float, optional
        As for `tree_from_history`.
    covariance : str, pandas.DataFrame, array_like, FactorModel or function, optional
        As for `tree_from_history`, or a function like that of `expected_returns`.
    series : str or iterable of str, default ()
        As for `tree_from_history`. No policy trades them.
    **terms
        The keywords of `Portfolio`, such as costs and rules, and the options of `solve`. With no endowment, the cash
        is 100. `cash_flow` is one number, or one for each stage: every date looks ahead to them all, and the first
        is paid. Amounts in rules do not grow with wealth. On a date when a policy cannot meet its rules it does not
        trade, with a warning.

    Returns
    -------
    Backtest
        Each policy's wealth by date, and a summary.

    Raises
    ------
    SolveError
        If a policy runs out of money, or a solve ends neither optimal nor infeasible.

    Examples
    --------
    The first year of weekly prices feeds the first tree, which leaves three weeks to trade in.

    >>> import pyomo_pmp as pmp
    >>> prices = pmp.read_prices("data/prices.csv", assets=["SYN01"]).iloc[:55]
    >>> result = pmp.backtest(prices, pmp.Log(), [20], lookback=52, expected_returns="shrunk", buy_cost=0.01)
    >>> len(result.holdings)
    3
    >>> print(result.summary.loc["buy and hold", "costs"].round(2))  # 100 - 100 / 1.01
    0.99
    """
    history, frame = checked_history(prices), as_frame(prices)
    lookback, period = integer("lookback", lookback, at_least=3), integer("period", period, at_least=1)
    rows = range(lookback - 1, len(history), period)
    if len(rows) < 2:
        raise DataError(
            f"a lookback of {lookback} needs at least {lookback + period} rows of prices; got {len(history)}"
        )
    for name in terms:
        choice("a term of the back-test", name, _TERMS + OPTION_NAMES)
    seed, branching = integer("seed", seed, at_least=0), checked_branching(branching)
    flow = terms.pop("cash_flow", None)
    flows = by_label("cash_flow", 0 if flow is None else flow, range(1, len(branching) + 1), 0)
    adviser = _Adviser({name: terms.pop(name) for name in OPTION_NAMES if name in terms}, flows)
    terms = terms if "initial_holding" in terms else {"initial_cash": 100.0, **terms}
    drawing = {"period": period, "sampling": sampling, "rate": terms.get("rate", 0.0)}
    is_series = series_among(frame.columns, series)
    drawing |= {"rows_per_year": rows_per_year, "series": list(frame.columns[is_series])}
    estimates, history = {"expected_returns": expected_returns, "covariance": covariance}, history[:, ~is_series]
    dated = frame.set_axis(calendar_of(frame))
    books: dict[str, np.ndarray] = {}  # units, and cash last
    wealth, costs, decisions = [], dict.fromkeys(POLICIES, 0.0), []
    log = Logger(sys.stderr if progress else False)
    for step, row in enumerate(log.progress(rows[:-1], len(rows) - 1, "Back-test")):
        past, quote = dated.iloc[row + 1 - lookback : row + 1], np.append(history[row], 1.0)
        for name, given in estimates.items():
            drawing[name] = given(frame.iloc[: row + 1].copy()) if callable(given) else given
        with warnings.catch_warnings():
            if step:  # the same remarks would come at every date
                warnings.simplefilter("ignore", PmpWarning)
            template = Portfolio(tree_from_history(past, branching, seed=seed + step, **drawing), utility, **terms)
        terms["rules"] = template.rules  # they may have come from an iterator
        if not step and (arbitrage := find_arbitrage(template, sample=50)):
            warnings.warn(f"At the first date: {arbitrage}", PmpWarning, stacklevel=2)
        books = books or dict.fromkeys(POLICIES, np.append(template.initial_holding, template.initial_cash))
        wealth.append({name: float(book @ quote) for name, book in books.items()})
        for name, book in books.items():
            if not _after(book, history[row], template, np.zeros(len(history[row])))[-1] > 0:
                raise SolveError(f"The {name} policy runs out of money at {shown(frame.index[row])}.")
            if name in POLICIES[:2]:
                after = adviser.trade(name, template, book, shown(frame.index[row]))
            else:
                after = _equal_weights(book, history[row], template) if name == "equal weights" or not step else None
            after = _held(book, history[row], template, invests=name == "buy and hold") if after is None else after
            decisions += [after] * (name == "multistage")
            costs[name] += wealth[-1][name] - float(after @ quote)
            books[name] = np.append(after[:-1], after[-1] * (1 + template.rate) + flows[0])
    adviser.warn()
    wealth.append({name: float(book @ np.append(history[rows[-1]], 1.0)) for name, book in books.items()})
    paths = pd.DataFrame(wealth, index=frame.index[list(rows)])
    holdings = pd.DataFrame(decisions, index=paths.index[:-1], columns=[*frame.columns[~is_series], "cash"])
    return Backtest(paths, holdings, _summary(paths, costs, flows[0]))


class _Adviser:
    """Solves the optimised policies' problems, and collects what the user should hear of them."""

    def __init__(self, options: dict[str, Any], flows: np.ndarray) -> None:
        self.options, self.flows = options, flows
        self.remarks: list[str] = []
        self.infeasible: dict[str, list[str]] = {}

    def trade(self, policy: str, template: Portfolio, book: np.ndarray, date: str) -> np.ndarray | None:
        """Return the book after trading, or None if no trades meet the rules."""
        tree, utility = template.tree, template.utility
        flows = np.append(min(book[-1], 0), self.flows)[tree.shape.node_stage]  # a payment may have overdrawn the cash
        if policy == "one-period":
            kept = tree.shape.node_stage <= 1  # a generated tree lists these first
            utility = moved(utility, tree, lambda values: values[kept])
            tree = part_of(tree, np.flatnonzero(kept))
            flows = flows[kept]
        problem = template.replace(
            tree=tree, utility=utility, initial_holding=book[:-1], initial_cash=max(book[-1], 0), cash_flow=flows
        )
        solution = solved(problem, f"The {policy} problem at {date}", self.options, may_be_infeasible=True)
        if solution.status == Status.INFEASIBLE:
            self.infeasible.setdefault(policy, []).append(date)
            return None
        self.remarks += [f"At {date}, {text}" for text in solution.warnings]
        after = solution.today["after"].to_numpy()
        return after if mandate_of(problem).allows_short_sales else np.maximum(after, 0)

    def warn(self) -> None:
        texts = self.remarks[:1]
        if np.ptp(self.flows):
            texts.append(
                f"Every date looks ahead to the same cash flows, so only the first, {self.flows[0]:,g}, is paid."
            )
        for policy, dates in self.infeasible.items():
            texts.append(
                f"The {policy} policy could not meet the rules on {len(dates)} dates, from {dates[0]}, "
                "and did not trade then."
            )
        for text in texts:
            warnings.warn(text, PmpWarning, stacklevel=3)


def _after(book: np.ndarray, price: np.ndarray, terms: Portfolio, units: np.ndarray) -> np.ndarray:
    """Return the book once it has traded to these `units`, and paid for that."""
    money = Today(terms, book[:-1] * price, book[-1]).money((units - book[:-1]) * price)
    return np.append(units, money[-1])


def _scaled(
    book: np.ndarray, price: np.ndarray, terms: Portfolio, units: np.ndarray, least: float, most: float
) -> np.ndarray:
    """Return the book at the multiple of `units`, between two limits, that leaves no cash after costs."""
    from scipy.optimize import brentq

    today = Today(terms, held := book[:-1] * price, book[-1])

    def left_over(factor: float) -> float:
        return today.money(factor * units * price - held)[-1]

    factor = brentq(left_over, least, most, xtol=1e-300, rtol=1e-15, maxiter=1000)
    # A fixed fee can make the cash jump past zero.
    return np.append(
        factor * units,
        left if abs(left := left_over(factor)) > 1e-12 * np.abs(held).sum() + 1e-12 * abs(book[-1]) else 0.0,
    )


def _held(book: np.ndarray, price: np.ndarray, terms: Portfolio, invests: bool) -> np.ndarray:
    """Keep the positions. Scale them all down to cover overdrawn cash, or up if the policy `invests` new cash."""
    kept = _after(book, price, terms, book[:-1])
    if kept[-1] == 0 or (kept[-1] > 0 and not invests):
        return kept
    return _scaled(
        book, price, terms, book[:-1], *((1, 2 + 2 * kept[-1] / (book[:-1] @ price)) if kept[-1] > 0 else (0, 1))
    )


def _equal_weights(book: np.ndarray, price: np.ndarray, terms: Portfolio) -> np.ndarray:
    """Find the equal amount that the book can afford once the costs of getting there are paid."""
    return _scaled(book, price, terms, 1 / price, 0, 2 * (book[:-1] @ price + book[-1]))


def _summary(paths: pd.DataFrame, costs: dict[str, float], flow: float) -> pd.DataFrame:
    returns = ((paths - flow) / paths.shift() - 1).iloc[1:]
    index = ((paths - flow) / paths.shift()).fillna(1).cumprod()  # so that a payment is no drawdown
    figures = {"final_wealth": paths.iloc[-1], "mean_return": returns.mean(), "std_return": returns.std()}
    worst = (1 - index / index.cummax()).max()
    return pd.DataFrame({**figures, "worst_drawdown": worst, "costs": pd.Series(costs)}).rename_axis("policy")
