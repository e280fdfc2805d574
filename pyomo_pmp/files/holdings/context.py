"""What all steps of the reading share: the user's options, today's prices, and the record of what was left out."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import pandas as pd

from ...basics.checks import choice, integer
from ...basics.errors import DataError, listed
from ..price_tables.grid import Grid, Row
from .cells import Names, loose

ROUNDING = 1e-3  # by which a total may differ from its rows, which are rounded, and may be converted one by one
PRICE_MOVE = 1.25  # a price seldom moves this far between the two files' dates; currencies and splits do
WHERE = "under [holdings_file] in a plan, or with --holdings-option"


def is_near(one: float, other: float, factor: float) -> bool:
    return one * other > 0 and 1 / factor < one / other < factor


def lines_of(rows: Iterable[Row]) -> str:
    """Return such as "lines 3, 7-9"."""
    lines = {row.line for row in rows}
    firsts, lasts = (sorted(line for line in lines if line + step not in lines) for step in (-1, 1))
    spans = (str(first) if first == last else f"{first}-{last}" for first, last in zip(firsts, lasts))
    return f"line{'s' * (len(lines) > 1)} {listed(spans)}"


class Context:
    """The options are the keys of a plan's [holdings_file], which has checked their types but not their items'."""

    def __init__(self, prices: pd.Series, options: dict[str, Any]) -> None:
        get = options.get
        renamed = {old: choice(f"the asset for {old!r}", new, prices.index) for old, new in get("rename", {}).items()}
        self.prices: dict[str, float] = prices.to_dict()
        self.names = Names(prices.index, renamed)
        self.units, self.values = _texts("units", get("units")), get("values")
        self.stated = self.units + _texts("values", self.values)  # the headings that the user named
        self.tables = [integer("table", each, at_least=1) for each in _several(get("table"))]
        self.decimal = get("decimal") and choice("decimal", get("decimal"), (".", ","))
        self.cash_rows, self.ignored = (_labels(_texts(key, get(key))) for key in ("cash_rows", "ignore"))
        self.subtotals, self.is_strict = get("subtotals"), get("strict", True)
        self.warnings: list[str] = []
        self.left_out: dict[tuple[str, str], list[Row]] = defaultdict(list)

    def object_to(self, cause: str, remedy: str) -> None:
        """Stop at what is probably a misreading, unless the user has chosen to be only warned."""
        if self.is_strict:
            raise DataError(f"{cause}. {remedy} To go on all the same, set strict to false {WHERE}.")
        self.warnings.append(f"{cause}.")

    def leave_out(self, grid: Grid, rows: Iterable[Row], reason: str) -> None:
        self.left_out[grid.source, reason] += rows

    def ignores(self, cells: Iterable[str]) -> bool:
        return bool(self.ignored and self.ignored & _labels(cells))

    def calls_cash(self, cells: Iterable[str]) -> bool:
        return bool(self.cash_rows and self.cash_rows & _labels(cells))


def _labels(cells: Iterable[str]) -> set[str]:
    return {loose(cell).rstrip(":") for cell in cells}


def _several(given: Any) -> list[Any]:
    return [] if given is None else given if isinstance(given, list) else [given]


def _texts(option: str, given: Any) -> list[str]:
    if not all(isinstance(each, str) and each.strip() for each in _several(given)):
        raise DataError(f"{option} must be text in quotes, or a list of such; got {given!r}")
    return _several(given)
