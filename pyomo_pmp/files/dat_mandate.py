"""The objective and the rules in a .dat file.

Format 2 adds the first rules, and the objectives beyond mean-CVaR. Format 3 adds the other rules, and series.
"""

from collections.abc import Iterator
from dataclasses import MISSING, fields
from typing import Any

import numpy as np

from ..basics.checks import choice
from ..basics.errors import DataError
from ..model.labelled import cash_label, kind_name
from ..model.objectives import OBJECTIVES
from ..model.objectives.base import Objective, values_by_node
from ..model.portfolio import Portfolio
from ..model.rules import FIRST_RULES, RULES, Rule
from ..model.rules.arguments import marked
from ..model.utility import UTILITY_NAMES, named_utility
from .dat_syntax.store import Store
from .dat_syntax.tokens import Tokens

_OBJECTIVES: dict[str, Any] = {kind_name(kind): kind for kind in OBJECTIVES}
_RULES: dict[str, Any] = {kind_name(kind): kind for kind in RULES}
# The parameter that holds each argument of an objective.
_PARAMETER = {
    "risk_aversion": "risk_aversion",
    "weight": "cvar_weight",
    "level": "cvar_level",
    "target": "target",
    "penalty": "penalty",
}
_RULE_NUMBERS = tuple(
    dict.fromkeys(each.name for kind in _RULES.values() for each in fields(kind) if each.name != "assets")
)
SCHEMA: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("utility", *_PARAMETER.values()), ()),
    "target": ("NODES",),
    **{f"rule_{name}": ("RULES",) for name in ("kind", "cash", *_RULE_NUMBERS)},
    "rule_assets": ("RULES", "ASSETS"),
    # A rule has at most one argument by asset. These hold it, unless it is one number.
    "rule_by_asset": ("RULES", "ASSETS"),
    "rule_series": ("RULES",),
}


def format_of(problem: Portfolio) -> int:
    """Return the oldest format that can hold the problem."""
    if problem.tree.series or any(type(rule) not in FIRST_RULES for rule in problem.rules):
        return 3
    return 1 if kind_name(type(problem.utility)) in (*UTILITY_NAMES, "mean_cvar") and not problem.rules else 2


def require_savable(problem: Portfolio) -> None:
    if own := next((rule for rule in problem.rules if type(rule) not in RULES), None):
        raise DataError(
            f"the rule {type(own).__name__} cannot be saved, because a .dat file holds only the built-in rules. "
            "Save the problem without it, and add it after reading with problem.replace(rules=...)."
        )


def read_objective(store: Store) -> Objective:
    name = store.word("utility")
    given: dict[str, Any] = {key: store.numbers(held) for key, held in _PARAMETER.items() if store.has(held)}
    if "target" in given:  # one number for all nodes also fits any other tree
        target = np.nan_to_num(given["target"])
        given["target"] = target if np.ptp(target) else target[0]
    given = {key: value if value.ndim else float(value) for key, value in given.items()}
    blamed = "utility"
    try:
        kind = _OBJECTIVES.get(choice("utility", name, (*UTILITY_NAMES, *_OBJECTIVES)))
        for key in given:
            blamed = _PARAMETER[key]
            if key not in ([each.name for each in fields(kind)] if kind else ["risk_aversion"]):
                raise DataError(f"{blamed} has no meaning with utility {name}")
        if kind is None:
            return named_utility(name, given.get("risk_aversion"))
        if missing := _missing(kind, given):
            raise DataError(f"utility {name} needs a {_PARAMETER[missing]}")
        return kind(**given)
    except DataError as error:
        raise DataError(f"{store.place(blamed)}: {error}") from None


def _missing(kind: Any, given: dict[str, Any]) -> str | None:
    return next((each.name for each in fields(kind) if each.default is MISSING and each.name not in given), None)


def read_rules(store: Store, path: object) -> list[Rule]:
    used = [name for name in SCHEMA if name.startswith("rule_") and store.has(name)]
    if "RULES" not in store.labels:
        if used:
            raise DataError(f"{store.place(used[0])}: {used[0]} needs the set RULES, which is missing")
        return []
    kinds, assets = store.array("rule_kind", _kind_numbers), store.labels["ASSETS"]
    columns = {key: store.numbers(f"rule_{key}") for key in _RULE_NUMBERS}
    members = np.nan_to_num(np.column_stack([store.numbers("rule_assets"), store.numbers("rule_cash")]))
    states, rules = [*assets, cash_label(assets)], []
    if store.has("rule_series") and "SERIES" not in store.labels:
        raise DataError(f"{store.place('rule_series')}: rule_series needs the set SERIES, which is missing")
    by_asset, series = store.numbers("rule_by_asset"), store.members("rule_series", "SERIES")
    for k, label in enumerate(store.labels["RULES"]):
        given: dict[str, Any] = {key: float(column[k]) for key, column in columns.items() if not np.isnan(column[k])}
        if members[k].any():
            given["assets"] = [states[i] for i in np.argsort(members[k], kind="stable") if members[k, i]]
        try:
            if np.isnan(kinds[k]):
                raise DataError("it has no rule_kind")
            if members[k].min() < 0:
                raise DataError(f"rule_assets and rule_cash must be at least 0; got {members[k].min():g}")
            kind, own = RULES[int(kinds[k])], {a: v for a, v in zip(assets, by_asset[k].tolist()) if not np.isnan(v)}
            if own and not np.isnan(series[k]):
                raise DataError("it has both rule_by_asset and rule_series")
            if own or not np.isnan(series[k]):
                key = next(iter(marked(kind, "by_asset")), "by_asset" if own else "series")
                if key in given and f"rule_{key}" not in store.defaults:
                    raise DataError(f"it has rule_{key} besides rule_{'by_asset' if own else 'series'}")
                given[key] = own or str(store.labels["SERIES"][int(series[k])])
            rules.append(_rule(kind, given, store))
        except DataError as error:
            raise DataError(
                f"{store.place('rule_kind') if store.has('rule_kind') else path}: rule {label}: {error}"
            ) from None
    return rules


def _kind_numbers(tokens: Tokens, positions: np.ndarray) -> np.ndarray:
    found = []
    for position in positions.tolist():
        try:
            found.append(list(_RULES).index(choice("rule_kind", tokens.text(position)[:40], _RULES)))
        except DataError as error:
            raise tokens.error(position, str(error)) from None
    return np.array(found, dtype=float)


def _rule(kind: Any, given: dict[str, Any], store: Store) -> Rule:
    own = [each.name for each in fields(kind)]
    for key in given:
        if key not in own and f"rule_{key}" not in store.defaults:  # a default reaches rules of every kind
            raise DataError(f"rule_{key} has no meaning for a {kind_name(kind)}")
    if missing := _missing(kind, given):
        others = ", rule_by_asset or rule_series" * (missing in marked(kind, "by_asset"))
        raise DataError(f"a {kind_name(kind)} needs rule_{missing}{others}")
    return kind(**{key: value for key, value in given.items() if key in own})


def objective_lines(problem: Portfolio, nodes: list[str]) -> Iterator[str]:
    name, by_node = kind_name(type(problem.utility)), values_by_node(problem.utility, problem.tree)
    arguments = {"risk_aversion": 1.0} if name == "log" else vars(problem.utility)
    yield f"param utility := {name};\n"
    yield from (f"param {_PARAMETER[key]} := {value!r};\n" for key, value in arguments.items() if key not in by_node)
    for key, values in by_node.items():
        yield f"param {_PARAMETER[key]} :=\n"
        yield from (f"{node} {value!r}\n" for node, value in zip(nodes, values.tolist()))
        yield ";\n"


def rule_lines(problem: Portfolio, assets: list[str], series: list[str]) -> Iterator[str]:
    if not problem.rules:
        return
    word_of, named = dict(zip(problem.tree.assets, assets)), dict(zip(problem.tree.series, series))
    entries: dict[str, list[str]] = {}
    for number, rule in enumerate(problem.rules, 1):
        entries.setdefault("kind", []).append(f"{number} {kind_name(type(rule))}\n")
        for key, value in vars(rule).items():
            if isinstance(value, str) and value in named:
                entries.setdefault("series", []).append(f"{number} {named[value]}\n")
            elif key != "assets" and isinstance(value, str | dict | tuple):
                table = {value: 1.0} if isinstance(value, str) else value
                pairs = table.items() if isinstance(table, dict) else zip(word_of, table)
                entries.setdefault("by_asset", []).extend(f"{number} {word_of[a]} {v!r}\n" for a, v in pairs)
            elif key != "assets" and value is not None:
                entries.setdefault(key, []).append(f"{number} {value!r}\n")
        for place, label in enumerate(vars(rule).get("assets", ()), 1):
            key, index = ("assets", f"{number} {word_of[label]}") if label in word_of else ("cash", str(number))
            entries.setdefault(key, []).append(f"{index} {place}\n")
    yield f"set RULES := {' '.join(map(str, range(1, len(problem.rules) + 1)))} ;\n"
    yield from (f"param rule_{key} :=\n{''.join(lines)};\n" for key, lines in entries.items())
