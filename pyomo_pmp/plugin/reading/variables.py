"""Reading the variables: their bounds, and which are fixed, unused or integer."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...basics.errors import DataError, UnsupportedModelError
from .bulk import distinct, floats
from .constants import EVALUATION_ERRORS
from .slots import variable_slots

_INFINITE = 1e20 * (1 - 1e-9)  # as for Ipopt and HiGHS, less what moving a row's constant may take off
_ROUND_OFF = 1e-12  # by which two bounds may cross
_FIXED_TOLERANCE = 1e-9  # a value from an earlier solve may be this far outside its bounds


def with_infinities(limits: np.ndarray) -> np.ndarray:
    return np.where(np.abs(limits) >= _INFINITE, np.copysign(np.inf, limits), limits)


def whole_bounds(lower: Any, upper: Any) -> tuple[Any, Any]:
    """Round an integer's bounds inwards, but not for round-off: 0.3 / 0.1 is a little under 3."""
    margin = np.minimum(_ROUND_OFF * np.maximum(np.abs([lower, upper]), 1), 1e-3)
    return np.ceil(lower - margin[0]) + 0.0, np.floor(upper + margin[1]) + 0.0


class Variables(NamedTuple):
    is_free: np.ndarray  # used, and not fixed
    is_integer: np.ndarray
    fixed: np.ndarray  # the values of the fixed ones, and zeros
    bounds: np.ndarray
    unused: list[Any]
    impossible: list[str]


class VariableReader:
    """Reads the variables before the rows, so that a domain with gaps is refused as soon as a row uses it."""

    def __init__(self, variables: list[Any], check_clock: Callable[[], None]) -> None:
        self._variables, self._check_clock = variables, check_clock  # the list grows as rows bring in others
        self._bounds, self._is_fixed, self._is_integer, self._has_gaps = _attributes(variables)

    def _read_new(self) -> None:
        if new := self._variables[len(self._is_fixed) :]:
            known = self._bounds, self._is_fixed, self._is_integer, self._has_gaps
            self._bounds, self._is_fixed, self._is_integer, self._has_gaps = map(
                np.hstack, zip(known, _attributes(new))
            )

    def fixings(self) -> np.ndarray:
        """Return which of the variables that have been met are fixed."""
        self._read_new()
        return self._is_fixed

    def check_terms(self, rows: np.ndarray, columns: np.ndarray, coefficients: np.ndarray) -> None:
        """Refuse a variable whose domain has gaps, unless its terms cancel. Column -1 stands for a constant."""
        self._check_clock()
        self._read_new()
        if self._has_gaps.any() and (chosen := (columns >= 0) & self._has_gaps[columns]).any():
            sums = sparse.coo_array((coefficients[chosen], (rows[chosen], columns[chosen])))
            sums.sum_duplicates()
            self._refuse(sums.col[sums.data != 0])

    def _refuse(self, discrete: np.ndarray) -> None:
        for column in discrete[:1]:
            raise UnsupportedModelError(
                f"variable {self._variables[column].name} has a domain that is neither an interval nor a range of "
                "consecutive integers. Write it as a multiple of an integer variable, or as a sum of binary ones."
            )

    def finish(self, is_used: np.ndarray) -> Variables:
        self._read_new()
        # Rows that were not read again may use a variable whose domain has changed.
        self._refuse(np.flatnonzero(self._has_gaps & is_used[: len(self._variables)]))
        variables, fixed, impossible = self._variables, np.zeros(len(is_used)), []
        bounds = with_infinities(self._bounds if variables else np.zeros((2, 1)))
        for column in np.flatnonzero((bounds[0] == np.inf) | (bounds[1] == -np.inf))[:1]:
            raise DataError(f"variable {variables[column].name} has an infinite bound on the wrong side")
        for column, (low, high) in zip(np.flatnonzero(self._is_fixed), self._bounds[:, self._is_fixed].T.tolist()):
            variable, level = variables[column], variables[column].value
            if level is None or not math.isfinite(level):
                if is_used[column]:
                    raise DataError(f"variable {variable.name} is fixed at {level}; fix it at a number")
            elif max(low - level, level - high) > _FIXED_TOLERANCE * (1 + abs(level)):
                impossible.append(f"{variable.name}, fixed at {level:g} outside its bounds")
            else:
                fixed[column] = level
        is_free, is_integer = np.zeros((2, len(is_used)), dtype=bool)
        is_free[: len(variables)], is_integer[: len(variables)] = ~(self._is_fixed | self._has_gaps), self._is_integer
        bounds[:, is_integer] = whole_bounds(*bounds[:, is_integer])
        unused = np.flatnonzero(is_free & ~is_used)
        is_crossed = bounds[0, unused] - bounds[1, unused] > _ROUND_OFF * (1e-2 + np.abs(bounds[:, unused]).min(axis=0))
        impossible += [f"the bounds of {variables[k].name}" for k in unused[is_crossed]]
        return Variables(
            is_used & is_free, is_integer, fixed, bounds, [variables[k] for k in unused.tolist()], impossible
        )


def _attributes(variables: list[Any]) -> tuple[np.ndarray, ...]:
    """Return the bounds, which variables are fixed, which of the others are integer, and which have other gaps.

    Pyomo's `bounds` asks the domain each time. Here each domain is asked once, and plain numbers are read in bulk.
    """
    fixings, lower, upper, domains = variable_slots(variables)
    is_fixed, lower, upper = np.frombuffer(fixings, dtype=bool), _numbers(lower), _numbers(upper)
    first, domain = distinct(domains)
    samples = [variables[k] for k in first]
    kinds = [(*_evaluated(x, lambda x: x.domain.bounds()), x.is_continuous(), x.is_integer()) for x in samples]
    domains = np.array(kinds, dtype=float).reshape(-1, 4)
    bounds = np.array([np.maximum(lower, domains[domain, 0]), np.minimum(upper, domains[domain, 1])])
    for column in np.flatnonzero(~((lower < np.inf) & (upper > -np.inf))).tolist():
        bounds[:, column] = _evaluated(variables[column], lambda variable: variable.bounds)
    is_discrete, is_integer = (domains[domain, 2] == 0) & ~is_fixed, domains[domain, 3] == 1
    return bounds, is_fixed, is_discrete & is_integer, is_discrete & ~is_integer


def _numbers(bounds: list[Any]) -> np.ndarray:
    """Return NaN for those that are not plain numbers."""
    found = floats(bounds)
    return np.array([each if type(each) in (int, float) else math.nan for each in bounds]) if found is None else found


def _evaluated(variable: Any, bounds_of: Callable[[Any], tuple[Any, Any]]) -> tuple[float, float]:
    try:
        low, high = bounds_of(variable)
        return -math.inf if low is None else float(low), math.inf if high is None else float(high)
    except EVALUATION_ERRORS as error:
        raise DataError(f"the bounds of variable {variable.name} cannot be evaluated: {error}") from None
