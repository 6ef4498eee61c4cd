"""Improving one design without changing much of it: its cells, or the counts of its runs."""
