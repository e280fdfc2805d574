"""Values by asset or by node: one number for all, a sequence in the tree's order, or a mapping from labels."""

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from ..basics.checks import number
from ..basics.errors import DataError


def by_label(name: str, given: Any, labels: Sequence[Hashable], default: float, **limits: float) -> np.ndarray:
    """Return a read-only array in the order of `labels`. A mapping gives `default` to those that it leaves out."""
    if hasattr(given, "items"):
        given, known = dict(given.items()), set(labels)
        if strays := [label for label in given if label not in known]:
            raise DataError(f"{name} names {strays[0]!r}, which is not in the tree")
        given = [given.get(label, default) for label in labels]
    if is_single(given):
        return frozen(np.full(len(labels), number(name, given, **limits)))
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
    return frozen(values)


def frozen(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


def plain_labels(given: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(label.item() if isinstance(label, np.generic) else label for label in given)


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


def limits_in_words(least: str | None, most: str | None) -> str:
    if least is None or most is None:
        return f"At most {most}" if least is None else f"At least {least}"
    return f"Exactly {most}" if least == most else f"Between {least} and {most}"


def range_in_words(shares: Any) -> str:
    return " to ".join(dict.fromkeys(f"{100 * value:.4g}%" for value in (np.min(shares), np.max(shares))))
