"""Dropping the limit on a curved row's wrong side, as in 0 <= x'Sx, where the bounds imply it."""

from dataclasses import replace

import numpy as np

from ...program.program import OBJECTIVE, Curved, Norms, Program, select
from .curvature import CONCAVE, CONVEX, bends
from .intervals import Ranges
from .refusals import NotConvex


def row_senses(curved: Curved, rows: int) -> np.ndarray:
    """Return `CONCAVE` or `CONVEX` for each curved row, and 0 for the others."""
    sense, norms = np.zeros(rows + 1), curved.norms
    sense[curved.term_row], sense[norms.row] = bends(curved.terms), CONVEX * np.sign(norms.weight)
    return sense[:OBJECTIVE]


def reweighted(curved: Curved, factor: np.ndarray, new_row: np.ndarray) -> Curved | None:
    """Scale each row's terms and norms, and renumber the rows. What gets the weight zero is dropped."""
    terms, term_row, norms = curved
    factor, new_row = np.append(factor, 1), np.append(new_row, OBJECTIVE)
    has_term, has_norm = factor[term_row] != 0, factor[norms.row] != 0
    if not (has_term.any() or has_norm.any()):
        return None
    has_form = has_norm[norms.owner]
    norms = Norms(
        (norms.weight * factor[norms.row])[has_norm],
        new_row[norms.row[has_norm]],
        np.append(0, np.cumsum(np.diff(norms.start)[has_norm])),
        norms.forms[has_form],
        norms.offset[has_form],
    )
    terms = replace(terms, weight=terms.weight * factor[term_row])
    return Curved(select(terms, has_term), new_row[term_row[has_term]], norms)


def without_needless_limits(program: Program) -> Program:
    """Raise `NotConvex` for a limit on the wrong side that may bind. Equalities are left as they are."""
    if program.curved is None:
        return program
    curved, lower, upper = program.curved, program.row_lower, program.row_upper
    sense = row_senses(curved, len(lower)) * (lower != upper)
    has_floor, has_ceiling = (sense == CONVEX) & np.isfinite(lower), (sense == CONCAVE) & np.isfinite(upper)
    if not (has_floor | has_ceiling).any():
        return program
    ranges = Ranges(program, curved)
    least, most = ranges.of_rows()
    may_bind = (has_floor & ~(least >= lower)) | (has_ceiling & ~(most <= upper))
    lower, upper = np.where(has_floor, -np.inf, lower), np.where(has_ceiling, np.inf, upper)
    is_free = np.isinf(lower) & np.isinf(upper)
    # A row that loses its last limit loses its terms, and with them what their domains demand.
    restricts = curved.term_row[curved.terms.needs_positive & ~(ranges.of_arguments(curved.terms)[0] >= 0)]
    may_bind[restricts] |= is_free[restricts]
    for row in np.flatnonzero(may_bind)[:1]:
        why = "limits a convex expression from below" if has_floor[row] else "limits a concave expression from above"
        raise NotConvex(row, None, f"{why}, and the bounds do not show that limit to be needless")
    return replace(
        program, row_lower=lower, row_upper=upper, curved=reweighted(curved, ~is_free, np.arange(len(lower)))
    )
