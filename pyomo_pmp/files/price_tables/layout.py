"""Which columns of a table hold prices, and whose they are."""

import re
from collections import Counter
from typing import NamedTuple

from ...problem.errors import DataError
from .blocks import Block
from .dates import written_date
from .grid import Row
from .numbers import is_currency, is_missing, is_number
from .vocabulary import ADJUSTED, CLOSE, DATE, FIELDS, OTHER_FIELDS, SYMBOL, VOLUME, key


class Layout(NamedTuple):
    columns: list[int]
    assets: list[str]  # one for each column; unused if there is a `symbol_column`
    symbol_column: int | None
    key_heading: str
    is_wide: bool  # whether the headings were taken for assets' names


def find_layout(block: Block, stem: str, wanted: str | None, notes: list[str]) -> Layout:
    """`stem` names the asset of a file that does not. `wanted` is the user's choice of price column."""
    grid, headers = block.grid, _header_rows(block)
    width = _checked_width(block, headers)
    heading = [(row.cells + [""] * width)[:width] for row in headers]
    nearest = heading[-1] if heading else [""] * width
    key_heading = " ".join(row.cells[block.key_column] for row in block.above[-3:] if len(row.cells) > block.key_column)
    others = [k for k in range(width) if k != block.key_column and any(_column(block, k))]
    symbol = _symbol_column(block, others, nearest)
    columns = [k for k in others if k != symbol and _holds_numbers(block, k) and not _counts_rows(block, k, nearest[k])]
    columns = [k for k in columns if key(nearest[k]) not in DATE or nearest[k].isupper()]
    if skipped := [nearest[k] or f"column {k + 1}" for k in others if k != symbol and k not in columns]:
        notes.append(f"{grid.source}: dropped the columns without prices: {', '.join(skipped[:8])}")
    if not columns:
        raise grid.error(block.rows[0], "no column of numbers was found")
    if not heading:
        if len(columns) > 1:
            raise grid.error(block.rows[0], "the table has no header. Add a row above it that names the columns.")
        return Layout(columns, [stem], symbol, key_heading, False)
    fields, assets = _fields_and_assets(heading, columns, wanted, stem, is_long=symbol is not None)
    if fields is None:
        kept = [k for k in range(len(columns)) if key(assets[k]) not in VOLUME or assets[k].isupper()]
        if len(kept) < len(columns):
            notes.append(f"{grid.source}: dropped {', '.join(a for k, a in enumerate(assets) if k not in kept)}")
    else:
        chosen = _price_field(fields, wanted, block, headers[-1])
        kept = [k for k, field in enumerate(fields) if field == chosen]
        notes.append(f"{grid.source}: took the column {chosen!r}")
    columns, assets = [columns[k] for k in kept], [assets[k] for k in kept]
    if "" in assets or not assets:
        raise grid.error(headers[-1], "a column of prices has no name" if assets else "there is no column of prices")
    if len(set(assets)) < len(assets):
        raise grid.error(headers[-1], f"{Counter(assets).most_common(1)[0][0]!r} heads more than one column of prices")
    return Layout(columns, assets, symbol, key_heading, fields is None)


def _column(block: Block, column: int) -> list[str]:
    return [row.cells[column] if column < len(row.cells) else "" for row in block.rows]


def _holds_numbers(block: Block, column: int) -> bool:
    cells = _column(block, column)
    numbers = [cell for cell in cells if is_number(cell)]
    # A column of tickers may hold some that are numbers, but it keeps repeating them.
    words = [cell for cell in cells if not is_number(cell) and not is_missing(cell)]
    return not words or bool(numbers) and (3 * len(words) < len(cells) or 2 * len(set(numbers)) > len(numbers))


def _counts_rows(block: Block, column: int, heading: str) -> bool:
    """A frame saved with its row numbers has them in a nameless column."""
    is_nameless = not heading or re.fullmatch(r"(?i)unnamed: \d+|#|no\.?|nr\.?|id|row|index", heading)
    cells = _column(block, column)
    is_whole = column < block.key_column and all(cell.isdecimal() and len(cell) < 10 for cell in cells)
    return bool(is_nameless) and is_whole


def _header_rows(block: Block) -> list[Row]:
    """Return up to three rows just above the data that name something beside the dates."""
    named = [row for row in block.above[-4:] if any(cell for k, cell in enumerate(row.cells) if k != block.key_column)]
    for row in named[-1:]:
        cell = row.cells[block.key_column] if block.key_column < len(row.cells) else ""
        if block.has_dates and re.match(r"\W*\d", cell) and not written_date(cell) and is_number(row.cells[-1]):
            raise block.grid.error(row, f"{cell!r} is not a date like the others")
    filled = max(k for row in block.rows[:50] for k, cell in enumerate(row.cells) if cell)
    named = [row for row in named[:-1] if len(row.cells) > filled] + named[-1:]
    return [row for row in named if not all(is_currency(cell) for cell in row.cells[1:] if cell)][-3:] or named[-1:]


def _checked_width(block: Block, headers: list[Row]) -> int:
    """A row of another length has lost cells, or has unquoted commas in its numbers."""
    usual = Counter(len(row.cells) for row in block.rows).most_common(1)[0][0]
    named = headers[-1].cells if headers else [""]
    is_one_short = len(named) == usual - 1 and block.key_column == 0 and block.rows[0].cells[-1]
    if is_one_short and named[0] and key(named[0]) not in DATE:  # R leaves the row names unheaded
        named.insert(0, "")
    cells = headers[-1].cells if headers else [" "] * usual
    width = max(k for row in [*headers, Row(0, cells)] for k, cell in enumerate(row.cells) if cell) + 1
    width = max(width, min(len(cells), usual), block.key_column + 1)
    for row in block.rows:
        if any(row.cells[width:]) or (len(row.cells) < width and any(cells[len(row.cells) :])):
            hint = " Numbers with commas in them must be quoted." if len(row.cells) > width else ""
            raise block.grid.error(row, f"this row has {len(row.cells)} cells, but the header has {width}.{hint}")
        row.cells.extend([""] * (width - len(row.cells)))
    return width


def _symbol_column(block: Block, columns: list[int], heading: list[str]) -> int | None:
    """Return the column that names each row's asset, if the table is a long one."""
    for word in SYMBOL:
        for k in columns:
            if key(heading[k]) == word and (
                not _holds_numbers(block, k) or 2 * len(set(_column(block, k))) <= len(block.rows)
            ):
                return k
    if len(set(_column(block, block.key_column))) < 0.75 * len(block.rows):
        return next((k for k in columns if not _holds_numbers(block, k) and len(set(_column(block, k))) > 1), None)
    return None


def _fields_and_assets(
    heading: list[list[str]], columns: list[int], wanted: str | None, stem: str, is_long: bool
) -> tuple[list[str] | None, list[str]]:
    """Return each column's field and asset. The fields are None where every column is another asset."""
    rows = [[row[k] for k in columns] for row in heading]
    known = FIELDS | {key(wanted or "close")}
    field_rows = [row for row in rows if 2 * sum(key(cell) in known for cell in row) > sum(map(bool, row))]
    if len(rows) > 1 and field_rows:
        fields = _filled(field_rows[-1])
        for names in (_filled(row) for row in rows[::-1] if row is not field_rows[-1]):
            if all(names) and len(set(zip(fields, names))) == len(names):
                return fields, names
    names = next((row for row in rows[::-1] if all(row) and len(set(row)) == len(row)), rows[-1])
    keys = [key(name) for name in names]
    closes = sum(k in ADJUSTED or k in CLOSE for k in keys)
    is_one_asset = (
        closes and (len(keys) == 1 or sum(k in FIELDS for k in keys) > 1) or sum(k in OTHER_FIELDS for k in keys) > 2
    )
    if is_long or is_one_asset or (wanted is not None and key(wanted) in keys) or wanted in names:
        return names, [stem] * len(names)
    pairs = [_split(name, known) for name in names]
    if all(pairs):
        return [pair[0] for pair in pairs], [pair[1] for pair in pairs]
    return (None if wanted is None else names), names


def _filled(cells: list[str]) -> list[str]:
    """Merged cells leave their heading in the first column only."""
    found: list[str] = []
    for cell in cells:
        found.append(cell or (found[-1] if found else ""))
    return found


def _split(heading: str, known: frozenset[str]) -> tuple[str, ...]:
    """Return the field and the asset of a heading such as AAPL.Close or Adj Close_AAPL; else nothing."""
    cuts = [found.start() for found in re.finditer("[ ._:]", heading[:80])]
    parts = [(heading[cut + 1 :], heading[:cut]) for cut in cuts] + [
        (heading[:cut], heading[cut + 1 :]) for cut in cuts[::-1]
    ]
    return next(((field, asset) for field, asset in parts if key(field) in known and asset), ())


def _price_field(fields: list[str], wanted: str | None, block: Block, header: Row) -> str:
    by_key = {key(field): field for field in fields[::-1]}
    if wanted in fields:
        return str(wanted)
    for candidate in [*sorted(ADJUSTED), *CLOSE] if wanted is None else [key(wanted)]:
        if candidate in by_key and candidate:
            return by_key[candidate]
    if wanted is None and len(set(fields)) == 1 and key(fields[0]) not in OTHER_FIELDS:
        return fields[0]
    raise ask_for_column(block.grid.source, header.line, fields, wanted)


def ask_for_column(source: str, line: int, fields: list[str], wanted: str | None = None) -> DataError:
    cause = "it is not clear which column holds the price" if wanted is None else f"there is no column {wanted!r}"
    return DataError(
        f"{source}, line {line}: {cause}. Set column (--column) to one of: {', '.join(dict.fromkeys(fields))}."
    )
