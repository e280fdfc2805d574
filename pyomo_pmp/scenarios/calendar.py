"""How many rows of a price history make a year."""

import warnings

import numpy as np
import pandas as pd

from ..basics.checks import number
from ..basics.errors import PmpWarning
from ..files.price_tables.periods import are_years

UNDATED = 52.0  # rows a year that a history without dates is taken to have
_CONVENTIONS = np.array([1, 2, 4, 12, 26, 52, 252, 260, 365])  # 260 is weekdays, and 252 those less holidays
_NEAR = 0.03  # within this share of a convention, the difference comes from the calendar
_WEEKEND = 4  # days. Below this step weekends hold no rows, so the median step would overstate their number.


def calendar_of(prices: pd.DataFrame) -> pd.Index:
    """Return an index that can be cut. Row numbers become floats, so that rows 1801 to 2199 cannot pass for years."""
    index = prices.index
    is_numbered = index.dtype.kind in "iu" and (prices.attrs.get("has_row_numbers") or not are_years(index))
    return index.astype(float) if is_numbered else index


def measured_rows_per_year(index: pd.Index) -> float | None:
    """Return the rows a year that the dates show, or None if there are no dates."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif are_years(index):
        index = pd.to_datetime(index.astype(str), format="%Y")
    elif index.dtype.kind == "O":
        index = pd.to_datetime(index.astype(str), format="ISO8601", errors="coerce", utc=True)
    if not isinstance(index, pd.DatetimeIndex) or index.hasnans or len(index) < 2:
        return None
    days = ((index[1:] - index[:-1]) / pd.Timedelta(days=1)).to_numpy()
    rows = 365.25 / (np.median(days) if np.median(days) > _WEEKEND else days.mean())
    nearest = _CONVENTIONS[np.abs(_CONVENTIONS / rows - 1).argmin()]
    return float(nearest if abs(nearest / rows - 1) < _NEAR else rows)


def rows_in_a_year(index: pd.Index, stated: float | None) -> float:
    """Return the number stated, else the one that the dates show, else that of weekly prices, with a warning."""
    if stated is not None:
        return number("rows_per_year", stated, above=0)
    if (measured := measured_rows_per_year(index)) is None:
        message = "The prices have no dates, so they are taken to be weekly. Set rows_per_year to confirm or change it."
        warnings.warn(message, PmpWarning, stacklevel=4)
    elif isinstance(index, pd.RangeIndex):  # as the end of a long frame without dates has
        message = f"Rows {index[0]} to {index[-1]} are taken to be years. Set rows_per_year to confirm or change it."
        warnings.warn(message, PmpWarning, stacklevel=4)
    return measured or UNDATED
