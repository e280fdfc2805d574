"""Tree Newton for the closed-form model, on each node's candidate assets."""
