"""The solver 'icmp' for Pyomo's new SolverFactory. All contact with that preview API is here."""

import datetime
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from pyomo.common.config import Bool, ConfigValue, NonNegativeFloat
from pyomo.contrib.solver.common.base import Availability, PersistentSolverBase
from pyomo.contrib.solver.common.config import PersistentSolverConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import NoSolutionSolutionLoader, SolutionLoader
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import SolverFactory as ClassicFactory

from ...basics.options import Status
from ..memory import Memory
from . import loading
from .classic import VERSION, ClassicSolver, run
from .instance import ReportedChanges

if TYPE_CHECKING:
    pass

_CONDITIONS = {
    Status.OPTIMAL: TerminationCondition.convergenceCriteriaSatisfied,
    Status.ITERATION_LIMIT: TerminationCondition.iterationLimit,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.INTERRUPTED: TerminationCondition.interrupted,
    Status.SMALL_CHANGE: TerminationCondition.minStepLength,
    Status.STALLED: TerminationCondition.minStepLength,
    Status.INFEASIBLE: TerminationCondition.provenInfeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
}
_NO_SOLUTION = "The solver does not currently have a valid solution."  # the words of Pyomo's other solvers
_CLASSIC_NAMES = {"options": "solver_options", "timelimit": "time_limit"}


def _config() -> PersistentSolverConfig:
    config = PersistentSolverConfig()
    config.declare("logfile", ConfigValue(description="A file that receives the log."))
    config.declare("rel_gap", ConfigValue(None, NonNegativeFloat, description="Pyomo's name for the option mipgap."))
    config.declare("warmstart", ConfigValue(False, Bool, description="Start from the variables' values."))
    return config


class _Loader(loading.Loader, SolutionLoader):
    def get_number_of_solutions(self) -> int:
        return 1


class IcmpSolver(ReportedChanges, PersistentSolverBase):
    """The solver "icmp" of Pyomo's new interface, `pyomo.contrib.solver`, for convex models on scenario trees.

    Every solve finds the model's changes itself, so you need not report them, and `auto_updates` has no effect. If
    you do, with calls such as `remove_constraints`, the next solve raises `DataError` where the model disagrees.
    Those calls need a model, from `set_instance` or an earlier solve.

    Parameters
    ----------
    **settings
        Defaults for the settings of `solve`, such as `time_limit` and `solver_options`.
    """

    CONFIG = _config()

    def __init__(self, **settings: Any) -> None:
        settings = {_CLASSIC_NAMES.get(name, name): value for name, value in settings.items()}
        options = settings.pop("solver_options", None) or {}
        super().__init__(**settings)
        for name, value in options.items():
            self.config.solver_options.declare(name, ConfigValue(None)).set_value(value)
        self._memory = Memory()

    def available(self) -> Availability:
        """Return `FullLicense`, since no executable or licence is needed."""
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        """Return the major, minor and patch numbers of pyomo-pmp."""
        return VERSION

    def add_constraints(self, cons: Sequence[Any]) -> None:
        """Report that constraints were added to the model."""
        self._report(cons, True)

    def remove_constraints(self, cons: Sequence[Any]) -> None:
        """Report that constraints were removed. They must also be deactivated or deleted in the model."""
        self._report(cons, False)

    def update_variables(self, variables: Sequence[Any]) -> None:
        """Do nothing, since every solve reads the variables."""

    def update_parameters(self) -> None:
        """Do nothing, since every solve checks the mutable Params."""

    def solve(self, model: Any, **settings: Any) -> Results:
        """Find the scenario tree in a model, solve the model, and load the solution into it.

        Parameters
        ----------
        model : pyomo.environ.ConcreteModel
            A model that is convex, apart from any binary or integer variables.
        **settings
            For this call only: Pyomo's usual ones, such as `tee`, `time_limit` in seconds, `threads`, `load_solutions`
            and `raise_exception_on_nonoptimal_result`; `rel_gap`, `logfile` and `warmstart`. `solver_options` takes
            `method`, the options of `pyomo_pmp.solve`, and `parent`. The classic names `options` and `timelimit`
            work too.

        Returns
        -------
        pyomo.contrib.solver.common.results.Results
            Its `extra_info` has the `message`, `iterations`, `nodes`, `gap` and `bound`, or NaN for a missing figure.

        Raises
        ------
        UnsupportedModelError
            If the model cannot be solved. The message names the component.
        NoOptimalSolutionError
            If the result is not optimal, unless `raise_exception_on_nonoptimal_result` is False.
        NoSolutionError
            If there is no feasible point to load, unless `load_solutions` is False.
        """
        started = datetime.datetime.now(datetime.UTC)
        settings = {_CLASSIC_NAMES.get(name, name): value for name, value in settings.items()}
        # Kept out of the ConfigDict, which would turn the mapping `parent` into more configuration.
        own_options = dict(settings.pop("solver_options", None) or {})
        config = self.config(value=settings, preserve_implicit=True)
        limits = {"time_limit": config.time_limit, "threads": config.threads or None, "mipgap": config.rel_gap}
        options = self.config.solver_options.value() | {k: v for k, v in limits.items() if v is not None} | own_options
        self._check_reports(model)
        text = io.StringIO()
        result = run(model, options, [*config.tee, text], config.logfile, config.warmstart, self._memory)

        results = Results()
        results.solver_name, results.solver_version, results.solver_config = "icmp", VERSION, config
        results.solver_log, results.termination_condition = text.getvalue(), _CONDITIONS[result.status]
        results.timing_info.start_timestamp, results.timing_info.wall_time = started, result.seconds
        for name, value in loading.statistics(result).items():
            results.extra_info[name] = value
        results.extra_info.iteration_count = result.iterations
        if result.point is None:
            results.solution_loader = NoSolutionSolutionLoader(model, f"{result.message} {_NO_SOLUTION}")
        else:
            results.solution_loader = _Loader(result)
            results.solution_status = SolutionStatus["optimal" if result.status == Status.OPTIMAL else "feasible"]
            if result.goal is not None:
                results.incumbent_objective, results.objective_bound = result.objective, result.bound
        if config.raise_exception_on_nonoptimal_result and result.status != Status.OPTIMAL:
            error = NoOptimalSolutionError()
            error.args = (f"{result.message} Pass raise_exception_on_nonoptimal_result=False to get the results.",)
            raise error
        StaleFlagManager.mark_all_as_stale()
        if config.load_solutions:
            if result.point is None:
                raise NoSolutionError(f"{result.message} Pass load_solutions=False to get the results.")
            results.solution_loader.load_solution()
        return results


def _persistent(**settings: Any) -> Any:
    from .persistent import PersistentIcmp  # its base class brings in all of Pyomo's solvers

    return PersistentIcmp(**settings)


_PURPOSE = "Time and nodal decomposition on scenario trees"
SolverFactory.register("icmp", doc=_PURPOSE)(IcmpSolver, ClassicSolver)
ClassicFactory.register("icmp_persistent", doc=f"{_PURPOSE} (persistent interface)")(_persistent)
