"""Splitting one problem among ranks, and putting their decisions back together."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...basics.errors import UnsupportedModelError
from ...basics.options import Options
from ...model.local_tree import as_local, is_shared, joined, joined_tree, part_of, require_place
from ...model.objectives.base import moved, values_by_node
from ...model.portfolio import Portfolio, cash_flows, mandate_of
from ...model.solution import Decisions
from ...model.tree import ScenarioTree, Split
from ...program.border import ALONE, Border
from ...runtime.monitor import Monitor
from ...runtime.mpi import Ranks, checksum
from ...runtime.partition import balanced_cut, node_work, owners_below
from .answer import Answer

_TERMS = ("initial_cash", "initial_holding", "buy_cost", "sell_cost", "rate", "max_weight")


def border_of(ranks: Ranks | None) -> Border:
    return Border(ranks=ranks) if ranks and ranks.size > 1 else ALONE


def distributed(
    solve: Callable[[Portfolio, Border], Answer],
    problem: Portfolio,
    ranks: Ranks,
    monitor: Monitor,
    line: Callable[[str], None],
) -> Answer:
    """Have each rank `solve` its part. All get the decisions at every node of the tree that they were given."""
    method, tree = monitor.options.method, problem.tree
    if method not in ("auto", "mann", "newton"):
        raise UnsupportedModelError(
            f"method {method!r} cannot be distributed: MPI runs auto, mann and newton. Use one of those, or solve in "
            "a single process."
        )
    _require_one_problem(problem, monitor.options, ranks)
    undivided = [rule.kind for rule in mandate_of(problem).rules if not all(q.is_divisible for q in rule.quantities)]
    if tree.stages == 1 or undivided:
        cause = f"The rule {undivided[0]} cannot be divided" if undivided else "A tree of one stage has no subtrees"
        line(f"{cause}{' among ranks' if undivided else ' to share out'}: rank 0 solves all of it.")
        whole = _joined(problem, border_of(ranks)) if tree.split and ranks.size > 1 else problem
        record = None if ranks.rank else solve(whole, ALONE), monitor.iterations, monitor.history
        answer, monitor.iterations, monitor.history = ranks.allgather(record)[0]
        if whole is problem or answer.result.decisions is None:
            return answer
        ours = _own_share(whole.tree, tree, answer.result.decisions)
        return answer._replace(result=replace(answer.result, decisions=ours), whole=whole)
    line(f"Solving on {ranks.size} ranks")
    monitor.options = replace(monitor.options, fallback=False)  # HiGHS and Ipopt need the whole model
    if not tree.split:
        utility = moved(problem.utility, tree, np.asarray)  # a local tree's labels are positions
        problem = problem.replace(tree=_local_tree(tree, ranks.rank, ranks.size), utility=utility)
    answer = solve(problem, border_of(ranks))
    if (decisions := answer.result.decisions) is None:
        return answer
    if answer.result.point is not None:
        decisions = _with_others(problem.tree, decisions)
    decisions = decisions if tree.split else _gathered(tree, problem.tree, decisions, ranks)
    return answer._replace(result=replace(answer.result, decisions=decisions))


def _joined(problem: Portfolio, border: Border) -> Portfolio:
    """Return the whole problem, given each rank's on its local tree."""
    tree, join = problem.tree, partial(joined, problem.tree, border)
    whole = joined_tree(tree, border, with_prices=True)[0]
    return problem.replace(tree=whole, utility=moved(problem.utility, tree, join), cash_flow=join(cash_flows(problem)))


def _own_share(tree: ScenarioTree, local: ScenarioTree, whole: Decisions) -> Decisions:
    place = _places(tree)[np.asarray(local.nodes)]
    by_node = (each[place[local.shape.inner]] for each in whole[:-1])
    return Decisions(*by_node, whole.wealth[place[local.shape.leaves]])  # type: ignore[call-arg]


def _places(tree: ScenarioTree) -> np.ndarray:
    """Return each node's number among the inner nodes, or among the leaves."""
    place, shape = np.empty(len(tree.parent), dtype=np.int64), tree.shape
    place[shape.inner], place[shape.leaves] = np.arange(len(shape.inner)), np.arange(len(shape.leaves))
    return place


def _require_one_problem(problem: Portfolio, options: Options, ranks: Ranks) -> None:
    """Refuse unless all ranks solve the same thing. Only their threads and time limits may differ."""
    tree, common = problem.tree, is_shared(problem.tree)
    if tree.split:
        require_place(tree.split, ranks.rank, ranks.size)
    origin = (
        tree.split.origin if tree.split else checksum(tree.parent, tree.probability, tree.prices, *tree.series.values())
    )
    terms: dict[str, object] = {name: np.asarray(getattr(problem, name)).tolist() for name in _TERMS}
    terms["cash_flow"] = checksum(cash_flows(problem)[common] + 0.0)  # the sum turns -0 into 0
    rules = (rule for rule in mandate_of(problem).rules if rule.prefix)  # not by name, which may show an address
    terms["the rules"] = [
        (repr([rule.constraints, rule.charges]), [each.price for each in rule.penalties]) for rule in rules
    ]
    by_node = {name: checksum(values[common]) for name, values in values_by_node(problem.utility, tree).items()}
    goal = type(problem.utility), vars(problem.utility) | by_node
    settings = {name: value for name, value in vars(options).items() if name not in ("threads", "time_limit")}
    ranks.require_same({"the tree": origin, "the utility": goal, **terms, **settings})


def _with_others(local: ScenarioTree, ours: Decisions) -> Decisions:
    """Give decisions that lack the roots of other ranks' subtrees a row of zeros for each."""
    by_node = np.zeros((len(ours) - 1, len(local.shape.inner), ours.holdings.shape[1]))
    by_node[:, local.shape.has_children] = ours[:-1]
    return Decisions(*by_node, ours.wealth)  # type: ignore[call-arg]


def _local_tree(tree: ScenarioTree, rank: int, size: int) -> ScenarioTree:
    shape = tree.shape
    cut, owner_at_cut = balanced_cut(shape, node_work(shape), size, first_stage=1)
    owner = owners_below(shape, cut, owner_at_cut)
    is_ours = (owner == rank) | (owner < 0)
    inner = shape.inner[is_ours | (shape.depth == cut)]
    numbers = np.sort(np.concatenate([inner, shape.leaves[is_ours[shape.leaf_parent]]]))
    split = Split(rank, size, tree.stages, tree.scenarios, len(shape.inner), cut)
    return as_local(part_of(tree, numbers), numbers, np.isin(numbers, inner), split)


def _gathered(tree: ScenarioTree, local: ScenarioTree, ours: Decisions, ranks: Ranks) -> Decisions:
    """Return the whole tree's decisions, on every rank."""
    whole, own, place = tree.shape, local.shape, _places(tree)
    known, numbers = own.has_children, np.asarray(local.nodes)
    inner, leaves = place[numbers[own.inner[known]]], place[numbers[own.leaves]]
    by_node = np.empty((len(ours) - 1, len(whole.inner), ours.holdings.shape[1]))
    wealth = np.empty(len(whole.leaves))
    for nodes, values, ends, final in ranks.allgather((inner, np.array(ours[:-1])[:, known], leaves, ours.wealth)):
        by_node[:, nodes], wealth[ends] = values, final
    return Decisions(*by_node, wealth)  # type: ignore[call-arg]
