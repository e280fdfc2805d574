"""Each rule as variables and rows, and how it stands in a solution.

A new rule is a class in problem/rules.py and a function here. If it has a row for each leaf, or if spare cash can
break it, say so in `needs.py`.
"""

import math
from collections.abc import Callable
from functools import singledispatch
from typing import Literal, NamedTuple

import numpy as np

from ...problem.objectives import lower_tail, moments
from ...problem.program import Curve
from ...problem.rules import CVaRFloor, MeanFloor, SalesLimit, ShortfallLimit, TradePenalty, VarianceLimit, WeightLimit
from ...problem.share import TreeShare
from .affine import Affine
from .flows import Flows


class Outcome(NamedTuple):
    """A solution of the program."""

    x: np.ndarray
    duals: np.ndarray
    wealth: np.ndarray  # after trading, by node of the tree
    leaves: tuple[np.ndarray, np.ndarray]  # the wealth and the probability of all leaves, also other ranks'


class Standing(NamedTuple):
    """How a rule stands in a solution."""

    slack: np.ndarray | float | None  # in money: by inner node, or for the whole tree. None if it limits nothing.
    worth: float  # the rise of the optimum for each unit by which the rule's number is relaxed
    charge: float = 0.0  # what it takes off the objective


Reader = Callable[[Outcome], Standing]


@singledispatch
def add_rule(rule: object, flows: Flows) -> Reader:
    raise NotImplementedError(rule)


def _add_share_limits(
    flows: Flows,
    name: str,
    amounts: np.ndarray,
    share: np.ndarray | float,
    sense: Literal["<=", ">=", "=="] = "<=",
    assets: np.ndarray | None = None,
) -> Reader:
    """Compare Σ amounts with share × W. `amounts` are variables by inner node, limit and term of the sum."""
    (inner, limits, width), sign = amounts.shape, -1.0 if sense == ">=" else 1.0
    wealth = np.broadcast_to(flows.node_wealth[:, None], (inner, limits))
    excess = sign * (Affine.sums(amounts.reshape(-1, width)) - Affine.of(wealth, share))
    rows = flows.build.add_rows(name, flows.shape.inner, "==" if sense == "==" else "<=", excess, assets=assets)
    flows.own_rows.append(rows)

    def read(found: Outcome) -> Standing:
        total = found.wealth[flows.shape.inner, None]
        slack = sign * (share * total - found.x[amounts].sum(axis=2))
        return Standing(slack.min(axis=1), flows.node_sum(np.abs(found.duals[rows]).reshape(inner, limits) * total))

    return read


def add_caps(max_weight: np.ndarray, flows: Flows) -> Reader:
    capped = np.flatnonzero(max_weight < 1)
    return _add_share_limits(flows, "position_cap", flows.holdings[:, capped, None], max_weight[capped], assets=capped)


@add_rule.register
def _weight_limit(rule: WeightLimit, flows: Flows) -> Reader:
    amounts, sides = flows.holdings[:, None, rule._positions(flows.tree.assets)], []
    if 0 < rule.at_least == rule.at_most < 1:  # two inequalities would leave the solver no interior
        return _add_share_limits(flows, "exactly", amounts, rule.at_most, "==")
    if rule.at_least > 0:
        sides.append(_add_share_limits(flows, "at_least", amounts, rule.at_least, ">="))
    if rule.at_most < 1:
        sides.append(_add_share_limits(flows, "at_most", amounts, rule.at_most))

    def read(found: Outcome) -> Standing:
        each = [side(found) for side in sides]
        slack = np.min(np.array([side.slack for side in each]), axis=0) if each else None
        return Standing(slack, sum(side.worth for side in each))

    return read


@add_rule.register
def _sales_limit(rule: SalesLimit, flows: Flows) -> Reader:
    return _add_share_limits(flows, "limit", flows.sell[:, None, :], rule.share)


@add_rule.register
def _trade_penalty(rule: TradePenalty, flows: Flows) -> Reader:
    chance = flows.tree.path_probability[flows.shape.inner, None]
    weight = -rule.coefficient * chance.repeat(flows.buy.shape[1])
    for trades in (flows.buy, flows.sell):
        flows.build.add_terms(Curve.POWER, weight, Affine.of(trades), exponent=2.0)

    def read(found: Outcome) -> Standing:
        squares = flows.node_sum(chance * (found.x[flows.buy] ** 2 + found.x[flows.sell] ** 2))
        return Standing(None, squares, rule.coefficient * squares)

    return read


def _add_floor(flows: Flows, figure: Affine, amount: float, of: Callable[[np.ndarray, np.ndarray], float]) -> Reader:
    """State figure ≥ amount. `of` computes that figure from the leaves' wealth and probability."""
    row = flows.build.add_rows("limit", None, "<=", -1.0 * figure + amount).start
    return lambda found: Standing(of(*found.leaves) - amount, found.duals[row])


@add_rule.register
def _mean_floor(rule: MeanFloor, flows: Flows) -> Reader:
    return _add_floor(flows, flows.mean(), rule.amount, lambda *leaves: moments(*leaves)[0])


@add_rule.register
def _cvar_floor(rule: CVaRFloor, flows: Flows) -> Reader:
    return _add_floor(
        flows, flows.cvar(rule.level), rule.amount, lambda wealth, chance: lower_tail(wealth, chance, rule.level)[1]
    )


@add_rule.register
def _variance_limit(rule: VarianceLimit, flows: Flows) -> Reader:
    """A limit on the standard deviation is a second-order cone, which takes fewer iterations than a sum of squares."""
    most, likely = math.sqrt(rule.amount), flows.probability > 0
    row = flows.build.add_rows("limit", None, "<=", Affine(1) - most).start
    flows.build.add_norm(row, flows.deviations(np.sqrt(flows.probability[likely]), likely))

    def read(found: Outcome) -> Standing:
        deviation = math.sqrt(moments(*found.leaves)[1])
        return Standing(most - deviation, found.duals[row] / (2 * most))

    return read


@add_rule.register
def _shortfall_limit(rule: ShortfallLimit, flows: Flows) -> Reader:
    tree, inner, later = flows.tree, flows.shape.inner, flows.later
    shortfall = flows.shortfalls_below(np.broadcast_to(rule.below, len(tree.parent)))
    rows = flows.build.add_rows("limit", inner, "<=", flows.over_children(shortfall) - rule.amount)

    def read(found: Outcome) -> Standing:
        weighted = tree.probability[later] * np.maximum(rule.below - found.wealth[later], 0)
        if isinstance(tree, TreeShare) and not flows.nodes.is_owner:
            weighted[tree._is_shared[later]] = 0
        expected = np.bincount(tree.parent[later], weighted, len(tree.parent))[inner].astype(float)
        flows.nodes.add_up(flows.nodes.rows, expected)
        return Standing(rule.amount - expected, flows.node_sum(found.duals[rows]))

    return read
