"""The base class of all rules."""

from abc import ABC, abstractmethod
from typing import Any

from ..modelling.quantities import Fund


class Rule(ABC):
    """A limit on a portfolio's decisions. Subclass it, and write `constraints`, to add a rule of your own.

    Such a rule works wherever the built-in ones do, except that it cannot be saved in a .dat file or a plan. Its
    `worth` in `Solution.rules` is for moving all its limits outward by one: a unit of money, or for a share of
    wealth, the whole of it.

    Examples
    --------
    >>> import pyomo_pmp as pmp
    >>> class SmallPurchases(pmp.Rule):
    ...     def constraints(self, fund):
    ...         return [fund.bought() / fund.wealth <= 0.1]
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> solution = pmp.solve(pmp.Portfolio(tree, pmp.Mean(), initial_cash=100, rules=[SmallPurchases()]))
    >>> solution.rules["worth"].round(2).to_dict()
    {'SmallPurchases()': 5.0}
    """

    @abstractmethod
    def constraints(self, fund: Fund) -> list[Any]:
        """Return a list of comparisons between the amounts of a `Fund` and numbers. It may be called many times."""

    def describe(self) -> str:
        """Return the rule in an analyst's words, for the report. The default is its `repr`."""
        return repr(self)

    def __repr__(self) -> str:
        arguments = (f"{name}={value!r}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(arguments)})"
