"""A portfolio problem: its tree, objective and rules, and its solution."""
