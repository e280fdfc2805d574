"""The reduction that leaves out equation (6), which says that no node sells more than it inherits.

A sale beyond (6) is bought back at once. Cancelling both trades turns their costs into cash, so (6) cannot change the
optimum if spare cash is harmless. Without its rows, a solve takes a fifth less time.
"""

from enum import Enum, auto

import numpy as np

from ...model.mandate import Mandate
from ...model.modelling.flows import Flows
from ...model.modelling.vector import CHUNK
from ...model.portfolio import Portfolio, cash_flows
from ...model.utility import peak_of
from ...program.border import Border
from ...program.program import Program

# Only an inner node that is past a utility's peak gains by wasting money. If even perfect foresight takes no more than
# this probability of them there, an optimal policy hardly ever does.
_RARE = 0.01
_ROUNDING = 1e-13  # of the terms of a sum
_FEASIBILITY = 1e-9  # of the terms of a row


class SalesRows(Enum):
    """When (6) is stated."""

    WHERE_LIKELY_NEEDED = auto()  # for a solve that can be repeated if the restored point fails its check
    WHERE_NEEDED = auto()
    ALWAYS = auto()


class SalesReduction:
    """`limited` lists the assets for which the program states (6). `restore` makes a point meet it for all."""

    def __init__(self, problem: Portfolio, mandate: Mandate, border: Border, when: SalesRows) -> None:
        # A round trip that costs nothing would have no limit, so it always needs (6).
        self._cost = problem.buy_cost + problem.sell_cost
        self._is_required = not (mandate.has_variance or mandate.allows_short_sales)
        can_harm = mandate.spare_cash_can_harm
        self._is_identity = can_harm and when == SalesRows.ALWAYS  # a rule may even need the free round trips
        is_needed = self._is_required and (can_harm or when == SalesRows.ALWAYS)
        if self._is_required and not is_needed and (peak := peak_of(mandate.utility)) < np.inf:
            is_trial = when == SalesRows.WHERE_LIKELY_NEEDED
            is_past = _with_foresight(problem, has_leaves=not is_trial) > peak
            chance = problem.tree.path_probability[is_past].sum()
            is_needed = border.sum(chance) > _RARE if is_trial else border.any(is_past.any())
        self.limited = np.flatnonzero((self._cost == 0) | is_needed)

    def restore(self, flows: Flows, program: Program, point: np.ndarray) -> np.ndarray:
        """Return `point` without the round trips that break (6) or cost nothing. With none, return `point` itself.

        Where money is worth nothing, or before convergence, a solver may sell more than it inherits and buy it back.
        Cancelling that frees the costs, which stay in cash down to the leaves.
        """
        shape, bought, sold = flows.shape, point[flows.buy], point[flows.sell]
        inherited = np.vstack([flows.endowment, flows.gross * point[flows.holdings[shape.parent[1:], :-1]]])
        excess = np.minimum(sold - inherited, bought).clip(0) * self._is_required
        excess[:, self.limited] = 0
        excess = np.where(self._cost == 0, np.minimum(bought, sold), excess)
        if self._is_identity or not program.border.any(excess.any()):
            return point
        change = np.zeros(len(point))
        change[flows.buy], change[flows.sell] = -excess, -excess
        return point + with_freed_cash(flows, program, change, (excess * self._cost).sum(axis=1))


def with_freed_cash(flows: Flows, program: Program, change: np.ndarray, freed: np.ndarray) -> np.ndarray:
    """Complete a `change` of a point that frees this much cash at each inner node, to be kept down to the leaves."""
    for stage in flows.shape.stages[1:]:
        freed[stage] += flows.growth * freed[flows.shape.parent[stage]]
    change[flows.holdings[:, -1]] = freed
    # Variables such as wealth follow their definitions. Each pass settles at least one more stage of a recursion.
    for _ in range(flows.tree.stages + 1 if flows.build.definitions else 0):
        program.border.add_up(program.border.rows, missed := program.rows @ change)
        for variables, rows in flows.build.definitions:
            change[variables] -= missed[rows]
        worst = max(np.abs(missed[rows]).max(initial=0) for _, rows in flows.build.definitions)
        if not program.border.any(worst > _ROUNDING * freed.max()):
            break
    return change


def keeps_rows(program: Program, point: np.ndarray, restored: np.ndarray) -> bool:
    """Say whether `restored` meets every row as well as `point` does, whose feasibility the solver has certified."""
    before, after = program.activity(point), program.activity(restored)
    size = abs(program.rows) @ np.maximum(np.abs(point), np.abs(restored))
    program.border.add_up(program.border.rows, before, after, size)
    before, after = (np.maximum(each - program.row_upper, program.row_lower - each) for each in (before, after))
    return not program.border.any(not (after <= before.clip(0) + _FEASIBILITY * size).all())


def _with_foresight(problem: Portfolio, has_leaves: bool) -> np.ndarray:
    """Return a bound on the wealth by node: that of holding the best asset in each period, at no cost."""
    tree, shape = problem.tree, problem.tree.shape
    paid_in = np.maximum(cash_flows(problem), 0)
    richest = np.zeros(len(tree.parent))
    richest[shape.root] = problem.initial_wealth + paid_in[shape.root]
    for level in [shape.inner[stage] for stage in shape.stages[1:]] + [shape.leaves] * has_leaves:
        for nodes in np.array_split(level, len(level) * len(tree.assets) // CHUNK + 1):
            parent = tree.parent[nodes]
            growth = (tree.prices.take(nodes, axis=0) / tree.prices.take(parent, axis=0)).max(axis=1)
            richest[nodes] = richest[parent] * np.maximum(growth, 1 + problem.rate) + paid_in[nodes]
    return richest
