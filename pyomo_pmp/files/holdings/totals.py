"""Checking the totals among the rows, each in a time that does not grow with the table."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable
from itertools import accumulate

from . import vocabulary as vocab
from .context import PRICE_MOVE, ROUNDING
from .entries import HELD, Entry, Kind

# A total may be that of everything, of the securities, or of the cash.
_SCOPES = (HELD, (Kind.ASSET, Kind.IGNORED), (Kind.CASH,))


def slack(total: float, is_estimated: bool = False) -> float:
    """Return by how much a total may differ from the sum of its rows. A whole number may have been rounded."""
    rounding = 1.0 if float(total).is_integer() and abs(total) > 100 else 0.01
    return max(abs(total) * (PRICE_MOVE - 1 if is_estimated else ROUNDING), rounding)


class _Running:
    """Running sums of one amount, and their values at the places where a subtotal can start or end."""

    def __init__(self, entries: list[Entry], amount: Callable[[Entry], float], edges: list[int]) -> None:
        amounts = [0.0 if math.isnan(size := amount(entry)) else size for entry in entries]
        self.sums = [0.0, *accumulate(amounts)]
        self.counts = [0, *accumulate(map(bool, amounts))]
        self.edges = sorted((self.sums[k], k) for k in edges)

    def spans(self, at: int, total: float) -> list[tuple[float, int]]:
        """Return the sums nearest to `total` of rows just above `at` and just below it, each with its count of rows."""
        found = []
        for sign in (-1, 1):
            place = bisect_left(self.edges, (self.sums[at] + sign * total, 0))
            for level, edge in self.edges[max(place - 1, 0) : place + 1]:
                if sign * (edge - at) > 0:
                    found.append((sign * (level - self.sums[at]), abs(self.counts[edge] - self.counts[at])))
        return found


class Totals:
    """The sums that a total among these entries may stand for."""

    def __init__(self, entries: list[Entry]) -> None:
        self.places = {entry: at for at, entry in enumerate(entries)}
        held = [entry for entry in entries if entry.kind in HELD]
        self.is_estimated = any(math.isnan(entry.value) and entry.kind is not Kind.CASH for entry in held)
        edges = [0, len(entries)] + [
            at for at, (above, entry) in enumerate(zip(entries, entries[1:]), 1) if _is_edge(above, entry)
        ]

        def running(amount: Callable[[Entry], float]) -> list[_Running]:
            return [
                _Running(entries, lambda entry, kinds=kinds: amount(entry) * (entry.kind in kinds), edges)  # type: ignore[misc]
                for kinds in _SCOPES
            ]

        self.values, self.units = running(lambda entry: entry.worth), running(lambda entry: entry.units)
        # A subtotal that names its group, such as "Total equities", may stand anywhere.
        self.groups: dict[tuple, list[float]] = defaultdict(lambda: [0.0, 0])
        for entry in held:
            for name in {entry.table, (), *map(_group_name, [entry.title, *entry.texts, *entry.section[1:]])}:
                for key in [(name, "all"), (name, entry.kind is Kind.CASH)] if not math.isnan(entry.worth) else ():
                    self.groups[key][0] += entry.worth
                    self.groups[key][1] += 1

    def nearest(self, entry: Entry, value: float) -> tuple[float, int]:
        """Return the sum of values that is nearest to `value`, and the number of rows in it."""
        names = [entry.table, (), *(filter(None, map(_group_name, [*entry.texts, *entry.section[1:]])))]
        keys = [(name, scope) for name in names for scope in ("all", False, True)]
        found = [(self.groups[key][0], int(self.groups[key][1])) for key in keys if key in self.groups]
        found += [span for running in self.values for span in running.spans(self.places[entry], value)]
        return min(found, key=lambda span: (round(abs(span[0] - value), 2), -span[1]), default=(0.0, 0))

    def counts_units(self, entry: Entry) -> bool:
        spans = (span for running in self.units for span in running.spans(self.places[entry], entry.units))
        return any(count and abs(found - entry.units) <= ROUNDING * abs(entry.units) for found, count in spans)

    def gap(self, entry: Entry) -> float | None:
        """Return by how much a row exceeds the rows whose total it is, or None if it is no total of any."""
        mentions_total = any(map(vocab.mentions_total, entry.texts))
        is_class = vocab.is_asset_class(entry.name)
        is_nameless = not entry.name and not entry.dates
        lacks_units = bool(entry.columns.units) and math.isnan(entry.units)
        # Total may also start a fund's name. Where there are units, a fund has some.
        is_labelled = entry.kind is Kind.TOTAL or (mentions_total and lacks_units)
        is_labelled |= mentions_total and (_group_name(entry.name), "all") in self.groups and bool(entry.name)
        if not (is_labelled or (mentions_total and not entry.units > 0) or is_class or is_nameless or lacks_units):
            return None
        if abs(entry.units) > 0 and self.counts_units(entry):
            if math.isnan(entry.value):
                return 0.0
        elif abs(entry.units) > 0 and not (math.isnan(entry.value) and entry.kind is Kind.TOTAL):
            return None
        value = entry.units if math.isnan(entry.value) else entry.value  # a short row has it in the first column
        found, count = self.nearest(entry, value)
        is_estimated = self.is_estimated and entry.kind is Kind.TOTAL and not math.isnan(entry.value)
        is_estimated |= self.is_estimated and any(map(vocab.is_account_value, entry.texts))
        # A name of its own, such as an account's, needs more than one row to rule out chance.
        is_plausible = count > 1 or is_labelled or is_class or (is_nameless and not entry.texts)
        if not is_plausible or abs(found - value) > slack(value, is_estimated):
            return None
        return 0.0 if is_estimated else value - found


def _is_edge(above: Entry, entry: Entry) -> bool:
    is_other_run = above.table is not entry.table or above.section != entry.section or above.kind is not entry.kind
    is_other_lots = above.asset != entry.asset and bool(above.dates or entry.dates)
    return is_other_run or is_other_lots or entry.kind not in HELD or entry.row.line > above.row.line + 1


def _group_name(text: str) -> tuple[str, ...]:
    return tuple(vocab.without_total(text).casefold().split())
