"""The cash and the account's value, where they stand outside the tables of positions."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ...problem.errors import DataError, listed
from ..price_tables.grid import Grid, Row, decimal_mark
from ..price_tables.numbers import is_currency, possible_marks
from . import vocabulary as vocab
from .cells import amount_in, bare, is_amount, is_text
from .context import WHERE, Context, lines_of
from .entries import Entry, Kind
from .repeats import is_same
from .tables import Part, Table, dates_in
from .totals import slack

_MOST_TRIED = 50  # figures that are each tried against every total


class Figure(NamedTuple):
    grid: Grid
    rows: list[Row]
    label: str
    amount: float

    def __str__(self) -> str:
        return f"{self.label[:40]!r} of {self.amount:,.2f} ({lines_of(self.rows)})"


def figure_of(entry: Entry) -> Figure:
    labels = [entry.name, *filter(vocab.mentions_total, entry.texts), *entry.texts]
    return Figure(entry.table.grid, [entry.row], next(filter(None, labels), ""), entry.worth)


@dataclass
class Summary:
    cash: list[Figure] = field(default_factory=list)  # each claims to be all of the cash
    named_cash: list[Figure] = field(default_factory=list)  # by the user
    possible_cash: list[Figure] = field(default_factory=list)  # only a total can confirm these
    totals: list[Figure] = field(default_factory=list)  # which the holdings must match
    possible_totals: list[Figure] = field(default_factory=list)
    accrued: list[Figure] = field(default_factory=list)
    unexplained: list[Figure] = field(default_factory=list)  # tables of values that may be more holdings

    def read(self, table: Table, context: Context) -> None:
        """Sort the amounts of a table that is not one of positions."""
        cash, totals, others = [], [], []
        marks, example = possible_marks(bare(cell) for row in table.grid.rows for cell in row.cells)
        telling = [example] if example and len(marks) == 1 else []
        is_ledger = len({tuple(dates_in(table.heading, row)) for row in table.rows} - {()}) > 1
        for part in table.parts:
            for row in part.rows:
                for label, heading, cell in _labelled(table.heading, row):
                    names = [label, heading, *filter(is_text, row.cells)]
                    if context.ignores(names):
                        continue
                    figure = Figure(table.grid, [row], label or heading, _number(table, row, cell, telling, context))
                    if context.calls_cash(names):
                        self.named_cash.append(figure)
                    elif vocab.has(f"{label} {heading}", vocab.ACCRUED):
                        self.accrued.append(figure)
                    elif vocab.has(heading, vocab.NOT_HELD) or _is_change(label):
                        continue
                    elif _is_cash(label, heading, part, row):
                        cash.append(
                            figure._replace(label=heading)
                            if vocab.is_cash(heading) and len(table.rows) == 1
                            else figure
                        )
                    elif vocab.is_total(label) or (len(table.rows) == 1 and vocab.is_account_value(heading) and not (
                        vocab.rank(heading, vocab.VALUES[:7]) is not None and label
                    )):  # fmt: skip
                        totals.append(figure if vocab.is_total(label) else figure._replace(label=heading))
                    elif vocab.mentions_cash(label) or vocab.mentions_cash(heading) or vocab.is_usable_cash(label):
                        (cash if vocab.is_usable_cash(label) else self.possible_cash).append(figure)
                    elif is_currency(label) and label != "%" and not vocab.has(heading, vocab.PRICE):
                        self.possible_cash.append(figure)
                    elif _rank(heading) < 2 or vocab.is_asset_class(label):
                        others.append(figure)
        for figure in totals:  # beside the cash and other classes, a bare Total is the account's
            is_whole = vocab.is_account_value(figure.label) or (cash and others and not vocab.has(figure.label, _PART))
            (self.totals if is_whole else self.possible_totals).append(figure)
        if is_ledger:  # its rows are payments, or the balances of several days
            self.possible_cash, cash = self.possible_cash + cash, []
        self.cash += _claims(cash, is_list=bool(table.heading.cells) and len(table.rows) > 1)
        if others and table.heading.cells and not table.is_section:
            self.unexplained.append(added(others))


_PART = frozenset(["subtotal", "equities", "stocks", "bonds", "securities", "investments", "funds"])


def _is_change(label: str) -> bool:
    return vocab.has(label, vocab.NOT_HELD) and not (vocab.is_asset_class(label) or vocab.is_cash_fund(label))


def _rank(heading: str) -> int:
    """Of several amounts in a row, the one with the lowest rank is what the row is worth today."""
    if vocab.rank(heading, vocab.VALUES) is not None or vocab.has(heading, vocab.AMOUNT):
        return 0 if vocab.currencies(heading) else 1
    return 2 if vocab.is_total(heading) else 4 if vocab.has(heading, vocab.NOT_HELD | vocab.ACCOUNT) else 3


def _labelled(heading: Row, row: Row) -> Iterator[tuple[str, str, str]]:
    """Yield the amounts that matter, each with the label before it and the heading above it."""
    found, label, is_used = [], "", False
    for k, cell in enumerate(row.cells):
        above = heading.cells[k] if k < len(heading.cells) else ""
        if is_amount(cell) and not cell.endswith("%"):
            found.append((label, above, cell))
            is_used = True
        elif is_text(cell) and (not label or (is_used and not heading.cells and not is_currency(cell))):
            label, is_used = cell, False
    best = min((_rank(above) for _, above, _ in found), default=0)
    for each in found:
        if _rank(each[1]) == best or vocab.mentions_cash(each[1]) or vocab.is_account_value(each[1]):
            yield each


def _number(table: Table, row: Row, cell: str, telling: list[str], context: Context) -> float:
    """`telling` is a cell of the file that shows its decimal mark, if there is one."""
    is_used = any(vocab.mentions_cash(text) or vocab.mentions_total(text) for text in row.cells + table.heading.cells)
    if context.decimal or not is_used:
        return amount_in(cell, context.decimal or possible_marks(telling)[0][0])
    alone = [Row(row.line, [bare(cell)])]
    return amount_in(cell, decimal_mark(table.grid, alone, [0], telling, f"decimal, {WHERE},"))


def _is_cash(label: str, heading: str, part: Part, row: Row) -> bool:
    if vocab.is_cash(heading) and not (vocab.has(heading, vocab.AMOUNT) and len(vocab.words(heading)) == 1 and label):
        return True
    if vocab.is_account_value(heading) and _rank(heading) > 1:
        return False
    is_named = any(vocab.is_cash_fund(cell) for cell in row.cells) or vocab.is_cash(label)
    is_balance = is_currency(label) and (vocab.has(heading, vocab.AMOUNT) or not heading)
    is_listed = vocab.is_cash(part.title) and _rank(heading) < 3 and not vocab.is_account_value(label)
    return is_named or is_balance or is_listed


def added(figures: list[Figure]) -> Figure:
    rows = [row for figure in figures for row in figure.rows]
    return figures[0]._replace(rows=rows, amount=sum(figure.amount for figure in figures))


def _claims(figures: list[Figure], is_list: bool) -> list[Figure]:
    """The rows of a list add up, and so do currencies. Other figures, such as the settled cash, compete."""
    apart = [each for each in figures if vocab.mentions_total(each.label) or vocab.is_usable_cash(each.label)]
    items = [each for each in figures if each not in apart] if apart else figures
    is_one_a_row = len({each.rows[0].line for each in items}) == len(items)
    is_currencies = len({frozenset(vocab.currencies(" ".join(each.rows[0].cells))) for each in items}) == len(items)
    if len(items) < 2 or not is_one_a_row or not (is_list or is_currencies):
        return figures
    whole = added(items)
    # One item that equals the rest together may be their total.
    return [whole, *apart, *(each for each in items if each.amount and is_same(2 * each.amount, whole.amount))]


class Balance:
    """The entries beside the summary's figures."""

    def __init__(self, entries: list[Entry], summary: Summary) -> None:
        self.summary = summary
        self.held = [entry for entry in entries if entry.kind in (Kind.ASSET, Kind.CASH, Kind.IGNORED)]
        self.listed_cash = [entry for entry in self.held if entry.kind is Kind.CASH]
        self.worth = sum(entry.worth for entry in self.held if not math.isnan(entry.worth))
        self.cash = sum(entry.worth for entry in self.listed_cash)
        self.is_estimated = any(math.isnan(each.value) and each.kind is not Kind.CASH for each in self.held)
        in_tables = (entry for entry in entries if entry.kind is Kind.TOTAL and not math.isnan(entry.value))
        self.totals = [*summary.totals, *summary.possible_totals, *map(figure_of, in_tables)]
        interest = sum(
            amount
            for entry in self.held
            for k, heading in enumerate(entry.table.heading.cells)
            if vocab.has(heading, vocab.ACCRUED) and not math.isnan(amount := entry.number(k))
        )
        self.accrued = {0.0, interest, sum(accrued := [figure.amount for figure in summary.accrued]), *accrued[:10]}

    def miss(self, total: Figure, amount: float) -> float:
        return min(abs(total.amount - amount - accrued) for accrued in self.accrued)

    def confirming(self, amount: float) -> Figure | None:
        """Return the file's total that equals `amount`, if there is one."""
        best = min(self.totals, key=lambda total: self.miss(total, amount), default=None)
        return best if best and self.miss(best, amount) <= slack(best.amount, len(self.held)) else None

    def more_cash(self) -> list[Figure]:
        """Return the summary's cash that is not among the entries already."""
        summary = self.summary
        if summary.named_cash:
            return summary.named_cash
        sure = [figure for figure in summary.cash if not vocab.is_usable_cash(figure.label)]
        if (confirmed := self._confirmed_cash(sure)) is not None:
            return confirmed
        # A fund among the positions may come on top of the usable cash, but a plain balance includes it.
        claims = sure or ([] if self._lists_a_balance else summary.cash)
        taken = [] if self.listed_cash else claims[:1]
        known = [0.0, self.cash, *(each.worth for each in self.listed_cash), *self._sums((Kind.CASH,))]
        rounded = {round(amount, 2) for amount in known + [each.amount for each in taken]}
        unclear = [each for each in claims + summary.possible_cash if round(each.amount, 2) not in rounded]
        if taken and (not taken[0].amount or len({each.label for each in claims}) < len(claims)):
            unclear += [each for each in claims[1:] if each.amount]  # one label twice may be two accounts
        if not unclear:
            return taken
        beside = f", beside {self.cash:,.2f} among the positions" if self.listed_cash else ""
        raise DataError(
            f"{unclear[0].grid.source}: it is unclear how much cash there is: the file gives "
            f"{listed(dict.fromkeys(map(str, taken + unclear)), 4)}{beside}. List the labels to count as cash_rows, "
            f"or the others as ignore, {WHERE}."
        )

    @property
    def _lists_a_balance(self) -> bool:
        return any(vocab.is_cash(each.name) or is_currency(each.name) for each in self.listed_cash)

    def _confirmed_cash(self, sure: list[Figure]) -> list[Figure] | None:
        """Return the figures with which the entries come nearest to a total, if any come near enough."""
        figures = [each for each in self.summary.cash + self.summary.possible_cash if each.amount][:_MOST_TRIED]
        choices = [[each] for each in figures] + [some for some in (sure, sure + self.summary.possible_cash) if some]
        # A total that needs no more cash may be that of the securities alone, so it comes last.
        choices += [[]] * self._lists_a_balance
        misses = []
        for place, choice in enumerate(choices):
            worth = self.worth + sum(figure.amount for figure in choice)
            if (total := self.confirming(worth)) and self.miss(total, worth) <= self.miss(total, self.worth):
                misses.append((round(self.miss(total, worth), 1), place))
        return choices[min(misses)[1]] if misses else None

    def _sums(self, kinds: tuple[Kind, ...]) -> list[float]:
        """Return the worth of each account."""
        sums: dict[tuple, float] = defaultdict(float)
        for entry in self.held:
            if entry.kind in kinds and not math.isnan(entry.worth):
                sums[entry.table, entry.section] += entry.worth
        return list(sums.values())

    def unmatched(self, more_cash: float) -> list[Figure]:
        """Return the account values that are neither the whole, nor the securities, nor one account."""
        sums = [self.worth + more_cash, self.worth, self.worth - self.cash, *self._sums(tuple(Kind))]

        def is_matched(total: Figure) -> bool:
            allowed = slack(total.amount, len(self.held), self.is_estimated)
            return any(self.miss(total, amount) <= allowed for amount in sums)

        matched = {(total.rows[0].line, total.label) for total in self.summary.totals if is_matched(total)}
        return [total for total in self.summary.totals if (total.rows[0].line, total.label) not in matched]
