"""Sharing a whole tree out among ranks, and putting their decisions back together."""

import numpy as np

from ..problem.share import TreeShare
from ..problem.solution import Decisions
from ..problem.tree import ScenarioTree
from .ranks import Ranks
from .team import balanced_cut, node_work, spread_down


def share_of(tree: ScenarioTree, rank: int, size: int) -> TreeShare:
    shape = tree._shape
    cut, owner_at_cut = balanced_cut(shape, node_work(shape), size, first_stage=1)
    owner = spread_down(shape, cut, owner_at_cut)
    is_ours = (owner == rank) | (owner < 0)
    inner = shape.inner[is_ours | (shape.depth == cut)]
    numbers = np.sort(np.concatenate([inner, shape.leaves[is_ours[shape.leaf_parent]]]))
    parent = np.where(tree.parent[numbers] < 0, -1, np.searchsorted(numbers, tree.parent[numbers]))
    part = ScenarioTree(parent, tree.probability[numbers], tree.prices[numbers], tree.assets)
    return TreeShare(part, numbers, np.isin(numbers, inner), cut, (tree.stages, tree.scenarios))


def gathered(tree: ScenarioTree, share: TreeShare, ours: Decisions, ranks: Ranks) -> Decisions:
    """Return the whole tree's decisions, on every rank."""
    whole, local = tree._shape, share._shape
    place = np.empty(len(tree.parent), dtype=np.int64)
    place[whole.inner], place[whole.leaves] = np.arange(len(whole.inner)), np.arange(len(whole.leaves))
    known = local.has_children
    inner, leaves = place[share.numbers[local.inner[known]]], place[share.numbers[local.leaves]]
    by_node = np.empty((len(ours) - 1, len(whole.inner), ours.holdings.shape[1]))
    wealth = np.empty(len(whole.leaves))
    for nodes, values, ends, final in ranks.allgather((inner, np.array(ours[:-1])[:, known], leaves, ours.wealth)):
        by_node[:, nodes], wealth[ends] = values, final
    return Decisions(*by_node, wealth)  # type: ignore[call-arg]
