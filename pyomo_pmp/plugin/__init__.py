"""Everything that knows Pyomo."""
