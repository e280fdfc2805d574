"""Which of a file's tables hold today's positions."""

from dataclasses import dataclass, field

from ...problem.errors import DataError, listed
from ..disk import PathLike
from ..price_tables.grid import Grid, Row
from ..price_tables.numbers import is_currency
from . import vocabulary as vocab
from .cells import is_amount, is_date, is_text
from .columns import Columns, find_columns
from .context import WHERE, Context
from .entries import Entry, Kind, read_entries
from .repeats import Doubt, holdings_of, is_same, without_repeats
from .tables import Part, Table, find_tables
from .valuation import check_units


@dataclass
class Selection:
    entries: list[Entry] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)
    summaries: list[Table] = field(default_factory=list)
    unclear: list[Table] = field(default_factory=list)  # these may hold more positions, unless a total says no
    numbered: list[Table] = field(default_factory=list)  # as the option `table` counts them
    is_partial: bool = False  # whether the user left out tables that the file's totals may cover

    def ask(self, cause: str) -> DataError:
        choices = listed((f"{k} = {each.place}" for k, each in enumerate(self.numbered, 1)), 8, "; ")
        return DataError(f"{cause}. Set table, {WHERE}, to one or a list of: {choices}.")


def select(grids: list[Grid], path: PathLike, context: Context) -> Selection:
    tables = [table for grid in grids for table in find_tables(grid, context)]
    columns = {table: find_columns(table, context) for table in tables}
    lists = [table for table in tables if _lists_positions(table, columns[table], context)]
    lists = lists or [table for table in tables if _lists_cash(table, columns[table], context)]
    if not lists:
        for grid in grids:
            grid.require_values()
        stated = [*context.units, *filter(None, [context.values])]
        raise DataError(
            f"{path}: no heading {listed(map(repr, stated)) or 'such as Quantity or Market value'} was found above "
            f"rows of holdings. Add a row of headings, or name the column as units or values {WHERE}."
        )
    # Each sheet's first table comes first, so that the number of a sheet does not depend on what else the others hold.
    firsts = {id(table.grid): table for table in reversed(lists)}.values()
    found = Selection(numbered=sorted(lists, key=lambda table: table not in firsts))
    if max(context.tables, default=0) > len(lists):
        raise found.ask(f"{path} holds {len(lists)} tables")
    chosen = [found.numbered[k - 1] for k in context.tables] or _likely(lists, found, path)
    for table in chosen:
        table.grid.require_values()
    chosen = _read([table for table in lists if table in chosen], columns, found, context)
    used, with_lists = {id(table.grid) for table in chosen}, {id(table.grid) for table in lists if not table.is_trades}
    for table in (table for table in tables if table not in chosen):
        is_elsewhere = id(table.grid) not in used and (table.grid.is_hidden or id(table.grid) in with_lists)
        context.leave_out(table.grid, table.rows, _set_aside(table, table in lists, is_elsewhere, found, context))
    return found


def _likely(lists: list[Table], found: Selection, path: PathLike) -> list[Table]:
    likely = [table for table in lists if not table.is_trades]
    sections = [table for table in likely if not table.is_section or vocab.has(table.parts[0].title, vocab.POSITIONS)]
    titled = [table for table in sections if not table.has_other_title]
    if not (chosen := titled or (likely if len(lists) == 1 and not _is_closed(lists[0]) else [])):
        raise found.ask(f"{path} seems to list trades or other activity, and not what is held. Export the positions")
    return chosen


def _is_closed(table: Table) -> bool:
    return vocab.has(
        table.parts[0].title, frozenset(["closed", "sold", "trades", "transactions", "orders", "realized"])
    )


def _read(chosen: list[Table], columns: dict[Table, Columns], found: Selection, context: Context) -> list[Table]:
    """Read the tables into `found`, but for those that repeat another. Return those that were dealt with."""
    read = {}
    for table in chosen:
        entries, others = read_entries(table, columns[table], context)
        check_units(entries, context)
        read[table] = without_repeats(entries, context)
        if others:
            context.leave_out(table.grid, others, "no amount under the table's headings")
            found.summaries.append(Table(table.grid, Row(others[0].line, []), parts=[Part("", others)]))

    def order(table: Table) -> tuple[int, bool, bool, int]:
        entries, has = read[table][0], columns[table]
        return -len(holdings_of(entries)), not has.units, has.value is None, sum(bool(each.dates) for each in entries)

    kept: list[Table] = []
    held: dict[str, tuple[float, float]] = {}
    for table in sorted(chosen, key=order):
        entries = read[table][0]
        own = _sizes(entries)
        is_repeat = all(asset in held and any(map(is_same, held[asset], sizes)) for asset, sizes in own.items())
        is_twin = any(table.heading.cells == other.heading.cells for other in kept)
        is_complete = not any(entry.kind is Kind.UNKNOWN and entry.units > 0 for entry in entries)
        if not context.tables and own and is_repeat and is_complete and not (is_twin and len(own) == len(held)):
            context.leave_out(table.grid, (entry.row for entry in entries), "the same positions again")
            if cash := [entry.row for entry in entries if entry.kind is Kind.CASH]:
                found.summaries.append(Table(table.grid, table.heading, parts=[Part("", cash)]))
            continue
        if not context.tables:
            _require_distinct(table, entries, kept, bool(own.keys() & held.keys()), found)
        kept.append(table)
        held |= own
    for table in (table for table in chosen if table in kept):
        found.entries += read[table][0]
        found.doubts += read[table][1]
    return chosen


def _sizes(entries: list[Entry]) -> dict[str, tuple[float, float]]:
    """Return the units and the value of each asset."""
    sums: dict[str, tuple[float, float]] = {}
    for entry in (entry for entry in entries if entry.kind is Kind.ASSET):
        units, value = sums.get(entry.asset, (0.0, 0.0))
        sums[entry.asset] = units + entry.units, value + entry.value
    return sums


def _require_distinct(table: Table, entries: list[Entry], kept: list[Table], overlaps: bool, found: Selection) -> None:
    if kept and (overlaps or table.grid is not kept[0].grid):
        raise found.ask(f"{table.place} and {kept[0].place} may be different accounts, or two views of one")
    has_no_value = all(entry.columns.value is None for entry in entries)
    if kept and has_no_value and any(entry.dates for entry in entries):
        raise found.ask(f"{table.place} has dates and no values, so it may list trades")
    # Lots have the dates of their purchase. Under any other heading, the rows may be trades or several days' positions.
    for k, heading in enumerate(table.heading.cells):
        days: dict[str, set[str]] = {}
        for entry in entries if not vocab.has(heading, vocab.ACQUIRED) else ():
            if entry.kind is Kind.ASSET and is_date(entry.row.cells[k]):
                days.setdefault(entry.asset, set()).add(entry.row.cells[k])
        if asset := next((asset for asset, dates in days.items() if len(dates) > 1), None):
            raise found.ask(
                f"{table.place} has {asset} on several dates, so its rows may be trades, or the positions of several "
                "days. If they are all held today, say so"
            )


def _set_aside(table: Table, is_list: bool, is_elsewhere: bool, found: Selection, context: Context) -> str:
    """Return why a table gives no positions, and note what else it may be good for."""
    if table.is_trades:
        return "a table of trades"
    if is_elsewhere or (is_list and context.tables):
        found.is_partial |= is_list
        return "a table that was not chosen"
    has_assets = is_list or any(context.names.find(cell) for row in table.rows for cell in row.cells if is_text(cell))
    if not has_assets:
        if table.has_other_title and table.is_section:
            return "a table of other things than positions"
        table.grid.require_values()
        found.summaries.append(table)
        return "figures outside the positions"
    headings = table.heading.cells
    if is_list:
        is_other = not any(vocab.rank(cell, vocab.VALUES) is not None for cell in headings)
    else:  # every number in it must be of a kind that is not a holding
        figures = {above for row in table.rows for above, cell in zip(headings, row.cells) if is_amount(cell)}
        is_other = table.has_other_title or (
            bool(figures) and all(vocab.has(above, vocab.NOT_HELD | vocab.PRICE) for above in figures)
        )
    if not (is_other or table.is_section or context.tables):
        found.unclear.append(table)
    return "a table of other things than positions"


def _is_summary_label(cell: str) -> bool:
    is_cash = vocab.is_cash(cell) or vocab.is_cash_fund(cell) or is_currency(cell)
    return is_cash or vocab.is_total(cell) or vocab.is_asset_class(cell)


def _lists_positions(table: Table, columns: Columns, context: Context) -> bool:
    """It has amounts, and a row that is an asset with prices or may be one without."""
    if not columns.amounts or columns.name is None:
        return bool(columns.units) and vocab.rank(table.heading.cells[columns.units[0]], vocab.UNITS[:-3]) is not None
    names = [row.cells[columns.name] for row in table.rows]
    if any(context.names.find(name) and not _is_summary_label(name) for name in names):
        return True
    is_named = vocab.name_rank(table.heading.cells[columns.name]) is not None
    if not (columns.units or is_named) or all(vocab.is_cash(part.title) for part in table.parts):
        return False
    return not all(any(map(_is_summary_label, filter(is_text, row.cells))) for row in table.rows) or bool(
        columns.units
        and any(
            not _is_summary_label(name) and is_amount(row.cells[columns.units[0]])
            for name, row in zip(names, table.rows)
        )
    )


def _lists_cash(table: Table, columns: Columns, context: Context) -> bool:
    """Where no table has positions, one with amounts and names is read for its cash, or for its faults."""
    return bool(columns.amounts) and columns.name is not None
