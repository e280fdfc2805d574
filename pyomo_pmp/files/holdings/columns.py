"""Which columns of a table hold the names, the units and the values."""

from collections.abc import Callable
from typing import NamedTuple

from ...basics.errors import DataError
from ..price_tables.grid import Row, decimal_mark
from ..price_tables.numbers import is_currency, is_missing
from . import vocabulary as vocab
from .cells import amount_in, bare, is_amount, is_date, is_text, loose
from .context import PRICE_MOVE, WHERE, Context, is_near
from .tables import Table, is_heading_named

_SAMPLE = 50  # rows from which the meaning of a column is inferred
_WIDEST = 100  # columns among which it is sought
_NAME_WORDS = frozenset(["symbol", "ticker", "name", "isin"])
_FIGURES = vocab.NOT_HELD | vocab.AMOUNT | {"value", "of"}  # as in "Percent of account", which names no account


class Columns(NamedTuple):
    name: int | None
    identifiers: list[int]  # others that may name the asset, such as the ISIN beside the ticker
    units: list[int]  # to be added up
    more_units: list[int]  # which may or may not be counted in `units` already
    value: int | None
    prices: list[int]
    accounts: list[int]

    @property
    def amounts(self) -> list[int]:
        return self.units + ([] if self.value is None else [self.value])


def find_columns(table: Table, context: Context) -> Columns:
    headings, rows = table.heading.cells, table.rows

    def where(test: Callable[[str], object]) -> list[int]:
        return [k for k, heading in enumerate(headings) if test(heading)]

    quantities = [k for k in where(vocab.is_quantity) if _holds_amounts(rows, k)]
    more: list[int] = []
    if context.stated:
        units = [k for name in context.units for k in _named(headings, name)]
        units = units if len(units) == len(context.units) else []
    else:
        units, more = _units(table, quantities)
    if context.values:
        value = next(iter(_named(headings, context.values)), None)
    else:
        value = _value(table, units) if units or not context.units else None
    names = _names(table, [*units, *quantities, value], context)
    identifiers = [k for k in names[1:] if vocab.name_rank(headings[k]) is not None]
    prices = where(lambda text: vocab.has(text, vocab.PRICE) and not vocab.has(text, vocab.NOT_HELD - {"per", "%"}))
    accounts = [k for k in where(lambda text: vocab.has(text, vocab.ACCOUNT)) if not vocab.has(headings[k], _FIGURES)]
    prices = [k for k in prices if k != value]
    found = Columns(next(iter(names), None), identifiers, units, more, value, prices, accounts)
    return found if context.values or (context.units and not units) else _completed(found, table, context)


def check_headings(table: Table, found: Columns, context: Context) -> None:
    """Refuse headings under which the amounts cannot be taken as they stand."""
    headings = table.heading.cells
    is_open = not (found.units or context.values or any(vocab.currencies(headings[k]) for k in found.amounts))
    rivals = _twins(table, found.amounts + _ranked(table, vocab.VALUES), vocab.VALUES) if is_open else []
    if found.name is None:
        cause = "no column names the assets"
    elif scaled := [headings[k] for k in found.amounts if vocab.SCALED.search(headings[k])]:
        cause = f"{scaled[0]!r} is in thousands or millions. Give the amounts in full."
    elif all(headings.count(headings[k]) > 1 for k in (found.name, *found.amounts)):
        cause = "the headings repeat, as of tables side by side. Put one table below the other."
    elif rivals:
        cause = f"{headings[rivals[0]]!r} may hold the values too. Name the column as values, {WHERE}."
    else:
        return
    raise table.grid.error(table.heading, cause)


def decimal_of(table: Table, found: Columns, context: Context) -> str:
    """Where the numbers' form leaves the mark open, the one with which units and values agree decides."""

    def fits(row: Row, mark: str) -> bool:
        if not found.units or found.value is None or not (asset := context.names.find(row.cells[found.name or 0])):
            return False
        units, value = (amount_in(row.cells[k], mark) for k in (found.units[0], found.value))
        return is_near(units * context.prices[asset], value, PRICE_MOVE)

    rows = [Row(row.line, [bare(cell) for cell in row.cells]) for row in table.rows]
    others = (bare(cell) for row in (*table.rows, *table.grid.rows) for cell in row.cells)
    try:
        return context.decimal or decimal_mark(table.grid, rows, found.amounts, others, f"decimal, {WHERE},")
    except DataError:
        if len(fitting := {mark for row in table.rows for mark in ".," if fits(row, mark)}) != 1:
            raise
        return fitting.pop()


def _named(headings: list[str], name: str) -> list[int]:
    exact = [k for k, heading in enumerate(headings) if loose(heading) == loose(name)]
    return (exact or [k for k, heading in enumerate(headings) if is_heading_named(heading, name)])[:1]


def _holds_amounts(rows: list[Row], column: int) -> bool:
    return any(is_amount(row.cells[column]) for row in rows)


def _ranked(table: Table, known: tuple[str, ...]) -> list[int]:
    """Holding can head the names and Value a style, so a column with numbers comes first."""
    ranks = {k: place for k, cell in enumerate(table.heading.cells) if (place := vocab.rank(cell, known)) is not None}
    return sorted(ranks, key=lambda k: (not _holds_amounts(table.rows, k), ranks[k]))


def _twins(table: Table, ranked: list[int], known: tuple[str, ...]) -> list[int]:
    """Return the columns that are headed like the first, as for another day or account, but hold other amounts."""
    headings, first = table.heading.cells, ranked[0]
    alike = [k for k in ranked[1:] if vocab.rank(headings[k], known) == vocab.rank(headings[first], known)]
    return [k for k in alike if any(is_amount(row.cells[k]) and row.cells[k] != row.cells[first] for row in table.rows)]


def _units(table: Table, quantities: list[int]) -> tuple[list[int], list[int]]:
    headings = table.heading.cells
    free = [k for k in quantities if vocab.has(headings[k], vocab.FREE)][:1]
    pledged = [k for k in quantities if vocab.has(headings[k], vocab.PLEDGED) and k not in free]
    ranked = _ranked(table, vocab.UNITS)
    unclear = [k for k in quantities if k not in ranked + pledged and not vocab.has(headings[k], vocab.FREE)]
    if whole := [k for k in ranked if vocab.mentions_total(headings[k])][:1]:
        return whole, []
    if ranked and (_holds_amounts(table.rows, ranked[0]) or not free):
        is_name = vocab.name_rank(headings[ranked[0]]) is not None and not _holds_amounts(table.rows, ranked[0])
        twins = [k for k in _twins(table, ranked, vocab.UNITS) if k not in unclear]
        return [] if is_name else ranked[:1], twins + ([] if free else pledged + unclear)
    is_counted = any(vocab.has(headings[k], frozenset(vocab.UNITS)) for k in free) or pledged
    return (free + pledged, unclear) if free and is_counted else ([], [])


def _value(table: Table, units: list[int]) -> int | None:
    """Of several, take the one in the account's currency."""
    headings = table.heading.cells

    def preference(k: int) -> tuple[bool, bool]:
        is_converted = vocab.currencies(headings[k]) or "base" in vocab.words(headings[k])
        return vocab.has(headings[k], frozenset(["local", "lokale"])), not is_converted

    found = []
    for k in _ranked(table, vocab.VALUES):
        # A heading can span two columns, of which the first has the currency.
        is_split = headings[k + 1 : k + 2] == [""] and all(is_currency(row.cells[k]) for row in table.rows)
        if k not in units and (is_split or not all(is_text(row.cells[k]) for row in table.rows) or not units):
            found.append((preference(k), k + is_split))
    return min(found, key=lambda pair: (not _holds_amounts(table.rows, pair[1]), pair[0]))[1] if found else None


def _names(table: Table, amounts: list[int | None], context: Context) -> list[int]:
    """Put first the column with the most known assets; failing that, one whose heading says so."""
    headings = table.heading.cells

    def order(k: int) -> tuple[bool, bool, int, int]:
        cells = [row.cells[k] for row in table.rows]
        place = vocab.name_rank(headings[k])
        is_descriptive = vocab.has(headings[k], vocab.DESCRIPTIVE) and not vocab.has(headings[k], _NAME_WORDS)
        known = 0 if _is_figure(headings[k]) else sum(context.names.find(cell) is not None for cell in cells)
        is_ticker = known and vocab.has(headings[k], _NAME_WORDS - {"name"})
        place = len(vocab.NAMES) + (not any(map(is_text, cells))) if place is None else place
        return is_descriptive, not is_ticker, -known, place

    def may_name(k: int) -> bool:
        cells = [row.cells[k] for row in table.rows if not is_missing(row.cells[k]) and not is_date(row.cells[k])]
        return any(map(is_text, cells)) or bool(cells) and not _is_figure(headings[k])

    return sorted((k for k in range(len(headings)) if k not in amounts and may_name(k)), key=order)


def _is_figure(heading: str) -> bool:
    """A price can equal a ticker such as 700, so numbers are names only under other headings."""
    return vocab.has(heading, vocab.PRICE | vocab.NOT_HELD) and vocab.name_rank(heading) is None


def _completed(found: Columns, table: Table, context: Context) -> Columns:
    """Let the numbers show what a heading such as Amount means: units times price must give the value."""
    headings, name = table.heading.cells, found.name
    if name is None or (found.units and found.value is not None):
        return found
    priced = [(row, context.prices[asset]) for row in table.rows if (asset := context.names.find(row.cells[name]))]
    del priced[_SAMPLE:]
    samples = [[([amount_in(cell, mark) for cell in row.cells], ours) for row, ours in priced] for mark in ".,"]
    free = [k for k in range(len(headings[:_WIDEST])) if k not in (name, *found.amounts, *found.prices)]
    free = [k for k in free if not vocab.has(headings[k], vocab.NOT_HELD) and _holds_amounts(table.rows[:_SAMPLE], k)]

    def is_product(units: list[int], quotes: list[int], values: list[int]) -> bool:
        def holds(row: list[float], price: float) -> bool:
            count, near = sum(row[k] for k in units), [p for p in quotes if is_near(row[p], price, PRICE_MOVE)]
            pairs = [(count * row[p], row[j]) for p in near for j in values if len({p, j, *units}) > 2]
            return any(is_near(product, per * value, 1.005) for product, value in pairs for per in (1, 100))

        return bool(priced) and any(all(holds(*each) for each in sample) for sample in samples)

    if not found.units:
        values = [j + (headings[j + 1 : j + 2] == [""]) for j in _ranked(table, vocab.VALUES)]
        values += [] if found.value is None else [found.value]
        quotes = found.prices + (free if values else [])
        fitting = [k for k in free if k not in values and is_product([k], quotes, values or free)]
        found = found._replace(units=fitting) if len(fitting) == 1 else found
    if found.units and found.value is None:
        found = found._replace(value=next((j for j in free if is_product(found.units, found.prices, [j])), None))
    return found
