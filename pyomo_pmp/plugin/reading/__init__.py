"""From a Pyomo model to arrays, and the tree in its indices."""
