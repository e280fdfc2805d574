"""The check behind every status. It sees only the program as it was read, and a point, multipliers or a ray."""
