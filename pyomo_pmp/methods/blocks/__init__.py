"""Tree Newton for general node blocks."""
