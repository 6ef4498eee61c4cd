"""Coordinate exchange with slow cooling, compiled: simulated annealing on whole designs. Start at `chains`."""
