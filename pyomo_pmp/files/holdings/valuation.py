"""Checking each position's units against the value and the price beside them, and against the price file."""

import math

from ...basics.errors import listed
from ..price_tables.dates import fold
from ..price_tables.grid import Row
from ..price_tables.numbers import is_currency
from . import vocabulary as vocab
from .context import PRICE_MOVE, WHERE, Context, is_near, lines_of
from .entries import Entry, Kind
from .summaries import Figure

_QUOTE_ROUNDING = 1.02  # a value may be taken at the bid, or a moment later than the price beside it
_DEAREST_BOND = 250  # per 100 of face value
_SPLIT = 1.8  # the smallest usual split is two for one, and the price may have moved since
_RESCALE = "Bring prices in pence or another currency to that of the cash with scale, under [price_file] in a plan."
_RATES = frozenset(["fx", "exchange", "cambio", "devisenkurs", "wechselkurs", "wisselkoers"])


def check_units(entries: list[Entry], context: Context) -> None:
    """Settle how many units each position has, and compare their worth with the price file's. One table at a time."""
    rows = [row for entry in entries for row in (entry.table.heading, entry.row)]
    has_currencies = len(vocab.currencies(" ".join(cell for row in rows for cell in row.cells))) > 1
    far, unlike, converted = [], [], []
    for entry in (entry for entry in entries if entry.kind is Kind.ASSET and not math.isnan(entry.units)):
        ours = context.prices[entry.asset]
        if not is_near(price := _unit_value(entry, ours, has_currencies, context), ours, PRICE_MOVE):
            unlike.append(f"{entry.asset} at {price:,.6g}, not {ours:,.6g} (line {entry.row.line})")
            # A price without a value may be the one paid, and a value of nothing has no currency.
            far += unlike[-1:] * (entry.value > 0 and not is_near(price, ours, _SPLIT))
        if entry.is_converted and any(abs(quote - ours) < abs(price - ours) for quote in entry.quotes):
            converted.append(entry.asset)
    if unlike:
        cause = f"{entries[0].table.grid.source} values units unlike the price file: {listed(far or unlike, 3, '; ')}"
        if far:
            context.object_to(cause, f"After a split, export the holdings again. {_RESCALE}")
        else:
            context.warnings.append(f"{cause}. Check currencies and splits.")
    elif converted:
        context.warnings.append(
            f"{entries[0].table.grid.source} converts the value of {listed(dict.fromkeys(converted))} to another "
            f"currency, and the price file does not. {_RESCALE}"
        )


def _unit_value(entry: Entry, ours: float, has_currencies: bool, context: Context) -> float:
    """Check the row's units against its own price and value, and return what it makes one unit worth."""
    column, quotes = entry.columns.units[0], entry.quotes
    heading, cell, name = entry.table.heading.cells[column], entry.row.cells[column], entry.name[:60]
    advice = f"Name the right column as units or as values, {WHERE}."
    _add_pledged(entry, quotes or [ours])
    entry.quoted_per = 100 if entry.units and _is_per_hundred(entry, quotes, ours) else 1
    count, has_value = entry.units / entry.quoted_per, not math.isnan(entry.value)
    entry.estimate = count * next((quote for quote in quotes if is_near(quote, ours, PRICE_MOVE)), ours)
    price = ours if not count else entry.value / count if has_value else next(iter(quotes), ours)
    is_unlike = not is_near(price, ours, PRICE_MOVE)
    # A heading such as Position may stand for money, or for the row's number.
    is_other = not (quotes or vocab.is_quantity(heading)) and (is_unlike or vocab.currencies(heading))
    if not context.units and (is_other or vocab.currencies(cell) or (not count and abs(entry.value) >= 1)):
        raise entry.error(f"{cell!r} cannot be the units of {name}. {advice}")
    if count and quotes and has_value and not _agrees(entry, price, quotes, ours):
        entry.is_converted = has_currencies or _may_be_converted(entry)
        if not (entry.is_converted or context.units):
            cause = f"{entry.units:,.10g} units of {name} at {quotes[0]:,.10g} are not worth the {entry.value:,.2f}"
            raise entry.error(f"{cause} given. {advice}")
    if is_unlike and not any(map(context.names.whole, entry.row.cells)) and context.names.within(entry.name):
        raise entry.error(
            f"{name!r} seems to be {entry.asset}, but is valued at {price:,.6g} and not {ours:,.6g}. "
            f"Say which asset it is with rename, or leave it aside with ignore, {WHERE}."
        )
    return price


def check_currencies(held: list[Entry], more_cash: list[Figure], context: Context) -> None:
    """Amounts can be added up only if they are in one currency."""
    named = [(row, [each.heading, " ".join(row.cells)]) for each in more_cash if each.amount for row in each.rows]
    for entry in (entry for entry in held if entry.kind is not Kind.IGNORED and entry.size):
        is_cash, cells = entry.kind is Kind.CASH, entry.row.cells
        valued = [] if entry.columns.value is None or math.isnan(entry.value) else [entry.columns.value]
        texts = [row.cells[k] for k in valued for row in (entry.table.heading, entry.row)]
        if not (entry.is_converted or (is_cash and abs(entry.units - entry.value) > 0.005)):
            # A fund's name may have another currency than its price.
            texts += [" ".join(filter(is_currency, cells)), entry.name * is_cash]
        named.append((entry.row, texts))
    found: dict[frozenset[str], tuple[Row, str]] = {}
    for row, texts in named:
        if text := next(filter(vocab.possible_currencies, texts), None):
            found.setdefault(frozenset(vocab.possible_currencies(text)), (row, min(vocab.currencies(text) or {text})))
    if found and not frozenset.intersection(*found):
        rows, codes = zip(*found.values())
        context.object_to(
            f"{held[0].table.grid.source}, {lines_of(rows)}: amounts in {listed(sorted(set(codes)))} would be added up "
            "without converting them",
            f"Leave foreign cash aside with ignore, and add its worth to the plan's cash. {_RESCALE}",
        )


def _agrees(entry: Entry, price: float, quotes: list[float], ours: float) -> bool:
    """`price` is the value of one unit. A quote may be in pence, and all three numbers are rounded."""
    digits = 0.5 if entry.value.is_integer() else 0.005
    slack = 0.005 + digits / abs(entry.units / entry.quoted_per)
    candidates = [*quotes, *(quote / 100 for quote in quotes)]
    candidates += [ours] * is_near(quotes[0], ours, 3)  # the column may hold the price paid
    if entry.quoted_per > 1 and is_near(price, quotes[0], 1.1):  # with a year's coupon at most
        return True
    return any(is_near(price, each, _QUOTE_ROUNDING) or abs(price - each) < slack for each in candidates)


def _may_be_converted(entry: Entry) -> bool:
    """Whether the row shows a rate or a second value, or only the value's heading has a currency."""
    headings, columns = entry.table.heading.cells, entry.columns
    numbers = {k: entry.number(k) for k in range(len(headings))}
    local = [entry.units * numbers[k] for k in columns.prices]
    if any(vocab.has(headings[k], _RATES) and rate > 0 and rate != 1 for k, rate in numbers.items()):
        return True
    others = [numbers[k] for k in numbers if k != columns.value and not vocab.has(headings[k], vocab.NOT_HELD)]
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
    text, heading = fold(" ".join([*entry.texts, entry.title])), " ".join(vocab.words(headings[entry.columns.units[0]]))
    is_bond = bool(vocab.BOND.search(text)) and not vocab.has(text, frozenset(["etf", "fund", "ucits", "trust", "plc"]))
    if math.isnan(entry.value):
        is_bond &= "%" in text or any(map(vocab.is_asset_class, entry.texts))
        if (is_bond or (not quotes and vocab.BOND.fullmatch(heading))) and entry.units % 1000 == 0:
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
    return bool(vocab.BOND.search(heading)) or (
        entry.units % 100 == 0 and any(is_near(price, quote, 1.001) for quote in quotes)
    )
