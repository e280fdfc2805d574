"""Rules on what is traded, and on what that costs."""
