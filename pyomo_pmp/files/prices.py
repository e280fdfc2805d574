"""Price histories, from files as people save them. docs/price-files.md lists the forms."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..basics.checks import choice, instance
from ..basics.errors import DataError, listed
from .disk import PathLike
from .price_tables import periods, plausibility
from .price_tables.reader import Reader
from .price_tables.remarks import Remarks

RETURN_KINDS = ("percent", "fraction", "gross", "no")


def read_prices(
    path_or_paths: PathLike | Iterable[PathLike],
    *,
    assets: Iterable[str] | None = None,
    exclude: Iterable[str] = (),
    column: str | None = None,
    returns: str | None = None,
    table: int | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: str = "drop",
) -> pd.DataFrame:
    """Read a price history from text files or Excel workbooks, whatever their layout, dates and number forms.

    Parameters
    ----------
    path_or_paths : str, os.PathLike or an iterable of them
        One file, or several, which are joined by date.
    assets : iterable of str, optional
        The assets to take, in this order; all by default. Faults and gaps in the others do not count.
    exclude : iterable of str, default ()
        Assets to leave out.
    column : str, optional
        The heading of the price, if not the adjusted close or the close.
    returns : str, optional
        "percent", "fraction" or "gross" if the file holds returns, which are then compounded from 100;
        "no" if it holds prices that only look like returns.
    table : int, optional
        Which of several tables or sheets to read, from 1.
    dayfirst : bool, optional
        Whether 01/02/2024 is 1 February. It is needed only if no date in the file decides.
    decimal : str, optional
        The decimal mark, "." or ",". It is needed only if no number in the file decides.
    encoding : str, optional
        The text's encoding, if not UTF-8, UTF-16 or cp1252.
    missing : str, default "drop"
        "drop" keeps only the dates on which every asset has a price; "keep" leaves NaN.

    Returns
    -------
    pandas.DataFrame
        Prices, with dates ascending and one column for each asset. `attrs["notes"]` lists what was chosen and
        dropped, and `attrs["warnings"]` the warnings that were issued.

    Raises
    ------
    DataError
        If a file cannot be read. Where it is ambiguous, the message names the option that settles it.

    Warns
    -----
    PmpWarning
        About dropped prices, holes in the dates, and jumps that look like splits.

    Examples
    --------
    >>> import pyomo_pmp as pmp
    >>> prices = pmp.read_prices("data/prices.csv", assets=["SYN01", "SYN02"])
    >>> prices.loc["2020-01-03"].to_dict()
    {'SYN01': 111.6, 'SYN02': 79.15}
    """
    paths: list[Any] = [path_or_paths] if _is_single(path_or_paths) else list(path_or_paths)  # type: ignore[arg-type]
    if not paths:
        raise DataError("no price file was given")
    choice("missing", missing, ("drop", "keep"))
    reader = Reader(
        None if column is None else instance("column", column, str),
        None if returns is None else choice("returns", returns, RETURN_KINDS),
        table,
        None if dayfirst is None else instance("dayfirst", dayfirst, bool),
        decimal and choice("decimal", decimal, (".", ",")),
        encoding,
        wanted := None if assets is None else _names(assets),
        unwanted := _names(exclude),
    )
    files = [(path, frame) for path in paths if (frame := reader.read(path)) is not None]
    for name in [*(wanted or ()), *unwanted]:
        choice("an asset", name, reader.seen)
    if not files:
        raise DataError("assets and exclude leave no asset to read")
    frames = [frame for _, frame in files]
    owners: dict[str, PathLike] = {}
    for path, frame in files:
        if repeated := [asset for asset in frame.columns if asset in owners]:
            raise DataError(f"{repeated[0]} is in both {owners[repeated[0]]} and {path}")
        if frame.index.dtype.kind != frames[0].index.dtype.kind:
            raise DataError(f"{files[0][0]} and {path} cannot be joined: their dates or periods are of different kinds")
        owners |= dict.fromkeys(frame.columns, path)
    source = ", ".join(map(str, paths[:3]))
    prices = periods.joined(frames, source)
    if wanted is not None:
        prices = prices[[name for name in wanted if name in prices]]
    prices = _without_gaps(prices, missing, source, reader.remarks)
    if (latest := reader.period_after(prices.index[-1])) is not None:
        today, latest = map(plausibility.shown, (prices.index[-1], latest))
        reader.remarks.warn(f"Today's prices are those of {today}, the last date that has them, and not of {latest}.")
    if hole := plausibility.longest_hole(prices.index):
        reader.remarks.warn(f"Check the dates: {hole}. Each step from one row to the next counts as one period.")
    if jumps := plausibility.jumps(prices):
        reader.remarks.warn(f"Check for splits or wrong prices: {listed(jumps, 3, '; ')}.")
    span = " to ".join(map(plausibility.shown, prices.index[[0, -1]]))
    prices.attrs["notes"] = [
        *reader.remarks.notes,
        f"read {len(prices)} periods, {span}, of {listed(prices.columns)}",
    ]
    prices.attrs["warnings"] = reader.remarks.warnings
    if prices.index.dtype.kind in "iu":  # decided here, since dropped rows can leave numbers that look like years
        prices.attrs["has_row_numbers"] = not all(map(periods.are_years, reader.seen_periods))
    prices.index.name = "date" if isinstance(prices.index, pd.DatetimeIndex) else "period"
    return prices


def _is_single(given: Any) -> bool:
    return isinstance(given, str | os.PathLike) or hasattr(given, "read") or not np.iterable(given)


def _names(given: Iterable[str] | str) -> list[str]:
    return list(dict.fromkeys(map(str, [given] if _is_single(given) else given)))


def _without_gaps(prices: pd.DataFrame, missing: str, source: str, remarks: Remarks) -> pd.DataFrame:
    if prices.isna().all().all():
        raise DataError(f"{source}: every price is missing")
    if len(empty := prices.columns[prices.isna().all()]):
        remarks.warn(f"Dropped the assets without prices: {listed(empty)}.")
        prices = prices.drop(columns=empty)
    if len(blank := prices.index[prices.isna().all(axis=1)]):
        remarks.note(f"dropped the rows without prices: {len(blank)}, the first at {plausibility.shown(blank[0])}")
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
        remarks.warn(f"Dropped {len(prices) - len(kept)} of {len(prices)} dates for missing prices; {sparsest}.")
    return kept.copy()
