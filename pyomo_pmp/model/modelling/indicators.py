"""Today's yes-or-no decisions: which assets are held, and which are traded. Rules that need them share them.

Each switches an amount off by a row, amount <= bound × indicator. The bounds follow from today's wealth before costs,
the caps on weights and the limit on gross exposure.
"""

from collections.abc import Sequence
from itertools import chain, repeat
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from .expression import CONVEX, LeafNeed, Quantity
from .policy import PolicyValues
from .vector import Vector

if TYPE_CHECKING:
    from ..mandate import Mandate
    from .flows import Flows

NEGLIGIBLE = 1e-6  # of wealth: a smaller position or trade counts as none
_OWN = -1  # in place of a variable's number


class Indicated(Quantity):
    """A figure of today's decision that is stated in integer variables, and is convex once they are relaxed."""

    curvature, is_by_node, leaves, looks_ahead = CONVEX, False, LeafNeed.NOTHING, False
    is_divisible, is_integer = False, True
    with_foresight = "it concerns today's decision alone, and with foresight each scenario has its own"
    needs_positions: ClassVar[bool] = False  # whether it is stated in the indicators of `positions`


class Indicators(NamedTuple):
    """Variables by asset, and the most money that each allows. At most one of an asset's two is 1."""

    variables: list[np.ndarray]  # long and perhaps short, or buying and selling
    bounds: list[np.ndarray]

    @property
    def either(self) -> Vector:
        return Vector.sums(np.column_stack(self.variables))


def budget(flows: "Flows") -> float:
    """Return today's wealth before costs, which its wealth after trading cannot exceed."""
    flow = flows.problem.cash_flow
    return max(flows.problem.initial_wealth + (0.0 if flow is None else flow[flows.shape.root]), 0.0)


def todays(flows: "Flows", variables: np.ndarray) -> Vector:
    """Return the root's money in each asset, given variables by inner node and asset."""
    count = len(flows.tree.assets)
    return Vector.of(variables[0, :count], flows.price[0, :count])


def todays_wealth(flows: "Flows") -> Vector:
    """Return it once for each asset."""
    return Vector.of(flows.node_wealth[:1].repeat(len(flows.tree.assets)))


def is_notable(amounts: np.ndarray, policy: PolicyValues) -> np.ndarray:
    return amounts > NEGLIGIBLE * np.abs(policy.holdings.sum(axis=1, keepdims=True))


def largest_positions(flows: "Flows") -> list[np.ndarray]:
    """Return, by asset, the most money that can be held long today, and short."""
    gross, count = flows.mandate.largest_short, len(flows.tree.assets)
    long = min(gross, (gross + 1) / 2) if gross else 1.0  # cash is not negative, so long less short is at most 1
    return [budget(flows) * np.minimum(flows.mandate.weight_caps(count), long), np.full(count, budget(flows) * gross)]


def has_position_indicators(mandate: "Mandate") -> bool:
    return any(isinstance(each, Indicated) and each.needs_positions for each in mandate.quantities)


def positions(flows: "Flows") -> Indicators:
    held = todays(flows, flows.holdings)
    amounts = {"long": held} | ({} if flows.short is None else {"short": -1.0 * held})
    return _switches(flows, amounts, largest_positions(flows))


def trades(flows: "Flows") -> Indicators:
    """An asset that is not yet held is bought exactly if it ends long, so one indicator serves for both."""
    (long, short), held = largest_positions(flows), flows.quoted[0] * flows.problem.initial_holding
    amounts = {"bought": todays(flows, flows.buy), "sold": todays(flows, flows.sell)}
    by_side = flows.once(positions).variables if has_position_indicators(flows.mandate) else []
    shared = [np.where(held == 0, each, _OWN) for each in by_side]
    return _switches(flows, amounts, [np.maximum(long - held, 0), np.maximum(short + held, 0)], shared)


def _switches(
    flows: "Flows", amounts: dict[str, Vector], bounds: list[np.ndarray], shared: Sequence[np.ndarray] = ()
) -> Indicators:
    """`shared` has, by side and asset, an indicator to use in place of a new one."""
    assets, found = np.arange(len(flows.tree.assets)), Indicators([], bounds)
    for (name, amount), bound, other in zip(amounts.items(), bounds, chain(shared, repeat(np.array(_OWN)))):
        is_needed = (bound > 0) & (other == _OWN)
        own = flows.build.add_variables(f"is_{name}", None, assets, upper=is_needed, is_integer=True)
        found.variables.append(np.where(other == _OWN, own, other))
        add_todays_rows(flows, f"only_if_{name}", amount - Vector.of(found.variables[-1], bound))
    if len(amounts) > 1:
        add_todays_rows(flows, "_or_".join(amounts), found.either - 1.0)
    return found


def add_todays_rows(flows: "Flows", name: str, excess: Vector) -> None:
    """Require an expression for each asset to be at most zero."""
    assets, text = np.arange(excess.count), "today's decision"
    flows.own_rows.append(flows.build.add_rows(name, None, "<=", excess, assets=assets, text=text))
