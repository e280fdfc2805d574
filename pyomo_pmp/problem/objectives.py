"""Objectives that are not an expected utility. methods/equivalent/objectives.py states each for the solver."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .checks import number
from .labelled import is_single, numbers
from .share import node_values
from .tree import ScenarioTree


class Objective(ABC):
    """A concave function of the wealth at the nodes, to be maximised."""

    _kind: ClassVar[str]  # its name in files

    @abstractmethod
    def _value(self, tree: ScenarioTree, wealth: np.ndarray) -> float:
        """Return the objective, given the wealth after trading at each node."""


def at_leaves(tree: ScenarioTree, wealth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the wealth and the probability of each leaf."""
    return wealth[tree._shape.leaves], tree.path_probability[tree._shape.leaves]


def moments(wealth: np.ndarray, probability: np.ndarray) -> tuple[float, float]:
    """Return the mean and the variance."""
    mean = float((probability * wealth).sum())
    return mean, float((probability * (wealth - mean) ** 2).sum())


def lower_tail(wealth: np.ndarray, probability: np.ndarray, level: float) -> tuple[float, float]:
    """Return the wealth at the edge of the worst 1 - `level` of outcomes, and their mean wealth."""
    order = np.argsort(wealth)
    reached = np.searchsorted(np.cumsum(probability[order]), (1 - level) * (1 - 1e-12))
    edge = wealth[order[min(int(reached), len(order) - 1)]]
    return float(edge), float(edge - (probability * np.maximum(edge - wealth, 0)).sum() / (1 - level))


@dataclass(frozen=True)
class Mean(Objective):
    """Maximise the mean of final wealth, whatever the risk.

    Examples
    --------
    The stock gains 5% on average, so all the money goes into it.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> round(pmp.solve(pmp.Portfolio(tree, pmp.Mean(), initial_cash=100)).objective, 2)
    105.0
    """

    _kind: ClassVar[str] = "mean"

    def _value(self, tree: ScenarioTree, wealth: np.ndarray) -> float:
        return moments(*at_leaves(tree, wealth))[0]


@dataclass(frozen=True)
class MinVariance(Objective):
    """Minimise the variance of final wealth. It is meant for use with a `MeanFloor`.

    Every objective is maximised, so a solution's `objective` is minus the variance. Its `certainty_equivalent` is the
    mean of final wealth.

    Examples
    --------
    A mean of 102 needs 40 in the stock. Final wealth is then 120 or 84, with a variance of 18².

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.MinVariance(), initial_cash=100, rules=[pmp.MeanFloor(102)])
    >>> round(pmp.solve(problem).objective, 1)
    -324.0
    """

    _kind: ClassVar[str] = "min_variance"

    def _value(self, tree: ScenarioTree, wealth: np.ndarray) -> float:
        return -moments(*at_leaves(tree, wealth))[1]


@dataclass(frozen=True)
class MeanVariance(Objective):
    """Maximise the mean of final wealth, less `risk_aversion` times its variance.

    A variance counts good outcomes as risk too, so the optimum may waste money in rich scenarios. The solution then
    has a warning.

    Parameters
    ----------
    risk_aversion : float
        At least 0. Its unit is 1 / money: for the same weights with ten times the wealth, divide it by ten.

    Examples
    --------
    Money x in the stock adds 0.05 x to the mean, and has the variance (0.45 x)². The best x is 0.05 / 0.00405.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> solution = pmp.solve(pmp.Portfolio(tree, pmp.MeanVariance(0.01), initial_cash=100))
    >>> print(round(solution.today.loc["stock", "traded"]))
    12
    """

    risk_aversion: float
    _kind: ClassVar[str] = "mean_variance"

    def __post_init__(self) -> None:
        aversion = number("risk_aversion of MeanVariance", self.risk_aversion, at_least=0)
        object.__setattr__(self, "risk_aversion", aversion)

    def _value(self, tree: ScenarioTree, wealth: np.ndarray) -> float:
        mean, variance = moments(*at_leaves(tree, wealth))
        return mean - self.risk_aversion * variance


@dataclass(frozen=True)
class CVaRBlend(Objective):
    """An objective that is made of (1 - weight) × mean + weight × CVaR."""

    weight: float
    level: float = 0.95

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", number("the CVaR weight", self.weight, at_least=0, at_most=1))
        object.__setattr__(self, "level", number("the CVaR level", self.level, at_least=0, below=1))


@dataclass(frozen=True)
class MeanCVaR(CVaRBlend):
    """Maximise (1 - weight) E[W] + weight CVaR(W), where W is final wealth.

    CVaR is the mean of W over the worst 1 - `level` of the probability. It is wealth, not a loss, so more is better.

    Parameters
    ----------
    weight : float
        From 0, for the mean alone, to 1, for CVaR alone.
    level : float, default 0.95
        At least 0 and below 1. At 0.95, CVaR covers the worst 5% of outcomes.

    Examples
    --------
    All in the stock gives 150 or 60, which is worth 0.9 × 105 + 0.1 × 60.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> round(pmp.solve(pmp.Portfolio(tree, pmp.MeanCVaR(0.1, level=0.5), initial_cash=100)).objective, 2)
    100.5
    """

    _kind: ClassVar[str] = "mean_cvar"

    def certainty_equivalent(self, wealth: ArrayLike, probability: ArrayLike) -> float:
        """Return the objective for a distribution of final wealth. It is already an amount of sure money.

        Parameters
        ----------
        wealth : array_like
            Final wealth in each outcome.
        probability : array_like
            The probability of each outcome. They must sum to one, which is not checked.

        Returns
        -------
        float
            The blend of the mean and CVaR, in money.

        Examples
        --------
        >>> import pyomo_pmp as pmp
        >>> pmp.MeanCVaR(0.5, level=0.5).certainty_equivalent([80, 120], [0.5, 0.5])
        90.0
        """
        wealth, probability = np.asarray(wealth, dtype=float), np.asarray(probability, dtype=float)
        tail = lower_tail(wealth, probability, self.level)[1]
        return float((1 - self.weight) * (probability * wealth).sum() + self.weight * tail)

    def _value(self, tree: ScenarioTree, wealth: np.ndarray) -> float:
        return self.certainty_equivalent(*at_leaves(tree, wealth))


@dataclass(frozen=True)
class NestedCVaR(CVaRBlend):
    """Maximise a blend of the mean and CVaR that is taken anew at every stage.

    A leaf's value is its wealth. Any other node's value is the `MeanCVaR` of its children's values, and the objective
    is the root's value. Unlike `MeanCVaR`, it is time-consistent: a later node ranks its choices as the root does.

    Parameters
    ----------
    weight : float
        From 0, for the mean alone, to 1, for CVaR alone.
    level : float, default 0.95
        At least 0 and below 1. CVaR is the mean over the worst 1 - `level` of the children's probability.

    Examples
    --------
    With one stage it equals `MeanCVaR`: here 0.9 × 105 + 0.1 × 60.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> round(pmp.solve(pmp.Portfolio(tree, pmp.NestedCVaR(0.1, level=0.5), initial_cash=100)).objective, 2)
    100.5
    """

    _kind: ClassVar[str] = "nested_cvar"

    def _value(self, tree: ScenarioTree, wealth: np.ndarray) -> float:
        shape, value, tail = tree._shape, wealth.copy(), 1 - self.level
        for stage in shape.stages[::-1]:
            inner_children = shape.inner[shape.child_start[stage.start] : shape.child_start[stage.stop]]
            child = np.append(
                inner_children, shape.leaves[shape.leaf_start[stage.start] : shape.leaf_start[stage.stop]]
            )
            child = child[np.lexsort((value[child], tree.parent[child]))]  # siblings together, the worst first
            parent, chance = tree.parent[child], tree.probability[child]
            eldest = np.flatnonzero(np.diff(parent, prepend=-1))
            # Each family's probabilities sum to one. Taking that off keeps the running sum small, and so exact.
            steps = chance.copy()
            steps[eldest[1:]] -= 1
            in_tail = np.clip(tail - (np.cumsum(steps) - chance), 0, chance)
            blend = (1 - self.weight) * chance + self.weight * in_tail / tail
            value[parent[eldest]] = np.add.reduceat(blend * value[child], eldest)
        return float(value[shape.inner[0]])


@dataclass(frozen=True, eq=False, repr=False)
class Goals(Objective):
    """Maximise the mean of final wealth, less a penalty for falling short of targets on the way.

    The charge is `penalty` Σ π max(target - W, 0), over all nodes but the root. W is a node's wealth after trading,
    and π the probability of reaching it.

    Parameters
    ----------
    target : float, sequence or mapping
        In money: one number for all nodes, a sequence in the tree's order, or a mapping from node labels. A node that
        a mapping leaves out has the target zero.
    penalty : float
        What each unit of expected shortfall costs; at least 0.

    Examples
    --------
    The stock may lose 40%, so more than 25 in it could miss the target of 90.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> solution = pmp.solve(pmp.Portfolio(tree, pmp.Goals(90, penalty=1), initial_cash=100))
    >>> print(solution.today.loc["stock", "traded"].round(1))
    25.0
    """

    target: Any
    penalty: float
    _kind: ClassVar[str] = "goals"

    def __post_init__(self) -> None:
        name, target = "target of Goals", self.target
        if hasattr(target, "items"):
            target = {node: number(f"{name} at {node}", value) for node, value in target.items()}
        elif is_single(target):
            target = number(name, target)
        else:
            target = target if isinstance(target, np.ndarray) else list(target)
            target = numbers(name, target, range(len(target)))
        object.__setattr__(self, "target", target)
        object.__setattr__(self, "penalty", number("penalty of Goals", self.penalty, at_least=0))

    def __repr__(self) -> str:
        target = repr(self.target) if isinstance(self.target, float) else f"<{len(self.target):,} nodes>"
        return f"Goals(target={target}, penalty={self.penalty!r})"

    def _targets(self, tree: ScenarioTree) -> np.ndarray:
        return node_values("target of Goals", self.target, tree)

    def _value(self, tree: ScenarioTree, wealth: np.ndarray) -> float:
        shortfall = np.maximum(self._targets(tree) - wealth, 0) * (tree.parent >= 0)
        return moments(*at_leaves(tree, wealth))[0] - self.penalty * float((tree.path_probability * shortfall).sum())


OBJECTIVES = (Mean, MinVariance, MeanVariance, MeanCVaR, NestedCVaR, Goals)
