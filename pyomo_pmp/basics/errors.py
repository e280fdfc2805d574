"""The package's exceptions and warnings."""

import importlib
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any


class PmpError(Exception):
    """Base of every error that pyomo-pmp raises on purpose."""


class DataError(PmpError, ValueError):
    """A file, an array or an option holds something that cannot be used."""


class UnsupportedModelError(PmpError, ValueError):
    """The model is outside what the chosen method solves. It was left untouched."""


class SolveError(PmpError, RuntimeError):
    """A solve could not run, or gave no result where one is needed."""


class PmpWarning(UserWarning):
    """Something about the data or the solution deserves a look."""


def listed(items: Iterable[Any], most: int = 6, separator: str = ", ", spell: Callable[[Any], str] = str) -> str:
    """Join the first `most` items for a message, and count the rest. Only those shown are passed to `spell`."""
    items = list(items)
    return separator.join(map(spell, items[:most])) + (f" and {len(items) - most:,} more" if items[most:] else "")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise SolveError(
            f"{module.split('.')[0]} is not available ({error}). "
            f'In a clone of pyomo-pmp, install it with: pip install ".[{extra}]"'
        ) from None
