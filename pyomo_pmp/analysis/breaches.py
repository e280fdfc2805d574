"""How far a decision that the solver did not make breaks a problem's rules."""

from collections.abc import Iterator

import numpy as np

from ..model.mandate import Mandate
from ..model.modelling.policy import PolicyValues

_TOLERANCE = 1e-6  # of wealth. The solver itself meets rules only to about a hundredth of this.


def breaches(mandate: Mandate, today: PolicyValues, *, looking_ahead: bool) -> Iterator[tuple[float, str]]:
    """Yield each breach's size, as a share of today's wealth, and its words.

    Either the constraints on today's decision alone are checked, or those that depend on later wealth. The root is
    the only node of `today`. Later trades can restore the other nodes' limits.
    """
    for rule in mandate.rules:
        for constraint in rule.constraints:
            if any(each.looks_ahead for each in constraint.value.terms) != looking_ahead:
                continue
            missed, wealth = -constraint.slack(today)[0], today.holdings.sum()
            for k in np.flatnonzero(missed > _TOLERANCE * wealth).tolist():
                value = np.ravel(constraint.value.measure(today) / constraint.unit(today))[k]
                asset = None if constraint.assets is None else today.tree.assets[constraint.assets[k]]
                usual = "the share is {value:.4%}" if constraint.is_share else "it is missed by about {missed:,.6g}"
                text = (constraint.breach or usual).format(
                    value=value, squared=value**2, limit=np.ravel(constraint.limit)[k], missed=missed[k], asset=asset
                )
                yield missed[k] / wealth, f"{rule.name}: {text}"
