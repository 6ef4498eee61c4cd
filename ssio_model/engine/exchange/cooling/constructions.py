"""First designs from orthogonal arrays, which no search finds once there are twenty factors or so.

An array stays orthogonal whichever column a factor gets, and whichever end of the factor is called high. That freedom
is used to take in the included runs, and to keep within `where` and the budgets.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy

from ssio_constraints.arrays import Floats
from ssio_model.engine.exchange.cooling.coding import Coding
from ssio_model.numerics.orthogonal_matrices import conference, hadamard
from ssio_model.space.atoms import Atoms
from ssio_model.space.grid_index import GridIndex
from ssio_model.space.space import Space

_FARTHEST = 12  # runs that are added to or dropped from an array; past that little of its balance is left
_LARGEST_ORDER = 2048  # a larger design repeats a smaller array
_MANY_FACTORS = 10  # with fewer, the chains find what an array would give, so it gets one draw and no mending
_MOST_DRAWS = 60  # of an array's columns and signs: meeting the constraints against time
_DRAWN_ENTRIES = 200_000  # in all those draws, likewise
_HOPELESS = 0.5  # the share of an array's runs that break `where`, past which it is given up
_CORNER = 0.5  # the mean size of an included run's coded values, above which it may stand for a row of the array
_MET = 1e-9  # a smaller miss of the scaled constraints is round-off


def constructed(space: Space, grid: GridIndex, size: int, rng: np.random.Generator) -> Iterator[Atoms]:
    """Designs of this size, with the runs that must be included. They meet `where`, and may break a budget."""
    coding = Coding(space, grid)
    forced = coding.forced
    points = coding.coded(forced.distinct()[0])
    corners = points[np.abs(points).sum(axis=1) > _CORNER * coding.factors]
    for taken in (corners, corners[:0]) if len(corners) else (corners,):
        runs = size - len(forced) + len(taken)
        for matrix in _arrays(runs, coding.factors) if size > len(forced) else ():
            if (drawn := _best_draw(coding, matrix, runs, taken, rng)) is not None:
                yield forced + drawn


def _best_draw(coding: Coding, matrix: Floats, runs: int, points: Floats, rng: np.random.Generator) -> Atoms | None:
    """The array's runs besides the points, from the draw that comes nearest to meeting the constraints."""
    has_many = coding.factors >= _MANY_FACTORS
    draws = []
    for _ in range(int(np.clip(_DRAWN_ENTRIES // (runs * coding.factors), 1, _MOST_DRAWS)) if has_many else 1):
        coded = _drawn(matrix, runs, points, rng)
        forbidden, miss = coding.faults(coded)
        draws.append((forbidden, miss, coded))
        if (not forbidden and miss < _MET) or forbidden > _HOPELESS * runs:
            break
    forbidden, _, coded = min(draws, key=lambda draw: draw[:2])
    return coding.mended(coded, rng) if forbidden <= _HOPELESS * runs * has_many else None


def _drawn(matrix: Floats, runs: int, points: Floats, rng: np.random.Generator) -> Floats:
    """Some of its columns, with rows dropped or repeated, and without one row for each point, which is most like it."""
    factors = points.shape[1]
    taken = np.resize(rng.permutation(len(matrix)), runs)
    matrix = matrix[np.ix_(taken, rng.permutation(matrix.shape[1])[: None if len(points) else factors])]
    signs = rng.choice([-1.0, 1.0], factors)
    if not len(points):
        return np.asarray(matrix * signs)
    # No choice of signs changes how alike two rows are, so the rows must be as alike as the points.
    rows: list[int] = []
    unlike = np.zeros((runs, len(points)))
    for place, point in enumerate(points):
        row = int(unlike[:, place].argmin())
        unlike += np.abs((matrix @ matrix[row] / matrix.shape[1])[:, None] - points @ point / factors)
        unlike[row] = np.inf
        rows.append(row)
    agreement = points.T @ matrix[rows]
    columns = scipy.optimize.linear_sum_assignment(np.abs(agreement), maximize=True)[1]
    own = agreement[np.arange(factors), columns]
    return np.asarray(np.delete(matrix, rows, axis=0)[:, columns] * np.where(own == 0, signs, np.sign(own)))


def _arrays(runs: int, factors: int) -> Iterator[Floats]:
    """Of about this many rows: Plackett-Burman, its foldover, and a definitive screening design."""
    if not factors or runs < 2:
        return
    for matrix in _nearest(hadamard, runs, factors + 1):
        yield matrix[:, 1:]
    for matrix in _nearest(hadamard, runs // 2, factors):
        yield np.vstack([matrix, -matrix])
    for matrix in _nearest(conference, (runs - 1) // 2, factors):
        yield np.vstack([matrix, -matrix, np.zeros(len(matrix))])


def _nearest(construct: Callable[[int], Floats | None], order: int, least: int) -> Iterator[Floats]:
    """The matrices of the nearest orders on each side, with at least this many columns."""
    order = min(order, _LARGEST_ORDER)
    for orders in (range(order, order - _FARTHEST, -1), range(order + 1, order + _FARTHEST)):
        matrices = (construct(one) for one in orders if one >= least)
        if (matrix := next((matrix for matrix in matrices if matrix is not None), None)) is not None:
            yield matrix
            if len(matrix) == order:
                return
