"""What all steps of the reading share: the user's options, today's prices, and the record of what was left out."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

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
    lines = sorted({row.line for row in rows})
    runs: list[list[int]] = []
    for line in lines:
        if runs and runs[-1][1] == line - 1:
            runs[-1][1] = line
        else:
            runs.append([line, line])
    spans = (str(first) if first == last else f"{first}-{last}" for first, last in runs)
    return f"line{'s' * (len(lines) > 1)} {listed(spans)}"


@dataclass
class Context:
    prices: dict[str, float]
    names: Names
    units: list[str]
    values: str | None
    tables: list[int]
    decimal: str | None
    cash_rows: set[str]  # these two in loose spelling
    ignored: set[str]
    subtotals: bool | None
    is_strict: bool
    warnings: list[str] = field(default_factory=list)
    left_out: dict[tuple[str, str], list[Row]] = field(default_factory=lambda: defaultdict(list))

    def object_to(self, cause: str, remedy: str) -> None:
        """Stop at what is probably a misreading, unless the user has chosen to be only warned."""
        if self.is_strict:
            raise DataError(f"{cause}. {remedy} To go on all the same, set strict to false {WHERE}.")
        self.warnings.append(f"{cause}.")

    def leave_out(self, grid: Grid, rows: Iterable[Row], reason: str) -> None:
        self.left_out[grid.source, reason] += rows

    def ignores(self, cells: Iterable[str]) -> bool:
        return bool(self.ignored) and any(loose(cell).rstrip(":") in self.ignored for cell in cells)

    def calls_cash(self, cells: Iterable[str]) -> bool:
        return bool(self.cash_rows) and any(loose(cell).rstrip(":") in self.cash_rows for cell in cells)
