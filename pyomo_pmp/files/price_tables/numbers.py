"""Numbers as they are written in different countries."""

import math
import re
from collections.abc import Iterable

MISSING = frozenset([
    "", "null", "nan", "na", "n/a", "n.a.", "n.d.", "nd", "n/d", "none", "-", "--", "–", "—", ".", "..", "#n/a", "#nv",
    "#value!", "#div/0!", "#ref!",
    "#n/d", "#n/a n/a", "<na>", "\\n",
])  # fmt: skip
_CURRENCY = (
    r"(?:[A-Z]{0,2}[$€£¥₹₩₽¢]|USD|EUR|GBP|GBX|GBp|CHF|JPY|CAD|AUD|HKD|CNY|INR|SEK|NOK|DKK|PLN|BRL|kr\.?|zł|Fr\.)"
)
_NUMBER = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+−])?\s*{_CURRENCY}?\s*(?P<late>[-−])?"
    rf"(?P<digits>[.,]?[0-9](?:[0-9.,]|[\s'’](?=[0-9]{{3}}(?![0-9])))*)(?P<exponent>[eE][-+]?[0-9]{{1,3}})?"
    rf"\s*(?:{_CURRENCY}|%)?(?(open)\)|(?P<after>-)?)"
)
_GROUPED = {
    decimal: re.compile(
        rf"(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{other}][0-9]{{2,3}})*[{other}][0-9]{{3}})(?:[{decimal}][0-9]*)?"
    )
    for decimal, other in (".,", ",.")
}
_PLAIN = re.compile(r"[0-9]+(?:\.[0-9]+)?")
_SPACERS = re.compile(r"[\s'’]")


class Exact(str):
    """A number that a workbook stored as one, so that its decimal mark is beyond doubt."""


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def _parts(cell: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(cell.strip().removeprefix("'")) if len(cell) < 60 else None


def is_number(cell: str) -> bool:
    return _parts(cell) is not None


def is_currency(cell: str) -> bool:
    return re.fullmatch(rf"[(\[]?(?:in )?(?:{_CURRENCY}|%)[)\]]?", cell) is not None


def possible_marks(cells: Iterable[str]) -> tuple[str, str | None]:
    """Return the decimal marks still possible after the first telling cell, and a cell that has a mark."""
    marks, depends = ".,", None
    for cell in cells:
        if isinstance(cell, Exact) or not (parts := _parts(cell)):
            continue
        digits = _SPACERS.sub("", parts["digits"])
        if not digits.isdigit():
            depends = depends or cell
            fitting = "".join(mark for mark in marks if _GROUPED[mark].fullmatch(digits))
            if len(fitting) == 1:
                return fitting, cell
    return marks, depends


def to_float(cell: str, decimal: str) -> float | None:
    """Return the number, NaN if it is missing, and None if it is no number with this decimal mark."""
    if isinstance(cell, Exact) or (decimal == "." and _PLAIN.fullmatch(cell)):
        return float(cell.removesuffix("%"))
    if is_missing(cell):
        return math.nan
    if not (parts := _parts(cell)) or not _GROUPED[decimal].fullmatch(digits := _SPACERS.sub("", parts["digits"])):
        return None
    size = float(digits.replace("," if decimal == "." else ".", "").replace(",", ".") + (parts["exponent"] or ""))
    return -size if parts["open"] or parts["late"] or parts["after"] or parts["sign"] in ("-", "−") else size
