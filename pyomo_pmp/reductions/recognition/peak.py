"""Finding a quadratic utility in any program, to warn of wealth past its peak."""

import numpy as np

from ...model.utility import AT_PEAK
from ...program.program import Program

_ROUNDING = 1e-9  # relative, in coefficients that a user computed as probability × price


def terms_past_peak(program: Program, point: np.ndarray) -> tuple[int, float]:
    """If the objective has the form Σ π (W - a W²), return how many W end at or past 1/(2a), and that peak.

    A penalty such as (W - target)² has no linear part of its own, and is not taken for a utility.
    """
    terms = program.terms
    if not (len(terms) and terms.is_square.all() and (terms.forms.data > 0).all()):
        return 0, np.inf
    curvature = terms.forms.T @ (-2 * terms.weight)
    used = np.flatnonzero(curvature)
    peaks = program.linear[used] / curvature[used]
    if not (len(used) and peaks[0] > 0 and np.ptp(peaks) <= _ROUNDING * peaks[0]):
        return 0, np.inf
    count = int(np.count_nonzero(terms.forms @ point + terms.offset > AT_PEAK * peaks[0]))
    return count if count and _are_wealths(program, used) else 0, float(peaks[0])


def _are_wealths(program: Program, variables: np.ndarray) -> bool:
    """Each leaf's wealth comes from the balances. Without them, a few squares are only a quadratic program."""
    is_balance = program.row_lower == program.row_upper
    weights = is_balance * np.random.default_rng(0).uniform(1, 2, len(is_balance))  # so that no entries cancel
    is_balanced = (weights @ program.rows)[variables].all()
    return bool(is_balanced and np.count_nonzero(is_balance) > min(len(program.terms), len(variables), 2))
