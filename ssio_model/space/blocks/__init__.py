"""Designs whose runs are assigned to blocks."""
