"""Saved solutions: versioned JSON that reads back whole, and CSV for spreadsheets."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..basics.errors import DataError, SolveError
from ..basics.options import Status
from ..model.local_tree import require_place
from ..model.solution import NODE_TABLES, SUMMARY_FIELDS, TABLE_NAMES, Solution, local_tree_in, rules_table
from ..runtime.mpi import Ranks, together
from .disk import PathLike, decode, read_bytes, writing

FORMAT, VERSION = "pyomo-pmp solution", 1
SUFFIXES = (".json", ".csv")
_FIGURES = ("objective", "bound", "gap", "certainty_equivalent")


def plain(value: Any) -> Any:
    """Return `value` as strict JSON can hold it: NaN and infinity become null."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def summary(solution: Solution) -> dict[str, Any]:
    return plain({name: getattr(solution, name) for name in SUMMARY_FIELDS})


def write_solution(solution: Solution, path: PathLike, *, comm: Any = None) -> None:
    """Save a solution as JSON or CSV.

    Parameters
    ----------
    solution : Solution
        One without a feasible point can be saved only as JSON.
    path : str or os.PathLike
        A .json file holds everything, and `read_solution` reads it. A .csv file is for spreadsheets: it has a row
        for each inner node and asset, and one for each leaf. A file that exists is replaced.
    comm : mpi4py.MPI.Comm, optional
        The communicator of the solve. All ranks make this call, and rank 0 collects their nodes and writes one file.

    Raises
    ------
    DataError
        If the path has another ending, or cannot be written.

    Examples
    --------
    >>> import pathlib
    >>> import tempfile
    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Log(), initial_cash=100)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "solution.csv")
    ...     pmp.write_solution(pmp.solve(problem), path)
    ...     print(path.read_text().splitlines()[0])
    node,wealth,stage,probability,leaf,asset,holding,bought,sold,costate,multiplier
    """
    with together(comm) as ranks:
        if Path(path).suffix.lower() not in SUFFIXES:
            raise DataError(f"{path}: a solution is saved as .json or .csv")
        if ranks is None and local_tree_in(solution) is not None:
            raise DataError("this solution is one rank's share: on all ranks, pass the same comm to pmp.write_solution")
        if (whole := _collected(solution, ranks) if ranks else solution) is not None:
            _write(whole, path)


def _collected(solution: Solution, ranks: Ranks) -> Solution | None:
    """Return the solution on the whole tree on rank 0, and None on the others."""
    split = local.split if (local := local_tree_in(solution)) else None
    if split:
        require_place(split, ranks.rank, ranks.size)
    figures = [split and split.origin, solution.iterations, repr(solution.objective)]
    ranks.require_same({"the solution": figures})
    if split is None:
        return None if ranks.rank else solution
    parts = ranks.gather({name: getattr(solution, name) for name in NODE_TABLES})
    if parts is None:
        return None

    def table(name: str) -> pd.DataFrame:
        if name not in NODE_TABLES:
            return getattr(solution, name)
        joined = pd.concat([part[name] for part in parts])
        return joined[~joined.index.duplicated()].sort_index()  # every rank has the nodes above the cut

    return replace(solution, _table=table)


def _write(solution: Solution, path: PathLike) -> None:
    if Path(path).suffix.lower() == ".csv":
        write_csv(_long_table(solution), path)
        return
    names = ("history",) if math.isnan(solution.objective) else TABLE_NAMES
    tables = {name: _stored(getattr(solution, name)) for name in names}
    # Every reader of version 1 passes over a table or a key that it does not know.
    if "today" in tables and len(solution.rules):
        tables["rules"] = _stored(solution.rules)
    record = {"date": solution.date, "assumptions": plain(solution.assumptions)}
    with writing(path) as file:
        json.dump(
            {"format": FORMAT, "version": VERSION, **summary(solution), **record, "tables": tables},
            file,
            allow_nan=False,
        )


def _stored(frame: pd.DataFrame) -> dict[str, Any]:
    columns = [frame.iloc[:, k].tolist() for k in range(frame.shape[1])]
    names = [frame.index.name, frame.columns.name]
    return plain({"index": frame.index.tolist(), "columns": frame.columns.tolist(), "axes": names, "values": columns})


def read_solution(path: PathLike) -> Solution:
    """Read a solution that `write_solution` saved as JSON.

    Parameters
    ----------
    path : str or os.PathLike
        The file to read.

    Returns
    -------
    Solution
        The saved figures and tables. Labels that JSON cannot hold, such as dates, come back as text.

    Raises
    ------
    DataError
        If the file cannot be read, is not a saved solution, or has a format version that this release does not know.

    Examples
    --------
    >>> import tempfile
    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Log(), initial_cash=100)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pmp.write_solution(pmp.solve(problem), f"{folder}/solution.json")
    ...     solution = pmp.read_solution(f"{folder}/solution.json")
    >>> solution.today["weight"].round(2).to_dict()
    {'stock': 0.25, 'cash': 0.75}
    """
    try:
        saved = json.loads(decode(read_bytes(path, 4_000_000_000), path, "utf-8")[0])
    except json.JSONDecodeError as error:
        raise DataError(f"{path}, line {error.lineno}: not JSON ({error.msg})") from None
    except DataError:
        raise
    except (RecursionError, ValueError) as error:
        cause = "its brackets are nested too deeply" if isinstance(error, RecursionError) else "a number is too long"
        raise DataError(f"{path} is not a saved pyomo-pmp solution: {cause}") from None
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise DataError(f"{path} is not a saved pyomo-pmp solution")
    if saved.get("version") != VERSION:
        raise DataError(
            f"{path} has format version {saved.get('version')!r:.40}; this release reads {VERSION}. Upgrade it."
        )
    try:
        tables = {
            name: _restored(table, math.nan if name == "rules" else math.inf) for name, table in saved["tables"].items()
        }
        if "today" in tables:
            tables.setdefault("rules", rules_table([]))
        fields = {name: saved[name] for name in SUMMARY_FIELDS}
        unknown = math.nan if saved["objective"] is None else math.inf
        fields |= {name: unknown if saved[name] is None else float(saved[name]) for name in _FIGURES}
        fields |= {"status": Status(saved["status"]), "warnings": tuple(saved["warnings"])}
        fields |= {"date": saved.get("date"), "assumptions": dict(saved.get("assumptions", {}))}
    except (AttributeError, LookupError, OverflowError, RecursionError, TypeError, ValueError) as error:
        raise DataError(f"{path} is damaged: {type(error).__name__} {error!s:.200}") from None

    def table(name: str) -> pd.DataFrame:
        if name == "weights" and name not in tables and "today" in tables:
            raise SolveError(f"{path} was saved by a release that kept no weights but today's. Solve again.")
        if name not in tables:
            raise SolveError(f"there is no solution to show. {saved['message']}")
        return tables[name]

    return Solution(**fields, _table=table)


def _restored(table: dict[str, Any], null: float) -> pd.DataFrame:
    def axis(key: str, name: str | None) -> pd.Index:
        labels = [tuple(label) if isinstance(label, list) else label for label in table[key]]
        return pd.Index(labels, name=name, dtype=object if name == "asset" else None, tupleize_cols=False)

    frame = pd.DataFrame({k: [null if v is None else v for v in column] for k, column in enumerate(table["values"])})
    frame.index, frame.columns = axis("index", table["axes"][0]), axis("columns", table["axes"][1])
    return frame


def _long_table(solution: Solution) -> pd.DataFrame:
    nodes, holdings = solution.wealth, solution.holdings
    inner, width = nodes[~nodes["leaf"]], holdings.shape[1]
    rows = inner.iloc[np.repeat(np.arange(len(inner)), width)].assign(asset=np.tile(holdings.columns, len(inner)))
    for name, table in (
        ("holding", holdings),
        ("bought", solution.purchases),
        ("sold", solution.sales),
        ("costate", solution.costates),
        ("multiplier", solution.multipliers),
    ):
        rows[name] = table.reindex(columns=holdings.columns).to_numpy().ravel()
    return pd.concat([rows, nodes[nodes["leaf"]]])


def _as_text(value: Any) -> Any:
    """Keep a spreadsheet from running a label as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ")[:1] in tuple("=+-@\t\r") else value


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    safe = frame.reset_index().rename(columns=_as_text)
    for k, kind in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(kind):
            safe.isetitem(k, safe.iloc[:, k].map(_as_text))
    with writing(path) as file:
        safe.to_csv(file, index=False, lineterminator="\n")
