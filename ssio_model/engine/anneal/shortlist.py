"""The working set of the annealer: the rows that the relaxation weighs, and the next best priced."""

from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.relax.column_generation import Relaxed
from ssio_model.engine.relax.dual_bound import best_experiments
from ssio_model.numerics.indexing import numbered_copies, top
from ssio_model.space.atoms import Atoms, Shortlist
from ssio_model.space.space import Space

_FEWEST, _MOST_WEIGHED = 120, 500
_JITTER = 0.05


def experiment_weights(space: Space, relaxed: Relaxed) -> Floats:
    return np.asarray(np.bincount(relaxed.atoms.experiments, relaxed.weights, space.candidates.count), dtype=float)


def shortlist(space: Space, relaxed: Relaxed, rng: np.random.Generator) -> Shortlist:
    weights = experiment_weights(space, relaxed)
    best = best_experiments(
        relaxed.dual.reduced[: space.candidates.count],
        space.candidates.usable,
        max(_FEWEST, int(1.5 * min(weights.sum(), (weights > 0).sum()))),
    )
    weighed = top(weights, max(_MOST_WEIGHED, 3 * int(weights.sum())))
    experiments = np.union1d(best, weighed[weights[weighed] > 1e-4 * min(weights.max(), 1)])
    listed = listed_with_repeats(space, experiments, np.ceil(1.5 * weights[experiments]) + 1, rng)
    # Budgets on cells may be out of reach at the means, but are within it where the relaxation put the cells.
    return with_relaxed_cells(relaxed, listed, space.cell_set.is_polytope, rng) if space.problem.cell_costs else listed


def listed_with_repeats(space: Space, experiments: Ints, repeats: Floats, rng: np.random.Generator) -> Shortlist:
    """An experiment with free cells stands once for each of up to `repeats` runs, since each has its own cells."""
    least, most = space.system.least[experiments], space.system.most[experiments]
    has_cells = space.have_cells(experiments)
    copies = np.where(has_cells, np.clip(repeats, least, most), 1).astype(int)
    owner, number = numbered_copies(copies)
    split = has_cells[owner]
    atoms = space.candidates.at_start(experiments[owner])
    atoms = _first_cells(space, atoms, rng) if split.any() else atoms
    return Shortlist(atoms, np.where(split, number < least[owner], least[owner]), np.where(split, 1, most[owner]))


def _first_cells(space: Space, atoms: Atoms, rng: np.random.Generator) -> Atoms:
    """The paper starts at the means. Rows that would then coincide, at a saddle of L, start at random."""
    rows = space.candidates.rows_of(atoms.experiments)
    drawn = space.cell_set.random(rows.ravel(), rng).reshape(atoms.cells.shape)
    _, kind, alike = np.unique(space.problem.matrix[rows[:, 0]], axis=0, return_inverse=True, return_counts=True)
    coincide = (alike[kind] > 1) | (not space.is_affine)
    cells = atoms.cells + np.where(coincide, 1, _JITTER)[:, None, None] * (drawn - atoms.cells)
    return Atoms(
        atoms.experiments, space.cell_set.project(rows.ravel(), cells.reshape(rows.size, -1)).reshape(cells.shape)
    )


def with_relaxed_cells(relaxed: Relaxed, listed: Shortlist, average: bool, rng: np.random.Generator) -> Shortlist:
    """Cells drawn from the relaxation's mixture for each experiment, or for a lone copy their `average`."""
    experiments, cells = listed.atoms.experiments, listed.atoms.cells.copy()
    for experiment in np.intersect1d(relaxed.atoms.experiments, experiments):
        own, places = relaxed.atoms.experiments == experiment, np.flatnonzero(experiments == experiment)
        options, shares = relaxed.atoms.cells[own], relaxed.weights[own] + 1e-12
        if len(places) == 1 and average:
            cells[places] = np.clip(
                np.average(options, axis=0, weights=shares), options.min(axis=0), options.max(axis=0)
            )
        else:
            spaced = (np.arange(len(places)) + rng.random()) / len(places) * shares.sum()
            cells[places] = options[np.minimum(np.searchsorted(np.cumsum(shares), spaced), len(shares) - 1)]
    return replace(listed, atoms=Atoms(experiments, cells))
