"""Dates in their usual spellings, and plain period labels."""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import pandas as pd

from .grid import Grid, Row
from .remarks import Remarks

_MONTH_NAMES = (  # English, German, Italian, French and Spanish
    "january januar janner gennaio janvier enero", "february februar febbraio fevrier febrero",
    "march marz maerz mrz marzo mars", "april aprile avril abril", "may mai maggio mayo",
    "june juni giugno juin junio", "july juli luglio juillet julio", "august agosto aout",
    "september settembre septembre septiembre", "october oktober ottobre octobre octubre",
    "november novembre noviembre", "december dezember dicembre decembre diciembre",
)  # fmt: skip
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_TIME = re.compile(
    r"[t ,]+(\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)?\s*([ap]m)?\s*(?:z|[a-z]{3,4})?\s*(?:[-+]\d\d(?::?\d\d)?)?$"
)


class Written(NamedTuple):
    """A date as written. If `is_ambiguous`, month and day may be the other way round."""

    year: int
    month: int
    day: int
    seconds: int = 0
    is_ambiguous: bool = False
    has_short_year: bool = False
    has_day: bool = True


def fold(text: str) -> str:
    """Return `text` in lower case without accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", text.lower()) if not unicodedata.combining(c))


def _month(word: str) -> int | None:
    months = [k for k, names in enumerate(_MONTH_NAMES, 1) if any(name.startswith(word) for name in names.split())]
    return months[0] if len(word) >= 3 and len(months) == 1 else None


def _year(digits: str) -> int:
    return int(digits) + (0 if len(digits) > 2 else 2000 if int(digits) < 69 else 1900)


@lru_cache(maxsize=65536)
def written_date(cell: str) -> Written | None:
    """Return the date in `cell`, or None if it does not have the form of one."""
    text, seconds = _WEEKDAY.sub("", fold(cell[:60]).strip().removeprefix("'")), 0
    if not text.isascii():
        text = re.sub("[年月–‑]", "-", text).removesuffix("日")
    if time := _TIME.search(text):
        hour = int(time[1]) % 12 + 12 * (time[4] == "pm") if time[4] else int(time[1])
        text, seconds = text[: time.start()], 3600 * hour + 60 * int(time[2]) + int(time[3] or 0)
    if found := re.fullmatch(r"(\d{4})[-/. ] ?(\d\d?)[-/. ] ?(\d\d?)\.?|((?:18|19|20)\d\d)(0\d|1[0-2])([0-3]\d)", text):
        year, month, day = (int(part) for part in found.groups() if part)
        return Written(year, month, day, seconds)
    if found := re.fullmatch(r"(\d\d?)[-/. ] ?(\d\d?)[-/. ] ?(\d{4}|\d\d)", text):
        return Written(_year(found[3]), int(found[1]), int(found[2]), seconds, True, len(found[3]) == 2)
    if found := re.fullmatch(r"([0-3]?\d)([0-3]\d)((?:19|20)\d\d)", text):
        return Written(int(found[3]), int(found[1]), int(found[2]), seconds, True)
    if found := re.fullmatch(r"((?:18|19|20)\d\d)[-/m]?(0[1-9]|1[0-2])", text):
        return Written(int(found[1]), int(found[2]), 1, has_day=False)
    if found := re.fullmatch(r"(0?[1-9](?=[-/])|0[1-9]|1[0-2])[-/.]((?:18|19|20)\d\d)", text):
        return Written(int(found[2]), int(found[1]), 1, has_day=False)
    if found := re.fullmatch(r"(\d{4})[- ]?q([1-4])|q([1-4])[- /]?(\d{4})", text):
        return Written(int(found[1] or found[4]), 3 * int(found[2] or found[3]) - 2, 1, has_day=False)
    return _with_month_name(text, seconds)


def _with_month_name(text: str, seconds: int) -> Written | None:
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:de|of)\b", " ", text)
    words, numbers = re.findall("[a-z]+", text), re.findall("[0-9]+", text)
    if len(words) != 1 or not 1 <= len(numbers) <= 2 or not (month := _month(words[0])):
        return None
    day, year = ["1", *numbers][-2:][:: -1 if len(numbers) == 2 and len(numbers[0]) == 4 else 1]
    if len(day) > 2 or len(year) not in (2, 4):
        return None
    return Written(_year(year), month, int(day), seconds, False, len(year) == 2, len(numbers) == 2)


def to_dates(grid: Grid, rows: list[Row], column: int, dayfirst: bool | None, remarks: Remarks) -> pd.DatetimeIndex:
    """Return the rows' dates. Each row must have a `written_date`."""
    written = [found for row in rows if (found := written_date(row.cells[column]))]
    unsure = [(row, date) for row, date in zip(rows, written) if date.is_ambiguous]
    sure = [(row, date) for row, date in zip(rows, written) if not date.is_ambiguous]
    swappable = next((row for row, date in sure if date.month != date.day), None)
    if unsure and swappable and all(date.day <= 12 for _, date in sure):
        raise grid.error(
            swappable,
            f"this date is stored differently from {unsure[0][0].cells[column]}, so a spreadsheet may have swapped "
            "its day and month. Use the original file, or import its dates as text.",
        )
    if dayfirst is None and unsure:
        telling = next((date for _, date in unsure if max(date.month, date.day) > 12), None)
        doubtful = next((row for row, date in unsure if date.month != date.day), None)
        if telling is None and doubtful is not None:
            raise grid.error(
                doubtful,
                f"{doubtful.cells[column]} could be day first or month first, and no date in the file settles it. "
                "Set dayfirst to True or False (--dayfirst or --monthfirst).",
            )
        dayfirst = telling is not None and telling.month > 12
        remarks.note(f"{grid.source}: dates read {'day' if dayfirst else 'month'} first")
    dates = []
    for row, date in zip(rows, written):
        month, day = (date.day, date.month) if date.is_ambiguous and dayfirst else (date.month, date.day)
        try:
            dates.append(datetime.datetime(date.year, month, day) + datetime.timedelta(seconds=date.seconds))
        except (ValueError, OverflowError):
            order = f" when read {'day' if dayfirst else 'month'} first" if date.is_ambiguous else ""
            raise grid.error(row, f"{row.cells[column]} is not a date{order}") from None
        if not 1700 < date.year < 2200 or date.has_day != written[len(written) // 2].has_day:
            raise grid.error(row, f"{row.cells[column]} is not a date like the others")
    if written[0].has_short_year:
        _check_short_years(grid, rows, column, dates)
    found = pd.DatetimeIndex(dates)
    return found.normalize() if found.normalize().nunique() == found.nunique() else found


def may_ascend(labels: Iterable[object]) -> bool:
    """Say whether the labels are not dates at all, or ascend with either the day or the month first."""
    written = []
    for label in labels:
        if (date := written_date(str(label))) is None:
            return True
        written.append(date)
    as_written = [date[:4] for date in written]
    swapped = [(date.year, date.day, date.month, date.seconds) if date.is_ambiguous else date[:4] for date in written]
    return any(
        all(key[1] <= 12 for key in keys) and all(one < next_one for one, next_one in zip(keys, keys[1:]))
        for keys in (as_written, swapped)
    )


def _check_short_years(grid: Grid, rows: list[Row], column: int, dates: list[datetime.datetime]) -> None:
    """A year in the wrong place, or in the wrong century, leaves holes of most of a year or more."""
    ordered = sorted(set(dates))
    gaps = sorted(later - earlier for earlier, later in zip(ordered, ordered[1:]))
    if ordered[-1].year > datetime.date.today().year + 1 or (gaps and gaps[-1].days > 300):
        raise grid.error(
            rows[0], f"the two-digit year in {rows[0].cells[column]} is unclear or missing. Save four-digit years."
        )
