"""The kinds of constraint that come with the package."""
