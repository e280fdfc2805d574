"""Pyomo models of our own: from a Portfolio, and from the stages of an SMPS problem."""
