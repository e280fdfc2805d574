"""What every method returns."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from ..basics.options import Status
from ..model.solution import Decisions
from ..program.program import Multipliers


class Path(StrEnum):
    """The way by which a problem was solved. Each member equals its string."""

    NONE = "none"
    CLOSED_FORM = "closed form"
    GENERAL = "general"
    MONOLITHIC = "monolithic"
    FALLBACK = "fallback"  # our method gave up, and HiGHS or Ipopt finished


class Proof(NamedTuple):
    """A bound on a program's optimum that the checker derived from these multipliers, at this point."""

    bound: float
    point: np.ndarray  # need not be feasible
    multipliers: Multipliers


@dataclass(frozen=True)
class Result:
    """The best feasible solution found, with its certificate. The objective is maximised.

    The closed-form path gives `decisions`, and the others a `point` of the program. With neither, the figures are NaN.
    """

    status: Status
    path: Path
    objective: float = math.nan
    bound: float = math.nan
    gap: float = math.nan
    decisions: Decisions | None = None
    certainty_equivalent: float = math.nan  # of `decisions`
    point: np.ndarray | None = None
    duals: np.ndarray | None = None  # the rise of the maximum with each row's limit
    reduced_costs: np.ndarray | None = None
    denominator: float = math.nan  # of the gap
    residuals: tuple[float, float] | None = None  # primal and dual, at `point`
    culprit_rows: tuple[int, ...] = ()  # those that weigh most in the proof of infeasibility
    culprit_variables: tuple[int, ...] = ()  # whose bounds are part of that proof, or which grow without limit
    finished_by: str | None = None  # the other solver, on the fallback path
    nodes: int = 0  # the relaxations that branch and bound solved
    proof: Proof | None = None  # the tightest, on the general path. It holds however far from optimal `point` is.
    is_on_trust: bool = False  # whether the bound, or the lack of a whole point, is only HiGHS's word

    @property
    def credit(self) -> str:
        """What to end the message with, if another solver did the work."""
        credit = f" This is the fallback's result, by {self.finished_by}." if self.finished_by else ""
        return (
            credit + " That no better whole point exists is HiGHS's finding, which is not checked." * self.is_on_trust
        )

    @property
    def is_feasible(self) -> bool:
        return self.decisions is not None or self.point is not None
