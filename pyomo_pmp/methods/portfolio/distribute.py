"""Splitting one problem among ranks, and putting their decisions back together."""

import numpy as np

from ...basics.options import Options
from ...model.objectives.base import moved, values_by_node
from ...model.portfolio import Portfolio, mandate_of
from ...model.share import as_share, is_shared, require_place
from ...model.solution import Decisions
from ...model.tree import ScenarioTree, Split
from ...runtime.mpi import Ranks, checksum
from ...runtime.partition import balanced_cut, node_work, owners_below

_TERMS = ("initial_cash", "initial_holding", "buy_cost", "sell_cost", "rate", "max_weight")


def require_one_problem(problem: Portfolio, options: Options, ranks: Ranks) -> None:
    """Refuse unless all ranks solve the same thing. Only their threads and time limits may differ."""
    tree, common = problem.tree, is_shared(problem.tree)
    if tree.split:
        require_place(tree.split, ranks.rank, ranks.size)
    origin = tree.split.origin if tree.split else checksum(tree.parent, tree.probability, tree.prices)
    terms: dict[str, object] = {name: np.asarray(getattr(problem, name)).tolist() for name in _TERMS}
    flow = np.zeros(len(tree.parent)) if problem.cash_flow is None else problem.cash_flow
    rules = [rule.identity for rule in mandate_of(problem).rules if rule.prefix]
    terms |= {"cash_flow": checksum(flow[common] + 0.0), "the rules": rules}  # the sum turns -0 into 0
    by_node = {name: checksum(values[common]) for name, values in values_by_node(problem.utility, tree).items()}
    goal = type(problem.utility), vars(problem.utility) | by_node
    settings = {name: value for name, value in vars(options).items() if name not in ("threads", "time_limit")}
    ranks.require_same({"the tree": origin, "the utility": goal, **terms, **settings})


def part_of(problem: Portfolio, rank: int, size: int) -> Portfolio:
    """Return the problem on one rank's share of its tree."""
    tree = problem.tree
    utility = moved(problem.utility, tree, np.asarray)  # a share's labels are positions
    return problem.replace(tree=share_of(tree, rank, size), utility=utility)


def with_others(share: ScenarioTree, ours: Decisions) -> Decisions:
    """Give decisions that lack the roots of other ranks' subtrees a row of zeros for each."""
    by_node = np.zeros((len(ours) - 1, len(share.shape.inner), ours.holdings.shape[1]))
    by_node[:, share.shape.has_children] = ours[:-1]
    return Decisions(*by_node, ours.wealth)  # type: ignore[call-arg]


def share_of(tree: ScenarioTree, rank: int, size: int) -> ScenarioTree:
    shape = tree.shape
    cut, owner_at_cut = balanced_cut(shape, node_work(shape), size, first_stage=1)
    owner = owners_below(shape, cut, owner_at_cut)
    is_ours = (owner == rank) | (owner < 0)
    inner = shape.inner[is_ours | (shape.depth == cut)]
    numbers = np.sort(np.concatenate([inner, shape.leaves[is_ours[shape.leaf_parent]]]))
    parent = np.where(tree.parent[numbers] < 0, -1, np.searchsorted(numbers, tree.parent[numbers]))
    part = ScenarioTree(parent, tree.probability[numbers], tree.prices[numbers], tree.assets)
    split = Split(rank, size, tree.stages, tree.scenarios, len(shape.inner), cut)
    return as_share(part, numbers, np.isin(numbers, inner), split)


def gathered(tree: ScenarioTree, share: ScenarioTree, ours: Decisions, ranks: Ranks) -> Decisions:
    """Return the whole tree's decisions, on every rank."""
    whole, local = tree.shape, share.shape
    place = np.empty(len(tree.parent), dtype=np.int64)
    place[whole.inner], place[whole.leaves] = np.arange(len(whole.inner)), np.arange(len(whole.leaves))
    known, numbers = local.has_children, np.asarray(share.nodes)
    inner, leaves = place[numbers[local.inner[known]]], place[numbers[local.leaves]]
    by_node = np.empty((len(ours) - 1, len(whole.inner), ours.holdings.shape[1]))
    wealth = np.empty(len(whole.leaves))
    for nodes, values, ends, final in ranks.allgather((inner, np.array(ours[:-1])[:, known], leaves, ours.wealth)):
        by_node[:, nodes], wealth[ends] = values, final
    return Decisions(*by_node, wealth)  # type: ignore[call-arg]
