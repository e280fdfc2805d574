"""Small tables with a row for each asset or factor: a benchmark's weights, loadings, and covariances."""

import math
from collections.abc import Iterable

import pandas as pd

from ..basics.errors import DataError, listed
from .disk import PathLike
from .holdings.cells import Names
from .price_tables.grid import Grid, Row, decimal_mark, read_grids
from .price_tables.numbers import is_number, to_float
from .price_tables.remarks import Remarks

ENDINGS = (".csv", ".tsv", ".txt", ".xlsx")


def read_matrix(path: PathLike, remarks: Remarks) -> pd.DataFrame:
    """Read numbers with names along the top and down the first column."""
    grid = _grid(path, remarks)
    heading, *rows = grid.rows
    if not rows or len(heading.cells) < 2:
        raise DataError(f"{path} needs a row of headings, and then rows that each have a name and numbers")
    columns = list(range(1, len(heading.cells)))
    names = _distinct(grid, rows, [row.cells[0] for row in rows])
    return pd.DataFrame(_numbers(grid, rows, columns, len(heading.cells)), names, heading.cells[1:])


def read_column(
    path: PathLike, assets: Iterable[str], word: str, remarks: Remarks, *, allows_others: bool
) -> dict[str, float]:
    """Read a number for each of some assets: from the only column of numbers, or the one with `word` in its heading."""
    grid, names = _grid(path, remarks), Names(assets, {})
    width = len(grid.rows[-1].cells)
    matches = [sum(bool(names.find(row.cells[k])) for row in grid.rows if k < len(row.cells)) for k in range(width)]
    if not any(matches):
        raise DataError(f"{path} names none of the assets, such as {listed(names.assets, 3)}")
    named = matches.index(max(matches))
    first = next(k for k, row in enumerate(grid.rows) if any(map(is_number, row.cells)) and len(row.cells) == width)
    heading, rows = grid.rows[first - 1].cells if first else [], grid.rows[first:]
    columns = [k for k, cell in enumerate(rows[0].cells) if k != named and is_number(cell)]
    if len(columns) != 1:
        columns = [k for k in columns if k < len(heading) and word in heading[k].lower()]
    if len(columns) != 1:
        raise DataError(f"{path} needs one column of numbers, or one whose heading has the word {word!r}")
    values = [
        value / (100 if "%" in row.cells[columns[0]] else 1)
        for row, (value,) in zip(rows, _numbers(grid, rows, columns, width))
    ]
    found = _distinct(grid, rows, [names.find(row.cells[named]) or row.cells[named] for row in rows])
    if (others := [(row, name) for row, name in zip(rows, found) if name not in names.assets]) and not allows_others:
        unknown = listed([name for _, name in others], spell=names.with_hint)
        raise grid.error(others[0][0], f"there are no prices for {unknown}")
    return {name: value for name, value in zip(found, values) if name in names.assets}


def _grid(path: PathLike, remarks: Remarks) -> Grid:
    grids = [grid for grid in read_grids(path, None, remarks) if grid.rows]
    if len(grids) != 1 or not any(is_number(cell) for cell in grids[0].rows[-1].cells):
        raise DataError(f"{path} must hold one table, with numbers down to its last row")
    grids[0].require_values()
    return grids[0]


def _distinct(grid: Grid, rows: list[Row], names: list[str]) -> list[str]:
    seen = set[str]()
    for row, name in zip(rows, names):
        if name in seen:
            raise grid.error(row, f"{name[:60]} is listed twice")
        seen.add(name)
    return names


def _numbers(grid: Grid, rows: list[Row], columns: list[int], width: int) -> list[list[float]]:
    if uneven := next((row for row in rows if len(row.cells) != width), None):
        raise grid.error(uneven, f"this row has {len(uneven.cells)} cells, and not {width}")
    mark = decimal_mark(grid, rows, columns, (), "the file's decimal mark")

    def value(row: Row, cell: str) -> float:
        if (found := to_float(cell, mark)) is None or not math.isfinite(found):
            raise grid.error(row, f"{cell[:40]!r} is not a number")
        return found

    return [[value(row, row.cells[k]) for k in columns] for row in rows]
