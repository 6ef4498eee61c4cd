"""Numerical routines that know nothing of designs. Each exists once."""
