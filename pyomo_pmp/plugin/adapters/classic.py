"""The solver 'icmp' for Pyomo's classic SolverFactory and for `pyomo solve`."""

import gc
import logging
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, Any, TextIO

from pyomo.common.gc_manager import PauseGC
from pyomo.core import SymbolMap
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import OptSolver, ProblemSense, SolutionStatus, SolverResults, SolverStatus
from pyomo.opt import TerminationCondition as Condition
from pyomo.opt.results.solution import Solution

from ..._log import Logger
from ..._version import __version__
from ...basics.checks import choice
from ...basics.errors import DataError
from ...basics.options import Status
from ..memory import Memory
from ..reading import slots
from . import loading

if TYPE_CHECKING:
    from ..engine import ModelResult

VERSION = tuple(int(part) for part in re.findall(r"\d+", __version__)[:3])

_ENDINGS = {
    Status.OPTIMAL: (SolverStatus.ok, Condition.optimal, SolutionStatus.optimal),
    Status.ITERATION_LIMIT: (SolverStatus.aborted, Condition.maxIterations, SolutionStatus.stoppedByLimit),
    Status.TIME_LIMIT: (SolverStatus.aborted, Condition.maxTimeLimit, SolutionStatus.stoppedByLimit),
    Status.INTERRUPTED: (SolverStatus.aborted, Condition.userInterrupt, SolutionStatus.feasible),
    Status.SMALL_CHANGE: (SolverStatus.warning, Condition.minStepLength, SolutionStatus.feasible),
    Status.STALLED: (SolverStatus.warning, Condition.minStepLength, SolutionStatus.feasible),
    Status.INFEASIBLE: (SolverStatus.warning, Condition.infeasible, SolutionStatus.infeasible),
    Status.UNBOUNDED: (SolverStatus.warning, Condition.unbounded, SolutionStatus.unbounded),
}
# These concern the files that other solvers exchange with Pyomo. There are none here.
_ABOUT_FILES = ("keepfiles", "symbolic_solver_labels", "file_determinism", "solnfile")
_KEYWORDS = ("tee", "options", "timelimit", "load_solutions", "logfile", "warmstart", "suffixes", "report_timing")
_SUFFIXES = {"dual": loading.duals, "rc": loading.reduced_costs}


@cache
def _engine() -> ModuleType:
    """Import the engine. That makes some 50,000 lasting objects, which the garbage collector would search in vain."""
    with PauseGC():
        from .. import engine

        if not gc.get_freeze_count():  # these two move all objects to the oldest generation, without a search
            gc.freeze()
            gc.unfreeze()
    return engine


def run(
    model: Any, options: Mapping[str, Any], streams: list[TextIO], logfile: Any, warmstart: bool, memory: Memory
) -> "ModelResult":
    solve_model = _engine().solve_model
    with ExitStack() as stack:
        if logfile is not None:
            try:
                streams = [*streams, stack.enter_context(open(logfile, "w", encoding="utf-8"))]
            except OSError as error:
                raise DataError(f"cannot write the logfile {logfile}: {error.strerror}") from None
        return solve_model(model, options, Logger(streams), warmstart, memory)


class ClassicSolver(OptSolver):
    """The solver that `pyomo.environ.SolverFactory("icmp")` returns, for convex models on scenario trees.

    It remembers the last model that it solved, and on a re-solve reads only what has changed.

    Parameters
    ----------
    **settings
        `options`, a mapping of options for every solve, and Pyomo's `name` and `doc`.
    """

    def __init__(self, **settings: Any) -> None:
        settings.pop("solver_io", None)
        options = settings.pop("options", None) or {}
        for name in settings:
            choice("a keyword of SolverFactory('icmp')", name, ("options", "name", "doc"))
        super().__init__(type="icmp", **settings)
        self._capabilities.linear = self._capabilities.quadratic_objective = True
        self._capabilities.quadratic_constraint = self._capabilities.integer = True
        self.set_options(options)
        self._memory = Memory()

    def available(self, exception_flag: bool = True) -> bool:
        """Return True, since no executable or licence is needed."""
        return True

    def version(self) -> tuple[int, ...]:
        """Return the major, minor and patch numbers of pyomo-pmp."""
        return VERSION

    def warm_start_capable(self) -> bool:
        """Return True, since `solve` takes `warmstart`."""
        return True

    def set_options(self, options: Any) -> None:
        """Set options for all later solves, from a mapping or "name=value" pairs. `solve` checks them."""
        for name, value in self._as_dict(options).items():
            self.options[name] = value

    def _as_dict(self, options: Any) -> dict[str, Any]:
        if not (options is None or isinstance(options, str) or hasattr(options, "items")):
            raise DataError(f"options must be a dict; got {options!r}")
        if not isinstance(options, str):
            return dict(options.value() if hasattr(options, "value") and callable(options.value) else options or {})
        pairs = [word.split("=", 1) for word in options.strip("'\"").split()]
        if any(len(pair) != 2 for pair in pairs):
            raise DataError(f"options must be name=value pairs; got {options!r}")
        return dict(pairs)

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        options: Any = None,
        options_string: str = "",
        timelimit: float | None = None,
        load_solutions: bool = True,
        logfile: Any = None,
        warmstart: bool = False,
        suffixes: Sequence[str] | None = None,
        report_timing: bool = False,
        solver_options: Any = None,
        **others: Any,
    ) -> SolverResults:
        """Find the scenario tree in a model, solve the model, and load the solution into it.

        Parameters
        ----------
        model : pyomo.environ.ConcreteModel
            A model that is convex, apart from any binary or integer variables.
        tee : bool, default False
            Whether to print the log.
        options : mapping or str, optional
            For this call only, over the solver's own `options`: `method` and the options of `pyomo_pmp.solve`, and
            `parent`, which gives each node's parent if the tree is not to be found automatically.
        options_string : str, default ""
            More options, as "name=value" pairs. They override `options` and `solver_options`.
        timelimit : float, optional
            In seconds. It overrides the option `time_limit`, unless it is 0.
        load_solutions : bool, default True
            If False, the model is left as it is, and `model.solutions.load_from(results)` loads the solution.
        logfile : str or os.PathLike, optional
            A file that receives the log.
        warmstart : bool, default False
            Whether to start from the variables' values. Only the paper's bare model makes use of it.
        suffixes : sequence of str, optional
            "dual", "rc" or both, to get duals and reduced costs. The model's import suffixes of those names are filled
            in any case. A dual is the objective's change with the constraint's bound, for either sense.
        report_timing : bool, default False
            Whether to print the time taken.
        solver_options : mapping or str, optional
            The new interface's name for `options`, which it overrides.
        **others
            `keepfiles`, `symbolic_solver_labels`, `file_determinism` and `solnfile` are accepted and ignored, since no
            files are exchanged.

        Returns
        -------
        pyomo.opt.SolverResults
            `results.solver` has the `termination_condition`, `message`, `iterations`, `nodes`, `gap` and `bound`. A
            figure without a value, such as the gap of an infeasible model, is NaN.

        Raises
        ------
        UnsupportedModelError
            If the model cannot be solved. The message names the component.
        DataError
            If a keyword or an option is unknown or out of range.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> import pyomo_pmp
        >>> model = pyo.ConcreteModel()
        >>> model.x = pyo.Var(bounds=(0, 10))
        >>> model.goal = pyo.Objective(expr=3 * model.x, sense=pyo.maximize)
        >>> model.cap = pyo.Constraint(expr=model.x <= 4)
        >>> results = pyo.SolverFactory("icmp").solve(model, suffixes=["dual"])
        >>> print(results.solver.termination_condition, round(model.x.value, 3), round(model.dual[model.cap], 3))
        optimal 4.0 3.0
        """
        for name in others:
            choice("a keyword of solve", name, _KEYWORDS + _ABOUT_FILES)
        asked = [choice("a suffix", name, _SUFFIXES) for name in suffixes or ()]
        merged: dict[str, Any] = {}
        for layer in (self.options, options, solver_options, options_string, {"timelimit": timelimit}):
            given = {name: value for name, value in self._as_dict(layer).items() if value is not None}
            if limit := given.pop("timelimit", None):  # `pyomo solve` passes 0 for no limit
                given["time_limit"] = limit
            merged |= given
        result = run(model, merged, [sys.stdout] if tee else [], logfile, warmstart, self._memory)
        results = _results(model, result)
        self._deliver(results, result, load_solutions, asked)
        if result.point is None and not tee:
            logging.getLogger("pyomo.solvers").warning(result.message)
        if report_timing:
            print(f"{result.seconds:8.2f} seconds required to read and solve the model")
        return results

    def _deliver(self, results: SolverResults, result: "ModelResult", loads: bool, asked: list[str]) -> None:
        """Put the solution, if there is one, into the model or else into the results."""
        if result.point is None:
            return
        model = result.data.model
        if loads:
            for name in asked:
                loading.suffix_of(model, name)
            _load(model, result)
        else:
            _attach(results, result, {*asked, *dict(active_import_suffix_generator(model))})


def _results(model: Any, result: "ModelResult") -> SolverResults:
    results = SolverResults()
    solver, problem = results.solver, results.problem
    solver.name, solver.time, solver.termination_message = "icmp", result.seconds, result.message
    solver.status, solver.termination_condition, _ = _ENDINGS[result.status]
    for name, value in loading.statistics(result).items():
        setattr(solver, name, value)
    problem.name, problem.number_of_objectives = model.name, int(result.goal is not None)
    problem.sense = ProblemSense.maximize if result.sign > 0 else ProblemSense.minimize
    if result.size is not None:
        problem.number_of_variables, problem.number_of_constraints, problem.number_of_nonzeros = result.size
    if result.point is not None and result.goal is not None:
        problem.lower_bound, problem.upper_bound = sorted((float(result.objective), float(result.bound)))
    return results


def _load(model: Any, result: "ModelResult") -> None:
    values, suffixes = loading.values(result), dict[str, slots.Pairs]()
    StaleFlagManager.mark_all_as_stale()
    slots.set_values(zip(*values))
    for name, suffix in active_import_suffix_generator(model):
        suffix.clear_all_values()
        if name in _SUFFIXES:
            suffixes[name] = list(_SUFFIXES[name](result))
            suffix.update(suffixes[name])
    if hasattr(model, "solutions"):  # `pyomo solve` writes results.yml from this
        model.solutions.clear()
        metadata = {"status": _ENDINGS[result.status][2], "gap": float(result.gap)}
        model.solutions.solutions.append(slots.SolutionEntry(metadata, values, suffixes))
        model.solutions.index = 0


def without_values(result: "ModelResult") -> Solution:
    solution = Solution()
    solution.status, solution.gap = _ENDINGS[result.status][2], float(result.gap)
    return solution


def _attach(results: SolverResults, result: "ModelResult", suffixes: set[str]) -> None:
    """Put the solution in the results, for `model.solutions.load_from`."""
    from ..reading.names import full_names

    solution, symbols = without_values(result), SymbolMap()

    def enter(entries: dict[str, Any], key: str, parts: Sequence[Any], numbers: Iterable[float]) -> None:
        symbols.addSymbols(zip(parts, names := full_names(parts)))
        entries.update(zip(names, [{key: number} for number in numbers]))

    with PauseGC():
        if result.data.objective is not None:
            enter(solution.objective, "Value", [result.data.objective], [float(result.objective)])
        enter(solution.variable, "Value", *loading.values(result))
        for variable, value in loading.reduced_costs(result) if "rc" in suffixes else ():
            if id(variable) in symbols.byObject:
                solution.variable[symbols.byObject[id(variable)]]["Rc"] = value
        if "dual" in suffixes and (duals := list(loading.duals(result))):
            enter(solution.constraint, "Dual", *zip(*duals))
    results.solution.insert(solution)
    slots.set_symbols(results, symbols)
