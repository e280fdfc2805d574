"""The one place that calls HiGHS."""

import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

_PROGRESS_SECONDS = 2.0

Limits = tuple[np.ndarray, np.ndarray]  # lower and upper


class HighsAnswer(NamedTuple):
    status: str  # the name of a HighsModelStatus
    point: np.ndarray
    duals: np.ndarray  # the rise of the maximum with each row's bound
    iterations: int
    bound: float = np.inf  # of a search over integers
    nodes: int = 0


def run_highs(
    linear: np.ndarray,
    hessian: sparse.sparray | None,
    rows: sparse.sparray,
    row_bounds: Limits,
    bounds: Limits,
    options: dict[str, Any] | None = None,
    should_stop: Callable[[], bool] | None = None,
    show_progress: Callable[[], None] = lambda: None,
    is_integer: np.ndarray | None = None,
    constant: float = 0.0,
) -> HighsAnswer:
    """Maximise constant + linear·x - ½ x'Hx subject to bounds on `rows` @ x and on x."""
    model = _model(linear, rows, row_bounds, bounds)
    model.lp_.offset_ = -constant
    if is_integer is not None:
        model.lp_.integrality_ = [highspy.HighsVarType(int(each)) for each in is_integer]
    if hessian is not None and hessian.nnz:
        model.hessian_.dim_ = len(linear)
        _fill(model.hessian_, sparse.tril(hessian, format="csc"))
    solver = _solver(model, options or {})
    if should_stop is None:
        solver.run()
    elif not _run_until(solver, should_stop, show_progress):
        return HighsAnswer("kInterrupt", np.full(len(linear), np.nan), np.zeros(rows.shape[0]), 0)
    solution, info = solver.getSolution(), solver.getInfo()
    counts = info.simplex_iteration_count, info.ipm_iteration_count, info.qp_iteration_count
    return HighsAnswer(
        solver.getModelStatus().name,
        np.array(solution.col_value) if solution.value_valid else np.full(len(linear), np.nan),
        -np.array(solution.row_dual) if solution.dual_valid else np.zeros(rows.shape[0]),
        sum(max(count, 0) for count in counts),
        -info.mip_dual_bound,
        info.mip_node_count,
    )


class Simplex:
    """A small linear program to maximise, which is solved again from its last basis after each change."""

    def __init__(self, linear: np.ndarray, rows: sparse.sparray, row_bounds: Limits, bounds: Limits) -> None:
        tolerances = {f"{side}_feasibility_tolerance": 1e-9 for side in ("primal", "dual")}
        options = {"presolve": "off", "solver": "simplex", "small_matrix_value": 1e-12, **tolerances}
        self._solver = _solver(_model(linear, rows, row_bounds, bounds), options)

    def add_rows(self, rows: sparse.csr_array, lower: np.ndarray, upper: np.ndarray) -> bool:
        """Say whether HiGHS took them. It refuses enormous coefficients."""
        status = self._solver.addRows(len(lower), lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
        return status != highspy.HighsStatus.kError

    def delete_rows(self, rows: np.ndarray) -> None:
        self._solver.deleteRows(len(rows), rows.astype(np.int32))

    def solve(self, columns: np.ndarray, bounds: Limits, seconds: float) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Give these columns new bounds. Return a point and duals; or only Farkas's multipliers; or neither."""
        solver = self._solver
        solver.changeColsBounds(len(columns), columns, *bounds)
        solver.setOptionValue("time_limit", solver.getRunTime() + seconds)  # its clock runs over all solves
        solver.run()
        if (status := solver.getModelStatus()) == highspy.HighsModelStatus.kOptimal:
            solution = solver.getSolution()
            return np.array(solution.col_value), -np.array(solution.row_dual)
        if status == highspy.HighsModelStatus.kInfeasible and (ray := solver.getDualRay())[1]:
            return None, -np.array(ray[2])
        solver.clearSolver()
        return None, None


def release_threads() -> None:
    """HiGHS fixes its number of threads at its first run, and would then refuse the user another number."""
    highspy.Highs.resetGlobalScheduler(True)


def _model(linear: np.ndarray, rows: sparse.sparray, row_bounds: Limits, bounds: Limits) -> highspy.HighsModel:
    model = highspy.HighsModel()
    program, columns = model.lp_, sparse.csc_array(rows)
    program.num_row_, program.num_col_ = columns.shape
    program.col_cost_ = -linear
    program.col_lower_, program.col_upper_ = bounds
    program.row_lower_, program.row_upper_ = row_bounds
    _fill(program.a_matrix_, columns)
    return model


def _solver(model: highspy.HighsModel, options: dict[str, Any]) -> highspy.Highs:
    solver = highspy.Highs()
    for name, value in {"output_flag": False, **options}.items():
        solver.setOptionValue(name, value)
    solver.passModel(model)
    return solver


def _run_until(solver: highspy.Highs, should_stop: Callable[[], bool], show_progress: Callable[[], None]) -> bool:
    """Run HiGHS beside this thread, and say whether it ended. Its QP solver heeds no request to stop."""
    for hook in (solver.cbSimplexInterrupt, solver.cbIpmInterrupt, solver.cbMipInterrupt):
        hook.subscribe(lambda event: event.interrupt(should_stop()))
    worker = threading.Thread(target=solver.run, daemon=True)
    worker.start()
    shown = time.perf_counter()
    while worker.is_alive() and not should_stop():
        worker.join(0.1)
        if time.perf_counter() > shown + _PROGRESS_SECONDS:
            shown = time.perf_counter()
            show_progress()
    worker.join(1)
    return not worker.is_alive()


def _fill(target: Any, columns: sparse.sparray) -> None:
    target.start_, target.index_, target.value_ = columns.indptr, columns.indices, columns.data
