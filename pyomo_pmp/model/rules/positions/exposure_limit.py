from dataclasses import dataclass, field, replace
from typing import Any

from ....basics.checks import check_field
from ....basics.errors import DataError, listed
from ...labelled import by_label, in_words, limits_in_words
from ...modelling.expression import Constraint
from ...modelling.quantities import Fund
from ..arguments import BY_ASSET, brief_repr, check_by_asset
from ..base import Rule


@dataclass(frozen=True, repr=False)
class ExposureLimit(Rule):
    """Keep Σ loading × weight between two limits, at every node that trades: a beta, a duration or a score.

    A weight is a share of the node's wealth after trading, cash included. Cash has no loading.

    Parameters
    ----------
    loadings : float, sequence or mapping
        By asset. Assets that a mapping leaves out get 0.
    at_least : float, optional
        The lower limit.
    at_most : float, optional
        The upper limit. At least one of the two is needed.

    Examples
    --------
    With a beta of 2, a fifth of wealth in the stock gives the fund a beta of 0.4.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Mean(), initial_cash=100, rules=[pmp.ExposureLimit([2], at_most=0.4)])
    >>> print(pmp.solve(problem).today.loc["stock", "traded"].round(1))
    20.0
    """

    loadings: Any = field(metadata=BY_ASSET)
    at_least: float | None = None
    at_most: float | None = None
    __repr__ = brief_repr

    def __post_init__(self) -> None:
        check_by_asset(self, "loadings")
        if self.at_least is None and self.at_most is None:
            raise DataError("ExposureLimit needs at_least, at_most or both")
        if self.at_least is not None:
            check_field(self, "at_least")
        if self.at_most is not None:
            check_field(self, "at_most", **({} if self.at_least is None else {"at_least": self.at_least}))

    def constraints(self, fund: Fund) -> list[Constraint]:
        loadings = by_label("loadings", self.loadings, fund.assets, 0)
        exposure = fund.held(dict(zip(fund.assets, loadings.tolist()))) / fund.wealth
        found = {} if self.at_least is None else {"at_least": exposure >= self.at_least}
        if self.at_most is not None:  # as two inequalities, equal limits would leave the solver no interior
            is_exact = self.at_least == self.at_most
            found = {"exactly": exposure == self.at_most} if is_exact else found | {"at_most": exposure <= self.at_most}
        return [replace(each, name=name, breach="the exposure is {value:.6g}") for name, each in found.items()]

    def describe(self) -> str:
        limits = limits_in_words(*(None if each is None else in_words(each) for each in (self.at_least, self.at_most)))
        named = f" of {listed(self.loadings, 3)}" if isinstance(self.loadings, dict) else ""
        return f"{limits} in exposure to the loadings{named}"
