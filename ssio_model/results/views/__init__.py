"""Showing a result on a terminal, in a notebook or as a report."""
