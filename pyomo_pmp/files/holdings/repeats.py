"""Rows of one table that repeat others: a position's lots, an asset's subtotal, all accounts together."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import takewhile
from typing import NamedTuple

from . import vocabulary as vocab
from .cells import is_amount
from .context import Context
from .entries import HELD, Entry, Kind

_LOTS = "lots of a position that is listed whole"


class Doubt(NamedTuple):
    """Rows that equal the sum of others, with nothing to say whether that is chance."""

    sums: list[Entry]
    parts: list[Entry]
    spans_accounts: bool = False  # then one account's total would pass for the whole


def is_same(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=1e-6, abs_tol=0.0051)


def _holdings_of(entries: Iterable[Entry]) -> dict[str, float]:
    sums: dict[str, float] = defaultdict(float)
    for entry in entries:
        if entry.kind is Kind.ASSET:
            sums[entry.asset] += entry.size
    return sums


def without_repeats(entries: list[Entry], context: Context) -> tuple[list[Entry], list[Doubt]]:
    dropped = set(_unnamed_lots(entries))
    has_plain_cash = any(entry.kind is Kind.CASH and not entry.is_marked_total for entry in entries)
    # Cash that names no currency may be the sum of the rows that do.
    has_currencies = all(vocab.currencies(" ".join(entry.texts)) for entry in entries if entry.kind is Kind.CASH)
    groups: dict[tuple, list[Entry]] = defaultdict(list)
    for entry in entries:
        if entry.kind is Kind.CASH and entry.is_marked_total and has_plain_cash:
            entry.kind = Kind.TOTAL
        elif entry.kind in HELD and entry not in dropped:
            is_cash_total = entry.kind is Kind.CASH and entry.is_marked_total
            name = entry.name if entry.kind is Kind.IGNORED else entry.asset
            name = name or " ".join(sorted(vocab.currencies(" ".join(entry.texts)))) * has_currencies
            groups[entry.kind, name, () if is_cash_total else entry.section].append(entry)
    doubts = []
    for group in (group for group in groups.values() if len(group) > 1):
        lots, doubt = _lots_in(group)
        dropped.update(lots)
        doubts += [doubt] if doubt else []
    for entry in dropped:
        context.leave_out(entry.table.grid, [entry.row], _LOTS)
    for entry in list(_sums_over_accounts([entry for entry in entries if entry not in dropped])):
        context.leave_out(entry.table.grid, [entry.row], "a total")
        dropped.add(entry)
    kept = [entry for entry in entries if entry not in dropped]
    return kept, doubts + _repeated_sections(kept)


def _unnamed_lots(entries: list[Entry]) -> Iterable[Entry]:
    """Yield the rows without a name that follow a position and add up to it."""

    def is_unnamed(k: int) -> bool:
        entry = entries[k]
        is_lot = set(vocab.words(entry.name)) <= vocab.LOT | {"tax"} and (not entry.name or vocab.words(entry.name))
        return entry.kind is Kind.UNKNOWN and bool(is_lot) and entry.units > 0

    for at, head in enumerate(entries):
        if head.kind not in (Kind.ASSET, Kind.IGNORED):
            continue
        count = 0.0
        for last in takewhile(is_unnamed, range(at + 1, len(entries))):
            if is_same(count := count + entries[last].units, head.units):
                # One more row with a date of its own may be a second purchase, whose name was not repeated.
                if last > at + 1 or not head.dates or entries[last].dates in ([], head.dates):
                    yield from entries[at + 1 : last + 1]
                break


def _is_marked_lot(entry: Entry) -> bool:
    return any(vocab.has(text, vocab.LOT) and len(vocab.words(text)) <= 2 for text in entry.texts)


def _lots_in(group: list[Entry]) -> tuple[list[Entry], Doubt | None]:
    """The rows are those of one asset in one account."""
    most_dates = max(len(entry.dates) for entry in group)
    signs: list[Callable[[Entry], bool]] = [
        _is_marked_lot,
        lambda entry: not entry.is_marked_total,
        lambda entry: len(entry.dates) == most_dates,
    ]
    for is_lot in signs if group[0].kind is not Kind.CASH else ():
        lots, whole = [each for each in group if is_lot(each)], [each for each in group if not is_lot(each)]
        if lots and whole:
            if is_same(sum(each.size for each in lots), sum(each.size for each in whole)):
                return lots, None
            return [], Doubt(lots, whole)
    group = [entry for entry in group if entry.size]
    by_size = sorted(group, key=lambda entry: -entry.size)
    sums = _heads(group) or _heads(group[::-1]) or (by_size[:1] if _heads(by_size) == by_size[:1] else [])
    days, costs = {tuple(entry.dates) for entry in group}, set(map(_costs, group))
    # Purchases on different days, or two at different costs, are equal by chance.
    is_chance = (all(days) and len(days) == len(group)) or (all(costs) and len(costs) == len(group) == 2)
    return [], Doubt(sums, list(set(group).difference(sums))) if sums and not is_chance else None


def _costs(entry: Entry) -> tuple[str, ...]:
    cells = zip(entry.table.heading.cells, entry.row.cells)
    return tuple(cell for above, cell in cells if vocab.has(above, vocab.COST) and is_amount(cell))


def _sums_over_accounts(entries: list[Entry]) -> Iterable[Entry]:
    """Yield the rows that are marked as an asset's total, and equal its rows in the other accounts."""
    marked = [entry for entry in entries if entry.kind is Kind.ASSET and entry.is_marked_total]
    totals, rest = _holdings_of(marked), _holdings_of(entry for entry in entries if not entry.is_marked_total)
    return (entry for entry in marked if entry.asset in rest and is_same(totals[entry.asset], rest[entry.asset]))


def _heads(group: list[Entry]) -> list[Entry]:
    """If the rows fall into runs whose first is the sum of the rest, return those firsts."""
    heads: list[Entry] = []
    missing = None
    for entry in group:
        if missing is None:
            heads.append(entry)
            missing = entry.size
        else:
            missing = None if is_same(missing, entry.size) else missing - entry.size
    return heads if missing is None else []


def _repeated_sections(entries: list[Entry]) -> list[Doubt]:
    """Find a part or an account that holds, of each of its assets, just what all the others hold together."""
    sections: dict[tuple, list[Entry]] = defaultdict(list)
    for entry in entries:
        if entry.kind in (Kind.ASSET, Kind.CASH):
            sections[entry.section].append(entry)
    whole = _holdings_of(entries)
    for section, own in reversed(sections.items()):
        held = _holdings_of(own)
        if not held or not all(size and is_same(2 * size, whole[asset]) for asset, size in held.items()):
            continue
        others = [entry for entry in entries if entry.asset in held and entry.section != section]
        labels = [own[0].title, *section[1:]]
        is_two_accounts = len({entry.section for entry in others}) == 1 and others[0].section[1:] != section[1:]
        if is_two_accounts and all(section[1:]) and all(others[0].section[1:]):
            labels += [*others[0].section[1:]]
            if not any(map(vocab.mentions_total, labels)):
                continue
        return [Doubt(own, others, spans_accounts=True)]
    return []
