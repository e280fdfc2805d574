"""The pyomo-pmp command."""
