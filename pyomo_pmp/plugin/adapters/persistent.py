"""The solver 'icmp_persistent': Pyomo's classic persistent interface, which mpi-sppy looks for."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from pyomo.opt import SolverResults
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from ...basics.errors import DataError, UnsupportedModelError
from ..reading.components import the_objective
from . import loading
from .classic import ClassicSolver, without_values
from .instance import ReportedChanges

if TYPE_CHECKING:
    from ..engine import ModelResult


class PersistentIcmp(ReportedChanges, ClassicSolver, PersistentSolver):
    """The solver that `pyomo.environ.SolverFactory("icmp_persistent")` returns, for a model that is solved many times.

    Every solve finds the model's changes itself, so you need not report them. If you do, with calls such as
    `remove_constraint`, the next solve raises `DataError` where the model disagrees. Those calls need a model, from
    `set_instance` or an earlier solve.

    Parameters
    ----------
    model : pyomo.environ.ConcreteModel, optional
        The model, as for `set_instance`.
    **settings
        `options`, a mapping of options for every solve, and Pyomo's `name` and `doc`.
    """

    def __init__(self, model: Any = None, **settings: Any) -> None:
        super().__init__(**settings)
        self._last: ModelResult | None = None
        if model is not None:
            self.set_instance(model)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}

    def set_instance(self, model: Any, symbolic_solver_labels: bool = False) -> None:
        """Choose the model that later calls refer to. Its constraints are read when it is solved."""
        super().set_instance(model)
        self._last = None

    def has_instance(self) -> bool:
        """Say whether a model has been given to the constructor, to `set_instance` or to `solve`."""
        return self._instance is not None

    def solve(self, model: Any = None, *, save_results: bool = True, **keywords: Any) -> SolverResults:  # type: ignore[override]
        """Solve the model as it now stands, with the keywords and results of the solver "icmp".

        `model` is by default the solver's own, and another one takes its place. If `save_results` and `load_solutions`
        are both False, only `load_vars`, `load_duals` and `load_rc` give the solution.
        """
        if model is not None and model is not self._instance:
            self.set_instance(model)
        self._last, self._saves_results = None, save_results
        self._check_reports(self._model())
        return super().solve(self._instance, **keywords)

    def _deliver(self, results: SolverResults, result: "ModelResult", loads: bool, asked: list[str]) -> None:
        self._last = result
        if loads or self._saves_results or result.point is None:
            super()._deliver(results, result, loads, asked)
        else:
            results.solution.insert(without_values(result))

    def _loader(self) -> loading.Loader:
        if self._last is None or self._last.point is None:
            raise DataError(f"there is no solution to load. {self._last.message if self._last else 'Call solve.'}")
        return loading.Loader(self._last)

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        """Put the last solution's values into these variables, or into all. Raise `DataError` if there is none."""
        self._loader().load_vars(vars_to_load)

    def load_duals(self, cons_to_load: Sequence[Any] | None = None) -> None:
        """Put the last solution's duals into the suffix `model.dual`, which is created if need be."""
        duals = self._loader().get_duals(cons_to_load)
        loading.suffix_of(self._instance, "dual").update(duals)

    def load_rc(self, vars_to_load: Sequence[Any] | None = None) -> None:
        """Put the last solution's reduced costs into the suffix `model.rc`, which is created if need be."""
        costs = self._loader().get_reduced_costs(vars_to_load)
        loading.suffix_of(self._instance, "rc").update(costs)

    def add_constraint(self, con: Any) -> None:
        """Report that a constraint was added to the model."""
        self._report([con], True)

    def remove_constraint(self, con: Any) -> None:
        """Report that a constraint was removed. It must also be deactivated or deleted in the model."""
        self._report([con], False)

    def update_var(self, var: Any) -> None:
        """Accept a variable that was changed, added or removed. `add_var` and `remove_var` are the same method.

        It has no effect: every solve reads the variables, and one counts while a constraint or the objective uses it.
        """
        self._model()

    add_var = remove_var = update_var

    def add_column(
        self, model: Any, var: Any, obj_coef: Any, constraints: Sequence[Any], coefficients: Sequence[Any]
    ) -> None:
        """Add a variable's linear terms to the objective and to constraints. This changes the model itself."""
        if model is not self._model() or len(constraints) != len(coefficients):
            raise DataError("add_column needs the solver's own model, and one coefficient for each constraint")
        if (objective := the_objective(model)[0]) is None:
            raise DataError("add_column needs an active objective")
        objective.expr += obj_coef * var
        for constraint, coefficient in zip(constraints, coefficients):
            low, body, high = constraint.to_bounded_expression()
            body = body + coefficient * var
            constraint.set_value(body == high if constraint.equality else (low, body, high))

    def add_sos_constraint(self, con: Any) -> None:
        """Refuse a special ordered set, which is not convex. `remove_sos_constraint` is the same method."""
        raise UnsupportedModelError(f"{con.name} is a SOSConstraint, which icmp cannot solve")

    remove_sos_constraint = add_sos_constraint
