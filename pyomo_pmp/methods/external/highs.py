"""The one place that calls HiGHS."""

import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

_PROGRESS_SECONDS = 2.0


class HighsAnswer(NamedTuple):
    status: str  # the name of a HighsModelStatus
    point: np.ndarray
    duals: np.ndarray  # the rise of the maximum with each row's bound
    iterations: int


def run_highs(
    linear: np.ndarray,
    hessian: sparse.sparray | None,
    rows: sparse.sparray,
    row_bounds: tuple[np.ndarray, np.ndarray],
    bounds: tuple[np.ndarray, np.ndarray],
    options: dict[str, Any] | None = None,
    should_stop: Callable[[], bool] | None = None,
    show_progress: Callable[[], None] = lambda: None,
) -> HighsAnswer:
    """Maximise linear·x - ½ x'Hx subject to bounds on `rows` @ x and on x."""
    model = highspy.HighsModel()
    program, columns = model.lp_, sparse.csc_array(rows)
    program.num_row_, program.num_col_ = columns.shape
    program.col_cost_ = -linear
    program.col_lower_, program.col_upper_ = bounds
    program.row_lower_, program.row_upper_ = row_bounds
    _fill(program.a_matrix_, columns)
    if hessian is not None and hessian.nnz:
        model.hessian_.dim_ = len(linear)
        _fill(model.hessian_, sparse.tril(hessian, format="csc"))
    solver = highspy.Highs()
    for name, value in {"output_flag": False, **(options or {})}.items():
        solver.setOptionValue(name, value)
    solver.passModel(model)
    if should_stop is None:
        solver.run()
    elif not _run_until(solver, should_stop, show_progress):
        return HighsAnswer("kInterrupt", np.full(len(linear), np.nan), np.zeros(columns.shape[0]), 0)
    solution, info = solver.getSolution(), solver.getInfo()
    counts = info.simplex_iteration_count, info.ipm_iteration_count, info.qp_iteration_count
    return HighsAnswer(
        solver.getModelStatus().name,
        np.array(solution.col_value) if solution.value_valid else np.full(len(linear), np.nan),
        -np.array(solution.row_dual) if solution.dual_valid else np.zeros(columns.shape[0]),
        sum(max(count, 0) for count in counts),
    )


def _run_until(solver: highspy.Highs, should_stop: Callable[[], bool], show_progress: Callable[[], None]) -> bool:
    """Run HiGHS beside this thread, and say whether it ended. Its QP solver heeds no request to stop."""
    for hook in (solver.cbSimplexInterrupt, solver.cbIpmInterrupt):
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
