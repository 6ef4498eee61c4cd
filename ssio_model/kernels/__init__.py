"""The inner loops, which are compiled when the package is built. `c_types.py` says how they are written."""
