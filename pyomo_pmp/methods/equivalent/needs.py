"""What a problem's objective and rules need of the equivalent: variables at the leaves, and equation (6)."""

import numpy as np

from ...problem.border import Border
from ...problem.objectives import CVaRBlend, Goals
from ...problem.portfolio import Portfolio, has_variance
from ...problem.rules import CVaRFloor, ShortfallLimit, WeightLimit
from ...problem.utility import Quadratic, Utility
from .affine import CHUNK
from .flows import Leaves

# Only an inner node that is past the peak gains by wasting money. If even perfect foresight takes no more than this
# probability of them there, an optimal policy hardly ever does. Without (6), a solve takes a fifth less time.
_RARE = 0.01


def leaf_variables(problem: Portfolio) -> Leaves:
    """Return the least that the leaves must have. Means need nothing: they are stated in the parents' holdings."""
    if isinstance(problem.utility, Utility):
        return Leaves.WEALTH
    if has_variance(problem):
        return Leaves.DEVIATION
    with_leaf_rows = CVaRBlend | Goals | CVaRFloor | ShortfallLimit
    uses = sum(isinstance(part, with_leaf_rows) for part in (problem.utility, *problem.rules))
    return Leaves.WEALTH if uses > 1 else Leaves.NOTHING


def assets_under_sales_limit(problem: Portfolio, border: Border, is_trial: bool) -> np.ndarray:
    """Return the assets for which (6), that no node sells more than it inherits, must be stated.

    A sale beyond that is bought back at once. Cancelling both turns their costs into cash, so (6) cannot change the
    optimum if spare cash is harmless. A round trip that costs nothing would have no limit, so it needs (6) as well.

    Spare cash harms a quadratic utility past its peak. A trial, whose answer is checked, takes that risk if it is low.
    """
    is_free, utility = problem.buy_cost + problem.sell_cost == 0, problem.utility
    if has_variance(problem):
        return np.flatnonzero(is_free)
    is_needed = _spare_cash_can_break_a_rule(problem)
    if isinstance(utility, Quadratic) and not is_needed:
        is_past = _with_foresight(problem, has_leaves=not is_trial) > utility.peak
        chance = problem.tree.path_probability[is_past].sum()
        is_needed = border.sum(chance) > _RARE if is_trial else border.any(is_past.any())
    return np.flatnonzero(is_free | is_needed)


def _spare_cash_can_break_a_rule(problem: Portfolio) -> bool:
    assets = problem.tree.assets
    for rule in problem.rules:
        if isinstance(rule, WeightLimit):
            has_cash = rule._positions(assets)[-1] == len(assets)
            if rule.at_most < 1 if has_cash else rule.at_least > 0:
                return True
    return False


def _with_foresight(problem: Portfolio, has_leaves: bool) -> np.ndarray:
    """Return a bound on the wealth by node: that of holding the best asset in each period, at no cost."""
    tree, shape = problem.tree, problem.tree._shape
    paid_in = np.zeros(len(tree.parent)) if problem.cash_flow is None else np.maximum(problem.cash_flow, 0)
    richest = np.zeros(len(tree.parent))
    richest[shape.inner[0]] = problem.initial_wealth + paid_in[shape.inner[0]]
    for level in [shape.inner[stage] for stage in shape.stages[1:]] + [shape.leaves] * has_leaves:
        for nodes in np.array_split(level, len(level) * len(tree.assets) // CHUNK + 1):
            parent = tree.parent[nodes]
            growth = (tree.prices.take(nodes, axis=0) / tree.prices.take(parent, axis=0)).max(axis=1)
            richest[nodes] = richest[parent] * np.maximum(growth, 1 + problem.rate) + paid_in[nodes]
    return richest
