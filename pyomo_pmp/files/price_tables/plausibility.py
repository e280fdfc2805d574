"""Whether numbers look like prices at all."""

import numpy as np
import pandas as pd

_JUMP, _JUMP_DEVIATIONS = 0.35, 8  # a 3-for-2 split moves the logarithm by 0.41


def looks_like_returns(frame: pd.DataFrame) -> bool:
    """Returns change sign. Gross returns, and small positive ones, forget their last value, as prices never do."""
    values = frame.to_numpy()
    known = values[np.isfinite(values)]
    if (known < 0).sum() > max(0.05 * len(known), 1) or ((known < 0).any() and np.abs(known).max() < 1):
        return True
    forgetful = 0
    for column in values.T:
        series = column[np.isfinite(column)]
        if len(series) >= 4 and series.std() > 0:
            hovers = (series.min() < 1 < series.max() and abs(np.median(series) - 1) < 0.15) or series.max() < 0.5
            # Independent draws give a ratio near 2, and a random walk about 6 over its length.
            ratio = (np.diff(series) ** 2).mean() / series.var()
            is_percent = series.min() < 100 < series.max() < 150 and len(series) >= 20 and ratio > 1.4
            forgetful += (
                is_percent
                or hovers
                and (ratio > 1.1 or (len(series) < 12 and values.shape[1] > 1 and series.min() > 0.5))
            )
    return 2 * forgetful > values.shape[1]


def looks_like_one_asset(frame: pd.DataFrame) -> bool:
    """Say whether four neighbouring columns behave as open, high, low and close."""
    values = frame.dropna().to_numpy()
    for first in range(values.shape[1] - 3 if len(values) >= 5 and values.shape[1] < 12 else 0):
        four = values[:, first : first + 4]
        high, low = four.max(axis=1, keepdims=True), four.min(axis=1, keepdims=True)
        is_edge = (four == high).all(axis=0).astype(int) + (four == low).all(axis=0)
        if is_edge.sum() == 2 and np.median(high / low) < 1.15:
            one, other = four[:, is_edge == 0].T[:2]
            if (one > other).any() and (one < other).any():
                return True
    return False


def jumps(frame: pd.DataFrame) -> list[str]:
    """Describe the moves that look like a split or a wrong number."""
    found = []
    for asset, series in frame.items():
        series = series.dropna()
        moves = np.diff(np.log(series.to_numpy()))
        usual = 1.48 * np.median(np.abs(moves)) if len(moves) > 4 else 0.0
        for k in np.flatnonzero(np.abs(moves) > max(_JUMP, min(_JUMP_DEVIATIONS * usual, 0.65))):
            found.append(
                f"{asset} goes from {series.iloc[k]:g} to {series.iloc[k + 1]:g} at {shown(series.index[k + 1])}"
            )
    return found


def longest_hole(index: pd.Index) -> str | None:
    """Describe the longest step between dates, if it is far beyond the usual one and beyond a run of holidays."""
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 6:
        return None
    days = np.diff(index.to_numpy()) / np.timedelta64(1, "D")
    usual, k = np.median(days), days.argmax()
    if days[k] <= max(3.5 * usual, usual + 11):
        return None
    step = f"{shown(index[k])} is followed by {shown(index[k + 1])}"
    return f"{step}, {days[k]:,.0f} days later, where the usual step is {usual:.3g}"


def shown(period: object) -> str:
    return str(period).removesuffix(" 00:00:00")
