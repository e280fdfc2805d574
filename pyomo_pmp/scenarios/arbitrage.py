"""Checking a tree's nodes for arbitrage: by a search for state prices, or else by a linear program."""

import math
import sys
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain
from time import perf_counter
from typing import Any

import numpy as np
from scipy import sparse

from .._log import Logger
from ..basics.checks import instance, integer, number
from ..basics.errors import DataError
from ..methods.external.highs import run_highs
from ..model.local_tree import require_place
from ..model.portfolio import Portfolio, mandate_of
from ..runtime.mpi import checksum, together

_SURE_GAIN = 1e-6  # summed over the branches, for positions of size one
_MOST_STEPS = 30
_RIDGE = 1e-12  # of the Hessian, which is singular if the branches are few


@dataclass(frozen=True)
class Arbitrage:
    """The result of `find_arbitrage`: the nodes at which some portfolio beats cash in a branch and trails it in none.

    It is true if there are any, and prints as an explanation.

    Attributes
    ----------
    checked : int
        How many nodes were checked.
    inner_nodes : int
        How many nodes of the tree have children.
    with_short_sales : tuple of labels
        The nodes with an arbitrage in the textbook sense: any positions, and no costs. The tree understates risk there.
    long_only : tuple of labels
        Those of them where it needs no short sale, and survives the costs. The solver will exploit these.
    allows_short_sales : bool
        Whether the problem has `LongShort`, with which the solver may exploit the others too.

    Examples
    --------
    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Log(), initial_cash=100)
    >>> found = pmp.find_arbitrage(problem)
    >>> bool(found), found.checked
    (False, 1)
    """

    checked: int
    inner_nodes: int
    with_short_sales: tuple[Hashable, ...]
    long_only: tuple[Hashable, ...]
    allows_short_sales: bool = field(default=False, repr=False)

    def __bool__(self) -> bool:
        return bool(self.with_short_sales or self.long_only)

    def __str__(self) -> str:
        among = f"{self.checked:,} nodes" + (
            f" sampled from {self.inner_nodes:,}" if self.checked < self.inner_nodes else ""
        )
        if not self:
            return f"No arbitrage at the {among}."
        if self.long_only:
            effect = (
                f"At {len(self.long_only):,} of them, such as node {self.long_only[0]}, that works even without short "
                "sales and after costs, so the optimum is too good to be true."
            )
        elif self.allows_short_sales:
            effect = "That takes short sales, which this model allows, so the optimum may be too good to be true."
        else:
            effect = "It needs short sales or free trading, which this model lacks, but the tree understates risk."
        return (
            f"The tree holds an arbitrage at {len(self.with_short_sales):,} of {among}: some portfolio beats cash "
            f"at no risk. {effect} Use many more branches than assets, or a "
            "moment-matched tree (--sampling moment-matched)."
        )


def find_arbitrage(
    problem: Portfolio,
    *,
    sample: int = 200,
    seed: int = 0,
    comm: Any = None,
    time_limit: float | None = None,
    progress: bool = False,
) -> Arbitrage:
    """Look for nodes at which some portfolio beats cash at no risk. `solve` does not make this check.

    Parameters
    ----------
    problem : Portfolio
        Its tree, interest rate and costs count; its rules affect only the words.
    sample : int, default 200
        The most nodes to check; at least 1. If more have children, the root and a random choice of others are checked.
    seed : int, default 0
        Seeds that choice.
    comm : mpi4py.MPI.Comm, optional
        For a tree built with `comm`. All ranks make this call, and each gets the whole tree's result.
    time_limit : float, optional
        Seconds after which to stop. The result counts only the nodes that were checked by then.
    progress : bool, default False
        Whether a long check shows its progress on standard error.

    Returns
    -------
    Arbitrage
        The nodes found. It is true if there are any.

    Examples
    --------
    This stock rises in both branches, so the root, node 0, has an arbitrage.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [11]])
    >>> pmp.find_arbitrage(pmp.Portfolio(tree, pmp.Log(), initial_cash=100)).long_only
    (0,)
    """
    with together(comm) as ranks:
        tree = instance("problem", problem, Portfolio).tree
        inner_nodes = tree.split.inner_nodes if tree.split else len(tree.shape.inner)
        nodes = np.arange(inner_nodes)
        if inner_nodes > integer("sample", sample, at_least=1):
            nodes = np.append(0, np.sort(np.random.default_rng(seed).choice(nodes[1:], sample - 1, replace=False)))
        is_short = mandate_of(problem).allows_short_sales
        deadline = math.inf if time_limit is None else perf_counter() + number("time_limit", time_limit, at_least=0)
        log = Logger(sys.stderr if progress else False)
        if tree.split is None:
            checked, anywhere, long_only = _found_at(problem, nodes, deadline, log)
            return Arbitrage(len(checked), inner_nodes, anywhere, long_only, is_short)
        if ranks is None:
            raise DataError("this tree is one rank's share: pass the same comm to pmp.find_arbitrage")
        require_place(tree.split, ranks.rank, ranks.size)
        ranks.require_same({"the tree": tree.split.origin, "the sample": checksum(nodes)})
        # A generated tree's inner nodes come first, so their numbers are their places among them.
        ours = np.flatnonzero(tree.shape.has_children & np.isin(np.asarray(tree.nodes)[tree.shape.inner], nodes))
        kinds = zip(*ranks.allgather(_found_at(problem, ours, deadline, log)))
        checked, anywhere, long_only = (tuple(sorted(set(map(int, chain(*kind))))) for kind in kinds)
        return Arbitrage(len(checked), inner_nodes, anywhere, long_only, is_short)


def _found_at(problem: Portfolio, nodes: np.ndarray, deadline: float, log: Logger) -> list[tuple[Hashable, ...]]:
    """Return the labels of the inner `nodes` that were checked, and of those with arbitrage: any, and long only."""
    tree, shape = problem.tree, problem.tree.shape
    after_costs = (1 - problem.sell_cost) / (1 + problem.buy_cost)
    found: tuple[list[Hashable], ...] = [], [], []
    with suppress(TimeoutError):
        for k in log.progress(nodes, len(nodes), "Checking for arbitrage"):
            children = np.append(
                shape.inner[slice(*shape.child_start[k : k + 2])],
                shape.leaves[slice(*shape.leaf_start[k : k + 2])],
            )
            growth = tree.prices[children[tree.probability[children] > 0]] / tree.prices[shape.inner[k]]
            is_any = _gains_surely(growth - 1 - problem.rate, -1.0, deadline)
            is_long = is_any and _gains_surely(growth * after_costs - 1 - problem.rate, 0.0, deadline)
            for labels, is_so in zip(found, (True, is_any, is_long)):
                labels += [tree.nodes[shape.inner[k]]] * is_so
    return [*map(tuple, found)]


def _gains_surely(excess: np.ndarray, lowest: float, deadline: float) -> bool:
    """Say whether positions from `lowest` to one can have a total payoff over the branches, with none negative."""
    excess = np.unique(excess, axis=0)
    if lowest < 0 and (found := _by_state_prices(excess, deadline)) is not None:
        return found
    branches, assets = excess.shape
    limits = (np.zeros(branches), np.full(branches, np.inf)), (np.full(assets, lowest), np.ones(assets))
    settings: dict[str, Any] = {"primal_feasibility_tolerance": 1e-10, "small_matrix_value": 1e-12, "presolve": "off"}
    settings["time_limit"] = _seconds_left(deadline)
    answer = run_highs(excess.sum(axis=0), None, sparse.csr_array(excess), *limits, settings)
    if answer.status == "kTimeLimit":
        raise TimeoutError
    return bool((excess @ answer.point).sum() > _SURE_GAIN)


def _by_state_prices(excess: np.ndarray, deadline: float) -> bool | None:
    """Minimise Σ exp(-payoff) over the positions, by Newton's method. Return None if that proves nothing.

    At a minimum those terms are positive state prices, under which every asset is fair, and that rules out arbitrage.
    If there is no minimum, the positions tend to an arbitrage.
    """
    positions, payoff = np.zeros(excess.shape[1]), np.zeros(len(excess))
    for _ in range(_MOST_STEPS):
        _seconds_left(deadline)
        price = np.exp(-payoff)
        slope = price @ excess
        # No payoff can be worth more than Σ |slope| at these prices.
        if np.abs(slope).sum() < _SURE_GAIN * price.min():
            return False
        if payoff.min() > 0 and payoff.sum() > _SURE_GAIN * np.abs(positions).max():
            return True
        hessian = excess.T @ (price[:, None] * excess)
        hessian[np.diag_indices_from(hessian)] += _RIDGE * hessian.diagonal().max() + 1e-300
        step = np.linalg.solve(hessian, slope)
        positions += step / max(-(excess @ step).min(), 1)  # no price more than triples, so the model holds
        payoff = excess @ positions
    return None


def _seconds_left(deadline: float) -> float:
    if (seconds := deadline - perf_counter()) <= 0:
        raise TimeoutError
    return seconds
