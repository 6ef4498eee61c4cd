"""First designs from orthogonal arrays, which no search finds once there are twenty factors or so."""

from collections.abc import Callable, Iterator

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.numerics.orthogonal_matrices import conference, hadamard
from ssio_model.space.atoms import Atoms
from ssio_model.space.grid_index import GridIndex
from ssio_model.space.space import Space

_FARTHEST = 12  # runs that are added to or dropped from an array; past that little of its balance is left
_LARGEST_ORDER = 2048  # a larger design repeats a smaller array


def constructed(space: Space, grid: GridIndex, size: int, rng: np.random.Generator) -> Iterator[Atoms]:
    """Designs of this size, with the runs that must be included. They may break `where` or a budget."""
    count = space.candidates.count
    is_open = space.cell_set.open[space.problem.members[:, 0]] & space.candidates.usable[:, None]
    experiment = int(is_open.sum(axis=1).argmax())
    columns = np.flatnonzero(is_open[experiment])
    least = space.system.least[:count].astype(int)
    if len(columns) and not len(grid.sizes):
        least[experiment] = 0  # the array's runs are all of this experiment, however many of them the size forces
    forced = space.candidates.at_start(np.repeat(np.arange(count), least))
    for shares in _arrays(size - len(forced), len(grid.sizes) + len(columns), rng):
        experiments = np.full(len(shares), experiment)
        if len(grid.sizes):
            levels = np.rint(shares[:, : len(grid.sizes)] * (grid.sizes - 1)).astype(int)
            experiments = grid.experiment_at[levels @ grid.strides]
        rows = space.problem.members[experiments, 0]
        all_shares = np.zeros((len(shares), is_open.shape[1]))
        all_shares[:, columns] = shares[:, len(grid.sizes) :]
        cells = space.problem.free.at_shares(space.cell_set.low[rows], space.cell_set.high[rows], all_shares)
        if (experiments >= 0).all() and space.cell_set.allows(rows, cells).all():
            yield forced + Atoms(experiments, cells[:, None])


def _arrays(runs: int, factors: int, rng: np.random.Generator) -> Iterator[Floats]:
    """(runs, factors), as shares of each range: Plackett-Burman, its foldover, and a definitive screening design."""
    if not factors or runs < 2:
        return
    half = runs // 2
    for matrix in _nearest(hadamard, runs, factors + 1):
        yield _fitted(matrix[:, 1:], runs, factors, rng)
    for matrix in _nearest(hadamard, half, factors):
        yield _fitted(np.vstack([matrix, -matrix]), runs, factors, rng)
    for matrix in _nearest(conference, (runs - 1) // 2, factors):
        yield _fitted(np.vstack([matrix, -matrix, np.zeros(len(matrix))]), runs, factors, rng)


def _nearest(construct: Callable[[int], Floats | None], order: int, least: int) -> Iterator[Floats]:
    """The matrices of the nearest orders on each side, with at least this many columns."""
    order = min(order, _LARGEST_ORDER)
    for orders in (range(order, order - _FARTHEST, -1), range(order + 1, order + _FARTHEST)):
        matrices = (construct(one) for one in orders if one >= least)
        if (matrix := next((matrix for matrix in matrices if matrix is not None), None)) is not None:
            yield matrix
            if len(matrix) == order:
                return


def _fitted(matrix: Floats, runs: int, factors: int, rng: np.random.Generator) -> Floats:
    """Some of its columns, with rows dropped or repeated."""
    rows = np.resize(rng.permutation(len(matrix)), runs)
    return (matrix[rows][:, rng.permutation(matrix.shape[1])[:factors]] + 1) / 2
