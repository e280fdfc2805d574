"""What relaxing each rule is worth: the one-sided slope of the optimum.

The solver's multipliers give that slope only if they are unique, and otherwise too much. They are not unique for a rule
at its extreme, or for one that another repeats. But the optimum is concave in the rule's limits, so the multipliers
of a slightly relaxed rule give too little, and tend to the slope as the step shrinks.
"""

import math
import warnings
from dataclasses import dataclass

from ..problem.errors import PmpWarning
from ..problem.mandate import Mandate
from ..problem.options import Options, Status
from ..problem.portfolio import Portfolio
from ..problem.solution import RuleReport
from .portfolio_forms import PortfolioForms
from .portfolio_solve import answered
from .runtime.monitor import Monitor
from .runtime.mpi import Ranks
from .runtime.partition import RankCut

_STEPS = (1e-5, 1e-6, 1e-7)  # of wealth
_AGREEMENT = 5e-4  # between two estimates
_TOL = 1e-11  # a multiplier's error is about the gap over the step
_LARGEST_GAP = 1e-9  # of a relaxed solve that stalls short of `_TOL`
_NEGLIGIBLE = 1e-7  # of what the same amount of cash is worth


@dataclass
class RuleWorth:
    """Called for the rows of `Solution.rules`. It then solves again, once or more for each rule that binds."""

    problem: Portfolio
    mandate: Mandate
    options: Options
    reports: tuple[RuleReport, ...]  # of the optimum
    wealth: float
    cash_worth: float  # the rise of the objective with a unit of today's cash

    def __call__(self, ranks: Ranks | None) -> list[RuleReport]:
        """On one rank's share of a tree, the solves need all `ranks` to make this call."""
        found, split = list(self.reports), self.problem.tree.split
        for k, report in enumerate(found):
            if not (report.binds and report.worth > _NEGLIGIBLE * abs(self.cash_worth) * self._money(k)):
                continue
            if split and ranks is None and split.ranks > 1:
                cause = "on a share of a tree, only write_solution with comm can check it"
            elif math.isnan(slope := self._slope(k, RankCut(ranks, split.cut) if split and ranks else None)):
                cause = "the relaxed problem was not solved"
            else:
                found[k] = report._replace(worth=slope)
                continue
            warnings.warn(f"The worth of {report.rule} may be too high: {cause}.", PmpWarning, stacklevel=5)
        return found

    def _money(self, k: int) -> float:
        """Return about how much money a unit of the rule's number stands for."""
        return max(self.wealth if each.is_share else each.rate for each in self.mandate.rules[k].constraints)

    def _slope(self, k: int, rank_cut: RankCut | None) -> float:
        most, last = self.reports[k].worth, math.nan
        options = Options(tol=_TOL, time_limit=self.options.time_limit, threads=self.options.threads, fallback=False)
        for step in _STEPS:
            rules = list(self.mandate.rules)
            rules[k] = rules[k].relaxed(step, self.wealth)
            forms = PortfolioForms(self.problem, rank_cut, self.mandate._replace(rules=rules))
            result, reports, _ = answered(forms, Monitor(options))[1]
            if result.status not in (Status.OPTIMAL, Status.STALLED) or not result.gap <= _LARGEST_GAP:
                break
            least = reports[k].worth
            if math.isclose(least, most, rel_tol=_AGREEMENT):
                return most
            if abs(least - last) <= (result.bound - result.objective) * self._money(k) / (step * self.wealth):
                break  # the difference is within this multiplier's error, which is ten times the last one's
            if math.isclose(least, last, rel_tol=10 * _AGREEMENT):
                return least  # its error is a ninth of the difference
            last = least
        return last
