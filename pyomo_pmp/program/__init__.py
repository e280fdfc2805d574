"""Any convex program as sparse arrays, the tree that it lives on, and the checker behind every status."""
