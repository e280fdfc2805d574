"""From a model as it was read to a convex `Program`, and back. docs/models.md states the rules."""

from collections.abc import Callable
from copy import copy

import numpy as np
from scipy import sparse

from ...program.program import OBJECTIVE
from .as_written import within_domains
from .composite import Composite
from .convex_sets import find_cones, multiply_out_ratios, open_bands
from .curvature import check_whole_powers, drop_constants, resolve_products, settle_curvature, use_signs
from .definitions import Definitions
from .epigraphs import add_epigraphs, as_program
from .functions import GEOMETRIC_MEAN, QUOTIENT, ROTATED_CONE, SQUARES_OVER
from .limits import drop_needless_limits
from .monotone import Outer, take_off_outer_functions
from .patterns import find_log_sum_exps, find_norms, find_squares_over, join_quotients
from .refusals import AS_CONE, CHECK_SIGNS, GIVE_BOUNDS, NotConvex
from .substitution import Rewriting


class Convexified:
    """`program` has the same optimal points as `written`. It keeps these `rows` and `columns` of `model`.

    `NotConvex` names one of the model's own rows and variables. A point `near` the optimum helps to scale cones.
    """

    def __init__(self, written: Composite, check_clock: Callable[[], None], near: np.ndarray | None = None) -> None:
        self.written, self.model, self._check_clock = written, written, check_clock
        self.repaired: dict[int, float] = {}  # as in `Rewriting`
        self._near, self.has_rotated_cones = None if near is None else written.completed(near), False
        self.outers: list[Outer] = []
        self._rewriting: Rewriting | None = None
        self._definitions: Definitions | None = None
        self.rows, self.columns = map(np.arange, written.affine.rows.shape)
        if written.levels:  # log Σ exp is checked in the form that cannot overflow
            find_log_sum_exps(Rewriting(written, check_clock), depth=1)
        if len(written.listed.curve):
            self._apply_or_refuse()
        self.program = as_program(self.model, self.rows, self.columns)

    def _apply_or_refuse(self) -> None:
        """Most models do without cones and outer functions, so those are looked for only after a refusal.

        If a sign is missing, it is assumed once more: bounds are good advice only if they are all that is missing.
        """
        refusal = None
        for seeks_sets, assumes_signs in (False, False), (True, False), (True, True):
            if assumes_signs and refusal and refusal.advice != GIVE_BOUNDS:
                break
            try:
                self._apply(seeks_sets, assumes_signs)
            except NotConvex as error:
                refusal = self._in_own_terms(error)
            else:
                if not assumes_signs:
                    return
        assert refusal
        raise refusal

    def _in_own_terms(self, error: NotConvex) -> NotConvex:
        model, column = self.model, error.variable
        if column is not None and column >= model.own_columns:
            column = next(iter(model.own_origin()[[column - model.own_columns]].indices), None)
        is_constraint = 0 <= error.owner < model.own_rows  # an objective, or a function's argument, is never a cone
        advice = CHECK_SIGNS if error.advice == AS_CONE and not is_constraint else error.advice
        return NotConvex(np.append(model.source, OBJECTIVE)[error.owner], column, error.why, advice)

    def _apply(self, seeks_sets: bool, assumes_signs: bool) -> None:
        self.model = model = copy(self.written)
        model.near, check_clock = self._near, self._check_clock
        resolve_products(model)
        drop_constants(model)
        self._rewriting = rewriting = Rewriting(model, check_clock, assumes_signs)
        use_signs(model, rewriting.ranges)
        find_log_sum_exps(rewriting)
        find_norms(rewriting)
        if (model.listed.curve == QUOTIENT).any():
            open_bands(rewriting)
            join_quotients(rewriting)
            multiply_out_ratios(rewriting)
        if seeks_sets:
            self.outers = take_off_outer_functions(rewriting)
            find_cones(rewriting)
        unused = rewriting.drop_unused_arguments()  # or a ratio that was written out would still be refused
        find_squares_over(rewriting)
        unused = np.append(unused, rewriting.drop_unused_arguments())
        rewriting.note_repairs(np.append(np.arange(model.height), OBJECTIVE), settle_curvature(model, check_clock))
        if not assumes_signs:
            check_whole_powers(model, check_clock)
        drop_needless_limits(model, check_clock)
        self._definitions = definitions = Definitions(model, check_clock)
        self.has_rotated_cones = np.isin(model.listed.curve, (ROTATED_CONE, SQUARES_OVER, GEOMETRIC_MEAN)).any().item()
        add_epigraphs(model)
        self.rows = np.delete(np.arange(model.height), np.append(unused, definitions.gone_rows))
        gone = np.append(model.defines[unused], definitions.gone_columns)
        self.columns, self.repaired = np.delete(np.arange(len(model.affine.linear)), gone), rewriting.repaired

    @property
    def is_restated(self) -> bool:
        """Whether a point of the program shows less than what a check of the model as written would."""
        has_steps = self._definitions is not None and bool(self._definitions.steps)
        return (
            has_steps
            or bool(self.written.levels or self.outers or (self.written.listed.curve < 0).any())
            or len(self.replaced) > 0
        )

    @property
    def replaced(self) -> np.ndarray:
        """The rows, or `OBJECTIVE`, that the program has in quite another form."""
        return np.empty(0, dtype=int) if self._rewriting is None else self._rewriting.replaced

    @property
    def origin(self) -> sparse.csr_array:
        """For each added variable of the program, which of the others it stands for."""
        is_own = self.columns < self.model.own_columns
        return self.model.own_origin()[self.columns[~is_own] - self.model.own_columns][:, self.columns[is_own]]

    def _by_column(self, solved: np.ndarray) -> np.ndarray:
        found = np.zeros(len(self.model.affine.linear))
        found[self.columns] = solved[: len(self.columns)]
        return found

    def point(self, solved: np.ndarray) -> np.ndarray:
        """Return the values of the model's own variables."""
        x = self._by_column(solved)
        x = (x if self._definitions is None else self._definitions.point(x))[: self.written.own_columns]
        return within_domains(self.written, x) if self.is_restated else x

    def multipliers(self, point: np.ndarray, duals: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the duals of the model's own rows and the reduced costs of its variables, given the program's."""
        found, slope = np.zeros(self.model.height), 1.0
        found[self.rows] = duals
        if self._definitions is not None and self._rewriting is not None:
            found[: len(self._definitions.duals)] += self._definitions.duals
            found, slope = self._rewriting.multipliers(found, self.written.completed(point))
        costs = self._by_column(costs)[: self.written.own_columns]
        return found[: self.written.own_rows], np.multiply(costs, slope, where=costs != 0, out=costs)

    def objective(self, value: float) -> float:
        """Return the model's objective, to be maximised, for a value of the program's."""
        for outer in reversed(self.outers):
            value = outer.of(np.array([value]))[0, 0]
        return float(value)

    def in_program(self, value: float, magnitude: float) -> tuple[float, float]:
        """Return the program's objective for a value of the model's, and likewise the magnitude of its terms."""
        for outer in self.outers:
            inner = outer.inverse(np.array([value]))
            value, magnitude = inner[0], np.nan_to_num(magnitude / outer.of(inner)[1, 0], posinf=0)
        return float(value), float(magnitude)
