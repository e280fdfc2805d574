"""From terms as they were read to a convex program, or to a refusal that says why there is none."""
