"""pyomo-pmp solve"""

import math
import os
import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

import pandas as pd

from .. import solve
from .._log import Logger
from ..analysis import tables
from ..analysis.information import InformationValues, value_of_information
from ..analysis.orders import Orders, make_orders, write_orders
from ..analysis.report import write_report
from ..analysis.sensitivity import trade_stability
from ..basics.checks import integer, number
from ..basics.errors import DataError, PmpError, SolveError, import_extra
from ..basics.options import Options, Status
from ..files.disk import is_device
from ..files.price_tables.plausibility import shown
from ..files.solutions import summary, write_solution
from ..model.portfolio import Portfolio, mandate_of
from ..model.rules import FIRST_RULES
from ..model.solution import Solution, skip_relaxed_solves
from ..plans.assumptions import holdings_shown
from ..runtime.mpi import together
from .arguments import SEARCH_SECONDS, SOLVING, given
from .inputs import Inputs
from .outputs import exit_code, print_json, warn
from .studies import warn_of_arbitrage

_TREES_FOR_A_REPORT = 2  # besides the plan's own. Each takes a solve.
_MANY_HOLDINGS = 50_000  # by node and asset: from here on a solve takes seconds


def run(arguments: Namespace, log: Logger, comm: Any = None) -> int:
    options = given(arguments, SOLVING)
    with together(comm):
        inputs = Inputs(arguments, log)
        _check(arguments, options)
        if arguments.orders and not (inputs.is_dat or inputs.plan.has_real_prices):
            raise DataError("orders count units, but a file of returns has no prices to value them at")
        problem = inputs.problem(comm)
        flag = next(iter(given(arguments, ("report", "stability", "orders", "lot"))), arguments.evpi and "evpi")
        if problem.tree.split and flag:
            raise DataError(f"--{flag} needs the whole tree, which no rank holds. Drop --mpi, or solve a .dat file.")
        warn_of_arbitrage(problem, arguments, log, sample=50, comm=comm)
    if comm and arguments.threads is None:
        options["threads"] = 1  # the ranks take the cores
    if mandate_of(problem).has_integers and not options.keys() & {"time_limit", "mipgap"}:
        options.setdefault("soft_time_limit", SEARCH_SECONDS)
    solution = solve(problem, tee=sys.stderr if log.streams else False, comm=comm, **options)
    if _is_slow(problem):
        skip_relaxed_solves(solution)
    solution = replace(solution, assumptions=solution.assumptions | inputs.assumptions(problem))
    if arguments.output and (not math.isnan(solution.objective) or arguments.output.lower().endswith(".json")):
        write_solution(solution, arguments.output, comm=comm)
        log.line(f"Saved {arguments.output}")
    if comm is None or comm.Get_rank() == 0:
        _Results(inputs, problem, solution).present()
    is_as_asked = "time_limit" not in options and _is_best_found(problem, solution)
    return 0 if is_as_asked else exit_code(solution.status)


def _is_slow(problem: Portfolio) -> bool:
    """Say whether to make no solves beyond those asked for. Under the first rules alone, they are promised."""
    tree, has_later_rules = problem.tree, any(type(rule) not in FIRST_RULES for rule in problem.rules)
    is_large = not tree.split and len(tree.shape.inner) * len(tree.assets) > _MANY_HOLDINGS
    return mandate_of(problem).has_integers or (has_later_rules and is_large)


def _is_best_found(problem: Portfolio, solution: Solution) -> bool:
    """Say whether a search ran out of time with a point. It keeps every rule, and its gap is known."""
    return mandate_of(problem).has_integers and solution.status == Status.TIME_LIMIT and math.isfinite(solution.gap)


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


def _print_table(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.rename_axis(None).to_string(float_format='{:,.4f}'.format)}")


class _Results:
    """A solution, with the orders and the analyses that were asked for and could be made."""

    orders: Orders | None = None
    information: InformationValues | None = None
    stability: pd.DataFrame | None = None

    def __init__(self, inputs: Inputs, problem: Portfolio, solution: Solution) -> None:
        self.inputs, self.arguments, self.problem, self.solution = inputs, inputs.arguments, problem, solution

    def present(self) -> None:
        if not self.arguments.json:
            self.inputs.print_assumptions(self.problem)
            self._print_solution()
        if _is_best_found(self.problem, self.solution):
            warn(
                "The search stopped at its time limit. Its best decision keeps every rule, and its objective is "
                f"within {self.solution.gap:.2%} of the optimum. To search for longer, set --time-limit."
            )
        self._make_orders()
        self._analyse()
        if self.arguments.json:
            self._print_json()
        else:
            self._print_analyses()
        if self.arguments.report and not math.isnan(self.solution.objective):
            self._write_report()

    def _print_solution(self) -> None:
        inputs, problem, solution = self.inputs, self.problem, self.solution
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

    def _make_orders(self) -> None:
        path, lot = self.arguments.orders, self.arguments.lot if self.inputs.is_dat else self.inputs.plan.lot
        if not path and (lot is None or self.problem.tree.split):
            return
        if self.solution.status != Status.OPTIMAL and not _is_best_found(self.problem, self.solution):
            if path:
                stale = " The file there is from an earlier run." * os.path.exists(path)
                warn(f"{path} was not written: orders need the optimum.{stale}")
            return
        self.orders = make_orders(self.problem, self.solution, lot=lot)
        if not self.arguments.json:
            if lot is not None and len(self.orders.table):
                _print_table("Orders", tables.orders_shown(self.orders))
            print(f"\n{tables.about_orders(self.problem, self.orders)}", flush=True)
        for text in tables.about_breaches(self.orders):
            warn(text)
        if path:
            write_orders(self.orders, path)
            self.inputs.log.line(f"Wrote {path}")

    def _analyse(self) -> None:
        inputs, arguments, is_optimal = self.inputs, self.arguments, self.solution.status == Status.OPTIMAL
        options, count = given(arguments, SOLVING), arguments.stability
        if count is None and arguments.report and inputs.is_plan and is_optimal and not _is_slow(self.problem):
            count = _TREES_FOR_A_REPORT
        try:
            if not is_optimal and (count or arguments.evpi):
                raise SolveError("It needs the optimum.")
            if count:
                samples = inputs.log.progress(range(1, count + 1), count, "Resampling")
                self.stability = trade_stability(self.problem, map(inputs.plan.tree, samples), **options)
                self.movement = tables.seed_movement(self.problem, self.solution, self.stability)
            if arguments.evpi:
                self.information = value_of_information(self.problem, **options)
        except PmpError as error:  # the solution itself is still good
            warn(f"An analysis was left out. {error}")

    def _tables(self) -> dict[str, pd.DataFrame]:
        if (values := self.information) is None:
            return {}
        rows = {"Perfect information (EVPI)": values.evpi, "The stochastic solution (VSS)": values.vss}
        return {"What knowledge is worth": pd.DataFrame({"certainty equivalent": rows})}

    def _print_analyses(self) -> None:
        for title, table in self._tables().items():
            _print_table(title, table)
        if self.stability is not None:
            if trees := self.arguments.stability:
                title = f"Money traded today, over {trees} resampled trees"
                _print_table(title, tables.stability_shown(self.problem, self.stability))
            print(f"\n{tables.about_stability(self.movement)}")

    def _print_json(self) -> None:
        inputs, solution = self.inputs, self.solution
        cautions = list(dict.fromkeys([*self.arguments.warnings, *solution.warnings]))
        fields = summary(solution) | {"warnings": cautions, "assumptions": inputs.assumptions(self.problem)}
        if inputs.holdings is not None:
            fields["holdings"] = inputs.holdings.reset_index().to_dict("records")
        if self.stability is not None:
            fields |= {"stability": self.stability.to_dict("index"), "movement": self.movement}
        if self.information is not None:
            fields |= {"evpi": self.information.evpi, "vss": self.information.vss}
        if not math.isnan(solution.objective):
            fields["today"] = solution.today.to_dict("index")
            fields["rules"] = solution.rules.reset_index().to_dict("records")
        if self.orders:
            fields["orders"] = vars(self.orders) | {"table": self.orders.table.to_dict("index")}
        print_json(fields)

    def _write_report(self) -> None:
        inputs = self.inputs
        write_report(
            self.problem,
            self.solution,
            self.arguments.report,
            warnings=self.arguments.warnings,
            tables=self._tables(),
            inputs=inputs.assumptions(self.problem),
            stages_per_year=1 / inputs.plan.stage_years if not inputs.is_dat and inputs.plan.has_years else None,
            orders=self.orders,
            stability=self.stability,
            benchmark=None if inputs.is_dat else inputs.plan.benchmark,
            holdings=None if inputs.holdings is None else holdings_shown(inputs.holdings),
        )
        inputs.log.line(f"Wrote {self.arguments.report}")
