"""The whole design problem as an algebraic mixed-integer program, and its files for other solvers."""
