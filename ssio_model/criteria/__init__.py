"""The optimality criteria, one class in each file."""
