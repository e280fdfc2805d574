"""An interior-point method for any convex program on a tree, and the certificate for its answers."""
