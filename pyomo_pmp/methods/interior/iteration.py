"""Mehrotra's primal-dual interior point from an infeasible start, on a standard form.

Each node's barrier is weighted by its stake in the objective, so all nodes near their optimum at the same pace.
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
from .terms import longest_step

_FIRST_BARRIER = 0.01  # of a node's weight, at a slack of one natural unit
_BACK_OFF, _LAST_BACK_OFF = 0.99, 0.999  # of the way to the nearest bound; the second is for near the optimum
_CONE_BACK_OFF = 0.95  # an iterate that comes nearer to the surface of a cone zigzags along it
_CENTRING = 1e-3, 0.35  # the range of the share of the barrier that a step aims to leave
# The barrier waits for the residuals and for the curved terms' models, which could not be mended once it is gone.
_RESIDUAL_SHARE, _MODEL_SHARE = 1e-3, 0.1
# On a large tree some node always blocks a long step. So a step may overshoot some bounds, as long as the weighted
# mean of the relative overshoots stays below this. Those variables keep a share of their slack, and the next step
# mends the rows. This halves the iterations on models with many kinks, such as CVaR.
_MEAN_OVERSHOOT, _KEPT = 0.015, 0.16
_FEWEST_TO_STRETCH = 100  # variables
_LONG_ENOUGH = 0.9  # a step that is not worth stretching
_NEAR = 3e-6  # the gap from which steps are exact and solves are refined
_SUSPECT_STEP = 1e-3  # a shorter step suggests that the factor has lost its digits
_SMALL = 20_000  # unknowns: below this, refining every solve costs next to nothing
DUAL_FEASIBILITY = 1e-6  # of the gap's denominator: with a larger dual residual the log shows no bound
_THIN = 30.0
_HELD = 1e30  # a diagonal that keeps a variable where it is


class Settings(NamedTuple):
    regularisation: tuple[float, float] = 1e-9, 1e-9  # primal and dual, at first
    start: float = 1.0  # how far inside its bound each variable starts, in natural units
    may_overshoot: bool = True
    guess: np.ndarray | None = None  # an earlier run's first point, which saves finding one


class Measures(NamedTuple):
    """Of one iterate, in the objective's unit."""

    excess: float  # what the reduced costs and the residuals could still gain
    complementarity: float
    scale: float  # the gap's denominator
    stake: float  # Σ |slope × variable|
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


class Reach(NamedTuple):
    """How far a direction can be followed, in the primal and in the dual."""

    longest: tuple[float, float]
    in_cones: tuple[float, float]  # as far as the cones alone allow
    accuracy: Accuracy = Accuracy.ENOUGH
    overshoots: np.ndarray = np.zeros((2, len(TRIAL_STEPS)))


class Interior:
    """`measure` describes the iterate `at`, and `step` then moves it along `direction`."""

    now: Measures

    def __init__(self, program: Conic, tree: NodeBlocks, settings: Settings, resources: Resources) -> None:
        self.program, self.settings, self.regularisation = program, settings, Regularisation(*settings.regularisation)
        self.system = system = NewtonSystem(program, tree, resources)
        count, whole = len(program.linear), (system.size,)
        self._point, self._residuals, self._vector, slack, z, dz = zeros_together(*[whole] * 3, *[(count,)] * 3)
        self.x, self.y = self._point[system.variables], self._point[system.rows]
        self.direction = Step(self._vector[system.variables], self._vector[system.rows], dz)
        side = np.isfinite(program.lower).astype(np.float32) - np.isfinite(program.upper)
        self.bound = np.where(side > 0, program.lower, np.where(side < 0, program.upper, 0.0))
        self._start_primal()
        slack[:] = np.where(side == 0, 1, np.maximum(side * (self.x - self.bound), settings.start))
        self.objective = ScaledObjective(program, self.x, tree)
        node_weight = self.objective.node_weight.astype(np.float32)
        weight, row_weight = node_weight[tree.node_of], node_weight[system.row_node]
        # A row with a tiny constant needs tiny steps, which the usual regularisation would swallow.
        has_constant = np.flatnonzero(program.row_lower)
        row_weight[has_constant] /= np.abs(program.row_lower[has_constant]).clip(1e-8, 1)
        reduced, residual = self._residuals[system.variables], self._residuals[system.rows]
        self.at = Iterate(self.x, side, slack, z, weight, reduced, self.y, row_weight, residual)
        z[:] = np.abs(side) * weight
        border, barrier = program.border, _FIRST_BARRIER * settings.start
        self._total_weight = float(border.sum(without(z, border.ghost_variables).sum()))
        z *= barrier / slack
        self.cones = None
        if len(program.cones.variable):
            self.cones = ConeBarrier(program.cones, program.cones.sums(weight[program.cones.variable].astype(float)))
            self.cones.start(self.x, barrier)
            self._total_weight += self.cones.weight.sum()
        self.is_small = bool(border.sum(system.size) < _SMALL)
        self._is_careful, self._expected_error = self.is_small, np.inf
        self._last_step = 1.0
        self._may_overshoot = settings.may_overshoot and border.sum(count) >= _FEWEST_TO_STRETCH

    def _start_primal(self) -> None:
        """Start from the point nearest to a plain guess that meets the linear rows, moved inside the bounds."""
        program, system = self.program, self.system
        inside = program.lower + self.settings.start, program.upper - self.settings.start
        if (guess := self.settings.guess) is not None:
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
        """Return the iterate's figures on the standard form. They steer the run; the proof is the judge's."""
        system, at, goal, level = self.system, self.at, self.objective, self.program.row_lower
        if system.row_terms:
            system.jacobian[:], intercept = system.row_terms.evaluate(at.x, len(at.y))
            system.update_values()
            level = level - intercept
        system.multiply(self._point, self._residuals)
        if system.row_terms:
            system.row_terms.reset_slacks(at, level)
        self._residuals[system.extra], in_cones = 0, 0.0
        value, stake = goal.total(lambda terms: terms.evaluate(at.x, at.reduced), np.zeros(2))
        if self.cones:  # their variables have no bounds, so what their multipliers leave is a residual
            own = self.program.cones.variable
            at.reduced[own] -= self.cones.z
            in_cones = self.program.cones.dot(self.cones.z, at.x[own])
        sums = system.over(loops.measure, at, goal.quadratic, level)
        if self.cones:
            at.reduced[own] -= self.cones.z
        totals, largest = sums[:, :5].sum(axis=0), sums[:, 5:].max(axis=0)
        value, stake, excess, unlimited, complementarity = totals + (value, stake, in_cones, 0, in_cones)
        objective = goal.constant + goal.unit * value
        scale = gap_denominator(objective, goal.unit * stake, least_scale) / goal.unit
        self.now = Measures(*map(float, (excess, complementarity, scale, stake, *largest)))
        if not np.isfinite(objective + excess):
            return Certificate(objective, np.inf, np.inf, np.inf, np.inf)
        excess = excess if unlimited <= DUAL_FEASIBILITY * scale else np.inf
        return Certificate(objective, objective + goal.unit * excess, excess / scale, largest[0], unlimited / scale)

    @property
    def dual_size(self) -> float:
        """The size of the root's multipliers: the present stake, which an unused big-M penalty does not inflate."""
        marginal = self.objective.total(lambda terms: terms.marginal.sum())
        return max(
            marginal, min(max(self.now.stake, self.now.scale, self.now.largest_y), 1.0), 1e-150 if marginal else 1e-12
        )

    def widen(self, rows: np.ndarray, share: float) -> None:
        """Loosen these inequalities by a share of the magnitude that they have now."""
        program, matrix = self.program, self.program.rows[rows]
        slack = matrix.indices[matrix.indptr[1:] - 1]
        level, magnitude = program.row_lower.copy(), np.zeros(len(self.y))
        magnitude[rows] = abs(matrix) @ np.abs(self.x)
        program.border.add_up(program.border.rows, magnitude)
        level[rows] -= self.at.side[slack] * share * magnitude[rows]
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
        if self._is_careful and self.now.primal_error > self._expected_error:
            self.regularisation.favour_rows()
        self._is_careful |= self.now.gap < _NEAR or self.now.primal_error > self._expected_error
        if self.objective.terms:
            self.objective.terms.add_departure(self.at.reduced)
        reach = self._find_direction()
        if not self._is_careful and not min(reach.longest) > _SUSPECT_STEP:
            self._is_careful = True
            reach = self._find_direction()
        while reach.accuracy == Accuracy.LOST and not self.regularisation.is_at_most:
            self.regularisation.adapt(reach.accuracy)
            reach = self._find_direction()
        self.regularisation.adapt(reach.accuracy)
        if min(reach.longest) > 0:
            self._advance(reach)

    def _find_direction(self) -> Reach:
        system, at, step, now, cones = self.system, self.at, self.direction, self.now, self.cones
        self.set_system()
        system.factorise_and_solve(self._residuals, self._vector)
        sums = system.over(loops.judge_predictor, at, step)
        products, (primal, dual) = sums[:, :3].sum(axis=0), self._reach(sums[:, 3:], 0.0).longest
        if cones:
            products += cones.products()
        primal, dual = min(primal, 1.0), min(dual, 1.0)
        left = 1 + float(products @ (primal, dual, primal * dual)) / (now.complementarity or 1.0)

        model_error, off_tangents = self.objective.total(lambda terms: terms.error), None
        if row_terms := system.row_terms:
            model_error += float(np.abs(at.y * at.residual)[row_terms.rows].sum())
            length = min(_BACK_OFF * primal, longest_step(row_terms.terms, at.x, step.dx))
            off_tangents = np.bincount(row_terms.terms.row, row_terms.departure(at.x, length * step.dx), len(at.y))
        is_thin = now.largest_y > _THIN and (cones or row_terms)
        owed = 0.3 * now.largest_y * now.primal_error if is_thin else _RESIDUAL_SHARE * now.excess
        waiting = max(_MODEL_SHARE * model_error, min(owed, now.complementarity))
        centring = max(min(max(left, 0.0), 1.0) ** 4, _CENTRING[0])
        centring = 1.0 if is_thin and self._last_step < 0.3 else min(centring, _CENTRING[1])
        barrier = max(centring * now.complementarity, waiting) / (self._total_weight or 1.0)
        system.over(loops.aim_corrector, at, step, barrier)
        self._vector[system.extra], cone_target = 0, cones.target(barrier) if cones else 0.0
        step.dx[self.program.cones.variable] += cone_target
        if off_tangents is not None:  # a second-order correction for the curved rows
            step.dy[:] -= off_tangents
        accuracy = system.solve(self._vector, now.allowed if self._is_careful else None)
        sums = system.over(loops.finish_corrector, at, step)
        if not np.isfinite(sums[:, 2].sum()):
            return Reach((0.0, 0.0), (0.0, 0.0), Accuracy.LOST)
        overshoots = sums[:, 3:].sum(axis=0).reshape(2, -1)
        return self._reach(sums[:, :2], cone_target)._replace(accuracy=accuracy, overshoots=overshoots)

    def _reach(self, falls: np.ndarray, cone_target: np.ndarray | float) -> Reach:
        """`falls` has the largest relative fall of a slack and of a multiplier, from each thread."""
        in_cones = LONGEST, LONGEST
        if self.cones:
            in_cones = self.cones.follow(self.direction.dx, self._vector[self.system.extra], cone_target)
        primal, dual = np.minimum(1 / np.maximum(falls.max(axis=0), 1 / LONGEST), in_cones).tolist()
        return Reach((primal, dual), in_cones)

    def _stretched(self, exact: float, overshoots: np.ndarray, in_cones: float) -> float:
        """Return a long step that overshoots little. The overshoot is convex in the step, so chords are safe."""
        if exact >= _LONG_ENOUGH or self.now.gap <= _NEAR or not self._may_overshoot:
            return exact
        first = bisect(TRIAL_STEPS, exact)
        steps, sums = (exact, *TRIAL_STEPS[first:]), (0.0, *overshoots[first:].tolist())
        return max(exact, min(float(np.interp(_MEAN_OVERSHOOT * self._total_weight, sums, steps)), in_cones))

    def _advance(self, reach: Reach) -> None:
        at, dx, terms, row_terms = self.at, self.direction.dx, self.objective.terms, self.system.row_terms
        back_off = _BACK_OFF if self.now.gap > _NEAR else _LAST_BACK_OFF
        in_cones = [(0.8 if self.now.largest_y > _THIN else _CONE_BACK_OFF) * length for length in reach.in_cones]
        exact = [min(1.0, back_off * length, most) for length, most in zip(reach.longest, in_cones)]
        primal, dual = map(self._stretched, exact, reach.overshoots, in_cones)
        if self.objective.is_curved or row_terms:  # their models hold only nearby
            trusted = [longest_step(each.terms, at.x, dx) for each in (terms, row_terms) if each]
            primal = dual = float(self.program.border.min(min(primal, dual, *trusted)))
        if row_terms:  # the rows may leave their tangents by no more than the gap is worth
            allowed, price = self.now.excess + self.now.complementarity, at.z[row_terms.slack]
            while primal > _SUSPECT_STEP and not dot(price, abs(row_terms.departure(at.x, primal * dx))) <= allowed:
                primal = dual = 0.6 * primal
        self._last_step = min(primal, dual)
        kept = _KEPT * (primal > exact[0]), _KEPT * (dual > exact[1])
        self.system.over(loops.advance, at, self.direction, (float(primal), float(dual)), kept)
        if self.cones:
            self.cones.z += dual * self.cones.dz
        if terms:
            terms.advance(dx, dual)
        # An exact step removes its own share of each linear row's residual. If this one did not, refine from now on.
        self._expected_error = np.inf if row_terms or kept[0] else (1 - 0.9 * primal) * self.now.primal_error + 1e-11
