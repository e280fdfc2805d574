"""pyomo-pmp solve"""

import json
import math
import os
import sys
import warnings
from argparse import Namespace
from typing import Any

import pandas as pd

from .. import solve
from .._log import Log
from ..analysis import tables
from ..analysis.information import value_of_information
from ..analysis.orders import Orders, make_orders, write_orders
from ..analysis.report import write_report
from ..analysis.sensitivity import trade_stability
from ..files.disk import is_device
from ..files.price_tables.plausibility import shown
from ..files.solutions import plain, summary, write_solution
from ..methods.runtime.mpi import together
from ..problem.checks import integer, number
from ..problem.errors import DataError, PmpError, PmpWarning, SolveError, import_extra
from ..problem.options import Options, Status
from ..problem.portfolio import Portfolio
from ..problem.solution import Solution
from ..scenarios.arbitrage import find_arbitrage
from .arguments import SOLVING, given
from .inputs import Inputs
from .outputs import exit_code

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
        _present(arguments, inputs, problem, solution)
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


def _present(arguments: Namespace, inputs: Inputs, problem: Portfolio, solution: Solution) -> None:
    has_point, assumed = not math.isnan(solution.objective), inputs.assumptions(problem)
    if not arguments.json:
        _print_solution(inputs, problem, solution, assumed)
    orders = _orders(arguments, inputs, problem, solution)
    fields: dict[str, Any] = {}
    try:
        if solution.status == Status.OPTIMAL:
            _analyse(arguments, inputs, problem, fields)
        elif arguments.evpi or arguments.stability:
            raise SolveError("It needs the optimum.")
    except PmpError as error:  # the solution itself is still good
        warnings.warn(f"An analysis was left out. {error}", PmpWarning, stacklevel=1)
    cautions = list(dict.fromkeys([*arguments.warnings, *solution.warnings]))
    stability, knowledge = fields.get("stability"), {}
    if "evpi" in fields:
        rows = {"Perfect information (EVPI)": fields["evpi"], "The stochastic solution (VSS)": fields["vss"]}
        knowledge["What knowledge is worth"] = pd.DataFrame({"certainty equivalent": rows})
    if stability is not None:
        fields |= {
            "stability": stability.to_dict("index"),
            "movement": tables.seed_movement(problem, solution, stability),
        }
    if arguments.json:
        if has_point:
            fields |= {
                "today": solution.today.to_dict("index"),
                "rules": solution.rules.reset_index().to_dict("records"),
            }
        if orders:
            fields["orders"] = vars(orders) | {"table": orders.table.to_dict("index")}
        print(json.dumps(plain(summary(solution) | {"warnings": cautions, "assumptions": assumed} | fields), indent=2))
    else:
        for title, table in knowledge.items():
            _print_table(title, table)
        if stability is not None and arguments.stability:
            title = f"Money traded today, over {arguments.stability} resampled trees"
            _print_table(title, tables.stability_shown(problem, stability))
        if stability is not None:
            print(f"\n{tables.about_stability(fields['movement'])}")
    if arguments.report and has_point:
        has_years = not inputs.is_dat and inputs.plan.has_years
        write_report(
            problem,
            solution,
            arguments.report,
            warnings=cautions,
            tables=knowledge,
            inputs=assumed,
            stages_per_year=1 / inputs.plan.stage_years if has_years else None,
            orders=orders,
            stability=stability,
        )
        inputs.log.line(f"Wrote {arguments.report}")


def _print_table(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.rename_axis(None).to_string(float_format='{:,.4f}'.format)}")


def _print_solution(inputs: Inputs, problem: Portfolio, solution: Solution, assumed: dict[str, str]) -> None:
    if inputs.is_plan:
        print("Assumed", *(f"{name:<22}{text}" for name, text in assumed.items()), "", sep="\n")
    if math.isnan(solution.objective):
        print(f"Status                {solution.status}\n{solution.message}", flush=True)
        return
    day = "" if inputs.is_dat else f", at the prices of {shown(inputs.plan.prices.index[-1])}"
    print(f"Today's trades{day}\n{tables.todays_trades(solution).rename_axis(None).to_string()}\n")
    print(f"Wealth today          {problem.initial_wealth:,.8g}")
    print(f"Certainty equivalent  {solution.certainty_equivalent:,.8g}")
    print(f"Objective             {solution.objective:.10g}\nBound                 {solution.bound:.10g}")
    print(f"Gap                   {solution.gap:.1e}\nStatus                {solution.status}", flush=True)
    if len(solution.rules):
        rules, note = tables.rules_shown(problem, solution)
        _print_table("Rules", rules)
        print(note, flush=True)


def _orders(arguments: Namespace, inputs: Inputs, problem: Portfolio, solution: Solution) -> Orders | None:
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
        if lot is not None and len(orders.table):
            _print_table("Orders", tables.orders_shown(orders))
        print(f"\n{tables.about_orders(problem, orders)}", flush=True)
    for text in tables.about_breaches(orders):
        warnings.warn(text, PmpWarning, stacklevel=1)
    if arguments.orders:
        write_orders(orders, arguments.orders)
        inputs.log.line(f"Wrote {arguments.orders}")
    return orders


def _analyse(arguments: Namespace, inputs: Inputs, problem: Portfolio, fields: dict[str, Any]) -> None:
    """Add the analyses asked for to `fields`."""
    options, count = given(arguments, SOLVING), arguments.stability
    if count is None and arguments.report and inputs.is_plan:
        count = _TREES_FOR_A_REPORT
    if count:
        samples = inputs.log.progress(range(1, count + 1), count, "Resampling")
        fields["stability"] = trade_stability(problem, map(inputs.plan.tree, samples), **options)
    if arguments.evpi:
        values = value_of_information(problem, **options)
        fields |= {"evpi": values.evpi, "vss": values.vss}
