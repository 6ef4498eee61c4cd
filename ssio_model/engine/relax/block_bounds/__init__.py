"""Bounds on designs in blocks that know more than the size of the smallest block."""
