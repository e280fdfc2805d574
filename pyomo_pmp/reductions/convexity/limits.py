"""Dropping the limit on a curved row's wrong side, as in 0 <= x'Sx, where the bounds imply it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...program.program import OBJECTIVE
from .composite import Composite
from .functions import CONCAVE, CONVEX
from .intervals import Ranges
from .refusals import NotConvex


def restricts(model: Composite, ranges: Ranges, is_asked: np.ndarray) -> np.ndarray:
    """Say of the marked rows whether they have a term whose domain is a constraint of its own."""
    listed = model.listed.only(np.append(is_asked, False)[model.listed.owner])
    arguments = model.forms[listed.arguments.form]
    has_edge = listed.needs_positive(arguments.offset)
    owners = listed.owner[listed.arguments.term][has_edge]
    return model.by_owner(owners, ranges.signs(arguments[has_edge]) <= 0)[:OBJECTIVE] > 0


def drop_needless_limits(model: Composite, check_clock: Callable[[], None]) -> None:
    """Raise `NotConvex` for a limit on the wrong side that may bind. Equalities are left as they are."""
    lower, upper = model.affine.row_lower, model.affine.row_upper
    sense = model.senses() * (lower != upper)
    has_floor, has_ceiling = (sense == CONVEX) & np.isfinite(lower), (sense == CONCAVE) & np.isfinite(upper)
    if not len(rows := np.flatnonzero(has_floor | has_ceiling)):
        return
    least, most = (ranges := Ranges(model, check_clock)).of_rows(rows)
    may_bind = ~np.where(has_floor[rows], least >= lower[rows], most <= upper[rows])
    lower, upper = np.where(has_floor, -np.inf, lower), np.where(has_ceiling, np.inf, upper)
    # A row that loses its last limit loses its terms, and with them what their domains demand.
    is_free = np.isinf(lower) & np.isinf(upper)
    for row in rows[may_bind | restricts(model, ranges, is_free)[rows]][:1]:
        why = "limits a convex expression from below" if has_floor[row] else "limits a concave expression from above"
        raise NotConvex(row, None, f"{why}, and the bounds do not show that limit to be needless")
    model.affine = replace(model.affine, row_lower=lower, row_upper=upper)
    model.take(np.append(is_free, False)[model.listed.owner])
