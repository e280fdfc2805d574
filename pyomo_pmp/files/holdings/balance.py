"""Reconciling the positions with the cash and the account's value that the file states elsewhere."""

import math
from collections import defaultdict
from itertools import filterfalse

from ...basics.errors import DataError, listed
from ..price_tables.numbers import is_currency
from . import vocabulary as vocab
from .context import WHERE
from .entries import HELD, Entry, Kind
from .summaries import Figure, Role, Summary, figure_of
from .totals import slack

_MOST_TRIED = 50  # figures that are each tried against every total


class Balance:
    """The entries beside the summary's figures."""

    def __init__(self, entries: list[Entry], summary: Summary) -> None:
        self.summary = summary
        self.held = [entry for entry in entries if entry.kind in HELD]
        self.listed_cash = [entry for entry in self.held if entry.kind is Kind.CASH]
        self.worth = sum(entry.worth for entry in self.held if not math.isnan(entry.worth))
        self.cash = sum(entry.worth for entry in self.listed_cash)
        self.is_estimated = any(math.isnan(each.value) and each.kind is not Kind.CASH for each in self.held)
        in_tables = (entry for entry in entries if entry.kind is Kind.TOTAL and not math.isnan(entry.value))
        self.totals = [*summary[Role.TOTAL], *summary[Role.POSSIBLE_TOTAL], *map(figure_of, in_tables)]
        cells = ((entry, k, above) for entry in self.held for k, above in enumerate(entry.table.heading.cells))
        interest = [entry.number(k) for entry, k, above in cells if vocab.has(above, vocab.ACCRUED)]
        accrued = [figure.amount for figure in summary[Role.ACCRUED]]
        self.accrued = {0.0, sum(filterfalse(math.isnan, interest)), sum(accrued), *accrued[:10]}
        self._lists_a_balance = any(vocab.is_cash(each.name) or is_currency(each.name) for each in self.listed_cash)

    def miss(self, total: Figure, amount: float) -> float:
        return min(abs(total.amount - amount - accrued) for accrued in self.accrued)

    def confirming(self, amount: float) -> Figure | None:
        """Return the file's total that equals `amount`, if there is one."""
        best = min(self.totals, key=lambda total: self.miss(total, amount), default=None)
        return best if best and self.miss(best, amount) <= slack(best.amount) else None

    def more_cash(self) -> list[Figure]:
        """Return the summary's cash that is not among the entries already."""
        rows = {(each.name, each.worth) for each in self.listed_cash}
        further = [each for each in self.summary[Role.FURTHER_CASH] if (each.label, each.amount) not in rows]
        if chosen := self.summary[Role.CHOSEN_CASH]:
            return further + [each for each in chosen if (each.label, each.amount) not in rows]
        return further + self._recognised_cash(self.worth + sum(each.amount for each in further))

    def _recognised_cash(self, worth: float) -> list[Figure]:
        """`worth` is that of all else."""
        summary = self.summary
        sure = [figure for figure in summary[Role.CASH] if not vocab.is_usable_cash(figure.label)]
        if (confirmed := self._confirmed_cash(sure, worth)) is not None:
            return confirmed
        # A fund among the positions may come on top of the usable cash, but a plain balance includes it.
        claims = sure or ([] if self._lists_a_balance else summary[Role.CASH])
        taken = [] if self.listed_cash else claims[:1]
        known = [0.0, self.cash, *(each.worth for each in self.listed_cash), *self._sums((Kind.CASH,))]
        rounded = {round(amount, 2) for amount in known + [each.amount for each in taken]}
        unclear = [each for each in claims + summary[Role.POSSIBLE_CASH] if round(each.amount, 2) not in rounded]
        if taken and (not taken[0].amount or len({each.label for each in claims}) < len(claims)):
            unclear += [each for each in claims[1:] if each.amount]  # one label twice may be two accounts
        if not unclear:
            return taken
        beside = f", beside {self.cash:,.2f} among the positions" if self.listed_cash else ""
        raise DataError(
            f"{unclear[0].grid.source}: it is unclear how much cash there is: the file gives "
            f"{listed(dict.fromkeys(map(str, taken + unclear)), 4)}{beside}. List the labels to count as cash_rows, "
            f"or the others as ignore, {WHERE}."
        )

    def _confirmed_cash(self, sure: list[Figure], rest: float) -> list[Figure] | None:
        """Return the figures with which the entries come nearest to a total, if any come near enough."""
        possible = self.summary[Role.POSSIBLE_CASH]
        figures = [each for each in self.summary[Role.CASH] + possible if each.amount][:_MOST_TRIED]
        choices = [[each] for each in figures] + [some for some in (sure, sure + possible) if some]
        # A total that needs no more cash may be that of the securities alone, so it comes last.
        choices += [[]] * self._lists_a_balance
        misses = []
        for place, choice in enumerate(choices):
            worth = rest + sum(figure.amount for figure in choice)
            if (total := self.confirming(worth)) and self.miss(total, worth) <= self.miss(total, rest):
                misses.append((round(self.miss(total, worth), 1), place))
        return choices[min(misses)[1]] if misses else None

    def _sums(self, kinds: tuple[Kind, ...]) -> list[float]:
        """Return the worth of each account."""
        sums: dict[tuple, float] = defaultdict(float)
        for entry in self.held:
            if entry.kind in kinds and not math.isnan(entry.worth):
                sums[entry.table, entry.section] += entry.worth
        return list(sums.values())

    def unmatched(self, worth: float) -> list[Figure]:
        """Return the account values that are neither the whole, nor the securities, nor one account."""
        sums = [worth, self.worth, self.worth - self.cash, *self._sums(tuple(Kind))]

        def is_matched(total: Figure) -> bool:
            return any(self.miss(total, amount) <= slack(total.amount, self.is_estimated) for amount in sums)

        matched = {(total.rows[0].line, total.label) for total in self.summary[Role.TOTAL] if is_matched(total)}
        return [total for total in self.summary[Role.TOTAL] if (total.rows[0].line, total.label) not in matched]
