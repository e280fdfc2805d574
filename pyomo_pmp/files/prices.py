"""Price histories, from files as people save them. docs/price-files.md lists the forms."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..problem.checks import choice, instance, integer
from ..problem.errors import DataError
from .disk import PathLike
from .price_tables import dates, numbers, periods, plausibility, vocabulary
from .price_tables.blocks import Block, find_blocks
from .price_tables.fields import ask_for_column
from .price_tables.grid import read_grids
from .price_tables.layout import Layout, find_layout
from .price_tables.remarks import Remarks

RETURN_KINDS = ("percent", "fraction", "gross", "no")
_RETURNS_OPTION = "returns (--returns) to percent, fraction or gross"
_MISSING_RETURNS = (-99.99, -999.0)  # as Kenneth French's library writes them


def read_prices(
    path_or_paths: PathLike | Iterable[PathLike],
    *,
    column: str | None = None,
    returns: str | None = None,
    table: int | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: str = "drop",
) -> pd.DataFrame:
    """Return prices with dates ascending and one column for each asset.

    What was chosen and dropped is listed in the frame's `attrs["notes"]`, and the warnings issued
    in `attrs["warnings"]`. Where a file is ambiguous, the error names the option that settles it.

    Parameters
    ----------
    column
        The heading of the price, if not the adjusted close or the close.
    returns
        "percent", "fraction" or "gross" if the file holds returns, which are then compounded from 100;
        "no" if it holds prices that only look like returns.
    table
        Which of several tables or sheets to read, from 1.
    dayfirst, decimal, encoding
        The order in 01/02/2024, the decimal mark ("." or ","), and the text's encoding.
    missing
        "drop" keeps only the dates on which every asset has a price; "keep" leaves NaN.
    """
    paths: list[Any] = [path_or_paths] if _is_single(path_or_paths) else list(path_or_paths)  # type: ignore[arg-type]
    if not paths:
        raise DataError("no price file was given")
    choice("missing", missing, ("drop", "keep"))
    reader = _Reader(
        None if column is None else instance("column", column, str),
        None if returns is None else choice("returns", returns, RETURN_KINDS),
        table,
        dayfirst,
        decimal and choice("decimal", decimal, (".", ",")),
        encoding,
    )
    frames = [reader.read(path) for path in paths]
    owners: dict[str, PathLike] = {}
    for path, frame in zip(paths, frames):
        if repeated := [asset for asset in frame.columns if asset in owners]:
            raise DataError(f"{repeated[0]} is in both {owners[repeated[0]]} and {path}")
        if frame.index.dtype.kind != frames[0].index.dtype.kind:
            raise DataError(f"{paths[0]} and {path} cannot be joined: their dates or periods are of different kinds")
        owners |= dict.fromkeys(frame.columns, path)
    prices = periods.in_time_order(pd.concat(frames, axis=1, sort=False))
    prices = reader.without_gaps(prices, missing, ", ".join(map(str, paths[:3])))
    if jumps := plausibility.jumps(prices):
        more = f", and {len(jumps) - 3} more" if len(jumps) > 3 else ""
        reader.remarks.warn(f"Check for splits or wrong prices: {'; '.join(jumps[:3])}{more}.")
    names = ", ".join(prices.columns[:6]) + (f" and {prices.shape[1] - 6} more" if prices.shape[1] > 6 else "")
    span = " to ".join(map(plausibility.shown, prices.index[[0, -1]]))
    prices.attrs["notes"] = [
        *reader.remarks.notes,
        f"read {len(prices)} periods, {span}, of {names}",
    ]
    prices.attrs["warnings"] = reader.remarks.warnings
    prices.index.name = "date" if isinstance(prices.index, pd.DatetimeIndex) else "period"
    return prices


def _is_single(given: Any) -> bool:
    return isinstance(given, str | os.PathLike) or hasattr(given, "read") or not np.iterable(given)


@dataclass
class _Reader:
    column: str | None
    returns: str | None
    table: int | None
    dayfirst: bool | None
    decimal: str | None
    encoding: str | None
    remarks: Remarks = field(default_factory=Remarks)

    def read(self, path: PathLike) -> pd.DataFrame:
        block = self._chosen_block(path)
        grid, layout = block.grid, find_layout(block, Path(path).stem, self.column, self.remarks)
        if block.has_dates:
            index = dates.to_dates(grid, block.rows, block.key_column, self.dayfirst, self.remarks)
        else:
            index = periods.to_periods(block, layout.key_heading, self.remarks)
        values = self._numbers(block, layout)
        frame = periods.in_time_order(self._arranged(block, layout, index, values))
        has_percent = any(row.cells[layout.columns[0]].endswith("%") for row in block.rows[:20])
        if has_percent and self.returns in ("fraction", "gross"):
            raise DataError(f"{grid.source} has percent signs, so set returns (--returns) to percent")
        if self.returns not in (None, "no"):
            return self._compounded(frame, block, layout, values)
        is_headed = any(vocabulary.key(asset).rstrip("s") == "return" for asset in layout.assets)
        if self.returns is None and (has_percent or is_headed or plausibility.looks_like_returns(frame)):
            raise DataError(
                f"{grid.source} looks like returns, not prices. Set {_RETURNS_OPTION}; or to no, if they are prices."
            )
        self._require(block, layout, ~(values <= 0), "is not a positive price")
        if layout.is_wide and self.returns is None and plausibility.looks_like_one_asset(frame):
            raise ask_for_column(grid.source, block.rows[0].line - 1, layout.assets)
        return frame

    def _chosen_block(self, path: PathLike) -> Block:
        blocks = [
            block for grid in read_grids(path, self.encoding, self.remarks) for block in find_blocks(grid, self.remarks)
        ]
        if self.table is None and len(blocks) > 1:  # a title block may have a line such as "2024-01-02, exported"
            blocks = [block for block in blocks if len(block.rows) > 1 or block is not blocks[0]]
        if not blocks:
            raise DataError(f"{path}: no table with dates or periods beside numbers was found")
        if self.table is None and len(blocks) == 1:
            return blocks[0]
        if self.table is not None and integer("table", self.table, at_least=1) <= len(blocks):
            self.remarks.note(f"{path}: took table {self.table} of {len(blocks)}, {blocks[int(self.table) - 1].title}")
            return blocks[int(self.table) - 1]
        listed = "; ".join(f"{k} = {block.title}" for k, block in enumerate(blocks[:12], 1))
        also = "return" in listed.lower() and self.returns is None
        raise DataError(
            f"{path} holds {len(blocks)} tables. Set table (--table) to one of: {listed}."
            + (f" For a table of returns, not prices, also set {_RETURNS_OPTION}." if also else "")
        )

    def _numbers(self, block: Block, layout: Layout) -> np.ndarray:
        grid, decimal = block.grid, self.decimal
        if decimal is None:
            marks, depends = numbers.possible_marks(row.cells[k] for row in block.rows for k in layout.columns)
            if len(marks) > 1 and depends:  # the other columns may settle it
                cells = (cell for row in block.rows for k, cell in enumerate(row.cells) if k != block.key_column)
                marks = numbers.possible_marks(cells)[0]
            if len(marks) > 1 and depends and not (grid.delimiter == "," and "." in depends):
                raise grid.error(
                    next(row for row in block.rows if depends in row.cells),
                    f"the mark in {depends} could be a decimal or a thousands mark. Set decimal (--decimal) to . or ,",
                )
            decimal = marks[0]
            if decimal == ",":
                self.remarks.note(f"{grid.source}: read with a decimal comma")
        found = [[numbers.to_float(row.cells[k], decimal) for k in layout.columns] for row in block.rows]
        values = np.array([[np.inf if value is None else value for value in row] for row in found])
        self._require(block, layout, ~np.isinf(values), f"is not a number with the decimal mark {decimal!r}")
        return values

    def _require(self, block: Block, layout: Layout, holds: np.ndarray, cause: str) -> None:
        if not holds.all():
            k, j = np.argwhere(~holds)[0]
            row = block.rows[k]
            asset = layout.assets[j] if layout.symbol_column is None else row.cells[layout.symbol_column]
            raise block.grid.error(row, f"{row.cells[layout.columns[j]][:40]!r}, given for {asset}, {cause}")

    def _arranged(self, block: Block, layout: Layout, index: pd.Index, values: np.ndarray) -> pd.DataFrame:
        """Return one row for each period, and one column for each asset."""
        is_long = layout.symbol_column is not None
        symbols = [row.cells[layout.symbol_column or 0] if is_long else "" for row in block.rows]
        if is_long and "" in symbols:
            raise block.grid.error(block.rows[symbols.index("")], "this row names no asset")
        first_row: dict[tuple, int] = {}
        for k, place in enumerate(zip(index, symbols)):
            if (first := first_row.setdefault(place, k)) != k and not np.array_equal(values[first], values[k], True):
                cause = f"{plausibility.shown(place[0])} {place[1]}".strip() + " has other prices"
                raise block.grid.error(
                    block.rows[k], f"{cause} at line {block.rows[first].line}. One column must hold the whole date."
                )
        kept = list(first_row.values())
        if len(kept) < len(values):
            self.remarks.note(f"{block.grid.source}: dropped {len(values) - len(kept)} repeated rows")
        if not is_long:
            return pd.DataFrame(values[kept], index=index[kept], columns=layout.assets)
        series = pd.Series(values[kept, 0], index=index[kept]).groupby(
            np.array(symbols, dtype=object)[kept], sort=False
        )
        return pd.concat(dict(iter(series)), axis=1, sort=False)

    def _compounded(self, frame: pd.DataFrame, block: Block, layout: Layout, values: np.ndarray) -> pd.DataFrame:
        offset, divisor = {"percent": (1, 100), "fraction": (1, 1), "gross": (0, 1)}[str(self.returns)]
        is_total_loss = (offset + values / divisor <= 0) & ~np.isin(values, _MISSING_RETURNS)
        self._require(block, layout, ~is_total_loss, f"loses everything if returns is {self.returns!r}")
        growth = offset + frame.mask(frame.isin(_MISSING_RETURNS)).dropna(how="all") / divisor
        has_hole = (growth.isna() & growth.ffill().notna() & growth.bfill().notna()).any()
        if has_hole.any():
            self.remarks.warn(
                f"Dropped {', '.join(growth.columns[has_hole])}: a missing return leaves later prices unknown."
            )
        self.remarks.note(f"{block.grid.source}: compounded {self.returns} returns from 100")
        prices = 100 * growth.loc[:, ~has_hole].cumprod()
        if np.isinf(prices.to_numpy()).any() or (prices == 0).any().any():
            raise DataError(f"{block.grid.source}: these cannot be {self.returns} returns; compounded, they overflow")
        return prices

    def without_gaps(self, prices: pd.DataFrame, missing: str, source: str) -> pd.DataFrame:
        if prices.isna().all().all():
            raise DataError(f"{source}: every price is missing")
        if len(empty := prices.columns[prices.isna().all()]):
            self.remarks.warn(f"Dropped the assets without prices: {', '.join(empty)}.")
            prices = prices.drop(columns=empty)
        if len(blank := prices.index[prices.isna().all(axis=1)]):
            self.remarks.note(
                f"dropped the rows without prices: {len(blank)}, the first at {plausibility.shown(blank[0])}"
            )
            prices = prices.drop(index=blank)
        kept, fewest = prices.dropna() if missing == "drop" else prices, prices.count().idxmin()
        span = " to ".join(map(plausibility.shown, prices[fewest].dropna().index[[0, -1]]))
        sparsest = f"{fewest} has only {prices[fewest].count()}, from {span}"
        if kept.empty:
            raise DataError(
                f"{source}: on none of {len(prices)} dates has every asset a price; {sparsest}. "
                "Leave assets out (--assets or --exclude), or set missing to keep."
            )
        if len(kept) < len(prices):
            self.remarks.warn(
                f"Dropped {len(prices) - len(kept)} of {len(prices)} dates for missing prices; {sparsest}."
            )
        return kept.copy()
