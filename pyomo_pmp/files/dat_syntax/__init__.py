"""Pyomo's .dat syntax, from text to arrays."""
