"""A Portfolio as a Pyomo data file. docs/formats.md describes the layout."""

import re
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._log import Logger
from ..basics.checks import instance, require_memory
from ..basics.errors import DataError
from ..model.local_tree import require_whole
from ..model.portfolio import Portfolio
from ..model.tree import ScenarioTree
from . import dat_mandate
from .dat_syntax.statements import Parser
from .dat_syntax.store import Store
from .disk import PathLike, writing

_SETS = ("ASSETS", "NODES")
_SCHEMA: dict[str, tuple[str, ...]] = {
    "series": ("NODES", "SERIES"),
    "price": ("NODES", "ASSETS"),
    **dict.fromkeys(("parent", "probability", "cash_flow"), ("NODES",)),
    **dict.fromkeys(("initial_holding", "buy_cost", "sell_cost", "max_weight"), ("ASSETS",)),
    # A Pyomo Param is either scalar or indexed, so costs by asset are written under names of their own.
    **dict.fromkeys(("asset_buy_cost", "asset_sell_cost"), ("ASSETS",)),
    **dict.fromkeys(("initial_cash", "rate"), ()),
    **dat_mandate.SCHEMA,
}
_DEFAULTS = {
    "initial_cash": 0,
    "rate": 0,
    "initial_holding": 0,
    "buy_cost": 0,
    "sell_cost": 0,
    "max_weight": 1,
    "cash_flow": 0,
}
# Pyomo drops the quotes in a table's header, and would turn "0700" into 700. In a list it keeps them.
_CONVERTED_IN_A_HEADER = re.compile(r'"([-+]?[0-9.]+(e[-+]?[0-9]+)?|true|false|yes|no|[\[\]{}(),"].*|)"', re.IGNORECASE)


def read_dat(path: PathLike, *, progress: bool = False) -> Portfolio:
    """Read a portfolio problem from a Pyomo data file.

    Parameters
    ----------
    path : str or os.PathLike
        A .dat file with the sets `ASSETS` and `NODES`, and at least the params `parent`, `probability`, `price` and
        `utility`. `write_dat` writes such files.
    progress : bool, default False
        Whether a long read shows its progress on standard error.

    Returns
    -------
    Portfolio
        The problem, with its tree.

    Raises
    ------
    DataError
        If the file cannot be read, or holds no valid problem. The message names the file and the cause.

    Examples
    --------
    >>> import pyomo_pmp as pmp
    >>> pmp.read_dat("data/demo.dat").tree
    ScenarioTree(6 assets, 3 stages, 512 scenarios)
    """
    store = Store((*_SETS, "RULES", "SERIES"), _SCHEMA)
    Parser(store, Logger(sys.stderr if progress else False)).read(path)
    for name in (*_SETS, "parent", "probability", "price", "utility"):
        if not (store.labels.get(name) or store.has(name)):
            raise DataError(f"{path}: {'set' if name in _SETS else 'param'} {name} is missing or empty")
    nodes, assets = store.labels["NODES"], store.labels["ASSETS"]
    require_memory(20.0 * len(nodes) * len(assets), f"The prices in {path}")
    parent, probability = store.members("parent", "NODES"), store.numbers("probability")
    prices = store.numbers("price", positive=True)
    terms = {name: np.nan_to_num(store.numbers(name), nan=_DEFAULTS[name]) for name in _DEFAULTS if store.has(name)}
    for name in ("buy_cost", "sell_cost"):
        own = store.numbers(f"asset_{name}")
        terms[name] = np.where(np.isnan(own), terms.get(name, 0.0), own)
    utility, rules = dat_mandate.read_objective(store), dat_mandate.read_rules(store, path)
    if store.has("series") and "SERIES" not in store.labels:
        raise DataError(f"{store.place('series')}: series needs the set SERIES, which is missing")
    series = dict(zip(map(str, store.labels["SERIES"]), store.numbers("series").T)) if "SERIES" in store.labels else {}
    if "parent" in store.defaults:  # a default names the root, which is not its own parent
        parent[parent == np.arange(len(parent))] = np.nan
    is_root = np.isnan(parent)
    probability[is_root & (np.isnan(probability) | ("probability" in store.defaults))] = 1
    try:
        if np.isnan(probability).any():
            raise DataError(f"node {nodes[np.isnan(probability).argmax()]} has no probability")
        if np.isnan(prices).any():
            node, asset = np.argwhere(np.isnan(prices))[0]
            raise DataError(f"the price of {assets[asset]} at node {nodes[node]} is missing")
        parent = np.where(is_root, -1, parent).astype(np.int64)
        tree = ScenarioTree(parent, probability, prices, assets, nodes, series=series)
        return Portfolio(tree, utility, rules=rules, **{name: value[()] for name, value in terms.items()})
    except DataError as error:
        name = str(error).split()[0]
        raise DataError(f"{store.place(name) if store.has(name) else path}: {error}") from None


def write_dat(problem: Portfolio, path: PathLike) -> None:
    """Save a problem as a data file that `read_dat` and Pyomo's `create_instance` both read.

    Parameters
    ----------
    problem : Portfolio
        The problem. Labels that are not integers are saved as text.
    path : str or os.PathLike
        The file to write. One that exists is replaced.

    Raises
    ------
    DataError
        If a rule is not built in, two labels have the same text, one has a line break, or the file cannot be written.

    Examples
    --------
    >>> import tempfile
    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Log(), initial_cash=100)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pmp.write_dat(problem, f"{folder}/problem.dat")
    ...     print(pmp.read_dat(f"{folder}/problem.dat").tree.prices.tolist())
    [[10.0], [15.0], [6.0]]
    """
    require_whole(instance("problem", problem, Portfolio).tree, "saving a problem")
    dat_mandate.require_savable(problem)
    assets, nodes = _words("asset", problem.tree.assets), _words("node", problem.tree.nodes)
    series = _words("series", list(problem.tree.series))
    with writing(path) as file:
        file.writelines(_lines(problem, assets, nodes, series))


def _words(kind: str, labels: Sequence[Any]) -> list[str]:
    texts = [str(label) for label in labels]
    if len(set(texts)) < len(texts):
        raise DataError(f"two {kind} labels have the same text, so a file could not tell them apart")
    if broken := next((text for text in texts if re.search("[\0\n\r\ufeff]", text)), None):
        raise DataError(f"the {kind} label {broken!r} has a line break or a control character")
    return [text if type(label) is int else '"' + text.replace('"', '""') + '"' for label, text in zip(labels, texts)]


def _lines(problem: Portfolio, assets: list[str], nodes: list[str], series: list[str]) -> Iterator[str]:
    tree = problem.tree
    yield f"# A pyomo-pmp portfolio problem, format {dat_mandate.format_of(problem)}\n"
    yield f"set ASSETS := {' '.join(assets)} ;\nset NODES := {' '.join(nodes)} ;\n"
    yield f"param initial_cash := {problem.initial_cash!r};\nparam rate := {problem.rate!r};\n"
    yield from dat_mandate.objective_lines(problem, nodes)
    yield from dat_mandate.rule_lines(problem, assets, series)
    if series:
        yield f"set SERIES := {' '.join(series)} ;\nparam series :=\n"
        for name, levels in zip(series, tree.series.values()):
            yield from (f"{node} {name} {level!r}\n" for node, level in zip(nodes, levels.tolist()))
        yield ";\n"
    for name in ("buy_cost", "sell_cost", "max_weight", "initial_holding", "cash_flow"):
        values, labels = getattr(problem, name), nodes if name == "cash_flow" else assets
        if name.endswith("cost") and values.min() == values.max():
            yield f"param {name} := {float(values[0])!r};\n"
        elif values is not None and (values != _DEFAULTS[name]).any():
            yield f"param {'asset_' * name.endswith('cost')}{name} :=\n"
            yield from (
                f"{label} {value!r}\n" for label, value in zip(labels, values.tolist()) if value != _DEFAULTS[name]
            )
            yield ";\n"
    yield "param: parent probability :=\n"
    links = zip(nodes, tree.parent.tolist(), tree.probability.tolist())
    yield from (f"{node} {nodes[parent]} {chance!r}\n" for node, parent, chance in links if parent >= 0)
    # The prices come last, so that a file cut off anywhere is incomplete.
    rows = ((node, map(repr, row.tolist())) for node, row in zip(nodes, tree.prices))
    if any(_CONVERTED_IN_A_HEADER.fullmatch(asset) for asset in assets):
        yield ";\nparam price :=\n"
        yield from (f"{node} {asset} {price}\n" for node, row in rows for asset, price in zip(assets, row))
    else:
        yield f";\nparam price: {' '.join(assets)} :=\n"
        yield from (f"{node} {' '.join(row)}\n" for node, row in rows)
    yield ";\n"
