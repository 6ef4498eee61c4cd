"""A warm start for the m-subproblem that looks across each cell's whole range.

Along one cell the cost is a ratio of two quadratics, and the stationary point of the paper's (18) is nearly always a
maximum between two minima at the ends. A local solver would stay on the side where it started. And the cells of a
row with q near 0 barely move the cost, yet decide whether that row is ever taken up again.
"""

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.criteria.expansion import Expansion
from ssio_model.space.atoms import Atoms
from ssio_model.space.neighbours import Neighbours
from ssio_model.space.space import Space

_PASSES = 3


def jump_cells(space: Space, neighbours: Neighbours, atoms: Atoms, q: Floats, sharpness: float) -> Atoms:
    """The atoms after moving single cells to values that lower the cost at these weights."""
    regressors, cells = space.information.expected(atoms), atoms.cells.copy()
    here = space.objective.expansion(regressors, q, sharpness)
    for _ in range(_PASSES):
        options, source = neighbours.in_cells(Atoms(atoms.experiments, cells))
        offered = space.information.expected(options)
        changes = _changes_for_each_unit(here, regressors[source], offered, q[source])
        order = np.argsort(changes * np.maximum(q[source], 1e-6))
        order = order[changes[order] < -1e-6 / q.sum()]
        moves = order[np.sort(np.unique(source[order], return_index=True)[1])]
        # Each move was scored alone, so together they may overshoot: then make fewer.
        while len(moves):
            trial = regressors.copy()
            trial[source[moves]] = offered[moves]
            if (there := space.objective.expansion(trial, q, sharpness)).value <= here.value:
                regressors, here, cells[source[moves]] = trial, there, options.cells[moves]
                break
            moves = moves[: len(moves) // 2]
        else:
            break
    return Atoms(atoms.experiments, cells)


def _changes_for_each_unit(expansion: Expansion, old: Floats, new: Floats, q: Floats) -> Floats:
    """The relative change in the cost, divided by q, when one row of weight q is replaced: exact for a trace."""
    lost, gained = expansion.prices(old), expansion.prices(new)
    if old.shape[1] > 1:
        return lost - gained
    out, into = old[:, 0] @ expansion.root, new[:, 0] @ expansion.root
    shrink, grow, cross = (
        1 - q * (out * out).sum(axis=1),
        1 + q * (into * into).sum(axis=1),
        q * (out * into).sum(axis=1),
    )
    sloped = ((old[:, 0] @ expansion.slope_root) * (new[:, 0] @ expansion.slope_root)).sum(axis=1)
    return np.asarray((lost * grow - gained * shrink - 2 * cross * sloped) / np.maximum(shrink * grow + cross**2, 1e-9))
