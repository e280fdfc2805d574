"""One solve of a Pyomo model: read it, hand it to the dispatcher, and hold the result until it is loaded."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._log import Logger, ending
from ..basics.checks import explaining_memory_errors
from ..basics.options import MOST_NAMED, Options, Status
from ..methods import dispatch
from ..methods.result import Path, Result
from ..reductions.convexity.as_written import delivered
from ..reductions.convexity.reduction import Convexified
from ..reductions.logarithms import is_beyond_floats
from ..runtime.monitor import Monitor, Stopped
from .memory import Memory
from .model_forms import ModelForms
from .reading.bulk import are_same
from .reading.components import the_objective
from .reading.discovery import declared_tree
from .reading.names import described
from .reading.reader import ModelData, read_model

# Seconds of reading before a limit may end it. A model that is read sooner goes on to its feasible starting point.
_PATIENCE = 0.5
# From the last optimum, these need fewer iterations or as many. Mann's alone often needs more than from the start.
_GAIN_FROM_WARM_START = ("auto", "newton")
_NOTABLE_SLACK = 1e-5  # between an optimum and its bound, relative to the objective or to one


class ModelResult:
    """A `Result` in the model's own variables and sense. `point` is None without a feasible point.

    `forms` is None if the reading was stopped.
    """

    data: ModelData  # with `forms`

    def __init__(self, model: Any, forms: ModelForms | None, found: Result, monitor: Monitor, read_time: float) -> None:
        self._found, (self.goal, self.sign) = found, the_objective(model)
        self.status, self.path, self.gap, self.residuals = found.status, str(found.path), found.gap, found.residuals
        self.objective, self.bound = self.sign * found.objective, self.sign * found.bound
        self.read_time, self.solve_time, self.nodes = read_time, 0.0, found.nodes
        self.denominator, self.history = found.denominator, monitor.history
        self.point: np.ndarray | None = None
        self.size, self.rows_read, culprits = None, 0, []
        if forms is not None:
            self._forms, self.data, self.size = forms, forms.data, forms.data.size
            self.rows_read = self.data.reading.rows_read
            self.read_time += forms.tree_seconds
            self.solve_time = monitor.seconds - self.read_time
            self._solved = forms.solved(found)
            named = dispatch.culprits(forms, _one_row_a_constraint(self.data, found))
            culprits = self.data.impossible[:MOST_NAMED] + list(dict.fromkeys(named))
            if self._solved is not None:
                self._restate(self._solved)
        self.iterations, self.seconds = monitor.iterations, monitor.seconds
        gap = found.gap if found.is_feasible else None
        self.message = ending(found.status, gap, monitor.options, culprits, found.nodes > 0) + found.credit

    def _restate(self, solved: np.ndarray) -> None:
        """Set the point, the objective and the bound in the terms of the model."""
        convex, found = self.data.convex, self._found
        self.point = convex.point(solved)
        if convex.is_restated:
            with np.errstate(all="ignore"):
                reached, bound = convex.objective(found.objective), convex.objective(found.bound)
                if not convex.repaired:
                    reached = delivered(convex.written, self.data.fixed, self.point).objective
            self.objective, self.bound = self.sign * reached, self.sign * max(bound, reached)

    @cached_property
    def _multipliers(self) -> tuple[np.ndarray, np.ndarray]:
        program, found = self.data.program, self._found
        duals, costs = found.duals, found.reduced_costs
        if found.decisions is not None:
            duals = self._forms.match.duals(self._forms.point, found.decisions.costates, found.decisions.worth)
        assert duals is not None and self._solved is not None and self.point is not None
        if costs is None:
            costs = program.gradient(self._solved) - program.rows.T @ duals
        return self.data.convex.multipliers(self.point, duals, costs)

    @property
    def duals(self) -> np.ndarray:
        """The objective's change with each constraint's bound, which is Pyomo's convention."""
        return self.sign * self._multipliers[0]

    @property
    def reduced_costs(self) -> np.ndarray:
        return self.sign * self._multipliers[1]


def _one_row_a_constraint(data: ModelData, found: Result) -> Result:
    """A constraint with functions inside one another has several rows in the program, and is named once."""
    first: dict[int, int] = {}
    for row in found.culprit_rows:
        first.setdefault(id(data.owner(row)), row)
    return replace(found, culprit_rows=tuple(first.values()))


def solve_model(model: Any, given: Mapping[str, Any], log: Logger, warmstart: bool, memory: Memory) -> ModelResult:
    given = dict(given)
    parent = given.pop("parent", None)
    tree = None if parent is None else declared_tree(parent)
    monitor = Monitor(Options.from_mapping(given, also=("parent",)), log.iteration if log.streams else None)
    log.line("pyomo-pmp: reading the model")
    memory.turn_to(model)

    def check_clock() -> None:
        if monitor.seconds > _PATIENCE:
            monitor.checkpoint()

    with monitor.catching_interrupts(), explaining_memory_errors():
        try:
            data = read_model(model, log, check_clock, memory.reading)
            memory.reading, read_time = data.reading, monitor.seconds
            log.line("{:,} variables, {:,} constraints, {:,} nonzeros ({:.2f} s)".format(*data.size, read_time))
            if data.reading.rows_read < len(data.own_constraints):
                log.line(f"{data.reading.rows_read:,} of the constraints are new or changed since the last solve.")
            forms = ModelForms(data, tree, log, memory, check_clock)
            found = _solve(forms, monitor, log, warmstart, memory)
            if found.status == Status.STALLED and forms.last_checked is not None and data.convex.has_rotated_cones:
                log.line("Solving again, with the two factors of each cone scaled to be equal at that point.")
                convex = Convexified(data.convex.written, check_clock, forms.last_checked)
                balanced = ModelForms(replace(data, convex=convex), tree, log, memory, check_clock)
                again = _solve(balanced, monitor, log, False, memory)
                if again.status == Status.OPTIMAL or not found.is_feasible:
                    forms, found = balanced, again
            result = ModelResult(model, forms, found, monitor, read_time)
        except Stopped as stop:
            result = ModelResult(model, None, Result(stop.status, Path.NONE), monitor, monitor.seconds)
    log.line(result.message)
    return result


def _solve(forms: ModelForms, monitor: Monitor, log: Logger, warmstart: bool, memory: Memory) -> Result:
    data = forms.data
    if data.impossible:
        return Result(Status.INFEASIBLE, Path.NONE)
    start = np.array([x.value for x in data.variables], float) if warmstart else _last_optimum(data, monitor, memory)
    with log.announcing_compilation(), monitor.restating(lambda x: data.sign * data.convex.objective(x)):
        found = dispatch.solve(forms, monitor, log, start)
    if found.status == Status.UNBOUNDED and math.isfinite(data.convex.objective(math.inf)):
        log.line("The objective rises for ever along a ray, but only towards a limit, which no point attains.")
        found = Result(Status.STALLED, found.path)
    if found.status == Status.OPTIMAL and data.convex.outers:
        found = _under_outer_functions(data, found, log)
    if (point := forms.solved(found)) is not None and is_beyond_floats(data.program, point):
        log.warn(
            f"At the solution, {described(data.objective)} is beyond the range of floats, so its value, its bound and "
            "the duals say nothing. The status and the variables hold. To get the rest, divide a power's argument by "
            "its usual size, or subtract that from an exponential's."
        )
    is_reusable = found.status == Status.OPTIMAL and found.path == Path.CLOSED_FORM
    memory.optimum = (data.variables, forms.point) if is_reusable else None
    return found


def _under_outer_functions(data: ModelData, found: Result, log: Logger) -> Result:
    """Near the edge of its domain, a function may stretch a small gap in its argument to any width."""
    reached, bound = data.convex.objective(found.objective), data.convex.objective(found.bound)
    if not math.isfinite(bound):
        return replace(found, status=Status.STALLED, gap=math.inf)
    if bound - reached > max(_NOTABLE_SLACK, 100 * found.gap) * max(abs(reached), 1.0):
        log.warn(
            f"The tolerance applies inside the outer function of {described(data.objective)}, which is steep at the "
            f"solution. The optimum may be up to {bound - reached:.2g} better."
        )
    return found


def _last_optimum(data: ModelData, monitor: Monitor, memory: Memory) -> np.ndarray | None:
    """A solve with a limit starts cold, so that where it stops does not depend on earlier solves."""
    if memory.optimum is None or monitor.has_limit or monitor.options.method not in _GAIN_FROM_WARM_START:
        return None
    variables, point = memory.optimum
    return point if are_same(variables, data.variables) else None
