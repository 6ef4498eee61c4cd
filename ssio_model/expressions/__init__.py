"""Arithmetic on columns, held as a tree and never executed as Python."""
