"""The command line's flags."""

import argparse
from collections.abc import Callable
from typing import Any

from .._version import __version__
from ..basics.options import METHODS, OPTION_NAMES, WEIGHT_RULES
from ..model.utility import UTILITY_NAMES

# The key of a plan that each flag overrides. Those in PRICE_FLAGS mean nothing for a .dat file.
PRICE_FLAGS = {
    "assets": "assets",
    "exclude": "exclude",
    "benchmark": "benchmark",
    **{name: f"price_file.{name}" for name in ("column", "returns", "table", "dayfirst", "decimal", "encoding")},
    "period": "stage",
    "rows_per_year": "rows_per_year",
    **{name: f"scenarios.{name}" for name in ("lookback", "sampling", "seed", "branching", "expected_returns")},
    "holdings": "portfolio.holdings",
}
PLAN_KEYS = {
    **PRICE_FLAGS,
    **{name: f"portfolio.{name}" for name in ("cash", "cost", "buy_cost", "sell_cost", "max_weight")},
    "rate": "rate",
    "lot": "orders.lot",
}
SOLVING = OPTION_NAMES
SEARCH_SECONDS = 15
_LOT = "orders are multiples of this many units (default: any fraction)"


def _listed(convert: Callable[[str], Any], example: str) -> Callable[[str], list[Any]]:
    def parse(text: str) -> list[Any]:
        try:
            return [convert(part.strip()) for part in text.split(",")]
        except ValueError:
            raise argparse.ArgumentTypeError(f"expected a list such as {example}; got {text!r}") from None

    return parse


def _input_flags(parser: argparse.ArgumentParser, files: str, has_plan_defaults: bool) -> None:
    def default(for_prices: str, in_a_plan: str) -> str:
        return f"(default: {in_a_plan})" if has_plan_defaults else f"(default: {for_prices}; in a plan, {in_a_plan})"

    parser.add_argument("files", nargs="+", metavar="FILE", help=files)
    parser.add_argument("-q", "--quiet", action="store_true", help="show only results and warnings")
    reading = parser.add_argument_group("reading price files")
    add, order = reading.add_argument, reading.add_mutually_exclusive_group()
    add("--column", help="heading of the price (default: adjusted close, else close)")
    add("--returns", choices=("percent", "fraction", "gross", "no"), help="the file holds returns of this kind")
    add("--table", type=int, help="which of several tables or sheets, from 1")
    order.add_argument("--dayfirst", action="store_true", default=None, help="01/02/2024 is 1 February")
    order.add_argument(
        "--monthfirst", action="store_false", dest="dayfirst", default=None, help="01/02/2024 is 2 January"
    )
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", help="the text's encoding (default: detected)")
    add("--assets", type=_listed(str, "A,B"), action="extend", help="use only these assets")
    add("--exclude", type=_listed(str, "A,B"), action="extend", help="leave these assets out")
    add("--benchmark", help="a column that is not traded, or a file of weights (default for init: the column Index)")
    add = parser.add_argument_group("the tree, from price files; these override a plan").add_argument
    add(
        "--branching",
        type=_listed(int, "10,10,10"),
        help=f"branches at each stage {default('10,10,10', 'to suit the assets')}",
    )
    add("--period", type=int, help=f"rows of the history in one stage {default('1', 'a quarter')}")
    add("--rows-per-year", type=float, help="for prices without dates (default: 52)")
    add("--lookback", type=int, help="use only this many of the latest rows")
    add(
        "--sampling",
        choices=("historical", "moment-matched", "antithetic"),
        help=f"how branches are drawn {default('historical', 'antithetic')}",
    )
    add(
        "--expected-returns",
        choices=("historical", "shrunk"),
        help=f"the tree's means {default('historical', 'shrunk')}",
    )
    add("--seed", type=int, help="seed of the draws (default: 0)")
    add = parser.add_argument_group("the investor; these override a plan or a .dat file").add_argument
    add("--utility", choices=(*UTILITY_NAMES, "mean_cvar"), help="default: power")
    add("--risk-aversion", type=float, help="default for power: 3; for mean_cvar, the weight of CVaR")
    add("--cvar-level", type=float, help="default: 0.95")
    add(
        "--cash",
        type=float,
        help=f"initial cash (default: {'100,000' if has_plan_defaults else 100}, or none beside holdings)",
    )
    add("--holding", action="append", metavar="ASSET=UNITS", help="an initial holding; may be repeated")
    add("--holdings", metavar="FILE", help="the initial holdings, as a broker exports them")
    add(
        "--holdings-option",
        action="append",
        metavar="KEY=VALUE",
        help="a key of a plan's [holdings_file], such as ignore=XYZ or rename=ENI=ENI.MI; may be repeated",
    )
    add("--cost", type=float, help="share of each purchase and sale lost in costs (default: 0.002)")
    add("--buy-cost", type=float, help="the same, for purchases alone")
    add("--sell-cost", type=float, help="the same, for sales alone")
    add("--rate", type=float, help="interest on cash for one stage (default: 0)")
    add("--max-weight", type=float, help="the largest share of wealth in one asset")
    add("--cvar-floor", type=float, metavar="AMOUNT", help="the least mean final wealth in the worst outcomes")


def _solver_flags(parser: argparse.ArgumentParser) -> Callable[..., Any]:
    add = parser.add_argument_group("the solver").add_argument
    add("--tol", type=float, help="the gap at which to stop (default: 1e-8)")
    add("--max-iter", type=int, help="stop after this many iterations")
    add("--time-limit", type=float, metavar="SECONDS", help="stop each solve after this long")
    add("--mipgap", type=float, help="the gap at which an integer search stops (default: 1e-6)")
    add(
        "--soft-time-limit",
        type=float,
        metavar="SECONDS",
        help=f"stop a search after this long, once it has a point (default for solve: {SEARCH_SECONDS}, if neither "
        "--time-limit nor --mipgap is given)",
    )
    add("--threads", type=int, help="default: all cores, or one a rank with --mpi")
    add(
        "--no-fallback",
        action="store_false",
        dest="fallback",
        default=None,
        help="if auto gives up, do not let HiGHS or Ipopt finish",
    )
    add("--weights", choices=WEIGHT_RULES, help="mann's weight rule (default: optimal)")
    add("--eps1", type=float, help="mann and pmptd stop when the objective changes by less")
    add("--eps2", type=float, help="mann and pmptd stop when the holdings change by less")
    add("--rho", type=float, help="pmptd's penalty (default: scales with the problem)")
    return add


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="pyomo-pmp", description="Solve multistage portfolio problems on scenario trees."
    )
    top.add_argument("--version", action="version", version=f"pyomo-pmp {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, files: str = "a plan, a .dat file, or price files") -> argparse.ArgumentParser:
        found = commands.add_parser(
            name, help=purpose, description=purpose, allow_abbrev=False, usage="%(prog)s FILE... [options]"
        )
        _input_flags(found, files, has_plan_defaults=name == "init")
        if name not in ("tree", "init"):
            found.add_argument("--json", action="store_true", help="print the results as JSON")
        return found

    any_input = "a plan, a .dat file, price files, or an SMPS core file with or without its time and stoch files"
    solve = command("solve", "Find today's trades, with a proof of how near the optimum they are", any_input)
    solve.add_argument("-o", "--output", metavar="PATH", help="save the whole solution as .json or .csv")
    solve.add_argument("--report", metavar="PATH", help="write a report, as .html")
    solve.add_argument("--orders", metavar="PATH", help="write today's orders, as .csv")
    solve.add_argument("--lot", type=float, metavar="UNITS", help=_LOT)
    solve.add_argument("--evpi", action="store_true", help="value perfect information and the stochastic solution")
    solve.add_argument(
        "--stability",
        type=int,
        metavar="N",
        help="show how today's trades move over N resampled trees (default for a plan's report: 2; 0 for none)",
    )
    solve.add_argument("--mpi", action="store_true", help="share the tree among the ranks that mpiexec started")
    _solver_flags(solve)("--method", choices=METHODS, help="default: auto")

    tree = command("tree", "Build a scenario tree from prices, and save the problem as .dat", "a plan, or price files")
    tree.add_argument("-o", "--output", metavar="PATH", required=True, help="the .dat file to write")

    compare = command("compare", "Solve with several methods, side by side", any_input)
    compare.add_argument("--plot", metavar="PATH", help="plot the gap against time, as .png, .svg or .pdf")
    _solver_flags(compare)(
        "--methods",
        type=_listed(str, "auto,ipopt"),
        help="default: auto,mann,ipopt,highs (no mann for SMPS), 60 s each",
    )

    frontier = command("frontier", "Solve over a range of risk aversions")
    frontier.add_argument("--risk-aversions", type=_listed(float, "1,2,5"), help="default: around the problem's own")
    frontier.add_argument("-o", "--output", metavar="PATH", help="save the table as CSV")

    for each in (solve, tree, compare, frontier):
        each.add_argument("--no-arbitrage-check", action="store_true", help="do not check the tree for arbitrage")

    backtest = command("backtest", "Re-solve through the past, beside simpler policies", "a plan, or price files")
    backtest.add_argument("-o", "--output", metavar="PATH", help="save each policy's wealth by date as CSV")
    for study in (frontier, backtest):
        _solver_flags(study)("--method", choices=METHODS, help="default: auto")

    init = command("init", "Write a commented plan with sound defaults, which the other commands take", "price files")
    init.add_argument("-o", "--output", metavar="PATH", default="plan.toml", help="default: plan.toml")
    init.add_argument(
        "--rule",
        action="append",
        metavar="KIND[=VALUE][,KEY=VALUE...]",
        help="a rule, such as tracking-error=0.06 or long-short=1.6,borrow_cost=0.005; may be repeated",
    )
    init.add_argument("--lot", type=float, metavar="UNITS", help=_LOT)

    purpose = "Compile every kernel for this machine, so that no solve has to"
    compiling = commands.add_parser("compile", help=purpose, description=purpose, allow_abbrev=False)
    compiling.add_argument("-q", "--quiet", action="store_true", help="show no progress bar")
    return top


def given(arguments: argparse.Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    """Return those of the flags `names` that were given."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}
