"""How a decision moves with the tree and with risk aversion."""

import warnings
from collections.abc import Iterable
from typing import Any

import pandas as pd

from ..basics.errors import DataError, PmpWarning
from ..model.objectives.base import at_risk_aversion
from ..model.portfolio import Portfolio
from ..model.tree import ScenarioTree
from .outcomes import risk_figures, risk_level, solved


def trade_stability(problem: Portfolio, trees: Iterable[ScenarioTree], **options: Any) -> pd.DataFrame:
    """Solve a problem on several trees, to see how much of today's trades is the noise of sampling.

    Parameters
    ----------
    problem : Portfolio
        The problem. Its own tree is not solved, unless it is among `trees`.
    trees : iterable of ScenarioTree
        At least two trees with the problem's assets, such as `tree_from_history` gives for several seeds.
    **options
        The method and the options of `solve`, such as `tol`. They apply to each solve.

    Returns
    -------
    pandas.DataFrame
        By asset, with cash last: the `mean`, `std`, `min` and `max` of the money traded today. Sales are negative.

    Raises
    ------
    SolveError
        If a solve does not end optimal.

    Examples
    --------
    >>> import pyomo_pmp as pmp
    >>> trees = [pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [low]], ["stock"]) for low in (6, 7)]
    >>> table = pmp.trade_stability(pmp.Portfolio(trees[0], pmp.Log(), initial_cash=100), trees)
    >>> table.loc["stock", ["min", "max"]].round(1).tolist()
    [25.0, 66.7]
    """
    if not isinstance(trees, Iterable):
        raise DataError(
            f"trees must be ScenarioTrees, such as tree_from_history gives for several seeds; got {trees!r}"
        )
    trades = [solved(problem.replace(tree=tree), "A resampled problem", options).today["traded"] for tree in trees]
    if len(trades) < 2:
        raise DataError(f"stability needs at least 2 trees; got {len(trades)}")
    return pd.concat(trades, axis=1, ignore_index=True).agg(["mean", "std", "min", "max"], axis=1)


def frontier(problem: Portfolio, risk_aversions: Iterable[float], **options: Any) -> pd.DataFrame:
    """Solve a problem at several risk aversions, under its rules, and tabulate risk and return.

    Parameters
    ----------
    problem : Portfolio
        The problem, whose objective is varied.
    risk_aversions : iterable of float
        Values for the objective's `risk_aversion`; for the `weight` of `MeanCVaR` and `NestedCVaR`; or for the
        `penalty` of `Goals`. `Mean` and `MinVariance` become `MeanVariance`. `Log` counts as `Power` at 1.
    **options
        The method and the options of `solve`, such as `tol`. They apply to each solve.

    Returns
    -------
    pandas.DataFrame
        By risk aversion: the `certainty_equivalent`; the `mean`, `std`, `value_at_risk` and `cvar` of final wealth;
        and today's share in `cash`. VaR and CVaR are levels of wealth, at 95% or at the problem's own CVaR level.

    Raises
    ------
    SolveError
        If a solve does not end optimal.

    Examples
    --------
    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Log(), initial_cash=100)
    >>> pmp.frontier(problem, [1, 2])["cash"].round(2).tolist()
    [0.75, 0.88]
    """
    if not isinstance(risk_aversions, Iterable):
        raise DataError(f"risk_aversions must list numbers; got {risk_aversions!r}")
    rows = {}
    for aversion in risk_aversions:
        changed = problem.replace(utility=at_risk_aversion(problem.utility, aversion))
        solution = solved(changed, f"The problem at risk aversion {aversion:g}", options)
        for text in solution.warnings:
            warnings.warn(f"At risk aversion {aversion:g}, {text}", PmpWarning, stacklevel=2)
        risk, cash = risk_figures(solution, risk_level(problem)), solution.today["weight"].iloc[-1]
        rows[aversion] = {"certainty_equivalent": solution.certainty_equivalent, **risk, "cash": cash}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("risk_aversion")
