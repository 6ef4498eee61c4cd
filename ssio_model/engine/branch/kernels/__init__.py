"""The compiled search of a subtree. Importing these loads numba."""
