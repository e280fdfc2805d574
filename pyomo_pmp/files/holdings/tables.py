"""Cutting a file or sheet into tables, each with one row of headings."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

from ..price_tables.grid import Grid, Row
from ..price_tables.numbers import is_currency
from ..price_tables.vocabulary import key
from . import vocabulary as vocab
from .cells import is_amount, is_date, is_text, loose
from .context import Context

_FIGURE = re.compile(r"([^\d.,;:$€£-]+):? (-?[$€£]? ?\d[\d.,]*[.,]\d\d)\b(?![./-]\d)")
_MONEY = re.compile(r"-?[$€£] ?\d[\d.,]*\b|-?\d[\d.,]{0,20} ?[$€£]")
_SHORT_TEXT = 8  # words; a longer text with a round sum in it is a disclaimer
_SIDES = frozenset(["b", "s", "side", "action", "buy"])
_OPINIONS = frozenset(["rating", "recommendation", "consensus", "strategy"])
_DATES = frozenset(["date", "datum", "data", "fecha", "time", "acquired"])


class Part(NamedTuple):
    """The rows below one title, or below one repetition of the headings."""

    title: str
    rows: list[Row]


@dataclass(eq=False)
class Table:
    grid: Grid
    heading: Row  # without cells for the rows that have no headings above them
    is_trades: bool = False
    has_other_title: bool = False
    is_section: bool = False  # of a statement that names the section in each row, as Interactive Brokers' does
    parts: list[Part] = field(default_factory=list)

    @cached_property
    def rows(self) -> list[Row]:
        return [row for part in self.parts for row in part.rows]

    @property
    def place(self) -> str:
        title = self.parts[0].title
        return f"{self.grid.source}, line {self.heading.line}" + (f" ({title[:40]})" if title else "")


def find_tables(grid: Grid, context: Context) -> list[Table]:
    """Parts under the same headings, such as accounts or pages, make one table."""
    tables: dict[tuple, Table] = {}
    for heading, part, is_section in _parts(grid, context):
        is_other = vocab.is_other_title(part.title)
        kind = is_trades(heading, part.rows), is_other, is_section
        same = tuple(map(loose, heading.cells)), part.title if is_section else "", *kind
        tables.setdefault(same, Table(grid, heading, *kind)).parts.append(part)
    return list(tables.values())


def is_trades(heading: Row, rows: list[Row]) -> bool:
    """Trades have a date and a kind of trade on each row, or a heading such as Proceeds and no market value."""
    has_value = any(vocab.rank(cell, vocab.VALUES[:7]) is not None for cell in heading.cells)
    if any(map(vocab.is_trade_heading, heading.cells)) and not has_value:
        return True
    full = [row for row in rows if sum(map(bool, row.cells)) > 2]  # not the figures of a footer
    return 2 * sum(bool(kinds_of_trade(heading, row) and dates_in(heading, row)) for row in full) > len(full)


def kinds_of_trade(heading: Row, row: Row) -> list[str]:
    cells = zip_longest(heading.cells, row.cells, fillvalue="")
    return [kind for above, cell in cells if (kind := _kind_of_trade(above, cell))]


def _kind_of_trade(heading: str, cell: str) -> str:
    if cell in ("B", "S") and vocab.has(heading, _SIDES):
        return "Buy" if cell == "B" else "Sell"
    if vocab.has(heading, vocab.SOLD) and is_date(cell):
        return f"{heading} {cell}"
    is_name = vocab.name_rank(heading) is not None and "description" not in vocab.words(heading)
    return cell if vocab.is_trade(cell) and not (is_name or vocab.has(heading, _OPINIONS | vocab.ACCOUNT)) else ""


def dates_in(heading: Row, row: Row) -> list[str]:
    """A date such as 20240131 or 45322 is told from a number by its heading."""
    cells = zip_longest(heading.cells, row.cells, fillvalue="")
    return [cell for above, cell in cells if is_date(cell) or (cell[:5].isdecimal() and vocab.has(above, _DATES))]


def is_heading_named(cell: str, name: str) -> bool:
    short = {key(" ".join(w for w in each.split() if not is_currency(w) and w != "in")) for each in (cell, name)}
    return loose(cell) == loose(name) or (bool(key(name)) and len(short) == 1)


def _parts(grid: Grid, context: Context) -> list[tuple[Row, Part, bool]]:
    no_heading = Row(grid.rows[0].line if grid.rows else 0, [])
    heading, section, part = no_heading, "", Part("", [])
    parts = [(heading, part, False)]
    for row, below in zip_longest(grid.rows, grid.rows[1:]):
        if row.cells[1:2] == ["Header"] and any(row.cells[2:]):
            heading, section, part = Row(row.line, ["", "", *row.cells[2:]]), row.cells[0], Part(row.cells[0], [])
        elif section and row.cells[0] == section:
            if any(map(is_amount, row.cells)):
                part.rows.append(Row(row.line, ["", row.cells[1].removeprefix("Data"), *row.cells[2:]]))
            continue
        elif _is_heading(row, below, context):
            heading, section, part = row, "", Part("" if part.rows else part.title, [])
        elif _holds_data(row, context):
            part.rows.append(row._replace(cells=row.cells + [""] * (len(heading.cells) - len(row.cells))))
            continue
        elif figures := _labelled_figures(row):
            parts.append((no_heading, Part("", figures), False))
            continue
        else:
            part = Part(" ".join(filter(None, row.cells)), [])
            if vocab.is_cash(part.title) and re.search(r"\d", part.title):
                context.warnings.append(f"{grid.source}, line {row.line}: {part.title[:40]!r} was taken for a title.")
        parts.append((heading, part, bool(section)))
    return [each for each in parts if each[1].rows]


def _is_heading(row: Row, below: Row | None, context: Context) -> bool:
    """A row without numbers that names an amount, or that has words above most of the next row's numbers."""
    if below is None or any(map(is_amount, row.cells)) or sum(map(is_text, row.cells)) < 2:
        return False
    is_known = [
        any(is_heading_named(cell, name) for name in context.stated)
        or vocab.is_quantity(cell)
        or vocab.rank(cell, vocab.UNITS + vocab.VALUES) is not None
        for cell in row.cells
    ]
    if any(context.names.whole(cell) and not known for cell, known in zip(row.cells, is_known)):
        return any(is_known) and any(vocab.name_rank(cell) is not None for cell in row.cells)
    above = [cell for cell, under in zip_longest(row.cells, below.cells, fillvalue="") if is_amount(under)]
    covered = sum(is_text(cell) and not is_currency(cell) or is_date(cell) for cell in above)
    return 2 * covered > len(above) or (any(is_known) and (not above or covered > 1 or sum(map(bool, row.cells)) > 2))


def _labelled_figures(row: Row) -> list[Row]:
    """Find figures within a text, as in "Cash balance: $500" or "Account of X. Cash EUR 500.00"."""
    found = []
    for cell in row.cells:
        label, colon, figure = (part.strip() for part in cell.rpartition(":"))
        if colon and is_amount(figure) and not re.search(r"\d", label):
            found.append([label, figure])
            continue
        pairs = [[each[1].strip(), each[2].strip()] for each in _FIGURE.finditer(cell[:300])]
        if len(cell.split()) <= _SHORT_TEXT and (money := _MONEY.search(cell)):
            pairs = [pair for pair in pairs if vocab.mentions_cash(pair[0])] or [[cell, money[0]]]
        found += [pair for pair in pairs if vocab.mentions_cash(pair[0]) and is_amount(pair[1])]
    return [Row(row.line, pair) for pair in found]


def _holds_data(row: Row, context: Context) -> bool:
    """An asset whose amount is missing or garbled must not pass for a title."""
    filled = [cell for cell in row.cells if cell]
    is_garbled = any(re.match(r"\W{0,3}\d", cell) and not is_date(cell) for cell in filled[1:])
    return is_garbled or any(map(is_amount, filled)) or any(map(context.names.whole, filled))
