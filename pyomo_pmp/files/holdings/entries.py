"""The rows of a table of positions: what each one is, and its amounts."""

import math
import re
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from itertools import pairwise

from ...basics.errors import DataError
from ..price_tables.grid import Row
from ..price_tables.numbers import is_currency, is_missing, to_float
from . import vocabulary as vocab
from .cells import amount_in, bare, is_amount, is_date, is_text
from .columns import Columns, check_headings, decimal_of
from .context import WHERE, Context, is_near
from .tables import Table, dates_in, kinds_of_trade

_DEAREST_CURRENCY = 4  # no currency is worth this many of a major one, so a dearer USD is a ticker
_SIDES = frozenset(["side", "direction", "l", "long", "type", "position"])


class Kind(Enum):
    ASSET = auto()
    CASH = auto()
    IGNORED = auto()  # left aside by the user, but still part of the file's totals
    TOTAL = auto()
    UNKNOWN = auto()


HELD = (Kind.ASSET, Kind.CASH, Kind.IGNORED)


@dataclass(eq=False)
class Entry:
    table: Table
    columns: Columns
    decimal: str
    row: Row
    section: tuple  # the part of the table, and the account
    title: str
    name: str
    texts: list[str]
    kind: Kind = Kind.UNKNOWN
    asset: str = ""
    is_marked_total: bool = False
    units: float = math.nan  # as the file gives them; NaN where it does not
    value: float = math.nan
    quoted_per: float = 1.0
    is_converted: bool = False  # whether the value is in another currency than the price
    estimate: float = math.nan  # of the value, where the file has none

    @property
    def worth(self) -> float:
        return self.estimate if math.isnan(self.value) else self.value

    @property
    def size(self) -> float:
        """What lots and subtotals add up in."""
        return self.worth if self.kind is Kind.CASH or math.isnan(self.units) else self.units

    @cached_property
    def dates(self) -> list[str]:
        return dates_in(self.table.heading, self.row)

    @cached_property
    def quotes(self) -> list[float]:
        return [quote for quote in map(self.number, self.columns.prices) if quote > 0]

    def number(self, column: int) -> float:
        return amount_in(self.row.cells[column], self.decimal)

    def error(self, cause: str) -> DataError:
        return self.table.grid.error(self.row, cause)


def read_entries(table: Table, columns: Columns, context: Context) -> tuple[list[Entry], list[Row]]:
    """Return the entries, and the rows that do not follow the headings, such as a footer's figures."""
    check_headings(table, columns, context)
    assert columns.name is not None
    decimal, width = decimal_of(table, columns, context), len(table.heading.cells)
    # Beside a stock, Cash is the type of the account. Such a column says nothing of other rows either.
    priced = [row for row in table.rows if context.names.find(row.cells[columns.name])]
    mute = {k for row in priced for k, cell in enumerate(row.cells) if vocab.is_cash(cell)} | set(columns.accounts)
    entries, others = [], []
    beside: dict[tuple, Row] = {}  # an account's cash may be repeated beside each of its positions
    for place, part in enumerate(table.parts):
        for row in part.rows:
            if any(row.cells[width:]):
                cause = f"this row has {len(row.cells)} cells, but the header has {width}"
                raise table.grid.error(row, f"{cause}. Numbers with commas in them must be quoted.")
            name = row.cells[columns.name]
            name = "" if is_missing(name) and not context.names.whole(name) or is_date(name) else name
            texts = [cell for k, cell in enumerate(row.cells) if is_text(cell) and k not in columns.amounts]
            section = (place, *(row.cells[k] for k in columns.accounts))
            entry = Entry(table, columns, decimal, row, section, part.title, name, texts)
            beside |= {(section, *each.cells): each for each in _side_figures(table, columns, row)}
            labels = [name, *(cell for k, cell in enumerate(row.cells) if is_text(cell) and k not in mute)]
            if not _fill(entry, labels, context):
                others.append(row)
            elif entry.kind is Kind.UNKNOWN and not any(abs(each) > 0 for each in (entry.units, entry.value)):
                context.leave_out(table.grid, [row], "nothing is held")
            else:
                entries.append(entry)
    return entries, others + list(beside.values())


def _side_figures(table: Table, columns: Columns, row: Row) -> list[Row]:
    """Return cash that stands beside a position: in a column of its own, or as a label and a figure without heading."""
    cells = list(zip(table.heading.cells, row.cells))
    pairs = [pair for k, pair in enumerate(cells) if vocab.is_cash(pair[0]) and k not in columns.amounts]
    pairs += [(label, cell) for (left, label), (above, cell) in pairwise(cells) if not left and not above]
    return [Row(row.line, list(pair)) for pair in pairs if vocab.mentions_cash(pair[0]) and is_amount(pair[1])]


def _fill(entry: Entry, labels: list[str], context: Context) -> bool:
    """Set the entry's kind and amounts. Return False if the row is none of the table's."""
    cells, columns, names = entry.row.cells, entry.columns, context.names
    others = [cells[k] for k in columns.identifiers]
    asset = next(filter(None, map(names.whole, [entry.name, *others])), None)
    if not asset and not any(re.fullmatch(r"[A-Z.]{1,6}", cell) for cell in others):  # GOOG is not ALPHABET (C)
        asset = names.find(entry.name)
    kinds = (cell for k, cell in enumerate(cells) if k not in (columns.name, *columns.identifiers, *columns.accounts))
    if asset and (kind := next(filter(vocab.is_derivative, kinds), None)):
        entry.name += f" {kind}"  # it only bears the ticker of its underlying
        asset = names.whole(entry.name)
    entry.is_marked_total = any(map(vocab.is_total, entry.texts))
    if not asset and re.fullmatch(r"[A-Z0-9.]{1,12}", entry.name) and not vocab.mentions_total(entry.name):
        entry.is_marked_total &= is_currency(entry.name)  # a ticker, beside a description such as Total Bond
    if not asset and vocab.mentions_total(entry.name) and (asset := names.whole(vocab.without_total(entry.name))):
        entry.is_marked_total = True
    is_ignored, is_named_cash = context.ignores([*cells, entry.name, asset or ""]), context.calls_cash(cells)
    given = [cells[k] for k in columns.amounts if not is_missing(cells[k])]
    if not asset and not any(char.isdigit() for cell in given if not is_date(cell) for char in cell):
        money = (cell for k, cell in enumerate(cells) if k not in columns.accounts and not cell.endswith("%"))
        figures = {amount_in(cell, entry.decimal) for cell in money if is_amount(cell)}
        is_cash = is_named_cash or vocab.is_cash(entry.name) or any(map(vocab.is_cash_fund, labels))
        if given or is_ignored or not is_cash or len(figures) != 1:
            return False
        entry.value = figures.pop()  # cash is often written in whichever column is at hand
    elif not asset and any(map(is_text, given)) and any(vocab.is_total(cell) or vocab.is_cash(cell) for cell in given):
        return False
    elif is_ignored:
        entry.units = sum(map(entry.number, columns.units)) if columns.units else math.nan
        entry.value = math.nan if columns.value is None else entry.number(columns.value)
    else:
        counts = [count for k in columns.units if not math.isnan(count := _amount(entry, k))]
        entry.units = sum(counts) if counts else math.nan
        entry.value = math.nan if columns.value is None else _amount(entry, columns.value)
    lacks_units = bool(columns.units) and math.isnan(entry.units)
    if asset and lacks_units and (vocab.is_cash(entry.name) or vocab.is_total(entry.name) or is_currency(entry.name)):
        asset = None  # CASH, TOTAL and USD are tickers too
    elif asset == entry.name.upper() != entry.name and vocab.is_cash(entry.name) and math.isnan(entry.value):
        asset = None
    if is_named_cash or (not asset and _is_cash(entry, labels)):
        if not is_named_cash and vocab.is_usable_cash(entry.name):
            return False
        entry.kind = Kind.CASH
        entry.is_marked_total |= any(vocab.mentions_total(each) and vocab.is_cash(each) for each in labels)
        entry.estimate = entry.units * next(iter(entry.quotes), 1.0)
    elif asset:
        entry.kind, entry.asset = Kind.ASSET, asset
    elif math.isnan(entry.units + entry.value) and vocab.is_other_total(entry.name or " ".join(entry.texts)):
        return False
    if entry.kind is Kind.UNKNOWN and entry.is_marked_total:
        entry.kind = Kind.TOTAL
    if is_ignored:
        is_total = entry.kind is Kind.TOTAL or (is_currency(entry.name) and lacks_units)
        entry.kind = Kind.IGNORED
        return not is_total
    if entry.kind is Kind.ASSET and math.isnan(entry.size):
        raise entry.error(f"{entry.name} has no amount")
    if entry.kind in (Kind.ASSET, Kind.CASH):
        _check_side(entry, context)
    return True


def _amount(entry: Entry, column: int) -> float:
    cell = entry.row.cells[column]
    if is_text(cell) and (vocab.is_total(cell) or is_currency(cell)):
        return math.nan
    if (amount := to_float(bare(cell), entry.decimal)) is None or math.isinf(amount) or cell.endswith("%"):
        cause = f"is not an amount with the decimal mark {entry.decimal!r}"
        raise entry.error(f"{cell[:40]!r}, given for {entry.name[:60]}, {cause}")
    return amount


def _is_cash(entry: Entry, labels: list[str]) -> bool:
    """A label alone does not make cash, since a stock can be called CASH: its units must be money, too."""
    name, units, value, price = entry.name, entry.units, entry.value, max(entry.quotes, default=0)
    if any(map(vocab.is_cash_fund, labels)) and not any("etf" in vocab.words(label) for label in labels):
        is_money = name.rstrip("*").endswith("XX") or vocab.words(name) == ("pending", "activity")
        return not math.isnan(value) or price > 0 or is_money
    is_one_to_one = is_near(units, value, 1.001)
    is_money = is_one_to_one or not abs(units) > 0 or (math.isnan(value) and price <= _DEAREST_CURRENCY)
    if vocab.is_cash(name) or is_currency(name):
        is_foreign = bool(vocab.currencies(" ".join(entry.texts))) and 0 < value / (units or 1) < _DEAREST_CURRENCY
        return is_money or is_foreign
    # Another column, or the title, can say so of a row that has no units of its own.
    has_no_units = is_one_to_one or (math.isnan(units) and bool(entry.columns.units))
    if any(map(vocab.is_cash, labels)):
        return has_no_units or (is_money and (not name or not entry.columns.units))
    return has_no_units and vocab.is_cash(entry.title) and not entry.is_marked_total and bool(name)


def _check_side(entry: Entry, context: Context) -> None:
    """Refuse a trade among the positions, and give a short position negative units however it is marked."""
    table = entry.table
    kinds = kinds_of_trade(table.heading, entry.row)
    if not context.tables and kinds and (entry.dates or any(vocab.has(kind, vocab.SOLD) for kind in kinds)):
        raise entry.error(
            f"this row says {kinds[0]!r}, so it may be a trade and not a position. "
            f"Delete it; or, if every row is a position, set table {WHERE}."
        )
    sides = (cell for above, cell in zip(table.heading.cells, entry.row.cells) if vocab.has(above, _SIDES))
    if entry.kind is Kind.ASSET and (entry.value < 0 or any(cell.lower() == "short" for cell in sides)):
        entry.units, entry.value = -abs(entry.units), -abs(entry.value)
