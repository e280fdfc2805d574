"""The package's exceptions and warnings."""

import importlib
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any


class PmpError(Exception):
    """Base of every error that pyomo-pmp raises on purpose.

    Examples
    --------
    >>> import pyomo_pmp as pmp
    >>> try:
    ...     pmp.Power(-1)
    ... except pmp.PmpError as error:
    ...     print(type(error).__name__)
    DataError
    """


class DataError(PmpError, ValueError):
    """A file, an array or an option holds something that cannot be used.

    Examples
    --------
    >>> import pyomo_pmp as pmp
    >>> try:
    ...     pmp.SalesLimit(20)
    ... except pmp.DataError as error:
    ...     print(error)
    share of SalesLimit must be a finite number at least 0 and at most 1; got 20
    """


class UnsupportedModelError(PmpError, ValueError):
    """The model is outside what the chosen method solves. It was left untouched.

    Examples
    --------
    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> try:
    ...     pmp.solve(pmp.Portfolio(tree, pmp.Log(), initial_cash=100, max_weight=0.2), "mann")
    ... except pmp.UnsupportedModelError as error:
    ...     print("max_weight" in str(error))
    True
    """


class SolveError(PmpError, RuntimeError):
    """A solve could not run, or gave no result where one is needed.

    Examples
    --------
    No policy has a mean of 200 here, so there is no decision to show.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> solution = pmp.solve(pmp.Portfolio(tree, pmp.Mean(), initial_cash=100, rules=[pmp.MeanFloor(200)]))
    >>> try:
    ...     solution.today
    ... except pmp.SolveError:
    ...     print(solution.status)
    infeasible
    """


class PmpWarning(UserWarning):
    """Something about the data or the solution deserves a look.

    Examples
    --------
    One branch cannot hold the variance of two paths. A filter turns the warning into an error.

    >>> import warnings
    >>> import pyomo_pmp as pmp
    >>> with warnings.catch_warnings(action="error", category=pmp.PmpWarning):
    ...     pmp.tree_from_paths([[[10], [8]], [[10], [12]]], [1])  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    pyomo_pmp.basics.errors.PmpWarning: At stage 1 the tree keeps 0% of the paths' variance, ...
    """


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
