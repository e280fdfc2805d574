"""What a solve can be told, and how it can end."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from enum import StrEnum
from typing import Any, NamedTuple

from .checks import choice, flag, integer, number
from .errors import DataError

METHODS = ("auto", "mann", "newton", "pmptd", "ipopt", "highs")
WEIGHT_RULES = ("optimal", "line-search", "cesaro")
MOST_NAMED = 6  # rows or variables in a message about an infeasible or unbounded problem


class Status(StrEnum):
    """How a solve ended. Each member equals its name in lower case, as a string.

    Attributes
    ----------
    OPTIMAL
        The point is feasible, and its gap is within `tol`.
    ITERATION_LIMIT
        `max_iter` was reached. The solution holds the best feasible point so far, if there is one.
    TIME_LIMIT
        The same, for `time_limit`.
    INTERRUPTED
        The same, after Ctrl-C.
    SMALL_CHANGE
        `eps1` or `eps2` stopped the solve, which proves nothing about the gap.
    STALLED
        The method made no more progress, with the gap still above `tol`.
    INFEASIBLE
        No point meets the constraints. The message names those most involved.
    UNBOUNDED
        The objective can improve without end.
    """

    OPTIMAL = "optimal"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    SMALL_CHANGE = "small_change"
    STALLED = "stalled"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"


class Iteration(NamedTuple):
    """One line of the log."""

    iteration: int
    phase: str
    objective: float
    bound: float
    gap: float
    seconds: float


@dataclass
class Options:
    """The options of `pmp.solve` and of the Pyomo plug-in; docs/reference.md describes them."""

    method: str = "auto"
    tol: float = 1e-8
    weights: str = "optimal"
    max_iter: int | None = None
    time_limit: float | None = None
    threads: int | None = None
    eps1: float | None = None
    eps2: float | None = None
    rho: float | None = None
    fallback: bool = True
    mipgap: float = 1e-6
    soft_time_limit: float | None = None

    def __post_init__(self) -> None:
        choice("method", self.method, METHODS)
        choice("weights", self.weights, WEIGHT_RULES)
        self.fallback = flag("fallback", self.fallback)
        self.tol = number("tol", self.tol, above=0, below=1)
        self.mipgap = number("mipgap", self.mipgap, at_least=0)
        if self.max_iter is not None:
            self.max_iter = integer("max_iter", self.max_iter, at_least=0)
        if self.threads is not None:
            self.threads = integer("threads", self.threads, at_least=1)
        for name in ("time_limit", "soft_time_limit"):
            if getattr(self, name) is not None:
                setattr(self, name, number(name, getattr(self, name), at_least=0))
        for name, methods in (("eps1", ("mann", "pmptd")), ("eps2", ("mann", "pmptd")), ("rho", ("pmptd",))):
            if getattr(self, name) is not None:
                setattr(self, name, number(name, getattr(self, name), above=0))
                self._needs(name, methods)
        if self.weights != "optimal":
            self._needs("weights", ("mann",))

    def gap_tolerance(self, has_integers: bool) -> float:
        """Return the gap within which a point is optimal. No search proves more than its relaxations do."""
        return max(self.tol, self.mipgap) if has_integers else self.tol

    def _needs(self, name: str, methods: tuple[str, ...]) -> None:
        if self.method not in methods:
            wanted = " or ".join(map(repr, methods))
            raise DataError(f"the option {name} needs method {wanted}; the method is {self.method!r}")

    @classmethod
    def from_mapping(cls, given: Mapping[str, Any], also: tuple[str, ...] = ()) -> "Options":
        for name in given:
            choice("an option's name", name, OPTION_NAMES + also)
        return cls(**given)


OPTION_NAMES = tuple(field.name for field in fields(Options))
