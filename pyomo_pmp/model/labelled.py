"""Values by asset or by node: one number for all, a sequence in the tree's order, or a mapping from labels."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ..basics.checks import number
from ..basics.errors import DataError


def by_label(name: str, given: Any, labels: Sequence[Hashable], default: float, **limits: float) -> np.ndarray:
    """Return a read-only array in the order of `labels`. A mapping gives `default` to those that it leaves out."""
    if hasattr(given, "items"):
        given = _in_order(name, dict(given.items()), labels, default)
    if is_single(given):
        values = np.full(len(labels), number(name, given, **limits))
        values.flags.writeable = False
        return values
    if len(given := given if isinstance(given, np.ndarray) else list(given)) != len(labels):
        raise DataError(f"{name} needs one number, or {len(labels)} of them; got {len(given)}")
    return numbers(name, given, labels, **limits)


def is_single(given: Any) -> bool:
    return isinstance(given, str) or not np.iterable(given)


def numbers(name: str, given: Any, labels: Sequence[Hashable], **limits: float) -> np.ndarray:
    """Return a checked, read-only copy of one value for each label."""
    is_numeric = isinstance(given, np.ndarray) and given.ndim == 1 and given.size and given.dtype.kind in "iuf"
    if is_numeric:  # it may have millions of entries, and its extremes decide. A NaN counts as both.
        values = np.array(given, dtype=float)
        for k in (int(values.argmin()), int(values.argmax())):
            number(f"{name} of {labels[k]}", given[k], **limits)
    else:
        values = np.array([number(f"{name} of {k}", value, **limits) for k, value in zip(labels, given)])
    values.flags.writeable = False
    return values


def cash_label(assets: Sequence[Hashable]) -> str:
    """Return what cash is called beside these assets: "cash", unless one of them has that name."""
    label = "cash"
    while label in assets:
        label = f"_{label}"
    return label


def kind_name(kind: type) -> str:
    """Return the name in files of a rule's or an objective's class: cvar_floor for CVaRFloor."""
    return re.sub("(?<=.)(?=[A-Z])", "_", kind.__name__.replace("CVaR", "Cvar")).lower()


def in_words(value: float) -> str:
    return f"{value:,.12g}"


def per_cent(share: float) -> str:
    return f"{100 * share:.10g}%"


def _in_order(name: str, given: Mapping, labels: Sequence[Hashable], default: float) -> list[Any]:
    known = set(labels)
    for label in given:
        if label not in known:
            raise DataError(f"{name} names {label!r}, which is not in the tree")
    return [given.get(label, default) for label in labels]
