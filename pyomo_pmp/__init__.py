"""A fast, certifying solver for multistage portfolio problems on scenario trees.

Importing the package registers the Pyomo solver 'icmp'. Compiled code and pandas load on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any, TextIO

from . import _command  # noqa: F401
from ._version import __version__
from .basics.errors import DataError, PmpError, PmpWarning, SolveError, UnsupportedModelError
from .basics.options import Status
from .model.modelling.quantities import Fund
from .model.objectives import Goals, Mean, MeanCVaR, MeanVariance, MinVariance, NestedCVaR
from .model.portfolio import Portfolio
from .model.rules import (
    ConcentrationLimit,
    CVaRFloor,
    DrawdownLimit,
    ExposureLimit,
    FixedFee,
    LongShort,
    MarketImpact,
    MaxNames,
    MeanFloor,
    MinPosition,
    MinTrade,
    Rule,
    SalesLimit,
    ShortfallLimit,
    TrackingError,
    TradePenalty,
    Turnover,
    VarianceLimit,
    WeightLimit,
)
from .model.solution import Solution
from .model.tree import ScenarioTree
from .model.utility import Exponential, Log, Power, Quadratic
from .plugin.adapters import solver as _registers_icmp  # noqa: F401

if TYPE_CHECKING:
    from .analysis.backtesting import Backtest, backtest
    from .analysis.information import InformationValues, value_of_information
    from .analysis.orders import Orders, make_orders, write_orders
    from .analysis.plots import plot_allocation, plot_convergence, plot_final_wealth, plot_trades, plot_wealth_fan
    from .analysis.report import write_report
    from .analysis.sensitivity import frontier, trade_stability
    from .files.dat import read_dat, write_dat
    from .files.prices import read_prices
    from .files.smps.reader import read_smps
    from .files.solutions import read_solution, write_solution
    from .plans.plan import read_plan
    from .plugin.building.build import build_model
    from .plugin.building.solution import solution_from
    from .scenarios.arbitrage import Arbitrage, find_arbitrage
    from .scenarios.history import tree_from_history
    from .scenarios.paths import ClusteredTree, tree_from_paths
    from .scenarios.risk_models import FactorModel

_LOADED_ON_USE = {
    "analysis.backtesting": ("Backtest", "backtest"),
    "analysis.information": ("InformationValues", "value_of_information"),
    "analysis.orders": ("Orders", "make_orders", "write_orders"),
    "analysis.plots": (
        "plot_allocation",
        "plot_convergence",
        "plot_final_wealth",
        "plot_trades",
        "plot_wealth_fan",
    ),
    "analysis.report": ("write_report",),
    "analysis.sensitivity": ("frontier", "trade_stability"),
    "files.dat": ("read_dat", "write_dat"),
    "files.prices": ("read_prices",),
    "files.smps.reader": ("read_smps",),
    "files.solutions": ("read_solution", "write_solution"),
    "plans.plan": ("read_plan",),
    "plugin.building.build": ("build_model",),
    "plugin.building.solution": ("solution_from",),
    "scenarios.arbitrage": ("Arbitrage", "find_arbitrage"),
    "scenarios.history": ("tree_from_history",),
    "scenarios.paths": ("ClusteredTree", "tree_from_paths"),
    "scenarios.risk_models": ("FactorModel",),
}

__all__ = [
    "Arbitrage", "Backtest", "CVaRFloor", "ClusteredTree", "ConcentrationLimit", "DataError", "DrawdownLimit",
    "Exponential", "ExposureLimit", "FactorModel", "FixedFee", "Fund", "Goals", "InformationValues", "Log", "LongShort",
    "MarketImpact", "MaxNames", "Mean", "MeanCVaR", "MeanFloor", "MeanVariance", "MinPosition", "MinTrade",
    "MinVariance", "NestedCVaR", "Orders", "PmpError", "PmpWarning", "Portfolio", "Power", "Quadratic", "Rule",
    "SalesLimit", "ScenarioTree", "ShortfallLimit", "Solution", "SolveError", "Status", "TrackingError", "TradePenalty",
    "Turnover", "UnsupportedModelError", "VarianceLimit", "WeightLimit", "__version__", "backtest", "build_model",
    "find_arbitrage", "frontier", "make_orders", "plot_allocation", "plot_convergence", "plot_final_wealth",
    "plot_trades", "plot_wealth_fan", "read_dat", "read_plan", "read_prices", "read_smps", "read_solution",
    "solution_from", "solve", "trade_stability", "tree_from_history", "tree_from_paths", "value_of_information",
    "write_dat", "write_orders", "write_report", "write_solution",
]  # fmt: skip


def solve(
    problem: Portfolio, method: str = "auto", *, tee: bool | TextIO = False, comm: Any = None, **options: Any
) -> Solution:
    """Solve a portfolio problem, and prove how near the optimum the result is.

    Parameters
    ----------
    problem : Portfolio
        For a Pyomo model, use `SolverFactory("icmp")` instead.
    method : str, default "auto"
        "auto" chooses for you. "mann" is the paper's fixed-point iteration (ICMP), "newton" a Newton method on the
        tree, and "pmptd" progressive hedging over scenarios. "ipopt" and "highs" give the whole model to that solver.
        "mann" and "pmptd" take only a utility or `Mean`, with no rule, cap or cash flow.
    tee : bool or text stream, default False
        True prints the log, and a stream receives it.
    comm : mpi4py.MPI.Comm, optional
        Shares the subtrees among MPI ranks, for "auto", "mann" and "newton". All ranks must make the same call.
    **options
        An unknown option, or one that the method would ignore, is an error.

        - `tol`: the gap at which to stop, between 0 and 1; 1e-8 by default. Holdings are good to about its square root.
        - `max_iter`: the most iterations. The default depends on the method, and is 1,000 for "auto".
        - `time_limit`: in seconds; none by default.
        - `threads`: all cores by default.
        - `weights`: the weight rule of "mann": "optimal" (the default), "line-search" or "cesaro".
        - `eps1`, `eps2`: stop "mann" or "pmptd" when the objective, and the holdings in units, change by less than
          these. They are off by default, and prove nothing about the gap.
        - `rho`: the penalty of "pmptd"; by default it is scaled to the problem.
        - `fallback`: whether HiGHS or Ipopt may finish if "auto" gives up; True by default.

    Returns
    -------
    Solution
        Check its `status`: an infeasible problem, or a limit that is reached, raises no error.

    Raises
    ------
    DataError
        If an option is unknown or out of range.
    UnsupportedModelError
        If the method cannot solve this problem.

    Examples
    --------
    A stock at 10 goes to 15 or to 6. With log utility, a quarter of wealth belongs in it.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> solution = pmp.solve(pmp.Portfolio(tree, pmp.Log(), initial_cash=100))
    >>> print(solution.status)
    optimal
    >>> solution.today["weight"].round(2).to_dict()
    {'stock': 0.25, 'cash': 0.75}
    """
    from . import _solve

    return _solve.solve(problem, tee, comm, {"method": method, **options})


def __getattr__(name: str) -> Any:
    for module, names in _LOADED_ON_USE.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
