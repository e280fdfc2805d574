"""Checking each position's units against the value and the price beside them, and against the price file."""

import math

from ...basics.errors import listed
from ..price_tables.dates import fold
from ..price_tables.numbers import is_currency
from . import vocabulary as vocab
from .context import PRICE_MOVE, WHERE, Context, is_near
from .entries import Entry, Kind

_QUOTE_ROUNDING = 1.02  # a value may be taken at the bid, or a moment later than the price beside it
_DEAREST_BOND = 250  # per 100 of face value
_RATES = frozenset(["fx", "exchange", "cambio", "devisenkurs", "wechselkurs", "wisselkoers"])


def check_units(entries: list[Entry], context: Context) -> None:
    """Settle how many units each position has. The entries are those of one table."""
    if not entries:
        return
    table, unlike, converted = entries[0].table, [], []
    has_currencies = len(currencies_in(entries)) > 1
    for entry in entries:
        if entry.kind is not Kind.ASSET or math.isnan(entry.units):
            continue
        quotes = [quote for quote in map(entry.number, entry.columns.prices) if quote > 0]
        ours = context.prices[entry.asset]
        _add_pledged(entry, quotes or [ours])
        is_money = vocab.currencies(entry.row.cells[entry.columns.units[0]])
        if not context.units and (is_money or (not entry.units and abs(entry.value) >= 1)):
            _refuse_units(entry)
        if not entry.units:
            continue
        if _is_per_hundred(entry, quotes, ours):
            entry.quoted_per = 100
        count = entry.units / entry.quoted_per
        entry.estimate = count * next((quote for quote in quotes if is_near(quote, ours, PRICE_MOVE)), ours)
        price = entry.value / count if not math.isnan(entry.value) else next(iter(quotes), ours)
        if quotes and not math.isnan(entry.value) and not _agrees(entry, price, quotes, ours):
            if has_currencies or _may_be_converted(entry):
                converted += [entry.asset] * any(abs(quote - ours) < abs(price - ours) for quote in quotes)
            elif not context.units:
                raise entry.error(
                    f"{entry.units:,.10g} units of {entry.name[:60]} at {quotes[0]:,.10g} are not worth the "
                    f"{entry.value:,.2f} given. Name the right column as units or as values, {WHERE}."
                )
        if not is_near(price, ours, PRICE_MOVE):
            if not (quotes or context.units or vocab.is_quantity(table.heading.cells[entry.columns.units[0]])):
                _refuse_units(entry)  # a heading such as Position may stand for money, or for the row's number
            if not any(map(context.names.whole, entry.row.cells)) and context.names.within(entry.name):
                raise entry.error(
                    f"{entry.name[:60]!r} seems to be {entry.asset}, but is valued at {price:,.6g} and not "
                    f"{ours:,.6g}. Say which asset it is with rename, or leave it aside with ignore, {WHERE}."
                )
            unlike.append(f"{entry.asset} at {price:,.6g}, not {ours:,.6g}")
    if unlike:
        context.warnings.append(
            f"{table.grid.source} values units unlike the price file: {listed(unlike, 3, '; ')}. "
            "Check currencies and splits."
        )
    elif converted:
        context.warnings.append(
            f"{table.grid.source} converts the value of {listed(dict.fromkeys(converted))} to another currency, "
            "and the price file does not. All its prices should be in the currency of the cash."
        )


def _refuse_units(entry: Entry) -> None:
    cell = entry.row.cells[entry.columns.units[0]]
    raise entry.error(
        f"{cell!r} cannot be the units of {entry.name[:60]}. Name the right column as units or as values, {WHERE}."
    )


def currencies_in(entries: list[Entry]) -> set[str]:
    cells = [*entries[0].table.heading.cells, *(cell for entry in entries for cell in entry.row.cells)]
    return vocab.currencies(" ".join(cells))


def _agrees(entry: Entry, price: float, quotes: list[float], ours: float) -> bool:
    """`price` is the value of one unit. A quote may be in pence, and all three numbers are rounded."""
    digits = 0.5 if entry.value.is_integer() else 0.005
    slack = 0.005 + digits / abs(entry.units / entry.quoted_per)
    candidates = [*quotes, *(quote / 100 for quote in quotes)]
    candidates += [ours] * is_near(quotes[0], ours, 3)  # the column may hold the price paid
    has_interest = entry.quoted_per > 1 and is_near(price, quotes[0], 1.1)  # a year's coupon at most
    return has_interest or any(
        is_near(price, each, _QUOTE_ROUNDING) or abs(price - each) < slack for each in candidates
    )


def _may_be_converted(entry: Entry) -> bool:
    """Whether the row shows a rate or a second value, or only the value's heading has a currency."""
    headings, columns = entry.table.heading.cells, entry.columns
    numbers = {k: entry.number(k) for k in range(len(headings))}
    local = [entry.units * numbers[k] for k in columns.prices]
    if any(vocab.has(headings[k], _RATES) and rate > 0 and rate != 1 for k, rate in numbers.items()):
        return True
    others = [
        number for k, number in numbers.items() if k != columns.value and not vocab.has(headings[k], vocab.NOT_HELD)
    ]
    if any(is_near(number, each, 1.001) for number in others for each in local):
        return True
    is_priced_alike = any(vocab.currencies(f"{headings[k]} {entry.row.cells[k]}") for k in columns.prices)
    is_stated = is_priced_alike or any(map(is_currency, entry.texts))
    return bool(vocab.currencies(headings[columns.value or 0])) and not is_stated


def _add_pledged(entry: Entry, quotes: list[float]) -> None:
    """Only the value can tell whether a column such as Pledged is part of the quantity, or comes on top."""
    more = {k: count for k in entry.columns.more_units if abs(count := entry.number(k)) > 0}
    if not more:
        return
    counts = entry.units, entry.units + sum(more.values())
    misses = [min(abs(count * quote - entry.value) for quote in quotes) for count in counts]
    if not min(misses) < max(misses) / 10:
        headings = entry.table.heading.cells
        raise entry.error(
            f"it is unclear whether the units under {headings[next(iter(more))]!r} are among those under "
            f"{headings[entry.columns.units[0]]!r}. Name the column, or the columns to add up, as units, {WHERE}."
        )
    entry.units = counts[misses[1] < misses[0]]


def _is_per_hundred(entry: Entry, quotes: list[float], ours: float) -> bool:
    """A bond's quantity is its face value, and its price is for 100 of that. Pence give the same arithmetic."""
    cells, headings = entry.row.cells, entry.table.heading.cells
    if not 1 < ours < _DEAREST_BOND:
        return False
    if any(cells[k].endswith("%") and is_near(entry.number(k), ours, PRICE_MOVE) for k in entry.columns.prices):
        return True
    text = fold(" ".join([*entry.texts, entry.title]))
    is_bond = bool(vocab.BOND.search(text)) and not vocab.has(text, frozenset(["etf", "fund", "ucits", "trust", "plc"]))
    if math.isnan(entry.value):
        if is_bond and entry.units % 1000 == 0 and ("%" in text or any(map(vocab.is_asset_class, entry.texts))):
            raise entry.error(
                f"{entry.name[:60]} seems to be a bond, but no value shows whether {entry.units:,.10g} is its face "
                "value. Add a column with the market value."
            )
        return False
    price = 100 * entry.value / entry.units
    if not is_near(price, ours, PRICE_MOVE):
        return False
    if is_bond or vocab.PENCE.search(" ".join([*headings, *cells, entry.asset])):
        return is_bond
    is_face_value = vocab.BOND.search(" ".join(vocab.words(headings[entry.columns.units[0]])))
    return bool(is_face_value) or (entry.units % 100 == 0 and any(is_near(price, quote, 1.001) for quote in quotes))
