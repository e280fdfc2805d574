"""Rules on later wealth."""
