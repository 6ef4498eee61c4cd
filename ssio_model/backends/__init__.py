"""The only solver-specific code: Ipopt through Pyomo, the algebraic model and cvxpy."""
