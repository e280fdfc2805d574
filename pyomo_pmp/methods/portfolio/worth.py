"""What relaxing each rule is worth: the one-sided slope of the optimum.

The solver's multipliers give that slope only if they are unique, and otherwise too much. They are not unique for a rule
at its extreme, or for one that another repeats. But the optimum is concave in the rule's limits, so the multipliers
of a slightly relaxed rule give too little, and tend to the slope as the step shrinks.
"""

import math
import warnings
from dataclasses import dataclass

from ...basics.errors import PmpWarning
from ...basics.options import Options
from ...model.mandate import Mandate
from ...model.portfolio import Portfolio
from ...model.solution import RuleReport
from ...program.border import ALONE, Border
from ...runtime.monitor import Monitor
from .forms import PortfolioForms
from .solve import answered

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
    reports: tuple[RuleReport, ...]  # at the optimum
    wealth: float
    cash_worth: float  # the rise of the objective with a unit of today's cash
    options: Options  # its time limit is for all these solves together

    def __call__(self, border: Border = ALONE) -> tuple[RuleReport, ...]:
        clock, found = Monitor(self.options), []
        for k, (rule, report) in enumerate(zip(self.mandate.rules, self.reports)):
            # About how much money a unit of the rule's number stands for.
            money = max((self.wealth if each.is_share else each.rate for each in rule.constraints), default=0.0)
            if report.binds and report.worth > _NEGLIGIBLE * money * abs(self.cash_worth):
                if math.isnan(slope := self._slope(k, money, clock, border)):
                    text = f"The worth of {rule.name} may be too high, since the relaxed problem was not solved."
                    warnings.warn(text, PmpWarning, stacklevel=5)
                else:
                    report = report._replace(worth=slope)
            found.append(report)
        return tuple(found)

    def _slope(self, k: int, money: float, clock: Monitor, border: Border) -> float:
        most, last, wealth = self.reports[k].worth, math.nan, self.wealth
        for step in _STEPS:
            rules = list(self.mandate.rules)
            rules[k] = rules[k].relaxed(step, wealth)
            forms = PortfolioForms(self.problem, border, self.mandate._replace(rules=rules))
            left = None if self.options.time_limit is None else clock.seconds_left
            options = Options(tol=_TOL, time_limit=left, threads=self.options.threads, fallback=False)
            result, reports, *_ = answered(forms, Monitor(options))
            if not result.gap <= _LARGEST_GAP:
                break
            if math.isclose(least := reports[k].worth, most, rel_tol=_AGREEMENT):
                return most
            if abs(least - last) <= (result.bound - result.objective) * money / (step * wealth):
                break  # the difference is within this multiplier's error, which is ten times the last one's
            if math.isclose(least, last, rel_tol=10 * _AGREEMENT):
                return least  # its error is a ninth of the difference
            last = least
        return last
