"""Which of an infeasible portfolio's rules are at fault.

An interior point's certificate of infeasibility involves every row that it can, so it does not single them out.
A deletion filter does: drop each rule in turn, and leave it out if the rest is still infeasible.
"""

from ...basics.options import Status
from ...model.mandate import Mandate
from ...model.modelling.quantities import MEAN
from ...runtime.monitor import Monitor
from .. import dispatch
from ..result import Result
from .forms import PortfolioForms


def narrowed(
    forms: PortfolioForms, found: Result, monitor: Monitor, log: dispatch.Notes
) -> tuple[PortfolioForms, Result, str]:
    """Return an infeasible problem with as few of the rules as possible, its proof, and a sentence that names them.

    If a limit stops the search, the rules that are named still cannot all hold, but the set may not be minimal.
    """
    problem, mandate = forms.problem, forms.mandate
    limits = list({rule.identity: rule for rule in mandate.rules if rule.constraints or rule.charges}.values())
    # Without leave to sell short the problem would be tighter, so dropping such a rule drops only its limits and costs.
    leave = [rule._replace(constraints=[], charges=[]) for rule in mandate.rules if rule.short_sales]
    if not limits:
        return forms, found, ""
    objective = mandate.objective if mandate.own_utility else MEAN  # a utility's domain is a limit too
    pays_out = forms.border.any(problem.cash_flow is not None and problem.cash_flow.min() < 0)
    for dropped in list(limits):
        if not (rest := [limit for limit in limits if limit is not dropped]) and not pays_out:
            break  # never trading is feasible
        log.line(f"Infeasible. Trying without {dropped.name}")
        monitor.renew_default_limit()
        trial = PortfolioForms(problem, forms.border, Mandate(objective, rest + leave))
        result = dispatch.solve(trial, monitor, dispatch.HeldNotes())
        if result.status == Status.INFEASIBLE:
            limits, forms, found = rest, trial, result
        elif result.status not in (Status.OPTIMAL, Status.STALLED, Status.UNBOUNDED):
            break
    if not limits:
        return forms, found, " The cash flows cannot be paid, even without the rules."
    together, flows = " together" * (len(limits) > 1), ", given the cash flows" * bool(pays_out)
    return forms, found, f" {' and '.join(rule.name for rule in limits)} cannot hold{together}{flows}."
