"""A portfolio's objective and rules as they were stated, and what follows from the statements."""

from collections.abc import Iterator
from textwrap import shorten
from typing import Any, NamedTuple

import numpy as np

from ..basics.errors import DataError
from .benchmark import Benchmark
from .modelling.expression import Charge, Constraint, Expression, LeafNeed, Penalty, Quantity, ShortSales
from .modelling.policy import PolicyValues, moments
from .modelling.quantities import MEAN, Fund
from .rules import Rule
from .utility import Quadratic, Utility, sure_wealth


class StatedRule(NamedTuple):
    name: str  # its repr, which is its label in messages and in `Solution.rules`
    kind: str  # the name of its class
    description: str
    prefix: str  # of its components in a Pyomo model
    constraints: list[Constraint]
    penalties: list[Penalty]
    charges: list[Charge]
    short_sales: list[ShortSales]

    @property
    def identity(self) -> tuple[str, str, str]:
        """Equal for rules that say the same. The name is not enough, since a user's rule need not show all it holds."""
        return self.name, self.description, repr([self.constraints, self.charges])

    @property
    def quantities(self) -> list[Quantity]:
        limited = [each for constraint in self.constraints for each in constraint.value.terms]
        return limited + [each.quantity for each in self.penalties] + [each.quantity for each in self.charges]

    def relaxed(self, step: float, wealth: float) -> "StatedRule":
        """Return the rule with each limit moved outward by `step` × wealth."""
        moved = (each.relaxed(step if each.is_share else step * wealth) for each in self.constraints)
        return self._replace(constraints=[each for pair in moved for each in pair])


_PARTS = (Constraint, Penalty, Charge, ShortSales)


def stated(rule: Any, fund: Fund, prefix: str) -> StatedRule:
    """Ask a rule for its constraints and its words, and check them. It may be a user's."""
    kind = type(rule).__name__
    if not isinstance(rule, Rule):
        raise DataError(f"each of rules must be an instance of a pmp.Rule, such as pmp.SalesLimit(0.1); got {rule!r}")
    try:
        given, name, description = rule.constraints(fund), repr(rule), rule.describe()
        parts = list(given) if np.iterable(given) else [given]
        if strays := [each for each in parts if not isinstance(each, _PARTS)]:
            got = type(strays[0]).__name__
            raise DataError(f"constraints must return comparisons of the fund's amounts; got {got}")
        if not isinstance(description, str):
            raise DataError(f"describe must return text; got {description!r}")
    except Exception as error:
        cause = error if isinstance(error, DataError) else f"{type(error).__name__}: {error}"
        raise DataError(f"{kind}: {cause}") from error
    by_sort: list[Any] = [[each for each in parts if isinstance(each, sort)] for sort in _PARTS]
    name = shorten(name, 80) if "\n" in name else name  # as for a rule that holds a table
    return StatedRule(name, kind, description, prefix, *by_sort)


class Mandate(NamedTuple):
    """What is maximised, and under which rules. `max_weight` comes first, and is the only one without a prefix."""

    objective: Expression
    rules: list[StatedRule]

    @property
    def quantities(self) -> Iterator[Quantity]:
        yield from (each for each, factor in self.objective.terms.items() if factor)
        yield from (each for rule in self.rules for each in rule.quantities)

    @property
    def utility(self) -> Utility | None:
        """U, if the objective is an expected utility. The mean is one too."""
        return Quadratic(0) if self.objective.terms == MEAN.terms else self.own_utility

    @property
    def own_utility(self) -> Utility | None:
        """U, if the objective is in units of utility, and not of money."""
        return getattr(next(iter(self.objective.terms)), "utility", None)

    @property
    def cvar_level(self) -> float | None:
        """The level of the first CVaR in the objective or the rules."""
        quantities = (*self.objective.terms, *self.quantities)
        return next((each.cvar_level for each in quantities if hasattr(each, "cvar_level")), None)

    @property
    def benchmark(self) -> Benchmark | None:
        """The first that a rule names."""
        return next((each.benchmark for each in self.quantities if hasattr(each, "benchmark")), None)

    @property
    def allows_short_sales(self) -> bool:
        return any(rule.short_sales for rule in self.rules)

    @property
    def largest_short(self) -> float:
        """A share of wealth that no short position exceeds."""
        return min((each.largest for rule in self.rules for each in rule.short_sales), default=0.0)

    def weight_caps(self, assets: int) -> np.ndarray:
        """Return the largest share of wealth in each asset, as far as a rule states that outright."""
        caps = np.full(assets, np.inf)
        for each in (each for rule in self.rules for each in rule.constraints):
            if each.is_share and each.sense == "<=" and all(term.is_each_holding for term in each.value.terms):
                caps[each.assets] = np.minimum(caps[each.assets], each.limit)
        return caps

    @property
    def has_integers(self) -> bool:
        return any(each.is_integer for each in self.quantities)

    @property
    def charges(self) -> list[Charge]:
        return [each for rule in self.rules for each in rule.charges]

    def charged(self, policy: PolicyValues) -> np.ndarray:
        """Return the cash that the rules cost at each of the policy's nodes."""
        return sum((each.price * each.quantity.measure(policy) for each in self.charges), np.zeros(len(policy.nodes)))

    @property
    def is_only_variance(self) -> bool:
        """Whether the objective rates all sure amounts alike."""
        return all(each.is_spread for each in self.objective.terms)

    @property
    def has_variance(self) -> bool:
        """Whether the variance of final wealth counts. Such a problem does not have equation (6)."""
        return any(each.is_spread for each in self.quantities)

    @property
    def spare_cash_can_harm(self) -> bool:
        """Whether more cash can break a rule or lower the objective, other than past the peak of a utility."""
        penalties = [Expression({each.quantity: each.price}) for rule in self.rules for each in rule.penalties]
        is_loss = any(loss.most_per_spare_cash > 0 for loss in (-self.objective, *penalties))
        return is_loss or any(each.spare_cash_can_break for rule in self.rules for each in rule.constraints)

    @property
    def leaves(self) -> LeafNeed:
        """The least that the leaves must have."""
        needs = [each.leaves for each in self.quantities]
        if variables := [need for need in (LeafNeed.WEALTH, LeafNeed.DEVIATION) if need in needs]:
            return variables[0]
        return LeafNeed.WEALTH if needs.count(LeafNeed.ROW) > 1 else LeafNeed.NOTHING

    def value(self, policy: PolicyValues) -> tuple[float, float]:
        """Return the objective after penalties, and the sure final wealth that is as good without them."""
        charge = sum(each.price * each.quantity.measure(policy) for rule in self.rules for each in rule.penalties)
        objective = float(self.objective.measure(policy) - charge)
        if utility := self.own_utility:
            return objective, sure_wealth(utility, objective) if charge else utility.certainty_equivalent(*policy.final)
        return objective, moments(*policy.final)[0] if self.is_only_variance else objective
