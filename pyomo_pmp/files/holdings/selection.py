"""Which of a file's tables hold today's positions."""

from collections import defaultdict
from copy import copy
from dataclasses import dataclass, field, replace

from ...basics.errors import DataError, listed
from ..disk import PathLike
from ..price_tables.grid import Grid, Row
from ..price_tables.numbers import is_currency
from . import vocabulary as vocab
from .cells import is_amount, is_date, is_text
from .columns import Columns, find_columns
from .context import WHERE, Context
from .entries import Entry, Kind, read_entries
from .repeats import Doubt, is_same, without_repeats
from .tables import Part, Table, dates_in, find_tables, kinds_of_trade
from .valuation import check_units

_AGAIN, _OTHER = "the same positions again", "a table of other things than positions"
_PAST = frozenset(["closed", "sold", "trades", "transactions", "orders", "realized", "realised"])
_NEVER_HELD = _PAST | {"activity", "history", "watchlist", "watch"}


@dataclass
class Selection:
    entries: list[Entry] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)
    summaries: list[Table] = field(default_factory=list)
    repeated_cash: list[list[Entry]] = field(default_factory=list)  # of each table that repeats the positions
    unclear: dict[Table, str] = field(default_factory=dict)  # doubts that only the account's value can end
    numbered: list[Table] = field(default_factory=list)  # as the option `table` counts them
    is_partial: bool = False  # whether the user left out tables that the file's totals may cover

    def ask(self, cause: str) -> DataError:
        choices = listed((f"{k} = {each.place}" for k, each in enumerate(self.numbered, 1)), 8, "; ")
        return DataError(f"{cause}. Set table, {WHERE}, to one or a list of: {choices}.")


def select(grids: list[Grid], path: PathLike, context: Context) -> Selection:
    for grid in grids if not context.tables else ():  # the cash may be a formula on any sheet
        if not grid.is_hidden:
            grid.require_values()
    tables = [table for grid in grids for table in find_tables(grid, context)]
    columns = {table: find_columns(table, context) for table in tables}
    lists = [table for table in tables if _lists_positions(table, columns[table], context)]
    has_unread = any(not each.is_trades and each not in lists and _names_assets(each, context) for each in tables)
    if not lists and not has_unread:  # an account may hold only cash
        lists = [table for table in tables if columns[table].amounts and columns[table].name is not None]
    # Each sheet's first table comes first, so that the number of a sheet does not depend on what else the others hold.
    firsts = set({id(table.grid): table for table in reversed(lists)}.values())
    found = Selection(numbered=sorted(lists, key=lambda table: table not in firsts))
    if lists and max(context.tables, default=0) > len(lists):
        raise found.ask(f"{path} holds {len(lists)} tables")
    if not lists or not (chosen := {found.numbered[k - 1] for k in context.tables} or _likely(lists)):
        for grid in grids:
            grid.require_values()
        if lists and not has_unread:
            raise found.ask(f"{path} seems to list trades or other activity. Export the positions instead")
        seen = [cell for table in tables if _names_assets(table, context) for cell in table.heading.cells if cell]
        among = f" The headings are {listed(map(repr, seen), 12)}." * bool(seen)
        wanted = listed(map(repr, context.stated)) or "such as Quantity or Market value"
        raise DataError(
            f"{path}: no heading {wanted} was found above rows of holdings.{among} "
            f"Add a row of headings, or name the column as units or values {WHERE}."
        )
    _read([table for table in lists if table in chosen], columns, found, context)
    used, with_lists = {id(table.grid) for table in chosen}, {id(table.grid) for table in lists if not table.is_trades}
    held = _sizes(found.entries)
    for table in (table for table in tables if table not in chosen):
        is_elsewhere = id(table.grid) not in used and (table.grid.is_hidden or id(table.grid) in with_lists)
        if table in lists and context.tables and not table.is_trades:
            found.is_partial, reason = True, "a table that was not chosen"
        elif is_elsewhere and (context.tables or table not in lists and table.grid.is_hidden):
            reason = "a sheet that was not chosen"
        elif table in lists and not table.is_trades and _repeats(table, columns[table], held, context):
            reason = _AGAIN
            _take_strays(table, False, found, context)
        else:
            reason = _set_aside(table, table in lists, found, context)
        context.leave_out(table.grid, table.rows, reason)
    return found


def _repeats(table: Table, columns: Columns, held: dict[str, tuple[float, float]], context: Context) -> bool:
    """Whether a table that was not chosen, such as one of tax lots, has only positions that were read already."""
    trial = copy(context)
    trial.left_out = defaultdict(list)
    try:
        entries = read_entries(table, columns, trial)[0]
    except DataError:
        return False
    return _is_among(entries, held) and not any(entry.kind is Kind.CASH for entry in entries)


def _is_among(entries: list[Entry], held: dict[str, tuple[float, float]]) -> bool:
    own = _sizes(entries)
    if not own or any(entry.kind is Kind.UNKNOWN and entry.units > 0 for entry in entries):
        return False
    return all(asset in held and any(map(is_same, held[asset], sizes)) for asset, sizes in own.items())


def _likely(lists: list[Table]) -> set[Table]:
    """A title such as Performance gives way only to another table."""
    likely = [table for table in lists if not table.is_trades]
    likely = [table for table in likely if not table.is_section or vocab.has(table.parts[0].title, vocab.POSITIONS)]
    if len(lists) == 1:
        return {table for table in likely if not (table.has_other_title and vocab.has(table.parts[0].title, _PAST))}
    return {table for table in likely if not table.has_other_title}


def _read(chosen: list[Table], columns: dict[Table, Columns], found: Selection, context: Context) -> None:
    """Read the tables into `found`, but for those that repeat another."""
    read = {}
    for table in chosen:
        table.grid.require_values()
        entries, others = read_entries(table, columns[table], context)
        check_units(entries, context)
        read[table] = without_repeats(entries, context)
        if others:
            used, lines = {entry.row.line for entry in entries}, {row.line for row in others}
            skipped = (row for row in others if row.line not in used)
            context.leave_out(table.grid, skipped, "no amount under the table's headings")
            titles = {row.line: part.title for part in table.parts for row in part.rows if row.line in lines}
            parts = [Part(titles[row.line] * (sum(map(bool, row.cells)) == 1), [row]) for row in others]
            found.summaries.append(Table(table.grid, Row(others[0].line, []), parts=parts))

    def fullness(table: Table) -> tuple[int, bool, bool, bool, int]:
        entries, has = read[table][0], columns[table]
        has_cash, dated = any(each.kind is Kind.CASH for each in entries), sum(bool(each.dates) for each in entries)
        return len(_sizes(entries)), bool(has.units), has_cash, has.value is not None, -dated

    kept: list[Table] = []
    held: dict[str, tuple[float, float]] = {}
    for table in sorted(chosen, key=fullness, reverse=True):
        entries = read[table][0]
        own = _sizes(entries)
        is_twin = any(table.heading.cells == other.heading.cells for other in kept)
        cash = [entry for entry in entries if entry.kind is Kind.CASH]
        known = [entry.worth for other in kept for entry in read[other][0] if entry.kind is Kind.CASH]
        is_other_account = bool(cash and known) and not is_same(sum(known), sum(entry.worth for entry in cash))
        is_other_account |= is_twin and len(own) == len(held)
        if not context.tables and _is_among(entries, held) and not is_other_account:
            context.leave_out(table.grid, (entry.row for entry in entries), _AGAIN)
            found.repeated_cash.append(cash)
            continue
        if not context.tables:
            _require_distinct(table, entries, kept, bool(own.keys() & held.keys()), found)
        kept.append(table)
        held |= own
    for table in (table for table in chosen if table in kept):
        found.entries += read[table][0]
        found.doubts += read[table][1]
    dated = [table for table in kept if all(map(_may_be_a_trade, read[table][0]))]
    for table in dated if not context.tables and len(dated) < len(kept) else ():
        found.unclear[table] = "has a date or a kind of trade on each row, unlike the others, so it may list trades"


def _may_be_a_trade(entry: Entry) -> bool:
    return entry.kind is not Kind.ASSET or bool(entry.dates or kinds_of_trade(entry.table.heading, entry.row))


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


def _names_assets(table: Table, context: Context) -> bool:
    """A number counts only as it is written, lest an amount of 700 pass for the ticker 0700."""
    cells = (cell for row in table.rows for cell in row.cells if not _is_cash_or_total(cell))
    return any(context.names.find(cell) if is_text(cell) else cell in context.names.assets for cell in cells)


def _set_aside(table: Table, is_list: bool, found: Selection, context: Context) -> str:
    """Return why a table gives no positions, and note what else it may be good for."""
    if table.is_section and (table.has_other_title or table.is_trades):
        return "a table of trades" if table.is_trades else _OTHER
    headings = table.heading.cells
    is_summary = not (table.is_trades or is_list or _names_assets(table, context))
    lines = _take_strays(table, is_summary, found, context)
    if is_summary:
        table.grid.require_values()
        parts = [part._replace(rows=[row for row in part.rows if row.line not in lines]) for part in table.parts]
        found.summaries.append(replace(table, parts=parts))
        return "figures outside the positions"
    if table.is_trades:
        return "a table of trades"
    if table.is_section or context.tables:
        return _OTHER
    if is_list:
        # Dividends or Pending may also head a group of positions.
        is_other = all(vocab.has(part.title, _NEVER_HELD) for part in table.parts)
        if not is_other or any(vocab.rank(cell, vocab.VALUES) is not None for cell in headings):
            found.unclear[table] = "may hold more positions, though its title says otherwise"
    elif not table.has_other_title:
        figures = {above for row in table.rows for above, cell in zip(headings, row.cells) if is_amount(cell)}
        if not figures or not all(vocab.has(above, vocab.NOT_HELD | vocab.PRICE) for above in figures):
            found.unclear[table] = "may hold more positions, but has no heading such as Quantity to read them by"
    return _OTHER


def _take_strays(table: Table, is_summary: bool, found: Selection, context: Context) -> set[int]:
    """With no headings of their own, figures such as "Cash, 500" end up in whichever table stands above them."""
    strays = [row for row in table.rows if _is_stray(row, table, is_summary, context)]
    if strays:
        found.summaries.append(Table(table.grid, Row(strays[0].line, []), parts=[Part("", strays)]))
    return {row.line for row in strays}


def _is_stray(row: Row, table: Table, is_summary: bool, context: Context) -> bool:
    texts, amounts = list(filter(is_text, row.cells)), [k for k, cell in enumerate(row.cells) if is_amount(cell)]
    if not (texts and table.heading.cells) or len(amounts) != 1 or dates_in(table.heading, row):
        return False
    above = (table.heading.cells[amounts[0] :] or [""])[0]
    if is_summary and (vocab.mentions_cash(above) or not vocab.has(above, vocab.NOT_HELD)):
        return False
    is_cash = vocab.is_cash(texts[0]) or vocab.is_cash_fund(texts[0]) or context.calls_cash(texts)
    return is_cash or vocab.is_account_value(texts[0])


def _is_cash_or_total(cell: str) -> bool:
    return vocab.is_cash(cell) or vocab.is_cash_fund(cell) or is_currency(cell) or vocab.is_total(cell)


def _is_summary_label(cell: str) -> bool:
    return _is_cash_or_total(cell) or vocab.is_asset_class(cell)


def _lists_positions(table: Table, columns: Columns, context: Context) -> bool:
    """It has amounts, and a row that is an asset with prices or may be one without."""
    if not columns.amounts or columns.name is None:
        return bool(columns.units) and vocab.rank(table.heading.cells[columns.units[0]], vocab.UNITS[:-3]) is not None
    rows = [(row.cells[columns.name], row) for row in table.rows]
    if any(context.names.find(name) and not _is_cash_or_total(name) for name, _ in rows):
        return True
    is_named = vocab.name_rank(table.heading.cells[columns.name]) is not None
    if not (columns.units or is_named) or all(vocab.is_cash(part.title) for part in table.parts):
        return False
    if columns.units:  # a description such as Stocks must not make a summary of an asset
        return not all(_is_summary_label(name) or any(map(vocab.is_cash_fund, row.cells)) for name, row in rows)
    return not all(any(map(_is_summary_label, row.cells)) for row in table.rows)
