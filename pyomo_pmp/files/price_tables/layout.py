"""Which columns of a table hold prices, and whose they are."""

import re
from collections import Counter
from typing import NamedTuple

from ...basics.errors import listed
from .blocks import Block
from .dates import written_date
from .fields import ask_for_column, fields_and_assets, may_be_one_asset, price_field
from .grid import Row
from .numbers import is_currency, is_missing, is_number
from .remarks import Remarks
from .vocabulary import DATE, SYMBOL, VOLUME, key


class Layout(NamedTuple):
    columns: list[int]
    assets: list[str]  # one for each column; unused if there is a `symbol_column`
    symbol_column: int | None
    key_heading: str
    is_wide: bool  # whether the headings were taken for assets' names


def find_layout(block: Block, stem: str, wanted: str | None, remarks: Remarks) -> Layout:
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
    skipped = {k: nearest[k] or f"column {k + 1}" for k in others if k != symbol and k not in columns}
    for k, name in skipped.items():
        _check_dropped(block, k, name, remarks)
    if skipped:
        remarks.note(f"{grid.source}: dropped the columns without prices: {listed(skipped.values(), 8)}")
    if not columns:
        raise grid.error(block.rows[0], "no column of numbers was found")
    if not heading:
        if len(columns) > 1:
            raise grid.error(block.rows[0], "the table has no header. Add a row above it that names the columns.")
        return Layout(columns, [stem], symbol, key_heading, False)
    named = [[row[k] for k in columns] for row in heading]
    fields, assets = fields_and_assets(named, wanted, stem, is_long=symbol is not None)
    if fields is None:
        if may_be_one_asset(assets):
            raise ask_for_column(grid.source, headers[-1].line, assets)
        kept = [k for k in range(len(columns)) if key(assets[k]) != "volume"]
        if len(kept) < len(columns):
            remarks.note(f"{grid.source}: dropped the volume")
    else:
        kept = _priced_columns(block, columns, fields, assets, wanted, headers[-1].line)
        taken = " or ".join(map(repr, dict.fromkeys(fields[k] for k in kept)))
        remarks.note(f"{grid.source}: took the column {taken}")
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


def _priced_columns(
    block: Block, columns: list[int], fields: list[str], assets: list[str], wanted: str | None, line: int
) -> list[int]:
    """Return the places, among `columns`, of each asset's best field that has any prices."""
    kept = []
    for asset in dict.fromkeys(assets):
        own = [k for k, name in enumerate(assets) if name == asset]
        filled = [k for k in own if not all(map(is_missing, _column(block, columns[k])))] or own
        if (chosen := price_field([fields[k] for k in filled], wanted)) is None:
            raise ask_for_column(block.grid.source, line, fields, wanted)
        kept += [k for k in filled if fields[k] == chosen]
    return kept


def _check_dropped(block: Block, column: int, heading: str, remarks: Remarks) -> None:
    """A column that is dropped must not be other assets' dates, or prices in an unknown notation."""
    cells, keys = _column(block, column), _column(block, block.key_column)
    dated = [(row, day, own) for row, cell, own in zip(block.rows, cells, keys) if (day := written_date(cell))]
    if block.has_dates and 2 * len(dated) > len(cells):
        if clash := next((row for row, day, own in dated if day[:3] != (written_date(own) or ())[:3]), None):
            raise block.grid.error(clash, "this row has two different dates. Save each asset in a file of its own.")
    elif key(heading) not in VOLUME | DATE and not is_number(cells[0]) and re.match(r"\W*[0-9]+[.,][0-9]", cells[0]):
        remarks.warn(f"{block.grid.source}: dropped {heading}, because cells like {cells[0]!r} are not plain numbers.")
