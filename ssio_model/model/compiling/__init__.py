"""Compiling a model, in stages."""
