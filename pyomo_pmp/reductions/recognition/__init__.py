"""Finding the closed-form portfolio model in a program, by its numbers alone."""
