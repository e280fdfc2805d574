"""One price file, from its bytes to a frame by period and asset."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from ...basics.checks import integer
from ...basics.errors import DataError, listed
from ..disk import PathLike
from . import dates, numbers, periods, plausibility, vocabulary
from .blocks import Block, find_blocks
from .fields import ask_for_column
from .grid import Grid, decimal_mark, read_grids
from .layout import Layout, find_layout
from .remarks import Remarks

_RETURNS_OPTION = "returns (--returns) to percent, fraction or gross"
_MISSING_RETURNS = (-99.99, -999.0)  # as Kenneth French's library writes them
_TINY_PERCENT = 0.5  # if no return is larger, they are likely to be fractions


@dataclass
class Reader:
    column: str | None
    returns: str | None
    table: int | None
    dayfirst: bool | None
    decimal: str | None
    encoding: str | None
    assets: Collection[str] | None
    exclude: Collection[str]
    remarks: Remarks = field(default_factory=Remarks)
    seen: dict[str, None] = field(default_factory=dict)  # every asset so far, wanted or not
    seen_periods: list[pd.Index] = field(default_factory=list)  # and the periods of their rows

    def period_after(self, today: Hashable) -> Hashable | None:
        """Return the last period of the files that go on past `today`, whichever assets have prices then."""
        later = []
        for index in self.seen_periods:
            ordered = periods.in_time_order(pd.DataFrame(index=index.unique())).index
            last = ordered[-1]
            goes_on = last != today and today in set(index)
            if isinstance(today, pd.Timestamp) and isinstance(last, pd.Timestamp):
                if last.date() > today.date() or goes_on:
                    later.append((last.timestamp(), last))
            elif goes_on:
                later.append((len(ordered) - ordered.get_loc(today), last))
        return max(later, key=lambda each: each[0])[1] if later else None

    def read(self, path: PathLike) -> pd.DataFrame | None:
        """Return the prices of the file's wanted assets, if it has any."""
        block = self._chosen_block(path)
        grid, layout = block.grid, find_layout(block, Path(path).stem, self.column, self.remarks)
        if self.returns not in (None, "no") and self.column is None and not layout.is_wide:
            headings = block.above[-1].cells if block.above else []
            if any(
                vocabulary.key(cell) in vocabulary.RETURN and k not in layout.columns for k, cell in enumerate(headings)
            ):
                raise grid.error(
                    block.above[-1],
                    "there are both prices and returns. Drop returns (--returns), or set column (--column).",
                )
        if block.has_dates:
            index = dates.to_dates(grid, block.rows, block.key_column, self.dayfirst, self.remarks)
        else:
            index = periods.to_periods(block, layout.key_heading, self.remarks)
        decimal = self.decimal or self._decimal_mark(block, layout)
        block, layout, index = self._wanted_part(block, layout, index)
        if not (block.rows and layout.columns):
            return None
        values = self._numbers(block, layout, decimal)
        frame = periods.in_time_order(self._arranged(block, layout, index, values))
        has_percent = any(row.cells[layout.columns[0]].endswith("%") for row in block.rows[:20])
        if has_percent and self.returns in ("fraction", "gross"):
            raise DataError(f"{grid.source} has percent signs, so set returns (--returns) to percent")
        if self.returns == "percent" and not has_percent and not (np.abs(values) > _TINY_PERCENT).any():
            self.remarks.warn(
                f"{grid.source}: no return is beyond {_TINY_PERCENT}%. "
                "If 0.01 means 1%, set returns (--returns) to fraction."
            )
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
        grids = read_grids(path, self.encoding, self.remarks)
        try:
            block = self._block_among(grids, path)
        except DataError:  # the missing values may be the cause
            for grid in grids if self.table is None else grids[:1] * (len(grids) == 1):
                grid.require_values()
            raise
        block.grid.require_values()
        if block.grid.is_hidden:
            self.remarks.warn(f"The prices come from a sheet that is not shown: {block.grid.source}.")
        for grid in grids if self.table is None else ():
            if grid.unsaved:
                self.remarks.warn(f"{grid.source} was not read: its formulas were saved without their values.")
        return block

    def _block_among(self, grids: list[Grid], path: PathLike) -> Block:
        blocks = [block for grid in grids for block in find_blocks(grid, self.remarks)]
        if self.table is None and len(blocks) > 1:  # a title block may have a line such as "2024-01-02, exported"
            blocks = [block for block in blocks if len(block.rows) > 1 or block is not blocks[0]]
        if not blocks:
            raise DataError(f"{path}: no table with dates or periods beside numbers was found")
        if self.table is None and len(blocks) == 1:
            return blocks[0]
        if self.table is not None and integer("table", self.table, at_least=1) <= len(blocks):
            self.remarks.note(f"{path}: took table {self.table} of {len(blocks)}, {blocks[int(self.table) - 1].title}")
            return blocks[int(self.table) - 1]
        titles = listed((f"{k} = {block.title}" for k, block in enumerate(blocks, 1)), 12, "; ")
        also = "return" in titles.lower() and self.returns is None
        raise DataError(
            f"{path} holds {len(blocks)} tables. Set table (--table) to one of: {titles}."
            + (f" For a table of returns, not prices, also set {_RETURNS_OPTION}." if also else "")
        )

    def _wanted_part(self, block: Block, layout: Layout, index: pd.Index) -> tuple[Block, Layout, pd.Index]:
        symbol = layout.symbol_column
        names = layout.assets if symbol is None else [row.cells[symbol] for row in block.rows]
        self.seen |= dict.fromkeys(names)
        # In a long table, labels such as t-2 are in order only within one asset's rows.
        is_by_asset = symbol is not None and index.dtype.kind == "O"
        self.seen_periods += index.groupby(pd.Index(names)).values() if is_by_asset else [index]
        kept = [
            k
            for k, name in enumerate(names)
            if name not in self.exclude and (self.assets is None or name in self.assets)
        ]
        if symbol is not None:
            return block._replace(rows=[block.rows[k] for k in kept]), layout, index[kept]
        return block, layout._replace(columns=[layout.columns[k] for k in kept], assets=[names[k] for k in kept]), index

    def _decimal_mark(self, block: Block, layout: Layout) -> str:
        grid = block.grid
        others = (cell for row in block.rows for k, cell in enumerate(row.cells) if k != block.key_column)
        if (mark := decimal_mark(grid, block.rows, layout.columns, others, "decimal (--decimal)")) == ",":
            self.remarks.note(f"{grid.source}: read with a decimal comma")
        return mark

    def _numbers(self, block: Block, layout: Layout, decimal: str) -> np.ndarray:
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
        return periods.joined([prices.to_frame(name) for name, prices in series], block.grid.source)

    def _compounded(self, frame: pd.DataFrame, block: Block, layout: Layout, values: np.ndarray) -> pd.DataFrame:
        offset, divisor = {"percent": (1, 100), "fraction": (1, 1), "gross": (0, 1)}[str(self.returns)]
        is_total_loss = (offset + values / divisor <= 0) & ~np.isin(values, _MISSING_RETURNS)
        self._require(block, layout, ~is_total_loss, f"loses everything if returns is {self.returns!r}")
        growth = offset + frame.mask(frame.isin(_MISSING_RETURNS)).dropna(how="all") / divisor
        has_hole = (growth.isna() & growth.ffill().notna() & growth.bfill().notna()).any()
        if has_hole.any():
            self.remarks.warn(
                f"Dropped {listed(growth.columns[has_hole])}: a missing return leaves later prices unknown."
            )
        self.remarks.note(f"{block.grid.source}: compounded {self.returns} returns from 100")
        prices = 100 * growth.loc[:, ~has_hole].cumprod()
        if np.isinf(prices.to_numpy()).any() or (prices == 0).any().any():
            raise DataError(f"{block.grid.source}: these cannot be {self.returns} returns; compounded, they overflow")
        return prices
