"""The design as a Pyomo block, and the Pyomo solver "ssio" that reads the constraints around it."""
