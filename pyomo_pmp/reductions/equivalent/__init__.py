"""A Portfolio's deterministic equivalent, as one sparse program. `sales` leaves out equation (6) and restores it."""

from .model import Equivalent, equivalent_of

__all__ = ["Equivalent", "equivalent_of"]
