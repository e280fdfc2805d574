"""The kinds of a rule's arguments. Files and plans read them from the metadata of its fields."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from ...basics.checks import number
from ...basics.errors import DataError
from ..labelled import is_single, plain_labels

BY_ASSET = {"by_asset": True}
# These are for one stage. A plan states them by the year, and multiplies them by this power of a stage's years.
RATE, VOLATILITY = {"power_of_years": 1.0}, {"power_of_years": 0.5}
_MOST_SHOWN = 3  # values by asset in a rule's name


def marked(kind: Any, mark: str) -> dict[str, Any]:
    """Return the value of `mark` for each field that has it."""
    return {each.name: each.metadata[mark] for each in fields(kind) if mark in each.metadata}


def check_by_asset(rule: Any, name: str, **limits: float) -> None:
    """Check a field that has a value by asset, and store it as a float, a tuple or a dict."""
    given, what = getattr(rule, name), f"{name} of {type(rule).__name__}"
    checked: Any
    if hasattr(given, "items"):
        pairs = list(given.items())
        labels = plain_labels(label for label, _ in pairs)
        checked = {label: number(f"{what} for {label}", value, **limits) for label, (_, value) in zip(labels, pairs)}
        if len(checked) < len(pairs):
            raise DataError(f"{what} lists {next(each for each in labels if labels.count(each) > 1)!r} twice")
    elif is_single(given):
        checked = number(what, given, **limits)
    else:
        checked = tuple(number(f"each value in {what}", value, **limits) for value in given)
    if checked in ((), {}):
        raise DataError(f"{what} needs at least one asset")
    object.__setattr__(rule, name, checked)


def brief_repr(rule: Any) -> str:
    """Return a dataclass's repr, with only the length of a long table by asset."""

    def shown(value: Any) -> str:
        is_long = isinstance(value, Mapping | tuple) and len(value) > _MOST_SHOWN
        return f"<{len(value):,} assets>" if is_long else repr(value)

    return f"{type(rule).__name__}({', '.join(f'{name}={shown(value)}' for name, value in vars(rule).items())})"
