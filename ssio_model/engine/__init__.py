"""The phases of a solve: relax, anneal, round, exchange, branch. Arrays in, arrays out. Start at `solve`."""
