"""A plan's objective and rules. Their kinds and keys are the names and arguments of the classes."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from ..basics.checks import choice
from ..basics.errors import DataError
from ..model.labelled import kind_name
from ..model.objectives import OBJECTIVES
from ..model.rules import RULES
from ..model.rules.arguments import marked
from ..model.utility import Exponential, Log, Power, Quadratic
from .format import home_of


def kind_of(maker: type) -> str:
    """Return a class's name in a plan: cvar-floor for CVaRFloor."""
    return kind_name(maker).replace("_", "-")


def _by_kind(makers: Iterable[type]) -> dict[str, type]:
    return {kind_of(maker): maker for maker in makers}


OBJECTIVE_KINDS, RULE_KINDS = _by_kind((Power, Log, Quadratic, Exponential, *OBJECTIVES)), _by_kind(RULES)


def arguments_of(maker: type) -> dict[str, inspect.Parameter]:
    return dict(inspect.signature(maker).parameters)


def built(
    table: Any, kinds: dict[str, type], convert: Callable[[str, Any], Any], usual: dict[str, Any] | None = None
) -> Any:
    """Return the object that `table` describes. `convert` turns a key's value into the class's argument.

    `usual` has arguments for any kind that takes them, if its table does not give them.
    """
    if not isinstance(table, dict):
        raise DataError(f"it must be a table with a kind; got {table!r}")
    if "kind" not in table:
        raise DataError(f"the key kind is missing. It must be one of {', '.join(kinds)}.")
    given = dict(table)
    spelt = given.pop("kind")
    kind = choice("kind", spelt.replace("_", "-") if isinstance(spelt, str) else spelt, kinds)  # flags say mean_cvar
    known = arguments_of(kinds[kind])
    for name in given.keys() - known.keys():
        if home := home_of(name):
            raise DataError(f"{kind} has no key {name}. {home}")
        choice(f"a key of {kind}", name, ["kind", *known])
    given = {name: value for name, value in (usual or {}).items() if name in known} | given
    if missing := [name for name, each in known.items() if each.default is each.empty and name not in given]:
        raise DataError(f"{kind} needs the key {' and '.join(missing)}")
    return kinds[kind](**{name: convert(name, value) for name, value in given.items()})


def yearly_arguments(maker: type) -> dict[str, float]:
    """Return those that a plan states by the year, each with the power of a stage's years that converts it."""
    return marked(maker, "power_of_years")


def for_a_stage(rule: Any, years: Callable[[], float]) -> Any:
    """Return the rule with its yearly arguments converted."""
    yearly = {name: power for name, power in yearly_arguments(type(rule)).items() if getattr(rule, name)}
    return replace(rule, **{name: getattr(rule, name) * years() ** power for name, power in yearly.items()})
