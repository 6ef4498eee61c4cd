"""The convex relaxation as a conic program in cvxpy."""
