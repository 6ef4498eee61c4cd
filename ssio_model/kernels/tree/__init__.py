"""The search of a subtree, for a table whose terms are affine in any free cells."""
