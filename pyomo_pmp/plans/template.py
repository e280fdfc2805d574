"""The commented plan that `pyomo-pmp init` writes."""

import json
import os
import re
import textwrap
from pathlib import Path
from typing import Any

from ..files.disk import PathLike, writing
from . import kinds
from .format import KEYS, Settings, earliest_format, names_file
from .plan import DEFAULTS, Plan

_COMMENT_COLUMN = 36
_USUAL_STAGE = "3 months"


def write_plan(plan: Plan, path: PathLike) -> None:
    """Write the plan's settings, its main defaults, and commented examples of what else it may say."""
    settings, folder = _spelt_out(plan), Path(os.path.realpath(path)).parent
    files = [_relative(name, folder) for name in settings["prices"]]
    settings["prices"] = files[0] if len(files) == 1 else files
    if isinstance(export := settings.get("portfolio.holdings"), str):
        settings["portfolio.holdings"] = _relative(export, folder)
    if names_file(benchmark := settings.get("benchmark", "")):
        settings["benchmark"] = _relative(benchmark, folder)
    sections: dict[str, list[str]] = {}
    for key, about in KEYS.items():
        section, _, name = key.rpartition(".")
        if key == "objective":
            sections[key] = ["[objective]", *_kinds(kinds.OBJECTIVE_KINDS), *_pairs(settings[key])]
        elif key == "rule":
            sections[key] = _rules(settings.get(key, []), list(plan.prices.columns[:2]))
        elif key in settings or about.example is not None:
            line = f"{'' if key in settings else '# '}{name} = {_toml(settings.get(key, about.example))}"
            lines = sections.setdefault(section, [f"[{section}]"] if section else [])
            lines.append(f"{line:<{_COMMENT_COLUMN - 2}}  # {about.comment}")
    top = "# A plan for pyomo-pmp. Paths are relative to this file, rates are yearly, and 0.02 means 2%."
    with writing(path) as file:
        file.write("\n\n".join([top, *map("\n".join, sections.values())]) + "\n")


def _spelt_out(plan: Plan) -> Settings:
    shown = ("stages", "portfolio.cost", "scenarios.expected_returns")
    settings = {"format": earliest_format(plan.stated)} | {key: DEFAULTS[key] for key in shown} | plan.stated
    is_quarter = abs(4 * plan.stage_years - 1) < 0.02
    settings.setdefault("stage", _USUAL_STAGE if is_quarter else plan.period)
    settings["stages"] = len(plan.branching)
    settings["objective"] = _table_of(plan.objective)
    settings["rule"] = tables = [_table_of(rule) for rule in plan.rules]
    for table in tables:
        if "benchmark" in table and table["benchmark"] == plan.benchmark:
            del table["benchmark"]
    if not plan.has_calendar:
        settings["rows_per_year"] = plan.rows_per_year
    if settings.pop("rate", None):
        settings["portfolio.yearly_rate"] = (1 + plan.rate) ** (1 / plan.stage_years) - 1
    return settings


def _table_of(thing: Any) -> dict[str, Any]:
    arguments = {name: getattr(thing, name) for name in kinds.arguments_of(type(thing))}
    return {"kind": kinds.kind_of(type(thing))} | {name: each for name, each in arguments.items() if each is not None}


def _relative(name: str, folder: Path) -> str:
    target = Path(os.path.realpath(Path(name).parent), Path(name).name)  # a file's own name may name its asset
    try:
        is_near = Path(os.path.commonpath([target, folder])) != Path(folder.anchor)
    except ValueError:  # on another drive
        is_near = False
    return Path(os.path.relpath(target, folder) if is_near else target).as_posix()


def _kinds(makers: dict[str, type]) -> list[str]:
    def call(kind: str) -> str:
        keys = ",\N{NO-BREAK SPACE}".join(kinds.arguments_of(makers[kind]))
        return f"{kind}\N{NO-BREAK SPACE}({keys})" if keys else kind

    text = f"The kinds, with their keys: {', '.join(map(call, makers))}."
    return ["# " + line.replace("\N{NO-BREAK SPACE}", " ") for line in textwrap.wrap(text, 98, break_on_hyphens=False)]


def _rules(tables: list[dict[str, Any]], assets: list[str]) -> list[str]:
    example = ["[[rule]]", *_pairs({"kind": "weight-limit", "assets": assets, "at_most": 0.35})]
    lines = ["# Any number of rules, each under its own [[rule]].", *_kinds(kinds.RULE_KINDS)]
    lines += [f"# {line}" for line in example]
    return lines + [line for table in tables for line in ("", "[[rule]]", *_pairs(table))]


def _pairs(table: dict[str, Any]) -> list[str]:
    return [
        f"{name if re.fullmatch('[A-Za-z0-9_]+', name) else _toml(name)} = {_toml(each)}"
        for name, each in table.items()
    ]


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(_pairs(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, str | bool):  # JSON's strings are TOML's too, but for this character
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return f"{int(value):_}" if float(value).is_integer() and abs(value) < 2**53 else repr(float(value))
