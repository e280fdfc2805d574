"""From the three files of an SMPS problem to a Pyomo model."""

import os
from pathlib import Path
from typing import Any

from ...basics.errors import DataError
from ...plugin.building.tree_model import TreeNode, build_tree_model
from ..disk import PathLike
from .core import read_core
from .stages import Stages
from .stoch import read_stoch
from .time import read_time
from .tree import grow_tree

CORE_ENDINGS = (".cor", ".core", ".mps")
TIME_ENDINGS = (".tim", ".time")
STOCH_ENDINGS = (".sto", ".stoch", ".stoc")


def read_smps(core_path: PathLike, *, time_path: PathLike | None = None, stoch_path: PathLike | None = None) -> Any:
    """Read a stochastic program in SMPS format as a Pyomo model, indexed by the nodes of its scenario tree.

    Parameters
    ----------
    core_path : str or os.PathLike
        The core file.
    time_path : str or os.PathLike, optional
        The time file. By default it lies beside the core file under the same name, and ends in .tim or .time.
    stoch_path : str or os.PathLike, optional
        The stoch file. By default it is found likewise, and ends in .sto, .stoch or .stoc.

    Returns
    -------
    pyomo.environ.ConcreteModel
        It has the Set `NODES` (0 is the root, and the rest follow breadth first), the Params `parent`,
        `probability` (of reaching the node) and `period` (from 0), the Var `x[node, column]`, the Constraint
        `row[node, row]` and the Objective `objective`.

    Raises
    ------
    DataError
        Naming the file, the line and the cause, if a file is faulty or uses what is not supported, or if the
        model would not fit in memory.

    Examples
    --------
    >>> import pyomo_pmp as pmp
    >>> model = pmp.read_smps("data/planning.cor")
    >>> len(model.NODES), model.parent[3], model.probability[3]
    (15, 1, 0.25)
    """
    if isinstance(core_path, str | os.PathLike) and Path(core_path).suffix.lower() in TIME_ENDINGS + STOCH_ENDINGS:
        raise DataError(f"{core_path} is not a core file. Give the one that ends in {' or '.join(CORE_ENDINGS)}.")
    core = read_core(core_path)
    time_path = _beside(core_path, "time", TIME_ENDINGS) if time_path is None else time_path
    stoch_path = _beside(core_path, "stoch", STOCH_ENDINGS) if stoch_path is None else stoch_path
    periods = read_time(time_path, core)
    nodes = grow_tree(core, periods, read_stoch(stoch_path, core, periods))
    stages, numbers = Stages(core, periods), {node: number for number, node in enumerate(nodes)}
    tree = [
        TreeNode(numbers[node.parent] if node.parent else None, node.probability, stages.at(node.period, node.changes))
        for node in nodes
    ]
    return build_tree_model(core.name or Path(core_path).stem, tree, core.is_maximised)


def _beside(core_path: PathLike, what: str, endings: tuple[str, ...]) -> Path:
    core, advice = Path(core_path), f"Name the one to use after the core file, or as {what}_path."
    try:
        found = sorted(path for path in core.parent.iterdir() if path.suffix.lower() in endings)
    except OSError as error:
        raise DataError(f"cannot look for the {what} file of {core_path}: {error.strerror}") from None
    found = [path for path in found if path.stem == core.stem] or [
        path for path in found if path.stem.lower() == core.stem.lower()
    ]
    if not found:
        names = " or ".join(core.stem + ending for ending in endings)
        raise DataError(f"{core_path} has no {what} file beside it: expected {names}. {advice}")
    if found[1:]:
        raise DataError(f"{core_path} has two {what} files, {found[0].name} and {found[1].name}. {advice}")
    return found[0]
