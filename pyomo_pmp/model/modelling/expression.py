"""Quantities, their weighted sums, and the constraints that comparing those gives."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from enum import Enum, auto
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple

import numpy as np

from ...basics.checks import number
from ...basics.errors import DataError
from .policy import PolicyValues
from .vector import Vector

if TYPE_CHECKING:
    from ..benchmark import Benchmark
    from ..utility import Utility
    from .flows import Flows

CONCAVE, LINEAR, CONVEX = -1, 0, 1
RISES, FALLS, EITHER = (0.0, math.inf), (-math.inf, 0.0), (-math.inf, math.inf)
Sense = Literal["<=", ">=", "=="]


class LeafNeed(Enum):
    """What a quantity needs at each leaf. A leaf's valuation has an entry for every asset, and is best stated once."""

    NOTHING = auto()
    ROW = auto()  # one row, which can hold the valuation itself
    WEALTH = auto()  # a variable for the wealth
    DEVIATION = auto()  # a variable for the wealth, less a centre that all leaves share


class Quantity(ABC):
    """A figure of a policy: one for each node that trades, or one for the whole tree.

    `curvature` and `is_by_node` must be declared. The other declarations default to what is safe for any quantity.
    """

    curvature: ClassVar[int]
    is_by_node: ClassVar[bool]
    leaves: ClassVar[LeafNeed] = LeafNeed.WEALTH
    is_spread: ClassVar[bool] = False  # whether it is a variance or its root, which counts good outcomes as risk
    looks_ahead: ClassVar[bool] = True  # whether it depends on later wealth, and not only on the node's own decision
    with_foresight: ClassVar[str | None] = "it may depend on what each node knows"  # why foresight would change it
    is_divisible: ClassVar[bool] = True  # whether MPI ranks can each state their own part of it
    is_integer: ClassVar[bool] = False  # whether it needs integer variables
    is_each_holding: ClassVar[bool] = False  # whether it is the money in each of its constraint's assets
    benchmark: "Benchmark"  # only if it is measured against one
    cvar_level: float  # only if it is a CVaR
    utility: "Utility"  # only if it is an expected utility

    @property
    def per_spare_cash(self) -> tuple[float, float]:
        """The least and the most that it changes for each unit of cash that is saved by cancelling a round trip."""
        return EITHER

    @abstractmethod
    def state(self, flows: "Flows") -> Vector:
        """Add the variables and rows that it needs. If it is not linear, they may err on the side of its curvature."""

    @abstractmethod
    def measure(self, policy: PolicyValues) -> Any:
        """Return its exact value."""


@dataclass(frozen=True, eq=False)
class Expression:
    """A weighted sum of quantities, plus a constant. If it `is_share`, the sum is divided by the node's wealth."""

    terms: dict[Quantity, float]
    constant: float = 0.0
    is_share: bool = False
    __array_ufunc__ = None  # so that NumPy's numbers leave their operators to us

    def __add__(self, other: "Expression | float") -> "Expression":
        if not isinstance(other, Expression):
            return replace(self, constant=self.constant + _number(other))
        if other.is_share != self.is_share:
            raise DataError("a share of wealth cannot be added to or compared with an amount of money")
        if len({each.is_by_node for each in (*self.terms, *other.terms)}) > 1:
            raise DataError("an amount at each node cannot be added to or compared with a figure of final wealth")
        terms = {each: self.terms.get(each, 0) + other.terms.get(each, 0) for each in self.terms | other.terms}
        return Expression(terms, self.constant + other.constant, self.is_share)

    def __mul__(self, factor: float) -> "Expression":
        factor = _number(factor)
        terms = {each: factor * own for each, own in self.terms.items()}
        return Expression(terms, factor * self.constant, self.is_share)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Expression":
        return -1 * self

    def __sub__(self, other: "Expression | float") -> "Expression":
        return self + -other

    def __rsub__(self, other: float) -> "Expression":
        return -self + other

    def __truediv__(self, divisor: "Expression | float") -> "Expression":
        if not isinstance(divisor, Expression):
            return self * (1 / _number(divisor))
        if vars(divisor) != vars(WEALTH) or self.is_share or self.constant or not self.is_by_node:
            raise DataError("only an amount at each node, without a constant, can be divided, and only by fund.wealth")
        return replace(self, is_share=True)

    def __le__(self, other: "Expression | float") -> "Constraint":
        return self._compared("<=", other)

    def __ge__(self, other: "Expression | float") -> "Constraint":
        return self._compared(">=", other)

    def __eq__(self, other: "Expression | float") -> "Constraint":  # type: ignore[override]
        return self._compared("==", other)

    def _compared(self, sense: Sense, other: "Expression | float") -> "Constraint":
        excess = self - other
        terms = {each: factor for each, factor in excess.terms.items() if factor}
        if not terms:
            raise DataError("a constraint must depend on the fund's decisions")
        found = Constraint(Expression(terms), sense, 0.0 - excess.constant, excess.is_share)
        if any(sign * factor * each.curvature < 0 for sign in found.signs for each, factor in terms.items()):
            raise DataError("the constraint is not convex: cvar can only have a floor, and std and shortfall a ceiling")
        return found

    @property
    def is_by_node(self) -> bool:
        return any(each.is_by_node for each in self.terms)

    @property
    def most_per_spare_cash(self) -> float:
        terms = self.terms.items()
        return sum(max(factor * change for change in each.per_spare_cash) for each, factor in terms if factor)

    def measure(self, policy: PolicyValues) -> Any:
        return sum(factor * each.measure(policy) for each, factor in self.terms.items())


def _number(value: Any) -> float:
    if not isinstance(value, Real):
        raise DataError(f"the fund's amounts combine linearly, with each other and numbers; got {type(value).__name__}")
    return number("each number in a constraint", value)


class NodeAmount(Quantity):
    """A linear function of a node's own decision."""

    curvature, is_by_node, leaves, looks_ahead, with_foresight = LINEAR, True, LeafNeed.NOTHING, False, None


@dataclass(frozen=True)
class NodeWealth(NodeAmount):
    """W, a node's wealth after trading."""

    per_spare_cash = (1.0, 1.0)

    def variables(self, flows: "Flows") -> np.ndarray:
        return flows.node_wealth

    def state(self, flows: "Flows") -> Vector:
        return Vector.of(self.variables(flows))

    def measure(self, policy: PolicyValues) -> np.ndarray:
        return policy.holdings.sum(axis=1)


WEALTH = Expression({NodeWealth(): 1.0})


@dataclass(frozen=True, eq=False)
class Constraint:
    """Compares `value` with a limit. The limit is in money, or if it `is_share`, a share of `base`."""

    value: Expression
    sense: Sense
    limit: Any  # one number, or one for each of `assets`
    is_share: bool = False
    assets: np.ndarray | None = None  # their positions, if each has a row of its own
    name: str = "limit"  # of its component in a Pyomo model
    breach: str = ""  # how a breach is worded: a format of value, squared, limit, missed and asset
    rate: float = 1.0  # how far the limit moves with each unit of the rule's own number
    base: NodeWealth = NodeWealth()
    is_count: bool = False  # whether the value is a number of things, and not money
    needs_short_sales: bool = False  # whether it cannot be broken without them, and is then left out

    def __bool__(self) -> bool:
        raise DataError("a constraint is neither true nor false. Write a <= x <= b as two constraints, in a list")

    @property
    def signs(self) -> tuple[int, ...]:
        """Each of these times (value - limit) must be at most zero."""
        return {"<=": (1,), ">=": (-1,), "==": (1, -1)}[self.sense]

    @property
    def spare_cash_can_break(self) -> bool:
        shares = {np.min(self.limit), np.max(self.limit)} if self.is_share else ()
        excesses = [self.value - Expression({self.base: share}) for share in shares] or [self.value]
        return any((sign * excess).most_per_spare_cash > 0 for sign in self.signs for excess in excesses)

    def relaxed(self, step: float) -> list["Constraint"]:
        """Return it with the limit moved outward by `step`. An equation becomes two inequalities."""
        return [replace(self, sense="<=" if sign > 0 else ">=", limit=self.limit + sign * step) for sign in self.signs]

    def state(self, flows: "Flows") -> slice:
        """Add its rows, and return them."""
        first, *others = (factor * each.state(flows) for each, factor in self.value.terms.items())
        limit, nodes = self.limit, flows.shape.inner if self.value.is_by_node else None
        if self.is_share:
            limit = Vector.of(self.base.variables(flows)[:, None].repeat(np.size(limit), axis=1), limit)
        excess, sense = self.signs[0] * (sum(others, first) - limit), "==" if self.sense == "==" else "<="
        rows = flows.build.add_rows(self.name, nodes, sense, excess, assets=self.assets)
        flows.own_rows += [rows] * (self.value.is_by_node or not any(each.looks_ahead for each in self.value.terms))
        return rows

    def unit(self, policy: PolicyValues) -> Any:
        """Return the money that one unit of the limit stands for."""
        return self.base.measure(policy)[:, None] if self.is_share else 1.0

    def slack(self, policy: PolicyValues) -> np.ndarray:
        """Return the room that is left, in money, by node and limit. A figure of the whole tree has one node."""
        excess = np.reshape(self.value.measure(policy), (-1, np.size(self.limit))) - self.limit * self.unit(policy)
        excess = excess * WEALTH.measure(policy)[0] if self.is_count else excess  # so that one more is always notable
        return np.minimum(-self.signs[0] * excess, -self.signs[-1] * excess)


class Penalty(NamedTuple):
    """A soft constraint: the objective loses `price` for each unit of a convex quantity of the whole tree."""

    quantity: Quantity
    price: float


class Charge(NamedTuple):
    """A cost in the cash balance: each node that trades pays `price` for each unit of a convex quantity of its own."""

    quantity: Quantity
    price: float
    slope: Quantity | None = None  # how the cost rises with the rule's number, if the rule's worth is about that


class ShortSales(NamedTuple):
    """Leave to hold assets short."""

    largest: float  # no position exceeds this share of wealth, as the rule's constraints ensure
