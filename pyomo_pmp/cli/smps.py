"""SMPS files on the command line: reading them, solving them with the plug-in, and pyomo-pmp solve's output."""

import math
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from .._log import Logger
from ..basics.errors import DataError, UnsupportedModelError, listed
from ..basics.options import Options, Status
from ..files.smps.reader import CORE_ENDINGS, STOCH_ENDINGS, TIME_ENDINGS, read_smps
from ..files.smps.values import write_values
from ..plugin.adapters import classic, loading
from ..plugin.building.tree_model import Column, Stage, StageRow, TreeNode, build_tree_model
from ..plugin.memory import Memory
from .arguments import SOLVING, given
from .outputs import check_outputs, exit_code, print_json

_USED = ("command", "files", "quiet", "json", "output", "methods", "warnings", *SOLVING)


@dataclass
class ModelSummary:
    """How the solve of a model ended. Without a feasible point the figures are NaN."""

    status: Status
    objective: float
    bound: float
    gap: float
    method: str
    path: str
    iterations: int
    seconds: float
    message: str


def read(arguments: Namespace, log: Logger) -> Any:
    """Check the flags, and return the model."""
    core, time, stoch = _files(arguments.files)
    for name, value in vars(arguments).items():
        flag = "monthfirst" if (name, value) == ("dayfirst", False) else name.replace("_", "-")
        if name not in _USED and value is not None and (value is not False or flag == "monthfirst"):
            raise DataError(f"--{flag} is for price files and .dat files; {core} is an SMPS file")
    check_outputs(arguments)
    log.line(f"Reading {core}")
    return read_smps(core, time_path=time, stoch_path=stoch)


def _files(paths: list[str]) -> tuple[str, str | None, str | None]:
    """Tell the core, time and stoch files by their endings."""
    kinds = CORE_ENDINGS, TIME_ENDINGS, STOCH_ENDINGS
    core, time, stoch = ([path for path in paths if Path(path).suffix.lower() in endings] for endings in kinds)
    if len(paths) == 1:
        return paths[0], None, None
    if len(core) != 1 or time[1:] or stoch[1:] or len(core + time + stoch) < len(paths):
        raise DataError(f"give one SMPS core file, and at most one time file and one stoch file; got {listed(paths)}")
    return core[0], next(iter(time), None), next(iter(stoch), None)


def solve_model(model: Any, options: dict[str, Any], streams: Sequence[Any] = ()) -> ModelSummary:
    """Solve on the model's own tree, and load the values if there is a feasible point."""
    tree = {"parent": model.parent} if len(model.NODES) > 1 else {}  # a lone root is in no entry of `parent`
    found = classic.run(model, options | tree, list(streams), None, False, Memory())
    objective = bound = gap = math.nan
    if found.point is not None:
        loading.Loader(found).load_vars()
        objective, bound, gap = map(float, (model.objective(), found.bound, found.gap))
    how = options.get("method", "auto"), found.path, found.iterations, found.seconds, found.message
    return ModelSummary(found.status, objective, bound, gap, *how)


def warm_up(method: str) -> None:
    """Load or compile the method's code on a toy, so that its time is the solve's alone."""
    columns = {"a": Column(1.0, 0.0, math.inf), "b": Column(2.0, 0.0, 5.0)}
    nodes = [TreeNode(None, 1.0, Stage(columns, {"r": StageRow({(0, 0): 1.0, (0, 1): 1.0}, 1.0, 1.0)}, [], 0.0))]
    for demand in (2.0, 3.0):
        row = StageRow({(0, 1): 3.0, (1, 0): 1.0, (1, 1): 2.5}, demand, math.inf)
        nodes.append(TreeNode(0, 0.5, Stage(columns, {"r": row}, [], 0.0)))
    with suppress(UnsupportedModelError):  # a refusal should name a part of the user's model
        solve_model(build_tree_model("toy", nodes, is_maximised=False), {"method": method})


def run(arguments: Namespace, log: Logger) -> int:
    options = given(arguments, SOLVING)
    Options.from_mapping(options)
    model = read(arguments, log)
    try:
        found = solve_model(model, options, log.streams)
    except UnsupportedModelError as error:
        raise UnsupportedModelError(f"{arguments.files[0]}: {error}") from None
    has_point, summary = not math.isnan(found.objective), asdict(found) | {"warnings": arguments.warnings}
    if arguments.output and (has_point or arguments.output.lower().endswith(".json")):
        write_values(model, summary, arguments.output)
        log.line(f"Saved {arguments.output}")
    first = {column: variable.value for (node, column), variable in model.x.items() if node == 0}
    if arguments.json:
        print_json(summary | ({"first_stage": first} if has_point else {}))
    elif has_point:
        _show_decisions(first)
        print(f"Objective  {found.objective:.10g}\nBound      {found.bound:.10g}\nGap        {found.gap:.1e}")
        print(f"Status     {found.status}")
    else:
        print(f"Status     {found.status}\n{found.message}")
    return exit_code(found.status)


def _show_decisions(values: dict[str, float]) -> None:
    nonzero, width = {name: value for name, value in values.items() if value}, max(map(len, values))
    zeros = len(values) - len(nonzero)
    print("First-stage decisions" + (f" (not shown: {zeros:,} at zero)" if zeros else ""))
    for name, value in nonzero.items():
        print(f"{name:<{width}}  {value:>16.8g}")
    print()
