"""From a point of the equivalent to the portfolio's decisions, its objective, and the report on its rules."""

from dataclasses import replace

import numpy as np

from ...problem.objectives import Goals, MinVariance, Objective, at_leaves, moments
from ...problem.portfolio import has_variance
from ...problem.share import TreeShare
from ...problem.solution import Decisions, RuleReport
from ...problem.tree import ScenarioTree
from ...problem.utility import AT_PEAK, Quadratic, Utility, peak_warning
from ..result import Result
from .flows import Flows
from .model import Equivalent
from .rules import Outcome, Standing

_BINDING = 1e-6  # of the largest mean wealth: a smaller slack is what a gap of 1e-8 leaves of none
_NOTABLE_WASTE = 1e-6  # of the largest final wealth, likewise


def answer_of(model: Equivalent, found: Result) -> tuple[Result, list[RuleReport]]:
    """Return `found` with decisions. Its objective is computed from them, and not from the auxiliary variables."""
    assert found.point is not None and found.duals is not None
    x = model.within_sales_limit(found.point)
    wealth = model.wealth_at(x)
    tree, utility, everywhere = _whole(model, wealth)
    outcome = Outcome(x, found.duals, wealth, at_leaves(tree, everywhere))
    final, chance = outcome.leaves
    size = max(everywhere[tree._shape.inner[0]], (chance * np.abs(final)).sum())
    standings = [(name, read(outcome)) for name, read in model.readers]
    reports = [_report(name, standing, model.flows, _BINDING * size) for name, standing in standings]
    objective, equivalent = _valued(tree, utility, everywhere, sum(standing.charge for _, standing in standings))
    policy = model.policy(x, own := wealth[model.flows.shape.leaves])
    decisions = Decisions(policy.holdings[:-1], policy.buy, policy.sell, *model.prices(found.duals), own)
    bound, gap = max(found.bound, objective), found.gap
    if isinstance(utility, Quadratic) and objective < found.objective:  # by cash that was wasted against (6)
        gap += (found.objective - objective) / max(abs(found.objective), _BINDING * size)
    return replace(
        found, objective=objective, bound=bound, gap=gap, decisions=decisions, certainty_equivalent=equivalent
    ), reports


def _whole(model: Equivalent, wealth: np.ndarray) -> tuple[ScenarioTree, Utility | Objective, np.ndarray]:
    """Return the tree, the objective and the wealth by node. Under MPI, the ranks put them together without prices."""
    tree, utility, border = model.problem.tree, model.problem.utility, model.program.border
    if border.is_alone or not isinstance(tree, TreeShare):
        return tree, utility, wealth
    own, number = np.append(tree._shape.inner, tree._shape.leaves), np.append(tree.nodes, -1)
    columns = [number[tree.parent], tree.probability, wealth]
    columns += [utility._targets(tree)] if isinstance(utility, Goals) else []
    table = np.empty((len(columns), tree._whole.inner_nodes + tree.scenarios))
    for nodes, theirs in border.gather((number[own], np.array(columns)[:, own]), "the wealth"):
        table[:, nodes] = theirs
    utility = replace(utility, target=table[3]) if isinstance(utility, Goals) else utility
    return ScenarioTree(table[0], table[1], np.ones((table.shape[1], 1))), utility, table[2]


def _report(name: str, standing: Standing, flows: Flows, binding: float) -> RuleReport:
    slack, worth = standing.slack, max(float(standing.worth), 0.0)
    if isinstance(slack, np.ndarray):
        return RuleReport(name, int(flows.node_sum(np.ones(len(slack)))), int(flows.node_sum(slack <= binding)), worth)
    return RuleReport(name, 0, 0, worth) if slack is None else RuleReport(name, 1, int(slack <= binding), worth)


def _valued(tree: ScenarioTree, utility: Utility | Objective, wealth: np.ndarray, charge: float) -> tuple[float, float]:
    """Return the objective after `charge`, and the sure final wealth that is as good when nothing is charged."""
    final, chance = at_leaves(tree, wealth)
    if isinstance(utility, Utility):
        with np.errstate(divide="ignore", over="ignore"):
            objective = float((chance[chance > 0] * utility(final[chance > 0])).sum()) - charge
        return objective, utility._inverse(objective) if charge else utility.certainty_equivalent(final, chance)
    objective = utility._value(tree, wealth) - charge
    # MinVariance rates all sure amounts alike, so the mean stands in.
    return objective, moments(final, chance)[0] if isinstance(utility, MinVariance) else objective


def caution_on(model: Equivalent, decisions: Decisions) -> str | None:
    """Return a warning if the policy may throw money away."""
    problem, flows = model.problem, model.flows
    tree, utility, inner = problem.tree, problem.utility, flows.shape.inner
    if isinstance(utility, Quadratic):
        past_peak = np.bincount(flows.valuation.parent[decisions.wealth > AT_PEAK * utility.peak], None, len(inner))
        if count := flows.node_sum(past_peak):
            return peak_warning(int(count), utility.peak)
    if not has_variance(problem):
        return None
    round_trips = np.minimum(decisions.purchases, decisions.sales)[:, :-1] * tree.prices[inner]
    waste = flows.node_sum(tree.path_probability[inner, None] * round_trips * (problem.buy_cost + problem.sell_cost))
    if waste <= _NOTABLE_WASTE * flows.nodes.max(np.abs(decisions.wealth).max(initial=0)):
        return None
    return (
        f"The policy throws away {waste:.4g} on average, by buying and selling an asset at the same node, because "
        "that lowers the variance. MeanCVaR, CVaRFloor and ShortfallLimit count only bad outcomes as risk."
    )
