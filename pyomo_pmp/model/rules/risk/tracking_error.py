from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ....basics.checks import check_field
from ....basics.shape import offsets, spans
from ...benchmark import Benchmark, benchmark_on
from ...modelling.expression import CONVEX, Constraint, Expression, LeafNeed, Quantity
from ...modelling.policy import PolicyValues
from ...modelling.quantities import Fund
from ...modelling.vector import Vector
from ..arguments import BY_ASSET, VOLATILITY, brief_repr, check_by_asset
from ..base import Rule

if TYPE_CHECKING:
    from ...modelling.flows import Flows

_ROUNDING = 1e-14  # of a gross return


@dataclass(frozen=True, repr=False)
class TrackingError(Rule):
    """Limit the tracking error over the next stage, at every node that trades.

    That is the standard deviation, over the node's children, of what its holdings are worth less what its wealth
    would be worth in the benchmark, as a share of that wealth.

    Parameters
    ----------
    limit : float
        For one stage; above 0 and at most 1. A plan states it by the year.
    benchmark : str, sequence or mapping
        The name of one of the tree's series; or weights by asset, which add up to at most 1. The rest is cash.

    Examples
    --------
    The stock's return has a standard deviation of 45%, so a limit of 9% allows 20% more in it than the benchmark has.

    >>> import pyomo_pmp as pmp
    >>> tree = pmp.ScenarioTree([-1, 0, 0], [1, 0.5, 0.5], [[10], [15], [6]], assets=["stock"])
    >>> problem = pmp.Portfolio(tree, pmp.Mean(), initial_cash=100, rules=[pmp.TrackingError(0.09, {"stock": 0.5})])
    >>> print(pmp.solve(problem).today.loc["stock", "weight"].round(2))
    0.7
    """

    limit: float = field(metadata=VOLATILITY)
    benchmark: Any = field(metadata=BY_ASSET)
    __repr__ = brief_repr

    def __post_init__(self) -> None:
        check_field(self, "limit", above=0, at_most=1)
        if not isinstance(self.benchmark, str):
            check_by_asset(self, "benchmark", at_least=0)

    def constraints(self, fund: Fund) -> list[Constraint]:
        risk = Expression({_ActiveRisk(benchmark_on(self.benchmark, fund.assets, fund.series)): 1.0})
        return [replace(risk / fund.wealth <= self.limit, breach="the tracking error is {value:.4%} a stage")]

    def describe(self) -> str:
        against = self.benchmark if isinstance(self.benchmark, str) else "the benchmark's weights"
        return f"Tracking error against {against} at most {100 * self.limit:.4g}% a stage"


@dataclass(frozen=True)
class _ActiveRisk(Quantity):
    benchmark: Benchmark
    curvature, is_by_node, leaves, looks_ahead = CONVEX, True, LeafNeed.NOTHING, False
    is_divisible = False  # the solver takes each cone to span all ranks
    with_foresight = "it limits the risk of each next stage, which foresight removes, so the rule itself would change"

    def state(self, flows: "Flows") -> Vector:
        """The norm of a matrix times the node's holdings and its wealth. The matrix has a row for each child."""
        owner, matrix = self.benchmark.deviations(flows.tree, flows.shape.inner)
        sizes, width = np.bincount(owner), matrix.shape[1]
        first, is_kept = offsets(sizes), np.ones(len(owner), dtype=bool)
        for node in np.flatnonzero(sizes > 2 * width).tolist():  # its triangular factor gives the same norm
            own = matrix[first[node] : first[node + 1]]
            own[:width] = np.linalg.qr(own, mode="r")
            is_kept[spans(first[[node]] + width, sizes[[node]] - width)], sizes[node] = False, width
        owner, matrix = owner[is_kept], matrix[is_kept]
        matrix[np.abs(matrix) < _ROUNDING] = 0
        if flows.for_reading:
            matrix[:, :-1] *= flows.price[owner, :-1]
        variables = np.column_stack([flows.holdings[:, :-1], flows.node_wealth])
        return Vector.norms(Vector.sums(variables[owner], matrix), sizes.tolist())

    def measure(self, policy: PolicyValues) -> np.ndarray:
        return self.benchmark.active_risk(policy.tree, policy.nodes, policy.holdings)
