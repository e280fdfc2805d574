"""The cash and the account's value, where they stand outside the tables of positions."""

import re
from collections import defaultdict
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


@dataclass
class Summary:
    cash: list[Figure] = field(default_factory=list)  # each claims to be all of the cash
    named_cash: list[Figure] = field(default_factory=list)  # by the user, from among those and the next
    further_cash: list[Figure] = field(default_factory=list)  # named by the user, and unknown to us
    possible_cash: list[Figure] = field(default_factory=list)  # only a total can confirm these
    totals: list[Figure] = field(default_factory=list)  # which the holdings must match
    possible_totals: list[Figure] = field(default_factory=list)
    accrued: list[Figure] = field(default_factory=list)
    unexplained: list[Figure] = field(default_factory=list)  # tables of values that may be more holdings
    other_money: list[Figure] = field(default_factory=list)  # single figures under labels that we do not know
    other_numbers: list[Figure] = field(default_factory=list)  # the same, where they may not be money at all

    def read(self, table: Table, context: Context) -> None:
        """Sort the amounts of a table that is not one of positions."""
        found: dict[str, list[Figure]] = defaultdict(list)
        marks, example = possible_marks(bare(cell) for row in table.grid.rows for cell in row.cells)
        telling, is_single = [example] if example and len(marks) == 1 else [], len(table.rows) == 1
        has_cash_column = any(vocab.is_cash(cell) and not vocab.has(cell, vocab.AMOUNT) for cell in table.heading.cells)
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
                    role = _role(label, heading, cell, part.title, row)
                    if has_cash_column and role == "possible cash" and not vocab.mentions_cash(heading):
                        role = "value"  # a currency's row also gives the worth of its positions
                    elif context.calls_cash(names) and (
                        role == "cash" or not has_cash_column or context.calls_cash([heading])
                    ):
                        role = "named" if role in ("cash", "possible cash") else "further"
                    amount = _number(table, row, cell, telling, context)
                    found[role].append(Figure(table.grid, [row], label or heading, amount, heading))
        self._add(found, table)

    def _add(self, found: dict[str, list[Figure]], table: Table) -> None:
        cash, values = found["cash"], [each for each in found["value"] if not vocab.mentions_total(each.label)]
        for figure in found["total"]:  # beside the cash and other classes, a bare Total is the account's
            is_whole = vocab.is_account_value(figure.label) or (cash and values and not vocab.has(figure.label, _PART))
            (self.totals if is_whole else self.possible_totals).append(figure)
        self.named_cash += [each for each in found["named"] if not vocab.mentions_total(each.label)] or found["named"]
        self.further_cash += found["further"]
        self.accrued += found["accrued"]
        self.possible_cash += found["possible cash"]
        if len({tuple(dates_in(table.heading, row)) for row in table.rows} - {()}) > 1:
            self.possible_cash += cash  # the rows are payments, or the balances of several days
        else:
            self.cash += _claims(cash, is_list=bool(table.heading.cells) and len(table.rows) > 1)
        if not (table.is_section or table.has_other_title):
            self.other_money += found["money"]
            self.other_numbers += found["number"]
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
        is_account_number = re.fullmatch(r"\d{6,}", cell) and _CASH_ACCOUNT.search(label)
        return "possible cash" if is_account_number else "cash"
    if vocab.is_total(label):
        return "total"
    is_coded = is_currency(label) and not vocab.has(heading, vocab.PRICE)
    if vocab.mentions_cash(label) or vocab.mentions_cash(heading) or is_coded:
        return "possible cash"
    is_position = bool(heading and label) and _rank(heading) < 4 and sum(map(is_amount, row.cells)) > 1
    if _rank(heading) < 2 or vocab.is_asset_class(label) or is_position:
        return "value"
    is_money = vocab.currencies(" ".join(row.cells)) or re.search(r"[.,]\d\d$", cell)
    if _rank(heading) == 4 or (not is_money and (heading or not label or vocab.has(label, _IDENTIFIERS))):
        return "other"
    return "money" if is_money else "number"


def _is_change(label: str) -> bool:
    return vocab.has(label, vocab.NOT_HELD) and not (vocab.is_asset_class(label) or vocab.is_cash_fund(label))


def _rank(heading: str) -> int:
    """Of several amounts in a row, the one with the lowest rank is what the row is worth today."""
    if vocab.rank(heading, vocab.VALUES) is not None or vocab.has(heading, vocab.AMOUNT):
        return 0 if vocab.currencies(heading) else 1
    return 2 if vocab.is_total(heading) else 4 if vocab.has(heading, vocab.NOT_HELD | vocab.ACCOUNT) else 3


def _labelled(heading: Row, row: Row) -> list[tuple[str, str, str]]:
    """Return the amounts that matter, each with the label before it and the heading above it."""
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
    found = [
        each
        for each in found
        if _rank(each[1]) == best or vocab.mentions_cash(each[1]) or vocab.is_account_value(each[1])
    ]
    # Beside the whole of the cash, its settled or its earlier amount must not count.
    has_whole = any(vocab.is_cash(above) and not vocab.is_usable_cash(above) for _, above, _ in found)
    return [each for each in found if not (has_whole and (vocab.is_usable_cash(each[1]) or _rank(each[1]) == 4))]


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
