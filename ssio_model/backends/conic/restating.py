"""Logic and discrete cells as plain rows, wherever that leaves the conic program small enough to solve."""

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Flags
from ssio_constraints.errors import ModelError
from ssio_model.problem import Problem
from ssio_model.reductions.listing import combinations, with_cells_listed
from ssio_model.reductions.patterns import with_patterns
from ssio_model.reductions.row_splitting import SplitRows, tie

MOST_PATTERNS = 1_000  # beyond one for each row; each may need a semidefinite matrix of its own
# Rows that listing may add. It is exact where the lift only bounds, and makes a larger program.
_MOST_LISTED = 5_000
_MOST_LISTED_WITH_INTERVALS = 200


def restated(problem: Problem) -> tuple[Problem, sparse.csr_array]:
    """A problem with no logic, and the matrix that adds up its experiments' weights to those of the original's."""
    totals = sparse.eye_array(problem.system.experiments, format="csr")
    if problem.logic:
        split = with_patterns(problem)
        if len(split.origin) > len(problem.matrix) + MOST_PATTERNS:
            raise ModelError(
                f"The cvxpy relaxation would need {len(split.origin):,} patterns for `where`, and the limit is "
                f"{MOST_PATTERNS:,}. Solving the model gives a bound without it."
            )
        totals = totals @ _totals(problem, split)
        problem = split.problem
    elif problem.free.continuous.all():
        return problem, totals
    split = with_cells_listed(problem, _columns_to_list(problem), "The cvxpy relaxation of discrete cells")
    return split.problem, totals @ _totals(problem, split)


def _columns_to_list(problem: Problem) -> Flags:
    """All the discrete ones; or else the categories, which lose the most by being taken for intervals; or none."""
    free = problem.free
    categories = np.array([not free.domain(column).is_ordered for column in range(len(free.names))], dtype=bool)
    for columns in (~free.continuous, categories):
        counts = combinations(problem, columns)
        most = _MOST_LISTED_WITH_INTERVALS if free.open[:, ~columns].any() else _MOST_LISTED
        if counts.sum() <= len(counts) + most and not tie(problem, counts > 1):
            return columns
    return np.zeros(len(free.names), dtype=bool)


def _totals(problem: Problem, split: SplitRows) -> sparse.csr_array:
    identity = sparse.eye_array(problem.system.experiments, format="csr")
    if len(split.origin) == len(problem.matrix):
        return identity
    return sparse.csr_array(identity[:, np.argsort(problem.members[:, 0])[split.origin]])
