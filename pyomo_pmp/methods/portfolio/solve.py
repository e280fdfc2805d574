"""Solving a Portfolio: the dispatcher's result, as decisions that have passed their check."""

from collections.abc import Callable

from ...basics.options import Status
from ...reductions.equivalent.sales import SalesRows
from ...runtime.monitor import Monitor
from .. import dispatch
from ..result import Result
from .answer import Answer, answer_of, caution_on
from .forms import PortfolioForms


def answered(forms: PortfolioForms, monitor: Monitor, line: Callable[[str], None] = lambda _: None) -> Answer:
    """Solve. If the point fails its check once equation (6) is restored, solve again with (6) stated."""
    monitor.agree = forms.border.max
    # A limit may leave no room for a second solve, and HiGHS and Ipopt are to be timed on one solve.
    may_repeat = monitor.options.method in ("auto", "newton") and not forms.border.any(monitor.has_limit)
    may_repeat &= not forms.mandate.has_integers  # a search takes too long for that
    for when in (SalesRows.WHERE_LIKELY_NEEDED if may_repeat else SalesRows.WHERE_NEEDED, SalesRows.ALWAYS):
        forms.state_sales(when)
        found = dispatch.solve(forms, monitor, held := dispatch.HeldNotes(line))
        if found.point is None:
            return Answer(found, warnings=held.warnings)
        if answer := answer_of(forms.equivalent, found, monitor.options.gap_tolerance(found.nodes > 0)):
            is_quiet = found.status == Status.OPTIMAL and not held.warnings
            assert answer.result.point is not None and answer.result.decisions is not None
            caution = caution_on(forms.equivalent, answer.result.point, answer.result.decisions) if is_quiet else None
            return answer._replace(warnings=[caution] if caution else held.warnings)
        if found.status != Status.OPTIMAL or when == SalesRows.ALWAYS:
            break
        line("That optimum wastes money by selling more than a node has. Solving again, with (6) stated.")
        monitor.renew_default_limit()
    return Answer(Result(Status.STALLED if found.status == Status.OPTIMAL else found.status, found.path))
