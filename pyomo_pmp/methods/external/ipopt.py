"""The one place that calls Ipopt."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...basics.errors import PmpError, import_extra
from ...basics.options import Status
from ...program.conic import Conic
from ...program.program import OBJECTIVE, entry_rows
from ...runtime.monitor import Monitor

DEFAULT_ITERATIONS = 3000
_STOPPED_BY_CALLBACK = 5
# An invalid problem or option, an exception, too little memory, an internal error. Other endings leave a point.
_ERRORS = -11, -12, -100, -101, -102, -199


class _Pattern:
    """Adds up contributions to a sparse matrix, several of which may fall on one entry."""

    def __init__(self, row: np.ndarray, column: np.ndarray, width: int) -> None:
        keys, self._entry = np.unique(row.astype(np.int64) * width + column, return_inverse=True)
        self.structure = np.divmod(keys, width)

    def values(self, *parts: np.ndarray) -> np.ndarray:
        return np.bincount(self._entry, np.concatenate(parts), len(self.structure[0]))


class _Callbacks:
    """Exact sparse derivatives, as cyipopt asks for them. Ipopt minimises.

    A cone |u| ≤ t becomes the row Σ u²/t - t ≤ 0 with t ≥ 0, which is convex, and smooth wherever Ipopt looks.
    """

    def __init__(self, program: Conic, report: Callable[[float], Status | None]) -> None:
        self.program, self.report, self.stop = program, report, None  # type: Conic, Any, Status | None
        (height, width), terms, cones = program.rows.shape, program.terms, program.cones
        self.in_rows, is_tail = terms.row != OBJECTIVE, np.ones(len(cones.variable), dtype=bool)
        is_tail[cones.heads] = False
        self.heads, self.tails = cones.variable[cones.heads], cones.variable[is_tail]
        self.cone = cones.spread(np.arange(len(self.heads)))[is_tail]  # of each tail
        own_head, new_rows = self.heads[self.cone], height + np.arange(len(self.heads))
        rows = [entry_rows(program.rows), terms.row[self.in_rows], new_rows, new_rows[self.cone]]
        columns = [program.rows.indices, terms.variable[self.in_rows], self.heads, self.tails]
        self._zero = np.zeros(min(height, 1), dtype=int)  # Ipopt refuses rows without a single entry among them
        rows, columns = [*rows, self._zero], [*columns, self._zero]
        self._jacobian = _Pattern(np.concatenate(rows), np.concatenate(columns), width)
        diagonal = np.concatenate([terms.variable, self.heads, self.tails])
        below = np.maximum(own_head, self.tails), np.minimum(own_head, self.tails)
        self._hessian = _Pattern(np.append(diagonal, below[0]), np.append(diagonal, below[1]), width)

    def _in_cones(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return t, each u/t, and Σ (u/t)²."""
        ratio = x[self.tails] / x[self.heads][self.cone]
        return x[self.heads], ratio, np.bincount(self.cone, ratio**2, len(self.heads))

    def objective(self, x: np.ndarray) -> float:
        return -self.program.objective(x)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return -self.program.gradient(x)

    def constraints(self, x: np.ndarray) -> np.ndarray:
        (head, _, squares), terms, activity = self._in_cones(x), self.program.terms, self.program.rows @ x
        activity += np.bincount(terms.row[self.in_rows], terms.at(x)[0][self.in_rows], len(activity))
        return np.append(activity, head * (squares - 1))

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._jacobian.structure

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        (_, ratio, squares), slopes = self._in_cones(x), self.program.terms.at(x)[1][self.in_rows]
        return self._jacobian.values(self.program.rows.data, slopes, -squares - 1, 2 * ratio, self._zero)

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._hessian.structure

    def hessian(self, x: np.ndarray, duals: np.ndarray, factor: float) -> np.ndarray:
        (head, ratio, squares), terms, height = self._in_cones(x), self.program.terms, self.program.rows.shape[0]
        scale, on_terms = 2 * duals[height:] / head, terms.at(x)[2] * np.append(-duals[:height], factor)[terms.row]
        return self._hessian.values(on_terms, scale * squares, scale[self.cone], -scale[self.cone] * ratio)

    def intermediate(self, _: int, __: int, objective: float, *rest: Any) -> bool:
        self.stop = self.report(-objective)
        return self.stop is None


def run_ipopt(
    program: Conic, monitor: Monitor, start: np.ndarray, settings: dict[str, Any], factor: float = 1.0
) -> tuple[np.ndarray, np.ndarray, Status | None]:
    """Return Ipopt's point and duals, and the limit that stopped it, if any. Its own verdicts prove nothing.

    The log shows the objective divided by `factor`.
    """

    def report(objective: float) -> Status | None:
        monitor.record("ipopt", objective / factor, math.inf, math.inf)
        return monitor.limit(DEFAULT_ITERATIONS)

    cyipopt, callbacks, height = import_extra("cyipopt", "ipopt"), _Callbacks(program, report), program.rows.shape[0]
    cones, lower, iterations = len(callbacks.heads), program.lower.copy(), monitor.iterations
    lower[callbacks.heads] = 0
    row_lower, row_upper = np.append(program.row_lower, [-np.inf] * cones), np.append(program.row_upper, [0.0] * cones)
    constant = {} if cones or callbacks.in_rows.any() else {"jac_c_constant": "yes", "jac_d_constant": "yes"}
    if program.is_quadratic:
        constant["hessian_constant"] = "yes"
    problem = cyipopt.Problem(len(start), height + cones, callbacks, lower, program.upper, row_lower, row_upper)
    # The monitor counts the iterations. An empty name keeps Ipopt from reading ipopt.opt in the working folder.
    own = {"print_level": 0, "sb": "yes", "max_iter": 2**31 - 1, "option_file_name": ""}
    for name, value in (own | constant | settings).items():
        problem.add_option(name, value)
    with np.errstate(all="ignore"):
        point, info = problem.solve(start)
    if info["status"] == _STOPPED_BY_CALLBACK:
        return point, info["mult_g"][:height], callbacks.stop
    if info["status"] in _ERRORS:
        raise PmpError(f"Ipopt failed with status {info['status']}: {info['status_msg'].decode()}")
    monitor.iterations = max(monitor.iterations - (callbacks.stop is None), iterations)  # the last was only announced
    return point, info["mult_g"][:height], None
