"""Runs made elsewhere: completed runs, and designs to evaluate."""
