"""The cash and the account's value, where they stand outside the tables of positions."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ..price_tables.grid import Grid, Row, decimal_mark
from ..price_tables.numbers import is_currency, possible_marks
from . import vocabulary as vocab
from .cells import amount_in, bare, is_amount, is_text
from .context import WHERE, Context, lines_of
from .entries import Entry
from .repeats import is_same
from .tables import Table, dates_in

_PART = frozenset(["subtotal", "equities", "stocks", "bonds", "securities", "investments", "funds"])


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
    other_money: list[Figure] = field(default_factory=list)  # single figures under labels that we do not know

    def read(self, table: Table, context: Context) -> None:
        """Sort the amounts of a table that is not one of positions."""
        found: dict[str, list[Figure]] = defaultdict(list)
        marks, example = possible_marks(bare(cell) for row in table.grid.rows for cell in row.cells)
        telling, is_single = [example] if example and len(marks) == 1 else [], len(table.rows) == 1
        for part in table.parts:
            for row in part.rows:
                for label, heading, cell in _labelled(table.heading, row):
                    label = label or part.title * (not heading)
                    names = [label, heading, *filter(is_text, row.cells)]
                    if context.ignores(names):
                        continue
                    # In a table of one row, each heading labels the figure below it.
                    is_label = vocab.is_account_value(heading) and (_rank(heading) > 1 or not label)
                    if is_single and (is_label or (vocab.is_cash(heading) and len(vocab.words(heading)) > 1)):
                        label = heading
                    role = "named" if context.calls_cash(names) else _role(label, heading, cell, part.title, row)
                    amount = _number(table, row, cell, telling, context)
                    found[role].append(Figure(table.grid, [row], label or heading, amount))
        self._add(found, table)

    def _add(self, found: dict[str, list[Figure]], table: Table) -> None:
        cash, values = found["cash"], found["value"]
        for figure in found["total"]:  # beside the cash and other classes, a bare Total is the account's
            is_whole = vocab.is_account_value(figure.label) or (cash and values and not vocab.has(figure.label, _PART))
            (self.totals if is_whole else self.possible_totals).append(figure)
        self.named_cash += found["named"]
        self.accrued += found["accrued"]
        self.possible_cash += found["possible cash"]
        if len({tuple(dates_in(table.heading, row)) for row in table.rows} - {()}) > 1:
            self.possible_cash += cash  # the rows are payments, or the balances of several days
        else:
            self.cash += _claims(cash, is_list=bool(table.heading.cells) and len(table.rows) > 1)
        if not (table.is_section or table.has_other_title):
            self.other_money += found["money"]
            self.unexplained += [added(values)] if values and table.heading.cells else []


def _role(label: str, heading: str, cell: str, title: str, row: Row) -> str:
    """Say what an amount is, from the label before it and the heading above it."""
    if vocab.has(f"{label} {heading}", vocab.ACCRUED):
        return "accrued"
    if vocab.is_debt(label) or vocab.is_debt(heading):
        return "possible cash"
    if vocab.has(heading, vocab.NOT_HELD) or _is_change(label):
        return "other"
    if _is_cash(label, heading, title, row) or vocab.is_usable_cash(label):
        return "cash"
    if vocab.is_total(label):
        return "total"
    is_coded = is_currency(label) and not vocab.has(heading, vocab.PRICE)
    if vocab.mentions_cash(label) or vocab.mentions_cash(heading) or is_coded:
        return "possible cash"
    is_position = bool(heading and label) and _rank(heading) < 4 and sum(map(is_amount, row.cells)) > 1
    if _rank(heading) < 2 or vocab.is_asset_class(label) or is_position:
        return "value"
    is_money = vocab.currencies(" ".join(row.cells)) or re.search(r"[.,]\d\d$", cell)
    return "money" if is_money and _rank(heading) < 4 else "other"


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


def _is_cash(label: str, heading: str, title: str, row: Row) -> bool:
    if vocab.is_cash(heading) and not (vocab.has(heading, vocab.AMOUNT) and len(vocab.words(heading)) == 1 and label):
        return True
    if vocab.is_account_value(heading) and _rank(heading) > 1:
        return False
    is_named = any(vocab.is_cash_fund(cell) for cell in row.cells) or vocab.is_cash(label)
    is_balance = is_currency(label) and (vocab.has(heading, vocab.AMOUNT) or not heading)
    is_listed = vocab.is_cash(title) and _rank(heading) < 3 and not vocab.is_account_value(label)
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
