"""General solvers on the monolithic model. Each call returns the work to time, with matrices assembled.

Every peer keeps its own default tolerance, about 1e-8. It gets one variable for each leaf's wealth,
bounds in place of rows wherever possible, and rows for (6) only where they can bind: if a leaf of
the optimum ends past the utility's peak.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

import pyomo_pmp as pmp
from pyomo_pmp.basics.options import Options
from pyomo_pmp.methods.external.highs import run_highs
from pyomo_pmp.methods.external.ipopt import run_ipopt
from pyomo_pmp.program.program import Curved, Program, Terms, select
from pyomo_pmp.reductions.equivalent.model import equivalent_of
from pyomo_pmp.reductions.lifting import lift
from pyomo_pmp.runtime.monitor import Monitor


def monolithic(problem: pmp.Portfolio) -> Program:
    model = equivalent_of(problem)
    program, kept = model.program, np.ones(model.program.rows.shape[0], dtype=bool)
    for family in model.rows:
        kept[family.span] = family.name != "no_short_sale" or bool(pmp.solve(problem).warnings)
    return replace(
        program, rows=program.rows[kept], row_lower=program.row_lower[kept], row_upper=program.row_upper[kept]
    )


def without_leaves(problem: pmp.Portfolio) -> Program:
    """Return the program with each leaf's wealth written into the objective, as dense Hessian blocks."""
    program, is_wealth = monolithic(problem), np.zeros(len(equivalent_of(problem).program.linear), dtype=bool)
    is_wealth[equivalent_of(problem).wealth] = True
    defines = program.rows @ is_wealth != 0
    wealth = -program.rows[defines][:, ~is_wealth]
    terms = replace(program.terms, forms=wealth, offset=program.row_lower[defines])
    return Program(
        wealth.T @ program.linear[is_wealth],
        terms,
        program.rows[~defines][:, ~is_wealth],
        program.row_lower[~defines],
        program.row_upper[~defines],
        program.lower[~is_wealth],
        program.upper[~is_wealth],
        float(program.linear[is_wealth] @ terms.offset),
    )


def _quadratic_form(program: Program) -> tuple[np.ndarray, sparse.csc_array]:
    """Return g and H such that the objective is a constant + g·x - ½ x'Hx. All terms must be squares."""
    forms = program.terms.forms
    hessian = forms.T @ sparse.diags_array(-2 * program.terms.weight) @ forms
    return program.gradient(np.zeros(len(program.linear))), sparse.csc_array(hessian)


def piqp(program: Program) -> Callable[[], float]:
    from piqp import SparseSolver

    (linear, hessian), is_equality = _quadratic_form(program), program.row_lower == program.row_upper
    data = [
        sparse.csc_matrix(sparse.triu(hessian)),
        -linear,
        sparse.csc_matrix(program.rows[is_equality]),
        program.row_upper[is_equality],
    ]
    limits = (
        sparse.csc_matrix(program.rows[~is_equality]),
        program.row_lower[~is_equality],
        program.row_upper[~is_equality],
    )
    data += [None] * 3 if is_equality.all() else limits
    at_zero = program.objective(np.zeros(len(linear)))

    def work() -> float:
        solver = SparseSolver()
        solver.setup(*data, program.lower, program.upper)
        solver.solve()
        return at_zero - solver.result.info.primal_obj

    return work


def _with_epigraphs(program: Program) -> tuple[Program, Terms]:
    """Replace each power in a row, other than a square, by a new variable. Also return those powers."""
    count, (terms, term_row, norms) = len(program.linear), program.curved or Curved.none(len(program.linear))
    powers, rows = select(terms, ~terms.is_square), term_row[~terms.is_square]
    added = sparse.csr_array((powers.weight, (rows, np.arange(len(rows)))), (program.rows.shape[0], len(rows)))

    def widened(part: Any) -> Any:
        forms = part.forms
        return replace(
            part, forms=sparse.csr_array((forms.data, forms.indices, forms.indptr), (forms.shape[0], count + len(rows)))
        )

    free = np.full(len(rows), np.inf)
    return replace(
        program,
        linear=np.pad(program.linear, (0, len(rows))),
        terms=widened(program.terms),
        rows=sparse.csr_array(sparse.hstack([program.rows, added])),
        lower=np.append(program.lower, -free),
        upper=np.append(program.upper, free),
        curved=Curved(widened(select(terms, terms.is_square)), term_row[terms.is_square], widened(norms)),
    ), widened(powers)


def clarabel(program: Program, time_limit: float = np.inf) -> Callable[[], float]:
    """A row with one norm, or with nothing but squares, becomes a second-order cone. Other powers get power cones."""
    import clarabel as library

    program, powers = _with_epigraphs(program)
    linear, hessian = _quadratic_form(program)
    low, high = np.append(program.row_lower, program.lower), np.append(program.row_upper, program.upper)
    matrix = sparse.csr_array(sparse.vstack([program.rows, sparse.eye_array(len(linear))]))
    curved, norms = program.curved, program.curved.norms
    is_linear = ~np.isin(np.arange(len(low)), np.append(curved.term_row, norms.row))
    equal, above, below = low == high, is_linear & (low < high) & np.isfinite(high), (low < high) & np.isfinite(low)
    blocks = [(matrix[equal], high[equal]), (matrix[above], high[above]), (-matrix[below], -low[below])]
    cones = [library.ZeroConeT(equal.sum()), library.NonnegativeConeT(above.sum() + below.sum())]
    for row in np.unique(curved.term_row):
        squares = select(curved.terms, curved.term_row == row)
        root = np.sqrt(squares.weight)
        blocks += [
            (matrix[[row]], np.sqrt(high[[row]])),
            (-sparse.diags_array(root) @ squares.forms, root * squares.offset),
        ]
        cones.append(library.SecondOrderConeT(len(root) + 1))
    for row, weight, own in zip(norms.row, norms.weight, map(slice, norms.start, norms.start[1:])):
        blocks += [(matrix[[row]] / weight, high[[row]] / weight), (-norms.forms[own], norms.offset[own])]
        cones.append(library.SecondOrderConeT(own.stop - own.start + 1))
    if count := len(powers):  # each cone has the new variable, one, and the argument
        parts = sparse.vstack([matrix[-count:], 0 * powers.forms, powers.forms], "csr")
        order = np.arange(3 * count).reshape(3, -1).T.ravel()
        blocks.append((-parts[order], np.concatenate([np.zeros(count), np.ones(count), powers.offset])[order]))
        cones += [library.PowerConeT(1 / exponent) for exponent in powers.exponent.tolist()]
    settings = library.DefaultSettings()
    settings.verbose, settings.time_limit = False, time_limit
    rows, limits = zip(*blocks)
    (rows := sparse.csc_matrix(sparse.vstack(rows))).eliminate_zeros()
    data = sparse.csc_matrix(sparse.triu(hessian)), -linear, rows, np.concatenate(limits)
    at_zero = program.objective(np.zeros(len(linear)))
    return lambda: at_zero - library.DefaultSolver(*data, cones, settings).solve().obj_val


def highs(program: Program, time_limit: float = np.inf, **options: object) -> Callable[[], float]:
    """The objective is scaled to a median coefficient of at least one, since HiGHS's tolerances are absolute."""
    linear, hessian = _quadratic_form(program)
    factor = max(1 / np.median(np.abs(linear[linear != 0])), 1) if linear.any() else 1.0
    limits = (program.row_lower, program.row_upper), (program.lower, program.upper)
    data = factor * linear, factor * hessian, sparse.csc_array(program.rows), *limits
    return lambda: program.objective(run_highs(*data, {"time_limit": time_limit, "threads": 1, **options}).point)


def ipopt_point(program: Program, monitor: Monitor) -> tuple[np.ndarray, str]:
    start = np.where(np.isinf(program.lower), 100.0, 0.0)  # each leaf starts at about today's wealth
    point, _, status = run_ipopt(lift(program).conic, monitor, start, {"mu_strategy": "adaptive"})
    return point, status or "converged"


def ipopt(program: Program) -> Callable[[], float]:
    return lambda: program.objective(ipopt_point(program, Monitor(Options("ipopt")))[0])
