"""Numerical building blocks that know nothing of designs. Each exists once."""
