"""What a cell holds: an amount, a date or a name."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from difflib import get_close_matches

from ..price_tables.dates import written_date
from ..price_tables.numbers import Exact, is_missing, is_number, to_float

_UNIT = re.compile(r"(?i)(?<=\d)\s*(?:st(?:k|ück|uks)?\.?|shares?|shs|units?|pcs|szt\.?|p)$")
_BRACKETED = re.compile(r".*[(\[]([^()\[\]]+)[)\]]|([^()\[\]]+?)\s+[(\[].*")


def bare(cell: str) -> str:
    """Drop the unit from "12 Stk." or "250.5p"."""
    return cell if isinstance(cell, Exact) else _UNIT.sub("", cell)


def is_date(cell: str) -> bool:
    has_digit = any(map(str.isdigit, cell))
    return has_digit and all(to_float(cell, mark) is None for mark in ".,") and written_date(cell) is not None


def is_amount(cell: str) -> bool:
    return is_number(bare(cell)) and not is_date(cell)


def is_text(cell: str) -> bool:
    return not (is_missing(cell) or is_number(bare(cell)) or is_date(cell))


def amount_in(cell: str, decimal: str) -> float:
    """Return NaN for anything but a number. Some exports mix decimal marks, so the other is tried second."""
    found = (to_float(bare(cell), mark) for mark in (decimal, ".", ","))
    return next((each for each in found if each is not None and math.isfinite(each)), math.nan)


def loose(name: str) -> str:
    """Spreadsheets drop the zeros in front of a ticker such as 0700. Brokers differ in case, and add asterisks."""
    name = " ".join(name.removeprefix("'").rstrip("*").casefold().split())
    return name.lstrip("0") or name if name.isdecimal() else name


class Names:
    """The price file's assets, by the names that an export may give them."""

    def __init__(self, assets: Iterable[str], renamed: Mapping[str, str]) -> None:
        self.assets = {asset: asset for asset in assets}
        counts = Counter(map(loose, self.assets))
        self._renamed = {loose(name): asset for name, asset in renamed.items()}
        self._loose = {loose(asset): asset for asset in self.assets if counts[loose(asset)] == 1}

    def whole(self, cell: str) -> str | None:
        name = loose(cell)
        return self._renamed.get(name) or self.assets.get(cell) or self._loose.get(name)

    def within(self, cell: str) -> str | None:
        """Find the ticker in "Apple (AAPL)", "AAPL (Apple)", "NASDAQ:AAPL" or "AAPL:xnas", in its exact case."""
        bracketed = _BRACKETED.fullmatch(cell[:200])
        parts = [cell, *(bracketed.groups() if bracketed else ()), cell.partition(" (")[0]]
        tickers = {piece.strip() for part in parts if part for piece in part.split(":", 1)}
        found = {self._renamed.get(loose(ticker)) or self.assets.get(ticker) for ticker in tickers} - {None}
        return found.pop() if len(found) == 1 else None

    def find(self, cell: str) -> str | None:
        return self.whole(cell) or (self.within(cell) if re.search(r"[(\[:]", cell) else None)

    def with_hint(self, name: str) -> str:
        listed_elsewhere = [asset for asset in self.assets if asset.partition(".")[0] == name.partition(".")[0]]
        close = listed_elsewhere or get_close_matches(name[:60], self.assets, n=1)
        hint = f" (did you mean {close[0]!r}?)" if close else ""
        return (repr(name[:60]) if name else "a row without a name") + hint
