"""Plain data, checked on creation. Imports no sibling package."""
