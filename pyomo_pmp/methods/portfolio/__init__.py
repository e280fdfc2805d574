"""Solving a Portfolio: its forms, its decisions, and what its rules cost."""
