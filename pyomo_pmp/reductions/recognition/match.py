"""A program recognised as the closed-form model, and the way from a policy back to its variables."""

import numpy as np

from ...basics.shape import levels, shape_of
from ...model.market import Policy, market_on, policy_towards
from ...model.solution import Decisions
from ...program.border import ALONE
from ...program.program import Program
from .flows import Trades, find_balances, find_definitions, find_trades
from .leaves import find_leaves, refuse_terms_in_trades
from .limits import find_limits, refuse_rules
from .mismatch import Mismatch
from .nodes import arrange, cash_candidates


class Match:
    """Raises `Mismatch` unless the program's rows, bounds and objective are the paper's model."""

    border = ALONE

    def __init__(self, program: Program) -> None:
        self.program = program
        trades = find_trades(program)
        refuse_terms_in_trades(program, trades)
        self.definitions = find_definitions(program, trades)
        try:
            self._arrange(trades)
        except Mismatch as mismatch:
            raise _at_the_source(program, mismatch) from None
        self.leaves = find_leaves(program, self.definitions, self.nodes)
        self.utility = self.leaves.utility
        self.allows_round_trips = bool(((self.limits.of_state < 0) & (self.nodes.ask > self.nodes.bid)).any())
        self._build_market()

    def _arrange(self, trades: Trades) -> None:
        program, failures = self.program, []
        self.balances = find_balances(program, trades, self.definitions)
        refuse_rules(program, trades, self.definitions)
        for cash in cash_candidates(trades, self.balances):
            try:
                self.nodes = arrange(program, trades, self.balances, cash)
                self.limits = find_limits(program, self.definitions, self.balances, self.nodes)
                return
            except Mismatch as failure:
                failures.append(failure)
        raise min(failures, key=lambda failure: len(failure.rows))

    def _build_market(self) -> None:
        nodes, leaves, count = self.nodes, self.leaves, len(self.nodes.parent)
        # A node whose leaves all have probability zero does not show them; it gets one.
        childless = np.flatnonzero(np.bincount(np.append(nodes.parent, leaves.node) + 1, minlength=count + 1)[1:] == 0)
        parent = np.concatenate([nodes.parent, leaves.node, childless])
        self.shape = shape = shape_of(parent, levels(parent), np.arange(len(parent)) < count)
        leaf = shape.leaves - count
        row = np.where(leaf < len(leaves.node), leaf, 0)
        probability = np.where(leaf < len(leaves.node), leaves.probability[row], 0.0)
        self.market = market_on(
            shape,
            nodes.ask[shape.inner],
            nodes.bid[shape.inner],
            nodes.endowment,
            np.ascontiguousarray(leaves.values[:, :-1]),
            row,
            leaves.values[row, -1],
            probability,
        )
        self._place = np.argsort(shape.inner)

    def objective(self, expected_utility: float) -> float:
        return self.leaves.constant + self.leaves.factor * expected_utility

    def policy_at(self, x: np.ndarray) -> Policy | None:
        """Return a policy that follows the holdings in `x`, or None if some are missing."""
        holdings = (x[self.nodes.holding] / self.nodes.scale)[self.shape.inner]
        return policy_towards(self.market, holdings) if np.isfinite(holdings).all() else None

    def point(self, decisions: Decisions) -> np.ndarray:
        nodes, x = self.nodes, np.zeros(len(self.program.linear))
        x[nodes.holding] = decisions.holdings[self._place] * nodes.scale
        x[nodes.buy] = decisions.purchases[self._place, :-1] / nodes.buy_units
        sells = nodes.sell >= 0
        x[nodes.sell[sells]] = decisions.sales[self._place, :-1][sells] / nodes.sell_units[sells]
        return self.definitions.times(x) + self.definitions.constant

    def check_bounds(self, x: np.ndarray) -> None:
        """Bounds beyond the paper's, such as a small floor under a logarithm, are harmless if `x` meets them."""
        own = self.limits.extra_bounds
        broken = own[(x[own] < self.program.lower[own]) | (x[own] > self.program.upper[own])]
        if len(broken):
            raise Mismatch("variable {} has a bound that the paper's model does not have", variable=int(broken[0]))

    def duals(self, x: np.ndarray, costate: np.ndarray, worth: np.ndarray) -> np.ndarray:
        """Return each row's dual, given the sweep's prices at `x`."""
        program, limits, balances, rows = self.program, self.limits, self.balances, self.program.rows.shape[0]
        costate, worth = costate[self._place] * self.leaves.factor, worth[self._place] * self.leaves.factor
        # Where a limit of its own guards a balance, that limit takes the multiplier λ of (50).
        is_guarded = limits.of_state >= 0
        multipliers, duals = np.zeros(len(limits.side)), np.zeros(rows)
        multipliers[limits.of_state[is_guarded]] = ((worth - costate) / limits.state_ratio)[is_guarded]
        balance = self.nodes.balance
        duals[balances.row[balance]] = np.where(is_guarded, costate, worth) / (balances.pivot * balances.scale)[balance]
        gradient = program.gradient(x)
        reduced = self.definitions.in_core(gradient - program.rows.T @ duals) + limits.matrix.T @ multipliers
        signed = limits.of_variable[limits.of_variable >= 0]
        multipliers[signed] = (
            np.maximum(-reduced[limits.of_variable >= 0], 0) / limits.matrix.data[limits.matrix.indptr[signed]]
        )
        on_limits = np.bincount(limits.source, -limits.side * multipliers, minlength=rows + len(x))
        duals += on_limits[:rows]
        for defining, variable, pivot, _ in reversed(self.definitions.rounds):
            duals[defining] = (gradient - on_limits[rows:] - program.rows.T @ duals)[variable] / pivot
        return duals


def _at_the_source(program: Program, mismatch: Mismatch) -> Mismatch:
    """A balance looks wrong if another row pins one of its variables. Blame that row instead."""
    rows = program.rows
    pins = np.flatnonzero((np.diff(rows.indptr) == 1) & (program.row_lower == program.row_upper))
    if len(pins):
        pins = pins[np.isin(rows.indices[rows.indptr[pins]], rows[mismatch.rows].indices)]
    return Mismatch("constraint {} fixes a decision", pins) if len(pins) else mismatch
