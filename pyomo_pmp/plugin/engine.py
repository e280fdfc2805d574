"""One solve of a Pyomo model: read it, choose the path, and hold the result until it is loaded."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._log import Log, ending
from .._solve import warn_of_peak
from ..methods.blocks.driver import solve_blocks
from ..methods.blocks.fronts import WideNodeError
from ..methods.blocks.standard import deepest_nodes
from ..methods.blocks.totals import Totals
from ..methods.certificate import Answer
from ..methods.closed_form import solve_closed_form, start_sweep
from ..methods.monitor import Monitor
from ..methods.monolithic import solve_monolithic
from ..problem.errors import UnsupportedModelError
from ..problem.options import Options, Status
from ..problem.program import NodeBlocks
from ..problem.shape import Forest
from .discovery import declared_tree, find_blocks
from .reader import ModelData, read_model
from .recognition.match import Match
from .recognition.mismatch import Mismatch


@dataclass
class ModelResult:
    """Figures are in the sense of the model's own objective. `point` is None without a feasible point."""

    data: ModelData
    status: Status
    path: str
    point: np.ndarray | None = None
    find_duals: Callable[[], Any] = list
    objective: float = math.nan
    bound: float = math.nan
    gap: float = math.nan
    culprits: list[str] = field(default_factory=list)
    residuals: tuple[float, float] | None = None
    iterations: int = 0
    seconds: float = 0.0
    message: str = ""

    @cached_property
    def duals(self) -> np.ndarray:
        """The objective's change with each constraint's bound, which is Pyomo's convention."""
        return self.data.sign * self.find_duals()

    @property
    def reduced_costs(self) -> np.ndarray:
        assert self.point is not None
        return self.data.sign * self.data.program.gradient(self.point) - self.data.program.rows.T @ self.duals


def solve_model(model: Any, given: Mapping[str, Any], log: Log, warmstart: bool = False) -> ModelResult:
    given = dict(given)
    parent = given.pop("parent", None)
    tree, options = (
        None if parent is None else declared_tree(parent),
        Options.from_mapping(given, also=("parent",)),
    )
    monitor = Monitor(options, log.iteration if log.streams else None)
    log.line("pyomo-pmp: reading the model")
    data = read_model(model, log)
    rows = data.program.rows
    log.line(
        f"{rows.shape[1]:,} variables, {rows.shape[0]:,} constraints, {rows.nnz:,} nonzeros ({monitor.seconds:.2f} s)"
    )
    with log.announcing_compilation(), monitor.catching_interrupts():
        result = _choose_and_solve(data, tree, monitor, log, warmstart)
    if result.residuals:
        log.line("Residuals: primal {:.1e}, dual {:.1e}".format(*result.residuals))
    result.iterations, result.seconds = monitor.iterations, monitor.seconds
    result.message = ending(result.status, None if result.point is None else result.gap, options, result.culprits)
    log.line(result.message)
    return result


def _choose_and_solve(data: ModelData, tree: Any, monitor: Monitor, log: Log, warmstart: bool) -> ModelResult:
    method = monitor.options.method
    monitor.restate = lambda value: data.sign * value
    if data.impossible:
        return ModelResult(data, Status.INFEASIBLE, "none", culprits=data.impossible[:6])
    if method in ("ipopt", "highs") and data.variables:
        log.line(f"Path: the monolithic model, by {method}")
        return _from_answer(data, solve_monolithic(data.program, monitor), "monolithic", None)
    try:
        return _closed_form(data, Match(data.program), monitor, log, warmstart)
    except Mismatch as mismatch:
        reason = _blame(data, mismatch)
    if method in ("mann", "pmptd"):
        raise UnsupportedModelError(
            f"method {method!r} needs the closed-form node solutions, but {reason}. Use method 'auto'."
        )
    log.line(f"Path: general node blocks, because {reason}")
    if warmstart:
        log.line("No warm start: on this path the interior point starts from the centre.")
    monitor.restate = lambda value: data.sign * value
    return _general(data, tree, monitor, log)


def _closed_form(data: ModelData, match: Match, monitor: Monitor, log: Log, warmstart: bool) -> ModelResult:
    shape, start = match.shape, None
    log.line(
        f"Path: closed-form node solutions; {len(match.market.endowment) - 1} assets, {len(shape.stages)} stages, "
        f"{len(shape.leaves):,} scenarios"
    )
    if warmstart:
        start = match.policy_at(np.array([variable.value for variable in data.variables], dtype=float))
        log.line(
            "No warm start: some holdings have no value." if start is None else "Starting from the variables' values."
        )
    monitor.restate = lambda value: data.sign * match.objective(value)
    sweep = start_sweep(match.market, shape, match.leaves.utility, monitor)
    found = solve_closed_form(sweep, shape, monitor, start)
    bound, gap = monitor.restate(found.bound), found.gap
    if found.bound_wastes_cash and match.allows_round_trips:
        # The policy is feasible, but the model can waste money faster than the bound allows for.
        if found.status in (Status.OPTIMAL, Status.STALLED):
            warn_of_peak(sweep, found.policy.wealth, log)
            raise Mismatch("objective {} pays for wasting money past its peak, and no constraint like (6) limits sales")
        bound, gap = data.sign * math.inf, math.inf
    match.check_bounds(point := match.point(found.policy))
    warn_of_peak(sweep, found.policy.wealth, log)
    return ModelResult(
        data,
        found.status,
        "closed form",
        point,
        lambda: match.duals(point, found.costate, found.worth),
        monitor.restate(found.objective),
        bound,
        gap,
    )


def _general(data: ModelData, tree: Any, monitor: Monitor, log: Log) -> ModelResult:
    totals = Totals(data.program)
    blocks = find_blocks(totals.program, data.variables, tree, lambda row: _row_name(data, row))
    if blocks.label(0):
        sizes = np.bincount(blocks.node_of, minlength=1)
        log.line(f"{np.count_nonzero(sizes):,} nodes, the largest with {sizes.max():,} variables")
    else:
        log.line("The indices show no tree, so it was read from the pattern of the constraints.")
    try:
        answer = solve_blocks(totals.program, blocks, monitor)
    except WideNodeError as error:
        longest = _row_name(data, int(np.diff(data.program.rows.indptr).argmax()))
        raise UnsupportedModelError(
            f"the model does not split into small nodes: {error}. The longest row is {longest}. State the tree with "
            "the option parent, or pass method 'ipopt' or 'highs' to solve the monolithic model."
        ) from None
    return _from_answer(data, totals.restore(answer), "general", blocks)


def _from_answer(data: ModelData, answer: Answer, path: str, blocks: NodeBlocks | None) -> ModelResult:
    if answer.point is None or (found := answer.certificate) is None:
        return ModelResult(data, answer.status, path, culprits=_culprits(data, answer, blocks))
    return ModelResult(
        data,
        answer.status,
        path,
        answer.point,
        lambda: answer.duals,
        data.sign * found.objective,
        data.sign * found.bound,
        found.gap,
        residuals=(found.primal_residual, found.dual_residual),
    )


def _culprits(data: ModelData, answer: Answer, blocks: NodeBlocks | None) -> list[str]:
    names = [data.constraints[row].name for row in answer.culprit_rows]
    if blocks is not None and blocks.label(0) and names:
        nodes = deepest_nodes(data.program.rows[list(answer.culprit_rows)], blocks.node_of, Forest(blocks.parent))
        names = [f"{name} at node {blocks.label(node)}" if node > 0 else name for name, node in zip(names, nodes)]
    prefix = "the bounds of " if answer.status == Status.INFEASIBLE else ""
    return names + [prefix + data.variables[column].name for column in answer.culprit_variables]


def _row_name(data: ModelData, row: int) -> str:
    if row < len(data.constraints):
        return f"constraint {data.constraints[row].name}"
    return f"a term of objective {data.objective.name}"


def _blame(data: ModelData, mismatch: Mismatch) -> str:
    """Of several suspect rows, blame one from the Constraint that has the greatest share of them."""
    if len(mismatch.rows):
        suspects = [data.constraints[row] for row in mismatch.rows.tolist()]
        counts = Counter(id(suspect.parent_component()) for suspect in suspects)
        shares = [counts[id(owner := suspect.parent_component())] / len(owner) for suspect in suspects]
        owner = suspects[len(shares) - 1 - int(np.argmax(shares[::-1]))].parent_component()
        own = [suspect for suspect in suspects if suspect.parent_component() is owner]
        return mismatch.why.format(own[0 if max(shares) == 1 else -1].name)
    culprit = data.objective if mismatch.variable is None else data.variables[mismatch.variable]
    return mismatch.why.format("(none)" if culprit is None else culprit.name)
