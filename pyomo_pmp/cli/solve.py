"""pyomo-pmp solve"""

import json
import math
import os
import sys
import warnings
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .. import solve
from .._log import Log
from ..analysis import tables
from ..analysis.information import InformationValues, value_of_information
from ..analysis.orders import Orders, make_orders, write_orders
from ..analysis.report import write_report
from ..analysis.sensitivity import trade_stability
from ..basics.checks import integer, number
from ..basics.errors import DataError, PmpError, PmpWarning, SolveError, import_extra
from ..basics.options import Options, Status
from ..files.disk import is_device
from ..files.solutions import plain, summary, write_solution
from ..model.portfolio import Portfolio
from ..model.solution import Solution
from ..plans.assumptions import HOLDINGS_TITLE, holdings_shown
from ..runtime.mpi import together
from ..scenarios.arbitrage import find_arbitrage
from .arguments import SOLVING, given
from .inputs import Inputs
from .outputs import exit_code
from .printing import print_orders, print_solution, print_table

_TREES_FOR_A_REPORT = 2  # besides the plan's own. Each takes a solve.


def run(arguments: Namespace, log: Log, comm: Any = None) -> int:
    options = given(arguments, SOLVING)
    with together(comm):
        inputs = Inputs(arguments, log)
        _check(arguments, options)
        if arguments.orders and not (inputs.is_dat or inputs.plan.has_real_prices):
            raise DataError("orders count units, but a file of returns has no prices to value them at")
        problem = inputs.problem(comm)
        if problem.tree.split and (
            flags := given(arguments, ("report", "stability", "orders", "lot")) or arguments.evpi
        ):
            flag = next(iter(flags)) if isinstance(flags, dict) else "evpi"
            raise DataError(f"--{flag} needs the whole tree, which no rank holds. Drop --mpi, or solve a .dat file.")
        if arbitrage := find_arbitrage(problem, sample=50, comm=comm):
            warnings.warn(str(arbitrage), PmpWarning, stacklevel=1)
    if comm and arguments.threads is None:
        options["threads"] = 1  # the ranks take the cores
    solution = solve(problem, tee=sys.stderr if log.streams else False, comm=comm, **options)
    if arguments.output and (not math.isnan(solution.objective) or arguments.output.lower().endswith(".json")):
        write_solution(solution, arguments.output, comm=comm)
        log.line(f"Saved {arguments.output}")
    if comm is None or comm.Get_rank() == 0:
        _present(inputs, problem, solution)
    return exit_code(solution.status)


def _check(arguments: Namespace, options: dict[str, Any]) -> None:
    Options.from_mapping(options)
    if arguments.stability:
        integer("--stability", arguments.stability, at_least=2)
    if arguments.lot is not None:
        number("--lot", arguments.lot, at_least=0)
    if arguments.mpi and (pipes := list(filter(is_device, arguments.files))):
        raise DataError(f"every rank reads the input, so --mpi needs a regular file; {pipes[0]} is not one")
    if arguments.report:
        import_extra("matplotlib", "plot")


@dataclass
class _Analyses:
    """Those that were asked for, and could be made."""

    information: InformationValues | None = None
    stability: pd.DataFrame | None = None
    movement: float = math.nan

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        if (values := self.information) is None:
            return {}
        rows = {"Perfect information (EVPI)": values.evpi, "The stochastic solution (VSS)": values.vss}
        return {"What knowledge is worth": pd.DataFrame({"certainty equivalent": rows})}


def _present(inputs: Inputs, problem: Portfolio, solution: Solution) -> None:
    arguments = inputs.arguments
    if not arguments.json:
        inputs.print_assumptions(problem)
        print_solution(inputs, problem, solution)
    orders, analyses = _orders(inputs, problem, solution), _analyse(inputs, problem, solution)
    if arguments.json:
        _print_json(inputs, problem, solution, orders, analyses)
    else:
        _print_analyses(problem, analyses, arguments.stability)
    if arguments.report and not math.isnan(solution.objective):
        _write_report(inputs, problem, solution, orders, analyses)


def _orders(inputs: Inputs, problem: Portfolio, solution: Solution) -> Orders | None:
    arguments = inputs.arguments
    lot = arguments.lot if inputs.is_dat else inputs.plan.lot
    if not arguments.orders and (lot is None or problem.tree.split):
        return None
    if solution.status != Status.OPTIMAL:
        if arguments.orders:
            stale = " The file there is from an earlier run." * os.path.exists(arguments.orders)
            warnings.warn(
                f"{arguments.orders} was not written: orders need the optimum.{stale}", PmpWarning, stacklevel=1
            )
        return None
    orders = make_orders(problem, solution, lot=lot)
    if not arguments.json:
        print_orders(problem, orders, has_lots=lot is not None)
    for text in tables.about_breaches(orders):
        warnings.warn(text, PmpWarning, stacklevel=1)
    if arguments.orders:
        write_orders(orders, arguments.orders)
        inputs.log.line(f"Wrote {arguments.orders}")
    return orders


def _analyse(inputs: Inputs, problem: Portfolio, solution: Solution) -> _Analyses:
    arguments, found = inputs.arguments, _Analyses()
    options, count = given(arguments, SOLVING), arguments.stability
    if count is None and arguments.report and inputs.is_plan and solution.status == Status.OPTIMAL:
        count = _TREES_FOR_A_REPORT
    try:
        if solution.status != Status.OPTIMAL and (count or arguments.evpi):
            raise SolveError("It needs the optimum.")
        if count:
            samples = inputs.log.progress(range(1, count + 1), count, "Resampling")
            found.stability = trade_stability(problem, map(inputs.plan.tree, samples), **options)
            found.movement = tables.seed_movement(problem, solution, found.stability)
        if arguments.evpi:
            found.information = value_of_information(problem, **options)
    except PmpError as error:  # the solution itself is still good
        warnings.warn(f"An analysis was left out. {error}", PmpWarning, stacklevel=1)
    return found


def _print_analyses(problem: Portfolio, analyses: _Analyses, trees: int | None) -> None:
    for title, table in analyses.tables.items():
        print_table(title, table)
    if analyses.stability is not None:
        if trees:
            title = f"Money traded today, over {trees} resampled trees"
            print_table(title, tables.stability_shown(problem, analyses.stability))
        print(f"\n{tables.about_stability(analyses.movement)}")


def _cautions(inputs: Inputs, solution: Solution) -> list[str]:
    return list(dict.fromkeys([*inputs.arguments.warnings, *solution.warnings]))


def _print_json(
    inputs: Inputs, problem: Portfolio, solution: Solution, orders: Orders | None, analyses: _Analyses
) -> None:
    fields = summary(solution) | {"warnings": _cautions(inputs, solution), "assumptions": inputs.assumptions(problem)}
    if inputs.holdings is not None:
        fields["holdings"] = inputs.holdings.reset_index().to_dict("records")
    if analyses.stability is not None:
        fields |= {"stability": analyses.stability.to_dict("index"), "movement": analyses.movement}
    if analyses.information is not None:
        fields |= {"evpi": analyses.information.evpi, "vss": analyses.information.vss}
    if not math.isnan(solution.objective):
        fields |= {"today": solution.today.to_dict("index"), "rules": solution.rules.reset_index().to_dict("records")}
    if orders:
        fields["orders"] = vars(orders) | {"table": orders.table.to_dict("index")}
    print(json.dumps(plain(fields), indent=2))


def _write_report(
    inputs: Inputs, problem: Portfolio, solution: Solution, orders: Orders | None, analyses: _Analyses
) -> None:
    has_years = not inputs.is_dat and inputs.plan.has_years
    holdings = {} if inputs.holdings is None else {HOLDINGS_TITLE: holdings_shown(inputs.holdings)}
    write_report(
        problem,
        solution,
        inputs.arguments.report,
        warnings=_cautions(inputs, solution),
        tables=holdings | analyses.tables,
        inputs=inputs.assumptions(problem),
        stages_per_year=1 / inputs.plan.stage_years if has_years else None,
        orders=orders,
        stability=analyses.stability,
    )
    inputs.log.line(f"Wrote {inputs.arguments.report}")
