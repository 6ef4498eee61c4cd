"""Annealing, hardening, exchange, bounds and branching. Arrays in, arrays out."""
