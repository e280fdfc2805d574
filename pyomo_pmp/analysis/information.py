"""The expected value of perfect information, and the value of the stochastic solution."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..basics.checks import instance, require_memory
from ..basics.errors import SolveError, UnsupportedModelError
from ..basics.options import Options, Status
from ..basics.shape import Forest
from ..methods.formulation import NotClosedForm
from ..methods.portfolio.forms import PortfolioForms
from ..methods.portfolio.solve import answered
from ..model.mandate import Mandate
from ..model.objectives.base import moved
from ..model.portfolio import Portfolio, beyond_closed_form, mandate_of
from ..model.solution import Solution
from ..model.tree import ScenarioTree
from ..program.program import Program
from ..runtime.monitor import Monitor
from .outcomes import solved

_LEEWAY = 1e-8  # of the root's wealth: a plan meets its constraints only to rounding
_FORESEEN, _FIXED = "The problem with perfect information", "The problem with today's trades fixed"


@dataclass(frozen=True)
class InformationValues:
    """The result of `value_of_information`: certainty equivalents, in money, under three kinds of knowledge.

    Attributes
    ----------
    stochastic : float
        That of the problem's own optimum.
    wait_and_see : float
        That of the optimum if each scenario is known from the start.
    planned_on_means : float
        That of the optimum if today's trades are those that are best at mean prices. Later trades are optimal on
        the tree. It is minus infinity if those first trades make the problem infeasible.
    """

    stochastic: float
    wait_and_see: float
    planned_on_means: float

    @property
    def evpi(self) -> float:
        """The expected value of perfect information: `wait_and_see` less `stochastic`, in money."""
        return max(self.wait_and_see - self.stochastic, 0.0)

    @property
    def vss(self) -> float:
        """The value of the stochastic solution: `stochastic` less `planned_on_means`, in money. It may be infinite."""
        return max(self.stochastic - self.planned_on_means, 0.0)


def value_of_information(problem: Portfolio, **options: Any) -> InformationValues:
    """Return what knowing the future would add (EVPI), and what the tree adds to planning on mean prices (VSS).

    VSS is the first-stage one: only the root's trades are fixed, to the optimum on the single path of each stage's
    mean prices, cash flows and targets.

    Parameters
    ----------
    problem : Portfolio
        The problem to study.
    **options
        The method and the options of `solve`, such as `tol`. They apply to each solve.

    Returns
    -------
    InformationValues
        `evpi` and `vss`, as differences of certainty equivalents.

    Raises
    ------
    UnsupportedModelError
        For `MinVariance`, `NestedCVaR` and `ShortfallLimit`, with which these values have no meaning.
    SolveError
        If the problem, or one derived from it, is not solved to optimality.

    Examples
    --------
    With foresight, wealth ends at 150 or 100, which is worth 122.47. Planning on the mean puts everything in the
    stock: 150 or 60, worth 94.87. The optimum is worth 100.62.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Log(), initial_cash=100)
    >>> values = pmp.value_of_information(problem)
    >>> round(values.evpi, 1), round(values.vss, 1)
    (21.9, 5.8)
    """
    mandate = mandate_of(instance("problem", problem, Portfolio))
    _require_meaning(type(problem.utility).__name__, mandate)
    if mandate.utility:
        problem = problem.replace(utility=mandate.utility)
    stochastic = solved(problem, "The problem", options)
    fan, on_average = _with_foresight(problem), solved(_on_mean_path(problem), "The problem at mean prices", options)
    if beyond_closed_form(problem, mandate):
        foreseen = _certainty_equivalent(_RootFixed(fan, np.zeros(len(fan.tree.assets)), 0.0), _FORESEEN, options)
        fixed = _certainty_equivalent(_as_planned(problem, on_average), _FIXED, options)
    else:
        foreseen = solved(fan, _FORESEEN, options).certainty_equivalent
        fixed = _from_fixed_holdings(problem, on_average.holdings.iloc[0].to_numpy(), options)
    return InformationValues(stochastic.certainty_equivalent, foreseen, fixed)


def _require_meaning(objective: str, mandate: Mandate) -> None:
    flat = "it rates all sure amounts alike, so there is no certainty equivalent to compare"
    reasons = [
        (objective, flat if mandate.is_only_variance else each.with_foresight) for each in mandate.objective.terms
    ]
    reasons += [(rule.kind, each.with_foresight) for rule in mandate.rules for each in rule.quantities]
    for kind, reason in reasons:
        if reason:
            raise UnsupportedModelError(f"the value of information has no meaning with {kind}: {reason}")


def _with_foresight(problem: Portfolio) -> Portfolio:
    """Give each scenario its own path, below a new root at which assets and cash grow alike."""
    tree, growth = problem.tree, 1 + problem.rate
    require_memory(16.0 * tree.scenarios * (tree.stages + 1) * len(tree.assets), "The tree with perfect information")
    root, level = tree.shape.root, tree.shape.leaves[tree.path_probability[tree.shape.leaves] > 0]
    chance, count = tree.path_probability[level], 1
    origins, parents, chances = [np.array([root])], [np.array([-1])], [np.ones(1)]
    while len(level):  # from the leaves up, so each copy's parent is in the next batch
        count, goes_on = count + len(level), level != root
        origins.append(level)
        parents.append(np.where(goes_on, count + np.cumsum(goes_on) - 1, 0))
        chances.append(np.where(goes_on, 1.0, chance))
        level, chance = tree.parent[level[goes_on]], chance[goes_on]
    origin = np.concatenate(origins)
    prices = tree.prices[origin]
    prices[0] /= growth
    fan = ScenarioTree(np.concatenate(parents), np.concatenate(chances), prices, tree.assets)
    flow = None if problem.cash_flow is None else np.append(0.0, problem.cash_flow[origin[1:]])
    # The root is not charged for its target, so neither are its copies.
    utility = moved(problem.utility, tree, lambda target: np.where(origin == root, 0.0, target[origin]))
    return problem.replace(tree=fan, utility=utility, initial_cash=problem.initial_cash / growth, cash_flow=flow)


def _on_mean_path(problem: Portfolio) -> Portfolio:
    tree, stage = problem.tree, problem.tree.shape.node_stage
    chance = np.trim_zeros(np.bincount(stage, tree.path_probability), "b")

    def means(values: np.ndarray) -> np.ndarray:
        return np.bincount(stage, tree.path_probability * values)[: len(chance)] / chance

    prices = np.column_stack([means(column) for column in tree.prices.T])
    path = ScenarioTree(np.arange(-1, len(chance) - 1), np.ones(len(chance)), prices, tree.assets)
    flow = None if problem.cash_flow is None else means(problem.cash_flow)
    return problem.replace(tree=path, utility=moved(problem.utility, tree, means), cash_flow=flow)


def _from_fixed_holdings(problem: Portfolio, holdings: np.ndarray, options: dict[str, Any]) -> float:
    """With the root's holdings given, each of its children's subtrees is a problem of its own."""
    tree, cash = problem.tree, holdings[-1] * (1 + problem.rate)
    forest = Forest(tree.parent)
    by_preorder, children = np.argsort(forest.preorder), forest.levels[1]
    equivalents = tree.prices[children] @ holdings[:-1] + cash
    for k, child in enumerate(children):
        nodes = by_preorder[forest.preorder[child] :][: forest.size[child]]
        if len(nodes) > 1:
            parent = np.append(-1, forest.preorder[tree.parent[nodes[1:]]] - forest.preorder[child])
            subtree = ScenarioTree(parent, np.append(1, tree.probability[nodes[1:]]), tree.prices[nodes], tree.assets)
            rest = problem.replace(tree=subtree, initial_holding=holdings[:-1], initial_cash=cash)
            equivalents[k] = solved(rest, _FIXED, options).certainty_equivalent
    utility = mandate_of(problem).utility
    assert utility is not None
    return utility.certainty_equivalent(equivalents, tree.probability[children])


class _RootFixed(PortfolioForms):
    """A problem whose root makes given trades, in money. The rules that concern the root alone are dropped."""

    def __init__(self, problem: Portfolio, trades: np.ndarray, leeway: float) -> None:
        super().__init__(problem)
        self.trades, self.leeway = trades, leeway

    def closed_form(self) -> PortfolioForms:
        raise NotClosedForm("the root's trades are fixed")

    @property
    def program(self) -> Program:
        model, flows = self.equivalent, self.equivalent.flows
        limits = {name: getattr(model.program, name).copy() for name in ("lower", "upper", "row_lower", "row_upper")}
        for variables, amount in ((flows.buy[0], self.trades.clip(0)), (flows.sell[0], (-self.trades).clip(0))):
            limits["lower"][variables] = np.maximum(amount - self.leeway, 0)
            limits["upper"][variables] = amount + self.leeway
        for family in model.rows:
            if family.rule and family.span in flows.own_rows:
                at_root = slice(family.first, family.first + math.prod(family.shape[1:]))
                limits["row_lower"][at_root], limits["row_upper"][at_root] = -np.inf, np.inf
        return replace(model.program, **limits)


def _as_planned(problem: Portfolio, plan: Solution) -> _RootFixed:
    units = np.maximum(plan.trades.iloc[0].to_numpy(), -problem.initial_holding)
    return _RootFixed(problem, units * plan.today["price"].to_numpy()[:-1], _LEEWAY * plan.wealth["wealth"].iloc[0])


def _certainty_equivalent(forms: _RootFixed, purpose: str, options: dict[str, Any]) -> float:
    found = answered(forms, Monitor(Options.from_mapping(options))).result
    if found.status == Status.INFEASIBLE:
        return -math.inf
    if found.status != Status.OPTIMAL:
        raise SolveError(f"{purpose} was not solved: {found.status}.")
    return found.certainty_equivalent
