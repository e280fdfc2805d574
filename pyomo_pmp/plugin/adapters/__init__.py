"""Pyomo's three solver interfaces, and loading a result into the model."""
