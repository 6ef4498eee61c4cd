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

_PASSES = 3  # each moves at most one cell of a row; more give the solver a better start, and take longer
_LEAST_WEIGHT = 1e-6  # rows with a smaller q are ranked as if they had this one
_LEAST_GAIN = 1e-6  # relative; a jump that gains less is left to the local solver
_LEAST_VOLUME = 1e-9  # keeps a jump that would make R singular from dividing by zero


def jump_cells(space: Space, neighbours: Neighbours, atoms: Atoms, q: Floats, sharpness: float) -> Atoms:
    """The atoms after moving single cells to values that lower the cost at these weights."""
    regressors = space.information.expected(atoms)
    cells = atoms.cells.copy()
    here = space.objective.expansion(regressors, q, sharpness)
    for _ in range(_PASSES):
        options, source = neighbours.in_cells(Atoms(atoms.experiments, cells))
        offered = space.information.expected(options)
        changes = _changes_for_each_unit(here, regressors[source], offered, q[source])
        order = np.argsort(changes * np.maximum(q[source], _LEAST_WEIGHT))
        order = order[changes[order] < -_LEAST_GAIN / q.sum()]
        best_of_each_row = np.unique(source[order], return_index=True)[1]
        moves = order[np.sort(best_of_each_row)]
        # Each move was scored alone, so together they may overshoot: then make fewer.
        while len(moves):
            trial = regressors.copy()
            trial[source[moves]] = offered[moves]
            there = space.objective.expansion(trial, q, sharpness)
            if there.value <= here.value:
                regressors = trial
                here = there
                cells[source[moves]] = options.cells[moves]
                break
            moves = moves[: len(moves) // 2]
        else:
            break
    return Atoms(atoms.experiments, cells)


def _changes_for_each_unit(expansion: Expansion, old: Floats, new: Floats, q: Floats) -> Floats:
    """The relative change in the cost, divided by q, when one row of weight q is replaced: exact for a trace."""
    lost = expansion.prices(old)
    gained = expansion.prices(new)
    if old.shape[1] > 1:
        return lost - gained
    out = old[:, 0] @ expansion.root
    into = new[:, 0] @ expansion.root
    shrink = 1 - q * (out * out).sum(axis=1)
    grow = 1 + q * (into * into).sum(axis=1)
    cross = q * (out * into).sum(axis=1)
    sloped = ((old[:, 0] @ expansion.slope_root) * (new[:, 0] @ expansion.slope_root)).sum(axis=1)
    change = lost * grow - gained * shrink - 2 * cross * sloped
    volume = shrink * grow + cross**2  # the factor by which det(R) changes
    return np.asarray(change / np.maximum(volume, _LEAST_VOLUME))
