"""Whether to believe a solution."""
