"""The Newton system, factorised as L D L' over the tree: like subtrees side by side in vector lanes."""
