"""The candidate experiments: their rows, ids and groups, and the ranges of their blank cells."""
