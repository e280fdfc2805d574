"""Rows that are labelled by something other than dates."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...basics.errors import DataError
from . import vocabulary
from .blocks import Block
from .numbers import is_number
from .remarks import Remarks

_DAY_COUNTS = (  # the plausible range, unit and origin of Excel's and Unix's
    (15e3, 75e3, "D", "workbook"),
    (1e8, 4e9, "s", "unix"),
    (1e11, 4e12, "ms", "unix"),
)


def to_periods(block: Block, heading: str, remarks: Remarks) -> pd.Index:
    """Return plain labels; or dates, if a column headed as dates holds Excel's or Unix's day counts."""
    grid, labels = block.grid, [row.cells[block.key_column] for row in block.rows]
    words = {vocabulary.key(word) for word in heading.split()}
    if len(set(labels)) < 2:
        raise grid.error(block.rows[0], "no table with dates or periods beside numbers was found")
    unclear = grid.error(
        block.rows[0], f"the order of periods like {labels[0]!r} is unclear. Write dates as 2024-01-31."
    )
    if all(re.fullmatch(r"-?[0-9]{1,13}(?:\.0+)?", label) for label in labels):
        index = pd.Index([int(float(label)) for label in labels]) * (-1 if "ago" in words else 1)
        for low, high, unit, origin in _DAY_COUNTS if words & vocabulary.DATE else ():
            if low < index.min() and index.max() < high:
                kind = "Unix times" if origin == "unix" else f"Excel day numbers, from {grid.day_zero:%Y-%m-%d}"
                remarks.note(f"{grid.source}: dates read as {kind}")
                return pd.to_datetime(index, unit=unit, origin="unix" if origin == "unix" else grid.day_zero)
        steps = np.diff(index.unique())
        if index.max() > 9999 and len(set(steps)) > 1:  # dates in some compact form, not a count
            raise unclear
    else:
        for row, label in zip(block.rows, labels):
            if is_number(label) and not label.isdecimal():
                raise grid.error(row, f"{label!r} is not a date or a period. The first column must hold those.")
        if len(re.findall("[0-9]+", labels[0])) > 1 and labels != sorted(labels):
            raise unclear
        index = pd.Index(labels, dtype=object)
        if _numbers(index) is None:
            remarks.warn(f"{grid.source} has no dates, so its rows are taken as they stand: {labels[0]} is the oldest.")
    remarks.note(f"{grid.source}: no dates; took {labels[0]!r}, {labels[-1]!r} and the like as periods")
    return index


def are_years(index: pd.Index) -> bool:
    return index.dtype.kind in "iu" and bool(((index > 1800) & (index < 2200)).all())


def _numbers(labels: pd.Index) -> list[int] | None:
    """Return the numbers in labels such as T1, T2. A hyphen may be a minus, as in t-2, so it gives none."""
    found = [re.fullmatch(r"([^0-9]*)(?<!-)([0-9]{1,18})([^0-9]*)", str(label)) for label in labels]
    if len({match and (match[1], match[3]) for match in found}) > 1 or not all(found):
        return None
    return [int(match[2]) for match in found if match]


def joined(parts: Sequence[pd.DataFrame], source: str) -> pd.DataFrame:
    """Put assets side by side, in time order. Labels without numbers take the order of the part that has them all."""
    frame = in_time_order(pd.concat(parts, axis=1, sort=False))
    if frame.index.dtype.kind != "O" or _numbers(frame.index) is not None:
        return frame
    order = max((part.index for part in parts), key=len)
    for part in parts:
        places = order.get_indexer(part.index)
        if places.min() < 0 or (np.diff(places) < 0).any():
            raise DataError(
                f"{source}: {part.columns[0]} has other periods than the rest, or has them in another order, "
                "so it is unclear which is the latest. Write dates as 2024-01-31."
            )
    return frame.loc[order]


def in_time_order(frame: pd.DataFrame) -> pd.DataFrame:
    """Sort by date or number. Labels without numbers stay as they are."""
    if frame.index.dtype.kind != "O":  # pandas may hold labels as objects or as its own strings
        return frame.sort_index()
    numbers = _numbers(frame.index)
    return frame if numbers is None else frame.iloc[np.argsort(numbers, kind="stable")]
