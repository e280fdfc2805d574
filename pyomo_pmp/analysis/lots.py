"""The search for today's trades in whole lots that keep every rule."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..basics.options import Options, Status
from ..methods.portfolio.answer import values_at
from ..methods.portfolio.forms import PortfolioForms
from ..methods.portfolio.solve import answered
from ..model.mandate import StatedRule
from ..model.modelling.expression import LINEAR, Constraint, Expression
from ..model.modelling.indicators import Indicated, add_todays_rows, todays
from ..model.modelling.policy import PolicyValues
from ..model.modelling.vector import Vector
from ..model.portfolio import Portfolio, mandate_of
from ..runtime.monitor import Monitor

if TYPE_CHECKING:
    from ..model.modelling.flows import Flows

_GAP = 1e-3  # any orders that keep the rules will do, if they are this near the best


class Range(NamedTuple):
    """The lots of each asset that a search may trade."""

    least: np.ndarray
    most: np.ndarray


def search(
    problem: Portfolio, size: np.ndarray, is_whole: np.ndarray, ranges: list[Range], seconds: float
) -> PolicyValues | None:
    """Solve the problem with today's trades in lots of this `size` in money, within the first range that allows it.

    Later decisions adapt, so the rules on later wealth hold exactly. Return None if no such trades are found in time.
    """
    mandate, clock = mandate_of(problem), Monitor(Options(time_limit=seconds))
    for within in ranges:
        assets, beyond = np.arange(len(size)), Expression({_BeyondLots(size, is_whole, within): 1.0})
        whole = Constraint(beyond, "==", 0.0 * assets, assets=assets)
        lots = StatedRule("whole lots", "", "", "lots_", [whole], [], [], [])
        forms = PortfolioForms(problem, mandate=mandate._replace(rules=[*mandate.rules, lots]))
        monitor = Monitor(Options(time_limit=clock.seconds_left, mipgap=_GAP, fallback=False))
        with monitor.catching_interrupts():
            found = answered(forms, monitor).result
        if found.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        if found.point is not None:
            return values_at(forms.equivalent, found.point)[0]
        if not clock.seconds_left:
            break
    return None


@dataclass(frozen=True, eq=False)
class _BeyondLots(Indicated):
    """By asset: today's trade, less a number of lots."""

    size: np.ndarray
    is_whole: np.ndarray
    within: Range
    curvature, per_spare_cash = LINEAR, (0.0, 0.0)

    def state(self, flows: "Flows") -> Vector:
        # A trade that may be any fraction is kept in money, since its lots would be tiny.
        unit, assets = np.where(self.is_whole, self.size, 1.0), np.arange(len(self.size))
        least, most = (each * (self.size / unit) for each in self.within)
        lots = flows.build.add_variables("lots", None, assets, lower=least, upper=most, is_integer=self.is_whole)
        # The orders will be the net trades, so a round trip must not be what meets a rule.
        add_todays_rows(flows, "bought", todays(flows, flows.buy) - most.clip(0) * unit)
        add_todays_rows(flows, "sold", todays(flows, flows.sell) + least.clip(max=0) * unit)
        return todays(flows, flows.buy) - todays(flows, flows.sell) - Vector.of(lots, unit)

    def measure(self, policy: PolicyValues) -> np.ndarray:
        traded = policy.buy[0] - policy.sell[0]
        return (traded - self.size * np.round(traded / self.size)) * self.is_whole
