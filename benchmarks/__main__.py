"""python -m benchmarks [SECTION ...] prints the tables of docs/figures.md."""

import argparse
import os
import platform
import warnings
from functools import partial
from importlib.metadata import version

import pyomo_pmp as pmp

from . import (
    advice,
    funds,
    general,
    hand_over,
    hard_kinds,
    integers,
    mandates,
    paper,
    pyomo_route,
    reference_cases,
    rewritten,
    scale,
    shapes,
    speed,
    stress,
)

ON_REFERENCE_DATA = {
    "cases": speed.cases,
    "largest": speed.largest,
    "mann": speed.mann,
    "pyomo": pyomo_route.models,
    "reading": hand_over.reading,
    "accuracy": pyomo_route.accuracy,
    "mandates": partial(mandates.beside_peers, "large"),
    "deep": partial(mandates.beside_peers, "deep"),
    "funds": funds.beside_peers,
    "fund-commands": funds.commands,
    "optima": mandates.optima,
    "growth": mandates.growth,
    "qps": general.maros_meszaros,
    "shapes": shapes.shapes,
    "smps": shapes.other_problems,
    "not-loading": shapes.not_loading,
    "integers": integers.beside_peers,
    "integers-large": integers.in_relaxations,
    "tracking": integers.tracking,
    "sizes": scale.sizes,
    "mpi": scale.ranks,
    "mpi-rules": scale.ranks_with_rules,
    "commands": pyomo_route.commands,
    "advice": advice.losses,
    "advice-other": advice.other_losses,
    "seeds": advice.movement,
    "backtest": advice.backtests,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "sections",
        nargs="*",
        help=f"any of {', '.join(ON_REFERENCE_DATA)}, stress, rewritten, wrong-scaling, hard, programs, trees,"
        " integer-programs, plan, start, compile, weights, table1 (default: all)",
    )
    parser.add_argument(
        "--history", default=pyomo_route.ROOT / "data/prices.csv", help="weekly prices for table1 and weights"
    )
    parser.add_argument("--time-limit", type=float, default=120, help="seconds for each run of table1 and integers")
    parser.add_argument("--memory-limit", type=float, help="GB for each run of table1 (default: all that is free)")
    parser.add_argument("--rho", type=float, help="PMPTD's penalty in table1")
    parser.add_argument("--plot", help="where weights saves its picture")
    parser.add_argument("--speed-plot", help="where mandates saves its picture")
    settings = parser.parse_args()
    sections = ON_REFERENCE_DATA | {
        "mandates": partial(mandates.beside_peers, "large", settings.speed_plot),
        "stress": stress.run,
        "rewritten": rewritten.run,
        "wrong-scaling": partial(rewritten.run, 5000, has_random_scaling=True),
        "hard": hard_kinds.run,
        "programs": general.small_programs,
        "integer-programs": integers.small_models,
        "integers": partial(integers.beside_peers, settings.time_limit),
        "trees": general.tree_models,
        "plan": advice.two_commands,
        "start": hand_over.start,
        "compile": hand_over.compilation,
    }
    sections |= {"weights": partial(paper.weight_rules, settings), "table1": partial(paper.table, settings)}
    if unknown := set(settings.sections) - set(sections):
        parser.error(f"no such section: {', '.join(unknown)}")
    warnings.simplefilter("ignore", pmp.PmpWarning)
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("pyomo", "numba", "numpy", "highspy", "piqp", "clarabel")
    )
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {libraries}")
    for name in settings.sections or sections:
        print(f"\n## {name}", flush=True)
        if name in ON_REFERENCE_DATA and not reference_cases.is_present():
            print(f"Skipped: {reference_cases.ABSENT}.")
            continue
        try:
            sections[name]()
        except pmp.PmpError as error:
            parser.exit(2, f"error: {error}\n")


if __name__ == "__main__":
    main()
