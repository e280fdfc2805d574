"""From an export's tables to holdings that agree with its totals."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ...basics.errors import DataError, listed
from ..disk import PathLike
from ..price_tables.grid import read_grids
from ..price_tables.numbers import is_currency
from ..price_tables.remarks import Remarks
from . import vocabulary as vocab
from .balance import Balance
from .context import WHERE, Context, lines_of
from .entries import Entry, Kind
from .repeats import is_same
from .selection import Selection, select
from .summaries import Figure, Role, Summary, added, figure_of, summary_of
from .totals import Totals, slack
from .valuation import check_currencies


@dataclass
class Holdings:
    """Positions in units, or in money where the file gives no units."""

    units: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    values: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    cash: float = 0.0
    stated: dict[str, float] = field(default_factory=lambda: defaultdict(float))  # the file's value of each position
    notes: list[str] = field(default_factory=list)  # where the cash came from, and what confirms the total
    left_out: list[tuple[str, str]] = field(default_factory=list)  # the lines, and why

    def units_at(self, prices: pd.Series) -> dict[str, float]:
        held = {**self.units, **self.values}
        return {asset: self.units.get(asset, 0) + self.values.get(asset, 0) / prices[asset] for asset in held}


def read_holdings(
    path: PathLike, prices: pd.Series, remarks: Remarks, allows_short: bool = False, **options: Any
) -> Holdings:
    """Read the positions in the assets of `prices`, which are today's. The options are a plan's [holdings_file]."""
    context, grids = Context(prices, options), read_grids(path, options.get("encoding"), remarks)
    found = select(grids, path, context)
    summary = summary_of(found.summaries, context)
    summary[Role.CASH] += [added(list(map(figure_of, cash))) for cash in found.repeated_cash if cash]
    entries = _settled(found, summary, context)
    totals = Totals(entries)
    gaps = {entry: totals.gap(entry) for entry in entries if entry.kind in (Kind.TOTAL, Kind.UNKNOWN)}
    _require_prices([entry for entry, gap in gaps.items() if gap is None], context)
    for entry in gaps:
        entry.kind = Kind.TOTAL
    balance = Balance(entries, summary)
    more_cash = balance.more_cash()
    worth = balance.worth + sum(figure.amount for figure in more_cash)
    if not balance.confirming(worth):
        check_currencies(balance.held, more_cash, context)
    _check_totals(gaps, totals, balance, worth, context)
    proof = _check_whole(balance, worth, found, context)
    _require_real_cash(balance, more_cash, context)
    holdings = _added_up(balance.held, more_cash, context, allows_short)
    proven = f"The rows add up to the file's {proof}." if proof else "The file has no total that confirms the whole."
    holdings.notes.append(proven)
    holdings.left_out = _left_out(context, more_cash, len(grids) > 1)
    hidden = dict.fromkeys(entry.table.grid.source for entry in entries if entry.table.grid.is_hidden)
    for text in [f"The holdings come from a sheet that is not shown: {each}." for each in hidden] + context.warnings:
        remarks.warn(text)
    used = {entry.table: entry.columns.units or entry.columns.amounts for entry in balance.held}
    headings = dict.fromkeys(repr(table.heading.cells[k]) for table, columns in used.items() for k in columns)
    remarks.note(
        f"{path}: read {len({**holdings.units, **holdings.values})} holdings as "
        f"{'values' if holdings.values and not holdings.units else 'units'}, from the column {listed(headings)}, and "
        f"{holdings.cash:,.2f} in cash"
    )
    return holdings


def _settled(found: Selection, summary: Summary, context: Context) -> list[Entry]:
    """Decide whether rows that equal the sum of others count: by the option, or else by the file's total."""
    entries, doubts, are_sums = found.entries, found.doubts, context.subtotals
    sums = {entry for doubt in doubts for entry in doubt.sums}
    fewer = [entry for entry in entries if entry not in sums]

    def is_confirmed(rows: list[Entry]) -> bool:
        # A total in the midst of the positions is that of a part, whatever else it equals.
        places = [k for k, entry in enumerate(rows) if entry.kind is Kind.ASSET] or [0]
        rows = [each for k, each in enumerate(rows) if each.kind is not Kind.TOTAL or not places[0] < k < places[-1]]
        balance = Balance(rows, summary)
        amounts = [balance.worth + each for each in (0, *(figure.amount for figure in summary[Role.CASH][:10]))]
        is_about_cash = any(entry.kind is Kind.CASH for entry in sums)
        return any(map(balance.confirming, amounts + [balance.worth - balance.cash] * (not is_about_cash)))

    if doubts and are_sums is None:
        with_all, with_fewer = is_confirmed(entries), is_confirmed(fewer)
        if with_all or (with_fewer and not any(doubt.spans_accounts for doubt in doubts)):
            are_sums = not with_all
        else:
            first, repeated = doubts[0].sums[0], lines_of(entry.row for entry in doubts[0].parts)
            raise DataError(
                f"{first.table.grid.source}, {lines_of(entry.row for entry in doubts[0].sums)}: "
                f"{first.name[:60] or 'cash'} there may repeat {repeated}, as a subtotal or as lots. "
                f"Set subtotals to true if so, or to false if every row counts, {WHERE}."
            )
    for entry in sums if are_sums else ():
        context.leave_out(entry.table.grid, [entry.row], "a repeat of other rows")
    return fewer if are_sums else entries


def _require_prices(faults: list[Entry], context: Context) -> None:
    """The `faults` are neither held nor totals of rows that are."""
    if unknown := [entry for entry in faults if entry.kind is Kind.UNKNOWN or abs(entry.units) > 0]:
        # An unknown asset upsets the totals around it, which are then not worth naming.
        named = [entry for entry in unknown if not any(map(vocab.mentions_total, entry.texts))] or unknown
        names = dict.fromkeys(entry.name or "".join(entry.texts[:1]) for entry in named)
        nor = ", and no rows add up to it" * (named[0].kind is Kind.TOTAL or not named[0].name)
        raise named[0].error(
            f"there are no prices for {listed(names, spell=context.names.with_hint)}{nor}. "
            f"Add the prices; or, {WHERE}, "
            "give the price file's name in rename, count the row as cash in cash_rows, or leave it aside in ignore."
        )


def _check_totals(
    gaps: dict[Entry, float | None], totals: Totals, balance: Balance, worth: float, context: Context
) -> None:
    for entry, gap in gaps.items():
        figure = figure_of(entry)
        if gap is None and (miss := balance.miss(figure, worth)) <= slack(entry.value):
            gap = miss  # it includes cash or interest from outside the table
        if gap is None:
            _disagree(figure, totals.nearest(entry, entry.value)[0], context)
        else:
            _warn_of_gap(figure, gap, context)
        context.leave_out(entry.table.grid, [entry.row], "a total")


def _warn_of_gap(total: Figure, gap: float, context: Context) -> None:
    if abs(gap) > 1:
        context.warnings.append(f"{total.place} differs from the rows that were read by {abs(gap):,.2f}.")


def _disagree(total: Figure, found: float, context: Context) -> None:
    context.object_to(
        f"{total.place} is {total.amount:,.2f}, but the rows that were read add up to {found:,.2f}",
        "Check for missing rows. Count more cash with cash_rows; or, if this total is of something else, list its "
        "label in ignore.",
    )


def _check_whole(balance: Balance, worth: float, found: Selection, context: Context) -> Figure | None:
    """Check the account's stated value, and return the total that confirms all that was read, if any does."""
    summary, invested = balance.summary, balance.worth - balance.cash
    for total in () if found.is_partial else balance.unmatched(worth)[:1]:
        _disagree(total, worth, context)
    proof = balance.confirming(worth)
    if proof and proof in summary[Role.TOTAL]:  # a table's own total says nothing of what other tables hold
        _warn_of_gap(proof, balance.miss(proof, worth) * (not balance.is_estimated), context)
        return proof
    for table, doubt in found.unclear.items():
        raise found.ask(f"{table.place} {doubt}")
    parts = (0.0, worth, balance.worth, invested, worth - invested)

    def unexplained(role: Role, is_estimated: bool = False) -> list[Figure]:
        return [each for each in summary[role] if all(abs(each.amount - at) > slack(at, is_estimated) for at in parts)]

    for figure in () if context.tables else unexplained(Role.VALUE, balance.is_estimated):
        raise found.ask(
            f"{figure.grid.source}: the figures on {lines_of(figure.rows)}, such as that of {figure.label[:40]!r}, may "
            "be more holdings. If they are cash, list their labels in cash_rows; if positions, head them as the others"
        )
    if money := unexplained(Role.MONEY):
        context.object_to(
            f"{money[0].grid.source}: no total shows whether {listed(money, 4)} may be left out",
            "List the labels of cash in cash_rows, and others in ignore.",
        )
    if numbers := unexplained(Role.NUMBER):
        advice = "If that is cash, list its label in cash_rows."
        context.warnings.append(f"{numbers[0].grid.source}: left out {listed(numbers, 3)}. {advice}")
    return proof


def _require_real_cash(balance: Balance, more_cash: list[Figure], context: Context) -> None:
    """Rows that are labelled by a currency alone may instead be the positions' totals in each currency."""
    figures = [*map(figure_of, balance.listed_cash), *more_cash]
    coded = [each for each in figures if is_currency(each.label) and not context.calls_cash([each.label])]
    invested = balance.worth - balance.cash
    if coded and invested and not balance.is_estimated and is_same(added(coded).amount, invested):
        raise DataError(
            f"{coded[0].grid.source}: {added(coded)} may be cash, or the total of the positions. "
            f"List its label in cash_rows or in ignore, {WHERE}."
        )


def _added_up(held: list[Entry], more_cash: list[Figure], context: Context, allows_short: bool) -> Holdings:
    holdings = Holdings()
    for entry in held:
        if entry.kind is Kind.IGNORED:
            worth = "" if math.isnan(entry.worth) else f", worth {entry.worth:,.2f},"
            context.leave_out(entry.table.grid, [entry.row], f"{entry.name[:40] or 'a row'}{worth} is to be ignored")
        elif entry.kind is Kind.ASSET:
            if entry.size < 0 and not allows_short:
                raise entry.error(f"{entry.name} is held short, which needs a plan with the rule long-short")
            if math.isnan(entry.units):
                holdings.values[entry.asset] += entry.value
            else:
                holdings.units[entry.asset] += entry.units / entry.quoted_per
            holdings.stated[entry.asset] += entry.value
    rows = [entry for entry in held if entry.kind is Kind.CASH]
    cash = list(map(figure_of, rows))
    if missing := next((each for each in cash if math.isnan(each.amount)), None):
        raise missing.grid.error(missing.rows[0], f"{missing.label} has no amount")
    if cash := cash + more_cash:
        holdings.cash = sum(figure.amount for figure in cash)
        holdings.notes.append(f"The cash is {listed(cash, 6, ' + ')}.")
    if bonds := [entry.asset for entry in held if entry.quoted_per > 1]:
        holdings.notes.append(f"A unit of {listed(dict.fromkeys(bonds))} is 100 of face value.")
    return holdings


def _left_out(context: Context, more_cash: list[Figure], has_sheets: bool) -> list[tuple[str, str]]:
    used = {(figure.grid.source, row.line) for figure in more_cash for row in figure.rows}
    found = []
    for (source, reason), rows in context.left_out.items():
        if rows := [row for row in rows if (source, row.line) not in used]:
            sheet = source[source.rindex(", sheet ") + 2 :] + ", " if has_sheets else ""
            found.append((sheet, min(row.line for row in rows), lines_of(rows), reason))
    return [(sheet + lines, reason) for sheet, _, lines, reason in sorted(found)]
