"""Splitting one problem among ranks, and putting their decisions back together."""

from dataclasses import replace

import numpy as np

from ...problem.objectives import Goals
from ...problem.options import Options
from ...problem.portfolio import Portfolio
from ...problem.share import TreeShare, Whole
from ...problem.solution import Decisions
from ...problem.tree import ScenarioTree
from ..runtime.mpi import Ranks, checksum
from ..runtime.partition import balanced_cut, node_work, owners_below

_TERMS = ("initial_cash", "initial_holding", "buy_cost", "sell_cost", "rate", "max_weight")


def require_one_problem(problem: Portfolio, options: Options, ranks: Ranks) -> None:
    """Refuse unless all ranks solve the same thing. Only their threads and time limits may differ."""
    common: np.ndarray | slice = slice(None)
    if isinstance(tree := problem.tree, TreeShare):
        tree._require_place(ranks.rank, ranks.size)
        origin, common = tree._whole.origin, tree._is_shared
    else:
        origin = checksum(tree.parent, tree.probability, tree.prices)
    utility, terms = problem.utility, {name: np.asarray(getattr(problem, name)).tolist() for name in _TERMS}
    flow = np.zeros(len(tree.parent)) if problem.cash_flow is None else problem.cash_flow
    terms |= {"cash_flow": checksum(flow[common] + 0.0), "the rules": problem.rules}  # the sum turns -0 into 0
    goal = (utility.penalty, checksum(utility._targets(tree)[common])) if isinstance(utility, Goals) else repr(utility)
    settings = {name: value for name, value in vars(options).items() if name not in ("threads", "time_limit")}
    ranks.require_same({"the tree": origin, "the utility": goal, **terms, **settings})


def part_of(problem: Portfolio, rank: int, size: int) -> Portfolio:
    """Return the problem on one rank's share of its tree."""
    tree, utility = problem.tree, problem.utility
    if isinstance(utility, Goals):  # a share's labels are positions
        utility = replace(utility, target=utility._targets(tree))
    return problem.replace(tree=share_of(tree, rank, size), utility=utility)


def with_others(share: ScenarioTree, ours: Decisions) -> Decisions:
    """Give decisions that lack the roots of other ranks' subtrees a row of zeros for each."""
    by_node = np.zeros((len(ours) - 1, len(share._shape.inner), ours.holdings.shape[1]))
    by_node[:, share._shape.has_children] = ours[:-1]
    return Decisions(*by_node, ours.wealth)  # type: ignore[call-arg]


def share_of(tree: ScenarioTree, rank: int, size: int) -> TreeShare:
    shape = tree._shape
    cut, owner_at_cut = balanced_cut(shape, node_work(shape), size, first_stage=1)
    owner = owners_below(shape, cut, owner_at_cut)
    is_ours = (owner == rank) | (owner < 0)
    inner = shape.inner[is_ours | (shape.depth == cut)]
    numbers = np.sort(np.concatenate([inner, shape.leaves[is_ours[shape.leaf_parent]]]))
    parent = np.where(tree.parent[numbers] < 0, -1, np.searchsorted(numbers, tree.parent[numbers]))
    part = ScenarioTree(parent, tree.probability[numbers], tree.prices[numbers], tree.assets)
    whole = Whole(tree.stages, tree.scenarios, len(shape.inner), cut)
    return TreeShare(part, numbers, np.isin(numbers, inner), whole, (rank, size))


def gathered(tree: ScenarioTree, share: TreeShare, ours: Decisions, ranks: Ranks) -> Decisions:
    """Return the whole tree's decisions, on every rank."""
    whole, local = tree._shape, share._shape
    place = np.empty(len(tree.parent), dtype=np.int64)
    place[whole.inner], place[whole.leaves] = np.arange(len(whole.inner)), np.arange(len(whole.leaves))
    known, numbers = local.has_children, np.asarray(share.nodes)
    inner, leaves = place[numbers[local.inner[known]]], place[numbers[local.leaves]]
    by_node = np.empty((len(ours) - 1, len(whole.inner), ours.holdings.shape[1]))
    wealth = np.empty(len(whole.leaves))
    for nodes, values, ends, final in ranks.allgather((inner, np.array(ours[:-1])[:, known], leaves, ours.wealth)):
        by_node[:, nodes], wealth[ends] = values, final
    return Decisions(*by_node, wealth)  # type: ignore[call-arg]
