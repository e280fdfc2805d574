"""Solving a program with integers, by our own search or by HiGHS's."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from ...basics.options import Status
from ...program.program import OBJECTIVE, Program, Terms
from ...program.tree import NodeBlocks
from ...runtime.monitor import Monitor
from ..external.highs import release_threads
from ..external.mixed import solve_mixed
from ..external.monolithic import solve_monolithic
from ..interior.solver import Solver
from ..result import Result
from .cuts import trunk_of
from .search import Search
from .settings import Settings

Method = Callable[[Program], Result]


def branch_and_bound(
    program: Program,
    blocks: NodeBlocks,
    monitor: Monitor,
    line: Callable[[str], None],
    start: np.ndarray | None = None,
    settings: Settings | None = None,
) -> Result:
    """`start` has values for the first variables, or NaN. Those of the integers are the first that are tried."""
    tuning, integers = settings or Settings(), program.integers
    line(f"Branch and bound over {len(integers):,} integer variable{'s' * (len(integers) > 1)}")
    if (later := np.count_nonzero(~trunk_of(blocks)[blocks.node_of[integers]])) > tuning.many_later:
        line(f"{later:,} of them are decided at later nodes, so the search may be long. Consider time_limit or mipgap.")
    guess = None if start is None else np.round(start[integers])
    if guess is not None:
        is_usable = bool(((program.lower[integers] <= guess) & (guess <= program.upper[integers])).all())
        line(
            "Trying the integers' values first."
            if is_usable
            else "No warm start: an integer has no value within its bounds."
        )
        guess = guess if is_usable else None
    try:
        return _settled(
            program,
            lambda each: Search(each, blocks, monitor, line, tuning).run(guess),
            lambda each: Solver(each, blocks).solve(monitor),
        )
    finally:
        release_threads()


def by_highs(program: Program, monitor: Monitor) -> Result:
    return _settled(
        program, lambda each: solve_mixed(each, monitor), lambda each: solve_monolithic(each, monitor, "highs")
    )


def _settled(program: Program, search: Method, solve_relaxation: Method) -> Result:
    """An unbounded relaxation proves nothing without a whole point to start from.

    With one, some multiple of the ray leads to further whole points, since floats are rational.
    """
    with np.errstate(all="ignore"):
        if (relaxed := search(program)).status != Status.UNBOUNDED:
            return relaxed
        found = search(_without_objective(program))
    nodes = relaxed.nodes + found.nodes
    if found.point is None:
        rows = tuple(row for row in found.culprit_rows if row < len(program.row_lower))
        return replace(found, bound=np.nan, nodes=nodes, culprit_rows=rows)
    fixed = solve_relaxation(program.with_integers_at(found.point))  # the objective may be undefined there
    if fixed.is_feasible or fixed.status == Status.UNBOUNDED:
        return replace(relaxed, nodes=nodes + 1)
    return Result(Status.STALLED if fixed.status == Status.INFEASIBLE else fixed.status, fixed.path, nodes=nodes + 1)


def _without_objective(program: Program) -> Program:
    """The domains of the objective's terms become rows."""
    terms, curved, has_edge = program.terms, program.curved, program.terms.needs_positive
    if curved is not None:
        curved = curved._replace(
            norms=replace(curved.norms, weight=curved.norms.weight * (curved.norms.row != OBJECTIVE))
        )
    return replace(
        program,
        linear=0 * program.linear,
        terms=Terms.none(len(program.linear)),
        constant=0.0,
        curved=curved,
        rows=sparse.csr_array(sparse.vstack([program.rows, terms.forms[has_edge]], "csr")),
        row_lower=np.append(program.row_lower, -terms.offset[has_edge]),
        row_upper=np.append(program.row_upper, np.full(np.count_nonzero(has_edge), np.inf)),
        folded=None if program.folded is None else np.append(program.folded, np.abs(terms.offset[has_edge])),
    )
