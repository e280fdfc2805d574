"""What trades that the solver did not choose leave of today's portfolio."""

from functools import partial

import numpy as np

from ..model.local_tree import node_values
from ..model.modelling.policy import PolicyValues
from ..model.portfolio import Portfolio, mandate_of, trading_costs


class Today:
    """A problem's costs and rules, for a root that begins with `held` and `cash`. All amounts are money by asset."""

    def __init__(self, problem: Portfolio, held: np.ndarray, cash: float) -> None:
        self.problem, self.mandate, self.held, self.cash = problem, mandate_of(problem), held, cash

    def money(self, traded: np.ndarray) -> np.ndarray:
        """Return the holdings after these trades and all costs, with cash last."""
        money = np.append(self.held + traded, self.cash - traded.sum() - trading_costs(self.problem, traded).sum())
        money[-1] -= self.mandate.charged(self._decisions(money[None], traded[None]))[0]
        return money

    def costs(self, traded: np.ndarray) -> np.ndarray:
        """Return what each trade costs, with what the rules charge for making it."""
        alone = np.vstack([np.diag(traded), np.zeros(len(traded))])
        charged = self.mandate.charged(self._decisions(np.tile(self.money(traded), (len(alone), 1)), alone))
        return trading_costs(self.problem, traded) + charged[:-1] - charged[-1]

    def policy(self, traded: np.ndarray, wealth: np.ndarray) -> PolicyValues:
        """Return today's decision, with this `wealth` by node."""
        return self._decisions(self.money(traded)[None], traded[None])._replace(wealth=wealth)

    def _decisions(self, money: np.ndarray, traded: np.ndarray) -> PolicyValues:
        """Each row is a decision of the root."""
        tree, by_node = self.problem.tree, partial(node_values, "a value", tree=self.problem.tree)
        nodes = np.full(len(money), tree.shape.root)
        return PolicyValues(tree, np.empty(0), nodes, money, traded.clip(0), (-traded).clip(0), by_node)
