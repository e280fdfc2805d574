"""A Portfolio's deterministic equivalent, as one sparse program. `sales` leaves out equation (6) and restores it."""
