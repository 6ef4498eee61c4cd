"""The keys of a model file, and the checks that need no table."""
