"""The cash and the account's value, where they stand outside the tables of positions."""

import re
from collections import defaultdict
from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

from ..price_tables.grid import Grid, Row, decimal_mark
from ..price_tables.numbers import is_currency, possible_marks
from . import vocabulary as vocab
from .cells import amount_in, bare, is_amount, is_text
from .context import WHERE, Context, lines_of
from .entries import Entry
from .repeats import is_same
from .tables import Table, dates_in

_IDENTIFIERS = vocab.ACCOUNT | {"number", "no", "nr", "id", "client", "customer", "depotnummer", "page", "positions"}
_CASH_ACCOUNT = re.compile("(?i)account|[kc]onto|compte|cuenta|rekening|tagesgeld")
_PART = frozenset(["subtotal", "equities", "stocks", "bonds", "securities", "investments", "funds"])


class Figure(NamedTuple):
    grid: Grid
    rows: list[Row]
    label: str
    amount: float
    heading: str = ""

    @property
    def place(self) -> str:
        return f"{self.grid.source}, {lines_of(self.rows)}: {self.label[:40] or 'the total'!r}"

    def __str__(self) -> str:
        return f"{self.label[:40]!r} of {self.amount:,.2f} ({lines_of(self.rows)})"


def figure_of(entry: Entry) -> Figure:
    labels = [entry.name, *filter(vocab.mentions_total, entry.texts), *entry.texts]
    return Figure(entry.table.grid, [entry.row], next(filter(None, labels), ""), entry.worth)


class Role(Enum):
    CASH = auto()  # each claims to be all of the cash
    POSSIBLE_CASH = auto()  # only a total can confirm it
    CHOSEN_CASH = auto()  # one of those two that the user named
    FURTHER_CASH = auto()  # anything else that the user named
    TOTAL = auto()  # which the holdings must match
    POSSIBLE_TOTAL = auto()
    ACCRUED = auto()
    VALUE = auto()  # may be more holdings
    MONEY = auto()  # under a label that we do not know
    NUMBER = auto()  # the same, where it may not be money at all
    OTHER = auto()


Summary = dict[Role, list[Figure]]


def summary_of(tables: list[Table], context: Context) -> Summary:
    """Sort the amounts of the tables that are not of positions."""
    summary: Summary = defaultdict(list)
    for table in tables:
        found = _figures(table, context)
        cash, values = found.pop(Role.CASH, []), _without_totals(found.pop(Role.VALUE, []))
        for figure in found.pop(Role.TOTAL, []):  # beside the cash and other classes, a bare Total is the account's
            is_whole = vocab.is_account_value(figure.label) or (cash and values and not vocab.has(figure.label, _PART))
            summary[Role.TOTAL if is_whole else Role.POSSIBLE_TOTAL].append(figure)
        if len({tuple(dates_in(table.heading, row)) for row in table.rows} - {()}) > 1:
            found[Role.POSSIBLE_CASH] += cash  # the rows are payments, or the balances of several days
        else:
            found[Role.CASH] = _claims(cash, is_list=bool(table.heading.cells) and len(table.rows) > 1)
        found[Role.CHOSEN_CASH] = _without_totals(found[Role.CHOSEN_CASH]) or found[Role.CHOSEN_CASH]
        found[Role.VALUE] = [added(values)] if values and table.heading.cells else []
        for role, figures in found.items():
            if role not in (Role.VALUE, Role.MONEY, Role.NUMBER) or not (table.is_section or table.has_other_title):
                summary[role] += figures
    return summary


def _without_totals(figures: list[Figure]) -> list[Figure]:
    return [each for each in figures if not vocab.mentions_total(each.label)]


def _figures(table: Table, context: Context) -> Summary:
    found: Summary = defaultdict(list)
    marks, example = possible_marks(bare(cell) for row in table.grid.rows for cell in row.cells)
    telling = [example] if example and len(marks) == 1 else []  # a cell that shows the decimal mark
    has_cash_column = any(vocab.is_cash(cell) and not vocab.has(cell, vocab.AMOUNT) for cell in table.heading.cells)
    for title, row in ((part.title, row) for part in table.parts for row in part.rows):
        for label, heading, cell in _labelled(table.heading, row):
            label = label or title * (not heading)
            if context.ignores(names := [label, heading, *filter(is_text, row.cells)]):
                continue
            # In a table of one row, each heading labels the figure below it.
            is_label = vocab.is_account_value(heading) and (_rank(heading) > 1 or not label)
            if len(table.rows) == 1 and (is_label or (vocab.is_cash(heading) and len(vocab.words(heading)) > 1)):
                label = heading
            role = _role(label, heading, cell, title, row)
            if has_cash_column and role is Role.POSSIBLE_CASH and not vocab.mentions_cash(heading):
                role = Role.VALUE  # a currency's row also gives the worth of its positions
            if context.calls_cash([heading] if has_cash_column and role is not Role.CASH else names):
                role = Role.CHOSEN_CASH if role in (Role.CASH, Role.POSSIBLE_CASH) else Role.FURTHER_CASH
            mark = context.decimal or marks[0]
            if not context.decimal and role not in (Role.VALUE, Role.MONEY, Role.NUMBER, Role.OTHER):
                mark = decimal_mark(table.grid, [Row(row.line, [bare(cell)])], [0], telling, f"decimal, {WHERE},")
            found[role].append(Figure(table.grid, [row], label or heading, amount_in(cell, mark), heading))
    return found


def _role(label: str, heading: str, cell: str, title: str, row: Row) -> Role:
    """Say what an amount is, from the label before it and the heading above it."""
    if vocab.has(f"{label} {heading}", vocab.ACCRUED):
        return Role.ACCRUED
    if vocab.is_debt(label) or vocab.is_debt(heading):
        return Role.POSSIBLE_CASH
    is_change = vocab.has(label, vocab.NOT_HELD) and not (vocab.is_asset_class(label) or vocab.is_cash_fund(label))
    if is_change or vocab.has(heading, vocab.NOT_HELD):
        return Role.OTHER
    if _is_cash(label, heading, title, row) or vocab.is_usable_cash(label):
        is_account_number = re.fullmatch(r"\d{6,}", cell) and _CASH_ACCOUNT.search(label)
        return Role.POSSIBLE_CASH if is_account_number else Role.CASH
    if vocab.is_total(label):
        return Role.TOTAL
    is_coded = is_currency(label) and not vocab.has(heading, vocab.PRICE)
    if vocab.mentions_cash(label) or vocab.mentions_cash(heading) or is_coded:
        return Role.POSSIBLE_CASH
    is_position = bool(heading and label) and _rank(heading) < 4 and sum(map(is_amount, row.cells)) > 1
    if _rank(heading) < 2 or vocab.is_asset_class(label) or is_position:
        return Role.VALUE
    is_money = vocab.currencies(" ".join(row.cells)) or re.search(r"[.,]\d\d$", cell)
    if _rank(heading) == 4 or (not is_money and (heading or not label or vocab.has(label, _IDENTIFIERS))):
        return Role.OTHER
    return Role.MONEY if is_money else Role.NUMBER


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
        elif not found and vocab.has(above, vocab.CURRENCY):
            label = f"{label} {cell}"  # an account may have a row for each currency, and one for their sum
    best = min((_rank(above) for _, above, _ in found), default=0)
    # Beside the whole of the cash, its settled or its earlier amount must not count.
    has_whole = any(vocab.is_cash(above) and not vocab.is_usable_cash(above) for _, above, _ in found)
    for label, above, cell in found:
        is_part = has_whole and (vocab.is_usable_cash(above) or _rank(above) == 4)
        if not is_part and (_rank(above) == best or vocab.mentions_cash(above) or vocab.is_account_value(above)):
            yield label, above, cell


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
    rows = [row for figure in figures if figure.amount for row in figure.rows] or figures[0].rows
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
