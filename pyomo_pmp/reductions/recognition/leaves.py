"""The objective: one utility of each leaf's wealth, a positive value of its parent's holdings."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...model.utility import Exponential, Log, Power, Quadratic, Utility
from ...program.program import Curve, Program
from .flows import Substitution, Trades
from .mismatch import Mismatch
from .nodes import Nodes

_NOT_A_UTILITY = "objective {} is not one quadratic, power, log or exponential utility of final wealth"
_NOT_A_WEALTH = "objective {} has a term that is not the value of all of one node's holdings"
_ROUNDING = 1e-11  # relative, in a linear coefficient that was summed over a node's leaves


class Leaves(NamedTuple):
    """The objective is constant + factor × Σ probability U(wealth)."""

    node: np.ndarray
    values: np.ndarray  # of one unit of each state
    probability: np.ndarray
    utility: Utility
    factor: float
    constant: float


def refuse_terms_in_trades(program: Program, trades: Trades) -> None:
    """A quick test, which spares a model with a penalty on trading the rest of the search."""
    is_trade = np.zeros(len(program.linear) + 1, dtype=bool)
    is_trade[trades.variables] = True
    if is_trade[program.terms.forms.indices].any():
        raise Mismatch(_NOT_A_WEALTH)


def find_leaves(program: Program, definitions: Substitution, nodes: Nodes) -> Leaves:
    terms, states = program.terms, nodes.holding.shape[1]
    linear = definitions.in_core(program.linear)
    constant = program.constant + (program.linear * definitions.constant).sum()
    state_of = np.full(len(linear), -1)
    state_of[nodes.holding.ravel()] = np.arange(nodes.holding.size)
    if linear[state_of < 0].any():
        raise Mismatch("objective {} rewards or charges the trades themselves")
    linear = linear[nodes.holding] * nodes.scale
    if not len(terms):
        return _risk_neutral(linear, float(constant))
    if np.ptp(terms.curve) or np.ptp(terms.exponent):
        raise Mismatch(_NOT_A_UTILITY)
    curve, exponent, weight, own = Curve(terms.curve[0]), float(terms.exponent[0]), terms.weight, terms.forms
    offset = terms.offset + own @ definitions.constant
    forms = definitions.substituted(own)
    if (np.diff(forms.indptr) != states).any() or (state := state_of.take(forms.indices)).min() < 0:
        raise Mismatch(_NOT_A_WEALTH)
    node = state[::states] // states
    place = state.reshape(-1, states) - (node * states)[:, None]
    if place.min() < 0 or place.max() >= states:
        raise Mismatch(_NOT_A_WEALTH)
    values = np.empty(place.shape)
    place += np.arange(0, values.size, states)[:, None]
    values.ravel()[place.ravel()] = forms.data * nodes.scale.take(state)

    utility: Utility
    if terms.is_square.all():
        # c (k W)² = c k² W², so a square does not fix the unit of W. Take that of the model's wealth variable.
        # Then Σ π (W - a W²) needs a linear part of 1/a times the squares' weighted prices.
        multiple = np.where(np.diff(own.indptr) == 1, np.abs(own.data[own.indptr[:-1]]), 1) * np.sign(values[:, -1])
        values, weight, offset = values / multiple[:, None], weight * multiple**2, offset / multiple
        by_node = sparse.csr_array((np.ones(len(node)), (node, np.arange(len(node)))), shape=(len(linear), len(node)))
        expected = by_node.multiply(-weight) @ values
        linear = linear + by_node.multiply(2 * weight * offset) @ values
        slope = linear.sum() / expected.sum()
        if not slope > 0 or (np.abs(linear - slope * expected) > _ROUNDING * np.abs(linear)).any():
            raise Mismatch(_NOT_A_UTILITY)
        utility, constant, weight = Quadratic(1 / slope), constant + (weight * offset**2).sum(), -slope * weight
    elif linear.any():
        raise Mismatch(_NOT_A_UTILITY)
    elif curve == Curve.EXP:
        utility, values, weight = Exponential(1.0), -values, -weight * np.exp(offset)
    elif offset.any() or not terms.is_monotone.all():
        raise Mismatch(_NOT_A_UTILITY)
    else:
        utility, weight = (Log(), weight) if curve == Curve.LOG else (Power(1 - exponent), weight * exponent)
    if not values.min() > 0 or not 0 < weight.sum() < np.inf:
        raise Mismatch("objective {} has a term that does not rise with every holding")
    return Leaves(node, values, weight / weight.sum(), utility, float(weight.sum()), float(constant))


def _risk_neutral(linear: np.ndarray, constant: float) -> Leaves:
    """A linear objective has summed each node's leaves. One leaf at their mean prices is equivalent."""
    node = np.flatnonzero(linear.any(axis=1))
    if not len(node) or linear[node].min() <= 0:
        raise Mismatch("objective {} does not rise with every holding")
    weight = linear[node, -1]
    total = float(weight.sum())
    return Leaves(node, linear[node] / weight[:, None], weight / total, Quadratic(0), total, constant)
