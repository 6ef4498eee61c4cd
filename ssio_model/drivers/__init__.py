"""What is built from solves: the choice of method, the paper's baselines, and sweeps."""
