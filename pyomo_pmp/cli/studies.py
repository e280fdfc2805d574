"""pyomo-pmp tree, frontier and backtest"""

from argparse import Namespace
from typing import Any

import pandas as pd

from .._log import Logger
from ..analysis.backtesting import backtest
from ..analysis.plots import rounded
from ..analysis.sensitivity import frontier
from ..basics.checks import integer
from ..basics.options import Options
from ..files.dat import write_dat
from ..files.solutions import write_csv
from ..model.objectives.base import usual_risk_aversions
from ..model.portfolio import Portfolio
from ..scenarios.arbitrage import find_arbitrage
from .arguments import SOLVING, given
from .inputs import Inputs
from .outputs import print_json, takes_the_output, warn

_ARBITRAGE_SHARE = 0.1  # of the time limit


def warn_of_arbitrage(problem: Portfolio, arguments: Namespace, log: Logger, **settings: Any) -> None:
    if not arguments.no_arbitrage_check:
        limit = getattr(arguments, "time_limit", None)
        seconds = None if limit is None else max(_ARBITRAGE_SHARE * limit, 1)
        if arbitrage := find_arbitrage(problem, time_limit=seconds, progress=bool(log.streams), **settings):
            warn(str(arbitrage))


def _problem(arguments: Namespace, log: Logger) -> Portfolio:
    problem = Inputs(arguments, log).problem()
    warn_of_arbitrage(problem, arguments, log)
    return problem


def _show(table: pd.DataFrame, arguments: Namespace) -> None:
    if takes_the_output(arguments):
        return
    if arguments.json:
        print_json(table.reset_index().to_dict("records"))
    else:
        print(table.reset_index().to_string(index=False, float_format=lambda value: rounded(value, 5)))


def run_tree(arguments: Namespace, log: Logger) -> int:
    problem = _problem(arguments, log)
    write_dat(problem, arguments.output)
    tree = problem.tree
    log.line(f"Wrote {arguments.output}: {len(tree.assets)} assets, {tree.stages} stages, {tree.scenarios:,} scenarios")
    return 0


def run_frontier(arguments: Namespace, log: Logger) -> int:
    lacks_aversion = arguments.risk_aversion is None and arguments.utility not in (None, "log", "mean_cvar")
    if lacks_aversion:
        arguments.risk_aversion = 3.0  # the frontier replaces it
    problem = _problem(arguments, log)
    aversions = arguments.risk_aversions or usual_risk_aversions(
        problem.utility, problem.initial_wealth, not lacks_aversion
    )
    table = frontier(problem, log.progress(aversions, len(aversions), "Frontier"), **given(arguments, SOLVING))
    _show(table, arguments)
    if arguments.output:
        write_csv(table, arguments.output)
    return 0


def run_backtest(arguments: Namespace, log: Logger) -> int:
    inputs, options = Inputs(arguments, log), given(arguments, SOLVING)
    Options.from_mapping(options)
    plan = inputs.plan
    lookback = integer("lookback", plan.drawing.setdefault("lookback", len(plan.prices) // 2), at_least=3)
    terms = plan.terms(row=min(lookback, len(plan.prices)) - 1)
    settings: dict[str, Any] = {**plan.drawing, **terms, "cash_flow": plan.cash_flow, **options}
    if (inputs.is_plan or inputs.holdings is not None) and log.streams:
        inputs.log_assumptions(plan.problem(), but=("Prices", "Endowment"))  # which are today's
    result = backtest(plan.history, plan.objective, plan.branching, progress=bool(log.streams), **settings)
    log.line(
        f"Traded {len(result.holdings)} times from a wealth of {result.wealth.iloc[0, 0]:,.2f}, "
        f"each time on the {lookback} periods up to that date"
    )
    _show(result.summary, arguments)
    if arguments.output:
        write_csv(result.wealth, arguments.output)
    return 0
