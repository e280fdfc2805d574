"""Small tables with a row for each asset or factor: a benchmark's weights, loadings, and covariances."""

import math
from collections.abc import Callable, Iterable
from itertools import dropwhile
from statistics import mode
from typing import NamedTuple

import pandas as pd

from ..basics.errors import DataError, listed
from ..model.benchmark import WEIGHT_ROUNDING
from .disk import PathLike
from .holdings.cells import Names
from .holdings.vocabulary import is_cash, is_total, words
from .price_tables.grid import Grid, Row, decimal_mark, read_grids
from .price_tables.numbers import is_number, to_float
from .price_tables.remarks import Remarks

ENDINGS = (".csv", ".tsv", ".txt", ".xlsx")


class _Column(NamedTuple):
    """The rows of a table that are about assets, and the two cells of each that matter."""

    grid: Grid
    rows: list[Row]
    names: list[str]  # by row: as the price file spells it, if it has the asset
    place: int  # of the numbers
    heading: str

    def values(self, wanted: Callable[[str], bool]) -> dict[str, float]:
        rows = [row for row, name in zip(self.rows, self.names) if wanted(name)]
        names = _distinct(self.grid, rows, list(filter(wanted, self.names)))
        return {name: value for name, (value,) in zip(names, _numbers(self.grid, rows, [self.place]))}


def read_matrix(path: PathLike, remarks: Remarks) -> pd.DataFrame:
    """Read numbers with names along the top and down the first column."""
    grid = _grid(path, remarks)
    lines = list(dropwhile(_is_note, grid.rows))
    if len(lines) < 2:
        raise DataError(f"{path} needs a row of headings, and then rows that each have a name and numbers")
    heading, *rows = lines
    _require_width(grid, rows, len(heading.cells))
    names = _distinct(grid, rows, [row.cells[0] for row in rows])
    return pd.DataFrame(_numbers(grid, rows, list(range(1, len(heading.cells)))), names, heading.cells[1:])


def read_column(path: PathLike, assets: Iterable[str], word: str, remarks: Remarks) -> dict[str, float]:
    """Read a number for each of some assets, and skip the other rows. `word` is in the heading of those numbers."""
    names = Names(assets, {})
    return _column(_grid(path, remarks), names, word).values(names.assets.__contains__)


def read_weights(path: PathLike, assets: Iterable[str], remarks: Remarks) -> dict[str, float]:
    """Read a benchmark's weights, in fractions or per cent. Every row must be an asset, cash or a total."""
    grid, names = _grid(path, remarks), Names(assets, {})
    column = _column(grid, names, "weight")
    weights = column.values(lambda name: name in names.assets or is_cash(name) or not is_total(name))
    rows = dict(zip(column.names, column.rows))
    if others := [
        name for name, weight in weights.items() if weight and name not in names.assets and not is_cash(name)
    ]:
        raise grid.error(rows[others[0]], f"there are no prices for {listed(others, spell=names.with_hint)}")
    has_sign = {name: "%" in rows[name].cells[column.place] for name, weight in weights.items() if weight}
    if any(has_sign.values()) and (bare := [name for name, has in has_sign.items() if not has]):
        raise grid.error(rows[bare[0]], "this weight has no % sign, but others do")
    total = sum(weights.values())
    is_headed = "%" in column.heading and total > 1 + WEIGHT_ROUNDING
    unit = 100 if not any(has_sign.values()) and (is_headed or abs(total / 100 - 1) <= WEIGHT_ROUNDING) else 1
    if total / unit > 1 + WEIGHT_ROUNDING:
        raise DataError(f"the weights in {path} must add up to at most 1, or to 100 in per cent; got {total:.6g}")
    if total / unit < 1 - WEIGHT_ROUNDING:
        remarks.warn(f"The weights in {path} add up to {total / unit:.2%}. The rest of the benchmark is taken as cash.")
    return {name: weight / unit for name, weight in weights.items() if name in names.assets}


def _grid(path: PathLike, remarks: Remarks) -> Grid:
    """Return the file's table, without the notes below it."""
    grids = [grid for grid in read_grids(path, None, remarks) if grid.rows]
    if len(grids) != 1:
        raise DataError(f"{path} must hold one table; it has {len(grids)}")
    grids[0].require_values()
    return grids[0]._replace(rows=list(dropwhile(_is_footnote, grids[0].rows[::-1]))[::-1])


def _is_note(row: Row) -> bool:
    return not any(row.cells[1:])


def _is_footnote(row: Row) -> bool:
    """A single word may be an asset whose number is missing."""
    return _is_note(row) and len(row.cells[0].split()) > 1


def _column(grid: Grid, names: Names, word: str) -> _Column:
    """Find the column that names most assets, and the one with `word` in its heading, or else the only numbers."""
    hits = [(at, k) for at, row in enumerate(grid.rows) for k, cell in enumerate(row.cells) if names.find(cell)]
    if not hits:
        raise DataError(f"{grid.source} names none of the assets, such as {listed(names.assets, 3)}")
    named = mode(k for _, k in hits)
    width = mode(len(grid.rows[at].cells) for at, k in hits if k == named)
    others, first = [k for k in range(width) if k != named], min(at for at, k in hits if k == named)
    while first and len(cells := grid.rows[first - 1].cells) == width and any(is_number(cells[k]) for k in others):
        first -= 1  # a row for an asset without prices
    rows = grid.rows[first:]
    _require_width(grid, rows, width)
    above = [row.cells for row in grid.rows[:first] if len(row.cells) == width and not _is_note(row)]
    headings = [" ".join(cells[k] for cells in above).strip().lower() for k in range(width)]
    numeric = [k for k in others if any(is_number(row.cells[k]) for row in rows)]
    choices = (
        [k for k in others if set(words(headings[k])) - {"%"} == {word}],
        [k for k in others if word in headings[k]],
        [k for k in numeric if headings[k] or not above],  # pandas writes row numbers without a heading
        numeric,
    )
    if len(places := next(filter(None, choices), list[int]())) != 1:
        raise DataError(f"{grid.source} needs one column of numbers, or one whose heading has the word {word!r}")
    labels = [row.cells[named] or next(filter(is_total, row.cells), "") for row in rows]
    return _Column(grid, rows, [names.find(label) or label for label in labels], places[0], headings[places[0]])


def _require_width(grid: Grid, rows: list[Row], width: int) -> None:
    if uneven := next((row for row in rows if len(row.cells) != width), None):
        raise grid.error(uneven, f"this row has {len(uneven.cells)} cells, and not {width}")


def _distinct(grid: Grid, rows: list[Row], names: list[str]) -> list[str]:
    seen = set[str]()
    for row, name in zip(rows, names):
        if name in seen:
            raise grid.error(row, f"{name[:60]} is listed twice")
        seen.add(name)
    return names


def _numbers(grid: Grid, rows: list[Row], columns: list[int]) -> list[list[float]]:
    mark = decimal_mark(grid, rows, columns, (), "the file's decimal mark")

    def value(row: Row, cell: str) -> float:
        if (found := to_float(cell, mark)) is None or not math.isfinite(found):
            raise grid.error(row, f"{cell[:40]!r} is not a number")
        return found / 100 if "%" in cell else found

    return [[value(row, row.cells[k]) for k in columns] for row in rows]
