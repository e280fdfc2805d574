"""Which of an infeasible portfolio's rules are at fault.

An interior point's certificate of infeasibility involves every row that it can, so it does not single them out.
A deletion filter does: drop each rule in turn, and leave it out if the rest is still infeasible.
"""

import numpy as np

from ...basics.options import Status
from ...model.mandate import Mandate, StatedRule
from ...model.modelling.expression import WEALTH, Constraint
from ...model.modelling.quantities import MEAN
from ...model.portfolio import cash_flows
from ...runtime.monitor import Monitor
from .. import dispatch
from ..result import Result
from .forms import PortfolioForms

_EMPTY, _KEPT = 1e-4, 0.01  # of today's wealth before costs


def unless_emptied(
    forms: PortfolioForms, found: Result, monitor: Monitor, log: dispatch.Notes
) -> tuple[PortfolioForms, Result]:
    """Return a proof of infeasibility in place of an optimum, if the rules hold only once all wealth is wasted.

    Round trips and overpaid costs can take everything, and any limit on a share holds for a fund that has nothing.
    """
    problem, mandate = forms.problem, forms.mandate
    if found.status != Status.OPTIMAL or found.decisions is None or not any(rule.constraints for rule in mandate.rules):
        return forms, found
    root = problem.tree.shape.root
    budget = problem.initial_wealth + cash_flows(problem)[root]
    left = found.decisions.holdings[0] @ np.append(problem.tree.prices[root], 1)
    if not forms.border.any(budget > 0 and left < _EMPTY * budget):
        return forms, found
    log.line("That optimum throws away all wealth. Trying to keep some")
    floor = Constraint(WEALTH, ">=", _KEPT * budget)
    kept = StatedRule(f"keeping {_KEPT:.0%} of wealth", "", "", "kept_", [floor], [], [], [])
    trial = PortfolioForms(problem, forms.border, mandate._replace(rules=[*mandate.rules, kept]))
    monitor.renew_default_limit()
    result = dispatch.solve(trial, monitor, dispatch.HeldNotes())
    return (trial, result) if result.status == Status.INFEASIBLE else (forms, found)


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
