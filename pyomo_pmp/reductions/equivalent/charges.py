"""A cost that is not linear is stated as an inequality, which keeps the program convex but lets a node overpay.

It does so where money is worth nothing, as at a node of no probability, or where spare cash is harmful.
"""

import numpy as np

from ...model.modelling.flows import Flows
from ...model.modelling.policy import PolicyValues
from ...model.utility import peak_of
from ...program.program import Program
from .sales import keeps_rows, with_freed_cash


def overpaid(flows: Flows, point: np.ndarray) -> np.ndarray:
    """Return, by inner node, the cash that is paid beyond what the rules charge."""
    if flows.charged is None:
        return np.zeros(len(flows.holdings))
    decisions = point[flows.holdings], point[flows.buy], point[flows.sell]
    policy = PolicyValues(flows.tree, np.empty(0), flows.shape.inner, *decisions, np.asarray)
    return np.maximum(point[flows.charged] - flows.mandate.charged(policy), 0)


def refunded(flows: Flows, program: Program, point: np.ndarray) -> np.ndarray:
    """Return `point` with what was overpaid kept as cash, unless that breaks a rule or may lower the objective."""
    if flows.charged is None or flows.mandate.has_variance:
        return point
    if program.border.any(flows.final_wealth(point).max(initial=-np.inf) > peak_of(flows.mandate.utility)):
        return point
    change, freed = np.zeros(len(point)), overpaid(flows, point)
    change[flows.charged] = -freed
    if flows.short is not None:
        change[flows.short] = np.maximum(-point[flows.holdings[:, :-1]], 0) - point[flows.short]
    exact = point + with_freed_cash(flows, program, change, freed)
    return exact if keeps_rows(program, point, exact) else point
