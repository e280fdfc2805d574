"""What every other part uses: errors, checks of values, options, and the shape of a tree."""
