"""Whether headings name assets or fields such as Open and Close, and which field is the price."""

import re

from ...basics.errors import DataError, listed
from .numbers import is_number
from .vocabulary import ADJUSTED, CLOSE, FIELDS, OTHER_FIELDS, VOLUME, key

_PRICES = ADJUSTED | frozenset(CLOSE)
_SURE_PRICES = _PRICES - {"value"}  # which also names an investment style


def fields_and_assets(
    rows: list[list[str]], wanted: str | None, stem: str, is_long: bool
) -> tuple[list[str] | None, list[str]]:
    """Return each column's field and asset. The fields are None where every column is another asset."""
    known = FIELDS | {key(wanted or "close")}
    field_rows = [row for row in rows if 2 * sum(key(cell) in known for cell in row) > sum(map(bool, row))]
    if len(rows) > 1 and field_rows:
        fields = _filled(field_rows[-1])
        for names in (_filled(row) for row in rows[::-1] if row is not field_rows[-1]):
            if all(names) and len(set(zip(fields, names))) == len(names):
                return fields, names
    distinct = [row for row in rows[::-1] if all(row) and len(set(row)) == len(row)]
    # A row of numbers below the tickers holds weights or shares, but tickers alone may be numbers too.
    names = min(distinct or rows[-1:], key=lambda row: all(map(is_number, row)))
    if is_long or is_one_asset(names) or (wanted is not None and (wanted in names or key(wanted) in map(key, names))):
        return names, [stem] * len(names)
    pairs = [_split(name, known) for name in names]
    priced = {pair[1] for pair in pairs if pair and key(pair[0]) in _SURE_PRICES | {key(wanted or "close")}}
    if all(pair and pair[1] in priced for pair in pairs):
        return [pair[0] for pair in pairs], [pair[1] for pair in pairs]
    return (None if wanted is None else names), names


def is_one_asset(headings: list[str]) -> bool:
    keys = [key(heading) for heading in headings]
    has_price, daily_fields = not _PRICES.isdisjoint(keys), sum(k in OTHER_FIELDS - VOLUME for k in keys)
    return (has_price and FIELDS.issuperset(keys)) or daily_fields + has_price > 2


def may_be_one_asset(headings: list[str]) -> bool:
    """A heading such as Close, beside unknown ones, unless all look like tickers."""
    return not _SURE_PRICES.isdisjoint(map(key, headings)) and not all(text == text.upper() for text in headings)


def _filled(cells: list[str]) -> list[str]:
    """Merged cells leave their heading in the first column only."""
    found: list[str] = []
    for cell in cells:
        found.append(cell or (found[-1] if found else ""))
    return found


def _split(heading: str, known: frozenset[str]) -> tuple[str, ...]:
    """Return the field and the asset of a heading such as AAPL.Close or Adj Close_AAPL; else nothing."""
    cuts = [found.start() for found in re.finditer("[ ._:]", heading[:80])]
    field_last = [(heading[cut + 1 :], heading[:cut]) for cut in cuts]
    field_first = [(heading[:cut], heading[cut + 1 :]) for cut in cuts[::-1]]
    return next(((field, asset) for field, asset in field_last + field_first if key(field) in known and asset), ())


def price_field(fields: list[str], wanted: str | None) -> str | None:
    """Return the field that holds the price, if that is clear."""
    if wanted in fields:
        return wanted
    by_key = {key(field): field for field in fields[::-1]}
    for candidate in [*sorted(ADJUSTED), *CLOSE] if wanted is None else [key(wanted)]:
        if candidate and candidate in by_key:
            return by_key[candidate]
    return fields[0] if wanted is None and len(set(fields)) == 1 and key(fields[0]) not in OTHER_FIELDS else None


def ask_for_column(source: str, line: int, fields: list[str], wanted: str | None = None) -> DataError:
    cause = "it is not clear which column holds the price" if wanted is None else f"there is no column {wanted!r}"
    choices = listed(dict.fromkeys(fields), 30)
    return DataError(f"{source}, line {line}: {cause}. Set column (--column) to one of: {choices}.")
