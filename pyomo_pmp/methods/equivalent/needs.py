"""What a problem's objective and rules need of the equivalent: variables at the leaves, and equation (6)."""

import numpy as np

from ...problem.border import Border
from ...problem.objectives import CVaRBlend, Goals
from ...problem.portfolio import Portfolio, has_variance
from ...problem.rules import CVaRFloor, ShortfallLimit, WeightLimit
from ...problem.utility import Quadratic, Utility
from .affine import CHUNK
from .flows import Leaves


def leaf_variables(problem: Portfolio) -> Leaves:
    """Return the least that the leaves must have. Means need nothing: they are stated in the parents' holdings."""
    if isinstance(problem.utility, Utility):
        return Leaves.WEALTH
    if has_variance(problem):
        return Leaves.DEVIATION
    with_leaf_rows = CVaRBlend | Goals | CVaRFloor | ShortfallLimit
    uses = sum(isinstance(part, with_leaf_rows) for part in (problem.utility, *problem.rules))
    return Leaves.WEALTH if uses > 1 else Leaves.NOTHING


def assets_under_sales_limit(problem: Portfolio, border: Border) -> np.ndarray:
    """Return the assets for which (6), that no node sells more than it inherits, must be stated.

    A sale beyond that is bought back at once. Cancelling both turns their costs into cash, so (6) cannot change the
    optimum if spare cash is harmless. A round trip that costs nothing would have no limit, so it needs (6) as well.
    """
    is_free = problem.buy_cost + problem.sell_cost == 0
    return np.flatnonzero(is_free | (not has_variance(problem) and border.any(_spare_cash_can_harm(problem))))


def _spare_cash_can_harm(problem: Portfolio) -> bool:
    """Say whether more cash, kept from some node down to its leaves, could break a rule or lower the objective."""
    assets = problem.tree.assets
    for rule in problem.rules:
        if isinstance(rule, WeightLimit):
            has_cash = rule._positions(assets)[-1] == len(assets)
            if rule.at_most < 1 if has_cash else rule.at_least > 0:
                return True
    return isinstance(problem.utility, Quadratic) and _may_exceed(problem, problem.utility.peak)


def _may_exceed(problem: Portfolio, amount: float) -> bool:
    """Say whether a leaf would have more than `amount` after holding the best asset in each period, at no cost."""
    tree, shape = problem.tree, problem.tree._shape
    paid_in = np.zeros(len(tree.parent)) if problem.cash_flow is None else np.maximum(problem.cash_flow, 0)
    richest = problem.initial_wealth + paid_in
    for level in [*(shape.inner[stage] for stage in shape.stages[1:]), shape.leaves]:
        for nodes in np.array_split(level, len(level) * len(tree.assets) // CHUNK + 1):
            parent = tree.parent[nodes]
            growth = (tree.prices.take(nodes, axis=0) / tree.prices.take(parent, axis=0)).max(axis=1)
            richest[nodes] = richest[parent] * np.maximum(growth, 1 + problem.rate) + paid_in[nodes]
            if level is shape.leaves and richest[nodes].max(initial=0) > amount:
                return True
    return False
