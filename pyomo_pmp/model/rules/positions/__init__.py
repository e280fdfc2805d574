"""Rules on what is held."""
