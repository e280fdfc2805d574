"""Checks on single values and on sizes, with messages that give the range and the value received."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar

from .errors import DataError, listed

Kind = TypeVar("Kind")

_ADVICE = "Use fewer branches, stages or assets, or spread the tree over machines with MPI."
_ALWAYS_FITS = 2**27
_MOST_CHOICES = 20  # enough for every fixed list of words; a list of assets is cut short


def number(
    name: str,
    value: Any,
    *,
    at_least: float | None = None,
    above: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """Return `value` as a finite float within the given limits."""
    try:
        result = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if (
        math.isfinite(result)
        and (at_least is None or result >= at_least)
        and (above is None or result > above)
        and (below is None or result < below)
        and (at_most is None or result <= at_most)
    ):
        return result
    limits = {"at least": at_least, "above": above, "below": below, "at most": at_most}
    wanted = " and".join(f" {word} {limit:g}" for word, limit in limits.items() if limit is not None)
    raise DataError(f"{name} must be a finite number{wanted}; got {_shown(value)}")


def check_field(owner: Any, name: str, **limits: float) -> None:
    """Check a field of a frozen dataclass as `number` does, and store it as a float."""
    object.__setattr__(owner, name, number(f"{name} of {type(owner).__name__}", getattr(owner, name), **limits))


def integer(name: str, value: Any, *, at_least: int) -> int:
    """Return `value` as an int of at least `at_least`."""
    with suppress(TypeError, ValueError, OverflowError):
        if not isinstance(value, bool) and float(value).is_integer() and float(value) >= at_least:
            return value if isinstance(value, int) else int(float(value))
    raise DataError(f"{name} must be a whole number of at least {at_least}; got {_shown(value)}")


def flag(name: str, value: Any) -> bool:
    """Return `value` as a bool. Options on a command line arrive as text."""
    if (word := str(value).lower()) not in ("true", "false", "1", "0"):
        raise DataError(f"{name} must be True or False; got {_shown(value)}")
    return word in ("true", "1")


def choice(name: str, value: Any, allowed: Iterable[str]) -> str:
    """Return `value` if it is one of `allowed`."""
    allowed = list(allowed)
    if isinstance(value, str) and value in allowed:
        return value
    hint = "".join(f" Did you mean {close!r}?" for close in get_close_matches(str(value), allowed, n=1))
    raise DataError(f"{name} must be one of {listed(allowed, _MOST_CHOICES)}; got {_shown(value)}.{hint}")


def require_memory(size: float, purpose: str) -> None:
    """Refuse work that needs `size` more bytes than the machine has free."""
    if size > _ALWAYS_FITS and size > (free := _free_memory()):
        raise DataError(
            f"{purpose} would need {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. {_ADVICE}"
        )


@contextmanager
def explaining_memory_errors() -> Iterator[None]:
    """NumPy's message names only the shape of an array."""
    try:
        yield
    except MemoryError as error:
        raise MemoryError(f"the problem does not fit in memory. {_ADVICE}") from error


def _free_memory() -> float:
    import psutil

    free = psutil.virtual_memory().available
    # A container's limit is invisible in the host's figures.
    with suppress(OSError, ValueError):
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free


def _shown(value: Any) -> str:
    return repr(value) if isinstance(value, str) else str(value)


def instance(name: str, value: Any, kind: type[Kind]) -> Kind:
    """Return `value` if it is a `kind`."""
    if not isinstance(value, kind):
        raise DataError(f"{name} must be a {kind.__name__}; got {type(value).__name__}")
    return value
