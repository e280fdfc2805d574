"""A Portfolio's deterministic equivalent, as one sparse program.

`model` has the objective and the rules state themselves, `sales` leaves out equation (6) and restores it, and
`answer` reads a solution.
"""

from ...model.modelling.flows import NO_SHORT_SALE
from .model import Equivalent, equivalent_of

__all__ = ["NO_SHORT_SALE", "Equivalent", "equivalent_of"]
