"""Mehrotra's primal-dual interior point from an infeasible start, on a standard form.

Each node's barrier is weighted by its share of the objective, so all nodes near their optimum at the same pace.
"""

from bisect import bisect
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...program.border import without
from ...program.checker import Certificate, gap_denominator
from ...program.conic import Conic
from ...program.program import dot
from ...program.tree import NodeBlocks
from ...runtime.memory import zeros_together
from . import loops
from .cones import ConeBarrier
from .loops import LONGEST, TRIAL_STEPS, Iterate, Step
from .newton import Accuracy, Allowed, NewtonSystem, Resources
from .objective import ScaledObjective
from .regularisation import Regularisation
from .settings import Settings
from .terms import longest_step

_DUAL_FEASIBILITY = 1e-6  # of the gap's denominator: with a larger dual residual the log shows no bound
_HELD = 1e30  # a diagonal that keeps a variable where it is


class Measures(NamedTuple):
    """Of one iterate, in the objective's unit."""

    excess: float  # what the reduced costs and the residuals could still gain
    complementarity: float
    scale: float  # the gap's denominator
    magnitude: float  # Σ |slope × variable|
    primal_error: float  # the largest residual of a row
    largest_x: float
    largest_y: float

    @property
    def gap(self) -> float:
        return self.excess / self.scale

    @property
    def largest(self) -> float:
        return max(self.largest_x, self.largest_y)

    @property
    def allowed(self) -> Allowed:
        """The residuals that a solve may leave: well below those that its step is to remove."""
        worth_as_much = self.complementarity / max(self.scale, self.largest_y)
        in_a_row = 1e-2 * self.primal_error + min(max(1e-3 * worth_as_much, 1e-15), 1e-7)
        return Allowed(in_a_row, 1e-3 * min(self.excess, 10 * self.complementarity) + 1e-14 * self.scale)


class StepLimits(NamedTuple):
    """How far a direction can be followed, in the primal and in the dual."""

    longest: tuple[float, float]
    in_cones: tuple[float, float]  # as far as the cones alone allow
    accuracy: Accuracy = Accuracy.ENOUGH
    overshoots: np.ndarray = np.zeros((2, len(TRIAL_STEPS)))


class Interior:
    """`measure` describes the iterate `at`, and `step` then moves it along `direction`."""

    now: Measures

    def __init__(
        self,
        program: Conic,
        tree: NodeBlocks,
        settings: Settings,
        resources: Resources,
        guess: np.ndarray | None = None,
    ) -> None:
        """`guess` is an earlier run's first point, which saves finding one."""
        self.program, self.settings, self.regularisation = program, settings, Regularisation(*settings.regularisation)
        self.system = system = NewtonSystem(program, tree, resources)
        count, whole = len(program.linear), (system.size,)
        self._point, self._residuals, self._vector, slack, z, dz = zeros_together(*[whole] * 3, *[(count,)] * 3)
        self.x, self.y = self._point[system.variables], self._point[system.rows]
        self.direction = Step(self._vector[system.variables], self._vector[system.rows], dz)
        side = np.isfinite(program.lower).astype(np.float32) - np.isfinite(program.upper)
        self.bound = np.where(side > 0, program.lower, np.where(side < 0, program.upper, 0.0))
        self._start_primal(guess)
        slack[:] = np.where(side == 0, 1, np.maximum(side * (self.x - self.bound), settings.start))
        self.objective = ScaledObjective(program, self.x, tree, settings.flattening)
        node_weight = self.objective.node_weight.astype(np.float32)
        weight, row_weight = node_weight[tree.node_of], node_weight[system.row_node]
        # A row with a tiny constant needs tiny steps, which the usual regularisation would swallow.
        has_constant = np.flatnonzero(program.row_lower)
        row_weight[has_constant] /= np.abs(program.row_lower[has_constant]).clip(1e-8, 1)
        reduced, residual = self._residuals[system.variables], self._residuals[system.rows]
        self.at = Iterate(self.x, side, slack, z, weight, reduced, self.y, row_weight, residual)
        z[:] = np.abs(side) * weight
        border = program.border
        is_curved = system.row_terms or border.any(len(program.cones.variable))
        barrier = (settings.first_curved_barrier if is_curved else settings.first_barrier) * settings.start
        self.total_weight = float(border.sum(without(z, border.ghost_variables).sum()))
        z *= barrier / slack
        self.cones = None
        if len(program.cones.variable):
            self.cones = ConeBarrier(program.cones, program.cones.sums(weight[program.cones.variable].astype(float)))
            self.cones.start(self.x, barrier)
            self.total_weight += self.cones.weight.sum()
        self.is_small = bool(border.sum(system.size) < settings.small)
        self._is_careful, self._expected_error = self.is_small, np.inf
        self._last_step, self._last_excess, self._given_level = 1.0, np.inf, program.row_lower
        self._is_weighted, self._has_overshot = True, False
        self._may_overshoot = border.sum(count) >= settings.fewest_to_overshoot

    def _start_primal(self, guess: np.ndarray | None) -> None:
        """Start from the point nearest to a plain guess that meets the linear rows, moved inside the bounds."""
        program, system = self.program, self.system
        inside = program.lower + self.settings.start, program.upper - self.settings.start
        if guess is not None:
            np.clip(guess, *inside, out=self.x)
            return
        self.x[:] = np.clip(0, *inside)
        system.diagonal[system.variables], system.diagonal[system.rows] = 1, -1e-8
        system.multiply(self._point, self._residuals)
        self.direction.dy[:] = program.row_lower - self._residuals[system.rows]
        system.factorise_and_solve(self._vector, self._vector)
        np.clip(self.x + self.direction.dx, *inside, out=self.x)
        self._vector.fill(0)

    def measure(self, least_scale: float) -> Certificate:
        """Return the iterate's figures on the standard form. They steer the run; the proof is the checker's."""
        system, at, goal, level = self.system, self.at, self.objective, self.program.row_lower
        border = self.program.border  # its owner alone has the terms of its rows
        if system.row_terms:
            system.jacobian[:], intercept = system.row_terms.evaluate(at.x, len(at.y))
            border.add_up(border.rows, intercept)
            system.update_values()
            level = level - intercept
        system.multiply(self._point, self._residuals)
        if system.row_terms:
            system.row_terms.reset_slacks(at, level)
            border.broadcast(border.variables, at.x, at.slack)
            border.broadcast(border.rows, at.residual)
        self._residuals[system.extra], in_cones = 0, 0.0
        value, magnitude = goal.total(lambda terms: terms.evaluate(at.x, at.reduced), np.zeros(2))
        if self.cones:  # their variables have no bounds, so what their multipliers leave is a residual
            own = self.program.cones.variable
            at.reduced[own] -= self.cones.z
            in_cones = self.program.cones.dot(self.cones.z, at.x[own])
        sums = system.over(loops.measure, at, goal.quadratic, level)
        if self.cones:
            at.reduced[own] -= self.cones.z
        totals, largest = sums[:, :5].sum(axis=0), sums[:, 5:].max(axis=0)
        value, magnitude, excess, unlimited, complementarity = totals + (value, magnitude, in_cones, 0, in_cones)
        objective = goal.constant + goal.unit * value
        scale = gap_denominator(objective, goal.unit * magnitude, least_scale) / goal.unit
        self.now = Measures(*map(float, (excess, complementarity, scale, magnitude, *largest)))
        if not np.isfinite(objective + excess):
            return Certificate(objective, np.inf, np.inf, np.inf, np.inf)
        excess = excess if unlimited <= _DUAL_FEASIBILITY * scale else np.inf
        return Certificate(objective, objective + goal.unit * excess, excess / scale, largest[0], unlimited / scale)

    @property
    def dual_size(self) -> float:
        """The size of the root's multipliers: the objective's magnitude, which no unused big-M penalty inflates."""
        marginal = self.objective.total(lambda terms: terms.marginal.sum())
        return max(
            marginal,
            min(max(self.now.magnitude, self.now.scale, self.now.largest_y), 1.0),
            1e-150 if marginal else 1e-12,
        )

    @property
    def _only_centres(self) -> bool:
        """After a short step, an iterate would jam at a cone's surface if it went on removing the rows' residuals."""
        return self.cones is not None and self._last_step < self.settings.thin_short_step

    def widen(self, rows: np.ndarray) -> None:
        """Loosen these inequalities, from their given limits, by a share of the magnitude that they have now."""
        program, matrix = self.program, self.program.rows[rows]
        slack = matrix.indices[matrix.indptr[1:] - 1]
        level, magnitude = self._given_level.copy(), np.zeros(len(self.y))
        magnitude[rows] = abs(matrix) @ np.abs(self.x)
        program.border.add_up(program.border.rows, magnitude)
        level[rows] -= self.at.side[slack] * self.settings.widening * magnitude[rows]
        self.program = replace(program, row_lower=level, row_upper=level)

    def set_system(self, held: np.ndarray | None = None) -> None:
        """Set the Newton system of the iterate last measured, with the `held` variables kept where they are."""
        system, at, terms, hessian = self.system, self.at, self.objective.terms, self.objective.quadratic[1]
        if terms or system.row_terms or self.cones:
            hessian = hessian.copy()
        if terms:
            terms.add_hessian(hessian)
        if system.row_terms:
            system.row_terms.add_hessian(at.z, hessian)
        if self.cones:
            diagonal, system.cone_rows[:] = self.cones.scale(at.x)
            hessian[self.program.cones.variable] += diagonal
            system.update_values()
        if held is not None:
            hessian = hessian + _HELD * held
        size = self.dual_size
        system.over(loops.set_diagonal, at, hessian, self.regularisation.factorised, size, system.diagonal)
        if self._is_careful or held is not None:
            system.over(loops.set_diagonal, at, hessian, self.regularisation.wanted, size, system.wanted)

    def step(self) -> None:
        """Take a predictor-corrector step from the iterate last measured."""
        self._learn_from_last_step()
        if self.objective.terms:
            self.objective.terms.add_departure(self.at.reduced)
        limits = self._find_direction()
        if not self._is_careful and not min(limits.longest) > self.settings.suspect_step:
            self._is_careful = True
            limits = self._find_direction()
        while limits.accuracy == Accuracy.LOST and not self.regularisation.is_at_most:
            self.regularisation.adapt(limits.accuracy)
            limits = self._find_direction()
        self.regularisation.adapt(limits.accuracy)
        if min(limits.longest) > 0:
            self._advance(limits)

    def _learn_from_last_step(self) -> None:
        now, is_long = self.now, self._last_step > self.settings.long_enough and not self._has_overshot
        change, self._last_excess = now.excess / self._last_excess, now.excess or 1.0
        if self._is_careful and now.primal_error > self._expected_error:
            self.regularisation.favour_rows()
        elif is_long and 0.5 < change < 2 and now.excess > 100 * now.complementarity:
            self.regularisation.lighten()  # but for the primal term, a long step would have removed the residuals
        elif now.scale < self.settings.vanishing and self._primal_term() > now.complementarity:
            self.regularisation.lighten()
        self._is_careful |= now.gap < self.settings.near or now.primal_error > self._expected_error
        # Where the optimum is near zero the relative gap stays wide, and overshooting would spoil the rows for ever.
        self._may_overshoot &= now.complementarity > self.settings.vanishing * self.settings.near
        if now.scale < self.settings.vanishing**2 and self.objective.has_squares and self._is_weighted:
            self._set_equal_weights()

    def _primal_term(self) -> float:
        """Return the weight of the primal proximal term, to compare with that of the barrier."""
        return self.regularisation.wanted[0] * self.dual_size * self.total_weight

    def _set_equal_weights(self) -> None:
        """The weights are the nodes' shares of the objective at the start, which say nothing once it has vanished."""
        border, before, self._is_weighted = self.program.border, self.at.weight * np.abs(self.at.side), False
        self.at.weight[:], self.at.row_weight[:] = 1, np.maximum(self.at.row_weight, 1)
        self.total_weight += float(border.sum(without(np.abs(self.at.side) - before, border.ghost_variables).sum()))

    def _find_direction(self) -> StepLimits:
        system, at, step, now, cones = self.system, self.at, self.direction, self.now, self.cones
        self.set_system()
        system.factorise_and_solve(self._residuals, self._vector)
        sums = system.over(loops.measure_predictor, at, step)
        products, limits = sums[:, :3].sum(axis=0), self._step_limits(sums[:, 3:], 0.0)
        if cones:
            products += cones.products()
        primal, dual = (min(each, 1.0) for each in limits.longest)
        left = 1 + float(products @ (primal, dual, primal * dual)) / (now.complementarity or 1.0)
        wanted = self._wanted_complementarity(left)
        barrier, off_tangents = wanted / (self.total_weight or 1.0), None
        if row_terms := system.row_terms:
            # The corrector follows the predictor only as far as it lowers the barrier.
            length = min(self.settings.back_off * primal, longest_step(row_terms.terms, at.x, step.dx))
            length = system.border.min(min(length, max(1 - wanted / (now.complementarity or 1.0), 0)))
            departure = row_terms.departure(at.x, length * step.dx)
            off_tangents = np.bincount(row_terms.terms.row, departure, len(at.y)).astype(float, copy=False)
            system.border.add_up(system.border.rows, off_tangents)
        system.over(loops.aim_corrector, at, step, barrier)
        trust = min(loops.TRUSTED * (limits.in_cones[0] * limits.in_cones[1]) ** 0.5, 1.0)
        if self._only_centres:
            step.dy[:], trust = 0, 0.0
        self._vector[system.extra], cone_target = 0, cones.target(barrier, trust) if cones else 0.0
        step.dx[self.program.cones.variable] += cone_target
        if off_tangents is not None:  # a second-order correction for the curved rows
            step.dy[:] -= off_tangents
        accuracy = system.solve(self._vector, now.allowed if self._is_careful else None)
        sums = system.over(loops.finish_corrector, at, step)
        if not np.isfinite(sums[:, 2].sum()):
            return StepLimits((0.0, 0.0), (0.0, 0.0), Accuracy.LOST)
        overshoots = sums[:, 3:].sum(axis=0).reshape(2, -1)
        return self._step_limits(sums[:, :2], cone_target)._replace(accuracy=accuracy, overshoots=overshoots)

    def _wanted_complementarity(self, left: float) -> float:
        """Return what the corrector aims for, given the share that the predictor would have `left`."""
        at, now, settings, row_terms = self.at, self.now, self.settings, self.system.row_terms
        model_error = self.objective.total(lambda terms: terms.error)
        if row_terms:
            model_error += float(self.program.border.sum(np.abs(at.y * at.residual)[row_terms.rows].sum()))
        centring = min(max(min(max(left, 0.0), 1.0) ** 4, settings.centring[0]), settings.centring[1])
        owed = settings.residual_share * now.excess
        if is_thin := bool(self.cones or row_terms) and now.largest_y > settings.thin_multiplier:
            owed = settings.thin_residual_share * now.largest_y * now.primal_error
        if self._only_centres or (is_thin and self._last_step < settings.thin_short_step):
            centring = 1.0
        return max(centring * now.complementarity, settings.model_share * model_error, min(owed, now.complementarity))

    def _step_limits(self, falls: np.ndarray, cone_target: np.ndarray | float) -> StepLimits:
        """`falls` has the largest relative fall of a slack and of a multiplier, from each thread."""
        in_cones = LONGEST, LONGEST
        if self.cones:
            in_cones = self.cones.follow(self.direction.dx, self._vector[self.system.extra], cone_target)
        primal, dual = np.minimum(1 / np.maximum(falls.max(axis=0), 1 / LONGEST), in_cones).tolist()
        return StepLimits((primal, dual), in_cones)

    def _stretched(self, exact: float, overshoots: np.ndarray, in_cones: float) -> float:
        """Return a long step that overshoots little. The overshoot is convex in the step, so chords are safe."""
        if exact >= self.settings.long_enough or self.now.gap <= self.settings.near or not self._may_overshoot:
            return exact
        first = bisect(TRIAL_STEPS, exact)
        steps, sums = (exact, *TRIAL_STEPS[first:]), (0.0, *overshoots[first:].tolist())
        return max(
            exact, min(float(np.interp(self.settings.mean_overshoot * self.total_weight, sums, steps)), in_cones)
        )

    def _advance(self, limits: StepLimits) -> None:
        at, dx, terms, row_terms = self.at, self.direction.dx, self.objective.terms, self.system.row_terms
        back_off = self.settings.back_off if self.now.gap > self.settings.near else self.settings.last_back_off
        in_cones = [
            (
                self.settings.thin_cone_back_off
                if self.now.largest_y > self.settings.thin_multiplier
                else self.settings.cone_back_off
            )
            * length
            for length in limits.in_cones
        ]
        exact = [min(1.0, back_off * length, most) for length, most in zip(limits.longest, in_cones)]
        primal, dual = map(self._stretched, exact, limits.overshoots, in_cones)
        # With squares, unequal steps leave residuals that matter once the objective is far below its first size.
        if (
            self.objective.is_curved
            or row_terms
            or (self.objective.has_squares and self.now.scale < self.settings.vanishing)
        ):
            # The terms' models hold only nearby.
            trusted = [longest_step(each.terms, at.x, dx) for each in (terms, row_terms) if each]
            primal = dual = float(self.program.border.min(min(primal, dual, *trusted)))
        if row_terms:  # the rows may leave their tangents by no more than the gap is worth
            allowed, price = self.now.excess + self.now.complementarity, at.z[row_terms.slack]
            while (
                primal > self.settings.suspect_step
                and not self.program.border.sum(dot(price, abs(row_terms.departure(at.x, primal * dx)))) <= allowed
            ):
                primal = dual = 0.6 * primal
        removed, self._last_step = 0.9 * primal * (not self._only_centres), min(primal, dual)
        kept = self.settings.kept_slack * (primal > exact[0]), self.settings.kept_slack * (dual > exact[1])
        self._has_overshot = any(kept)
        self.system.over(loops.advance, at, self.direction, (float(primal), float(dual)), kept)
        if self.cones:
            self.cones.z += dual * self.cones.dz
        if terms:
            terms.advance(dx, dual)
        # An exact step removes its own share of each linear row's residual. If this one did not, refine from now on.
        left = (1 - removed) * self.now.primal_error + 1e-11 + self._is_careful * self.now.allowed.row
        self._expected_error = np.inf if row_terms or kept[0] else left
