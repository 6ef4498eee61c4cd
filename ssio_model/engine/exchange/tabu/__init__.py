"""Tabu search that swaps runs for the atoms of a pool."""
