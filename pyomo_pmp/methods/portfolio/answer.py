"""From a point of the equivalent to the portfolio's decisions, its objective, and the report on its rules."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...basics.options import Status
from ...model.local_tree import joined, joined_tree, node_values
from ...model.mandate import StatedRule
from ...model.modelling.policy import PolicyValues
from ...model.portfolio import Portfolio
from ...model.solution import Decisions, RuleReport
from ...model.utility import AT_PEAK, peak_of, peak_warning
from ...reductions.equivalent.charges import overpaid
from ...reductions.equivalent.model import Equivalent
from ...reductions.equivalent.sales import keeps_rows
from ..result import Result

_BINDING = 1e-6  # of wealth: at a gap of 1e-8, a binding rule can still show this much slack
_NOTABLE_WASTE = 1e-6  # of the largest final wealth, likewise
_ROUNDING = 1e-12  # of the objective


class Answer(NamedTuple):
    result: Result
    rules: tuple[RuleReport, ...] = ()  # whose worth is that of the solver's multipliers
    wealth: float = 0.0  # today's or the final mean, whichever is larger
    warnings: Sequence[str] = ()
    message: str = ""
    whole: Portfolio | None = None  # if the ranks' shares were put together, for one of them to solve


def answer_of(model: Equivalent, found: Result, tol: float) -> Answer | None:
    """Return `found` with the decisions of its restored point, or None if that breaks a row or is no longer optimal.

    The objective is computed from the decisions, and not from the auxiliary variables.
    """
    assert found.point is not None and found.duals is not None
    x, duals = model.restore(found.point), found.duals
    if x is not found.point and not keeps_rows(model.program, found.point, x):
        return None
    values, final = values_at(model, x)
    size = max(values.wealth[values.tree.shape.root], (values.final[1] * np.abs(values.final[0])).sum())
    (objective, equivalent), gap = model.mandate.value(values), found.gap
    if x is not found.point:
        loss = model.mandate.value(values_at(model, found.point)[0])[0] - objective
        gap += loss / max(abs(found.objective), _BINDING * size) if loss > _ROUNDING * abs(objective) else 0.0
        if found.status == Status.OPTIMAL and gap > tol:
            return None
    policy = model.policy(x, final)
    decisions = Decisions(policy.holdings[:-1], policy.buy, policy.sell, *model.prices(duals), final)
    found = replace(found, objective=objective, bound=max(found.bound, objective), certainty_equivalent=equivalent)
    reports = rule_reports(model, duals, values, size)
    return Answer(replace(found, point=x, gap=gap, decisions=decisions), reports, size)


def rule_reports(model: Equivalent, duals: np.ndarray, values: PolicyValues, wealth: float) -> tuple[RuleReport, ...]:
    return tuple(
        _report(rule, [duals[each] for each in rows], duals[model.flows.cash_balance], values, _BINDING * wealth)
        for rule, rows in zip(model.mandate.rules, model.rule_rows)
    )


def values_at(model: Equivalent, x: np.ndarray) -> tuple[PolicyValues, np.ndarray]:
    """Return the policy, and the wealth of the program's own leaves."""
    flows, border, final = model.flows, model.program.border, model.flows.final_wealth(x)
    tree, wealth, holdings = flows.tree, np.zeros(len(flows.tree.parent)), x[flows.holdings] * flows.price
    wealth[flows.shape.inner], wealth[flows.shape.leaves] = holdings.sum(axis=1), final
    whole, nodes = joined_tree(tree, border)

    def by_node(given: object) -> np.ndarray:
        return joined(tree, border, node_values("a value by node", given, tree))

    trades = x[flows.buy] * flows.price[:, :-1], x[flows.sell] * flows.price[:, :-1]
    return PolicyValues(whole, joined(tree, border, wealth), nodes, holdings, *trades, by_node, flows.node_sum), final


def _report(
    rule: StatedRule, duals: list[np.ndarray], cash_worth: np.ndarray, values: PolicyValues, binding: float
) -> RuleReport:
    worth = sum(penalty.quantity.measure(values) for penalty in rule.penalties)
    worth += sum(values.node_sum(cash_worth * each.slope.measure(values)) for each in rule.charges if each.slope)
    by_node, of_tree = list[np.ndarray](), list[np.ndarray]()
    for constraint, dual in zip(rule.constraints, duals):
        slack = constraint.slack(values)
        gains = constraint.rate * np.abs(dual).reshape(slack.shape) * constraint.unit(values)
        worth += values.node_sum(gains) if constraint.value.is_by_node else gains.sum()
        (by_node if constraint.value.is_by_node else of_tree).append(slack.min(axis=1))
    if any(term.is_integer for each in rule.constraints for term in each.value.terms):
        worth = np.nan  # the optimum moves with its number in steps, which no multiplier shows
    nodes, binds = int(bool(of_tree)), int(any(slack[0] <= binding for slack in of_tree))
    if by_node:
        nodes += int(values.node_sum(np.ones(len(values.nodes))))
        binds += int(values.node_sum(np.min(by_node, axis=0) <= binding))
    return RuleReport(rule.name, nodes, binds, float(worth))


def caution_on(model: Equivalent, point: np.ndarray, decisions: Decisions) -> str | None:
    """Return a warning if the policy may throw money away."""
    problem, flows = model.problem, model.flows
    tree, inner = problem.tree, flows.shape.inner
    if (peak := peak_of(model.mandate.utility)) < np.inf:
        past_peak = np.bincount(flows.valuation.parent[decisions.wealth > AT_PEAK * peak], None, len(inner))
        if count := flows.node_sum(past_peak):
            return peak_warning(int(count), peak)
    if not (model.mandate.has_variance or model.mandate.allows_short_sales or model.mandate.charges):
        return None
    round_trips = np.minimum(decisions.purchases, decisions.sales)[:, :-1] * tree.prices[inner]
    lost = round_trips @ (problem.buy_cost + problem.sell_cost) + overpaid(flows, point)
    waste = flows.node_sum(tree.path_probability[inner] * lost)
    if waste <= _NOTABLE_WASTE * flows.nodes.max(np.abs(decisions.wealth).max(initial=0)):
        return None
    means = "buying and selling an asset at the same node" + " or overpaying its costs" * bool(model.mandate.charges)
    cause = (
        "lowers the variance. MeanCVaR, CVaRFloor and ShortfallLimit count only bad outcomes as risk"
        if model.mandate.has_variance
        else "makes a rule easier to meet. Without that waste, the rule may not hold"
    )
    return f"The policy throws away {waste:.4g} on average, by {means}, because that {cause}."
