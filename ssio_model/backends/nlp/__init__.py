"""Local solves for the free cells: the paper's m-subproblem and its direct baseline, through Pyomo."""
