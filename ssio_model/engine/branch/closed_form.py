"""What the batched and the compiled tree share. Each writes out a trace and a determinant, and knows no other form."""

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.system import ROUNDING, SIZE_ROW
from ssio_model.criteria.base import Criterion
from ssio_model.space.space import Space

BOUND_ROUND_OFF = 1e-9  # the share by which a bound is lowered, so that floating-point error can't lift it too high
_ROOM = 10 * ROUNDING  # of the most that a design can use of a row


def combinations_of(criterion: Criterion) -> Floats:
    """K, with the same K K' and no more columns than rows."""
    combinations = criterion.combinations
    if combinations.shape[1] > len(combinations):
        combinations = np.linalg.qr(combinations.T).R.T
    return np.array(combinations, dtype=float, order="C")


def volume_of(criterion: Criterion) -> float:
    """The criterion at M = I, which for a determinant is its constant factor."""
    return float(criterion.of_root(np.eye(len(criterion.combinations))))


def binding_rows(space: Space) -> tuple[Floats, Floats, Floats]:
    """The scaled rows of the system besides the size, and their ends, widened by what the final check forgives."""
    constraints = space.constraints
    rows = np.flatnonzero(np.isfinite(constraints.low) | np.isfinite(constraints.high))
    rows = rows[rows != SIZE_ROW]
    costs = constraints.columns(np.arange(space.candidates.count))[rows]
    room = _ROOM * np.abs(costs).max(axis=1) * constraints.largest
    return costs, constraints.low[rows] - room, constraints.high[rows] + room
