"""The rows that the annealer works on: the support points of the relaxation, and the next best priced."""

from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.relax.column_generation import Relaxed
from ssio_model.engine.relax.dual_bound import best_experiments
from ssio_model.numerics.indexing import apportioned, numbered_copies, top
from ssio_model.numerics.tolerances import TINY
from ssio_model.space.atoms import Atoms, Shortlist
from ssio_model.space.space import Space

# A longer shortlist is less likely to lack a row of the best design, and makes each Newton step dearer.
_FEWEST = 120  # best priced experiments
_MOST_SUPPORT = 500  # support points, in a design of ordinary size
_SUPPORT_PER_RUN = 3  # in a large one
_HEADROOM = 1.5  # times the experiments, and the repeats of each, that the relaxation uses
_LEAST_WEIGHT = 1e-4  # of the largest; a smaller one is a trace left by the interior-point method
_JITTER = 0.05  # of the way from the means to random cells: enough to break ties, and still the paper's start
_FEW_CELLS = 2  # in a row
_MOST_CELL_WORK = 8000  # cells of the shortlist times terms
_WHERE_COST = 5  # times as much where Ipopt must do all the work, without L-BFGS-B


def experiment_weights(space: Space, relaxed: Relaxed) -> Floats:
    """How many runs of each experiment the relaxation has."""
    return np.asarray(np.bincount(relaxed.atoms.experiments, relaxed.weights, space.candidates.count), dtype=float)


def shortlist(space: Space, relaxed: Relaxed, rng: np.random.Generator) -> Shortlist:
    weights = experiment_weights(space, relaxed)
    if space.has_cells and space.has_many_runs(weights.sum()):
        return counted_shortlist(space, relaxed.atoms, relaxed.weights)[0]
    candidates = space.candidates
    in_use = min(weights.sum(), (weights > 0).sum())
    reduced_prices = relaxed.dual.reduced[: candidates.count]
    best = best_experiments(reduced_prices, candidates.usable, max(_FEWEST, int(_HEADROOM * in_use)))
    heaviest = top(weights, max(_MOST_SUPPORT, _SUPPORT_PER_RUN * int(weights.sum())))
    support_points = heaviest[weights[heaviest] > _LEAST_WEIGHT * min(weights.max(), 1)]
    experiments = np.union1d(best, support_points)
    repeats = np.ceil(_HEADROOM * weights[experiments]) + 1
    listed = listed_with_repeats(space, experiments, repeats, rng)
    # Under a prior, cells that followed q at every temperature would take longer than the search that follows.
    if _has_too_many_cells(space, listed) or space.problem.parameters:
        return replace(with_relaxed_cells(relaxed, listed, False, rng), sets_cells=False)
    if not space.problem.cell_costs:
        return listed
    is_convex = space.cell_set.is_polytope and bool(space.problem.free.continuous.all())
    # Budgets on cells may be out of reach at the means, but are within it where the relaxation put the cells.
    return with_relaxed_cells(relaxed, listed, is_convex, rng)


def counted_shortlist(space: Space, atoms: Atoms, weights: Floats) -> tuple[Shortlist, Floats]:
    """For very many runs: each support point once, with a share of its experiment's limits, and its weight."""
    is_needed = space.candidates.least[atoms.experiments] > 0
    kept = is_needed | (weights > _LEAST_WEIGHT * min(weights.max(), 1))
    atoms = atoms[kept]
    weights = weights[kept]
    least = space.candidates.least[atoms.experiments]
    most = space.candidates.most[atoms.experiments]
    experiments, sizes = np.unique(atoms.experiments, return_counts=True)
    for experiment in experiments[sizes > 1]:
        own = atoms.experiments == experiment
        fewest = space.candidates.least[experiment]
        plenty = space.candidates.most[experiment]
        least[own] = apportioned(fewest, weights[own] + TINY)
        if plenty < space.constraints.largest:
            most[own] = least[own] + apportioned(plenty - fewest, weights[own] + TINY)
    return Shortlist(atoms, least, most, sets_cells=False), weights


def _has_too_many_cells(space: Space, listed: Shortlist) -> bool:
    """In a large factor space the m-subproblem would take longer than the whole compiled exchange, which follows."""
    cells = space.cell_set.open[space.candidates.rows_of(listed.atoms.experiments)].sum(axis=(1, 2))
    work = cells.sum() * space.information.terms * (_WHERE_COST if space.problem.where else 1)
    is_included_point = (cells == 0) & (listed.least > 0)
    return bool(((cells > _FEW_CELLS) | is_included_point).all() and work > _MOST_CELL_WORK)


def listed_with_repeats(space: Space, experiments: Ints, repeats: Floats, rng: np.random.Generator) -> Shortlist:
    """An experiment with free cells stands once for each of up to `repeats` runs, since each has its own cells."""
    least = space.system.least[experiments]
    most = space.system.most[experiments]
    has_cells = space.have_cells(experiments)
    copies = np.where(has_cells, np.clip(repeats, least, most), 1).astype(int)
    owner, number = numbered_copies(copies)
    split = has_cells[owner]
    atoms = space.candidates.at_start(experiments[owner])
    if split.any():
        atoms = _first_cells(space, atoms, rng)
    least_of_copy = np.where(split, number < least[owner], least[owner])
    most_of_copy = np.where(split, 1, most[owner])
    return Shortlist(atoms, least_of_copy, most_of_copy)


def _first_cells(space: Space, atoms: Atoms, rng: np.random.Generator) -> Atoms:
    """The paper starts at the means. Rows that would then coincide, at a saddle of L, start at random."""
    rows = space.candidates.rows_of(atoms.experiments)
    drawn = space.cell_set.random(rows.ravel(), rng).reshape(atoms.cells.shape)
    _, kind, alike = np.unique(space.problem.matrix[rows[:, 0]], axis=0, return_inverse=True, return_counts=True)
    coincide = (alike[kind] > 1) | (not space.is_affine or not space.problem.free.continuous.all())
    cells = atoms.cells + np.where(coincide, 1, _JITTER)[:, None, None] * (drawn - atoms.cells)
    allowed = space.cell_set.project(rows.ravel(), cells.reshape(rows.size, -1))
    return Atoms(atoms.experiments, allowed.reshape(cells.shape))


def with_relaxed_cells(relaxed: Relaxed, listed: Shortlist, average: bool, rng: np.random.Generator) -> Shortlist:
    """Cells drawn from the relaxation's mixture for each experiment, or for a lone copy their `average`."""
    experiments = listed.atoms.experiments
    cells = listed.atoms.cells.copy()
    for experiment in np.intersect1d(relaxed.atoms.experiments, experiments):
        own = relaxed.atoms.experiments == experiment
        places = np.flatnonzero(experiments == experiment)
        options = relaxed.atoms.cells[own]
        shares = relaxed.weights[own] + TINY
        if len(places) == 1 and average:
            mean = np.average(options, axis=0, weights=shares)
            cells[places] = np.clip(mean, options.min(axis=0), options.max(axis=0))
        else:
            spaced = (np.arange(len(places)) + rng.random()) / len(places) * shares.sum()
            drawn = np.searchsorted(np.cumsum(shares), spaced)  # a systematic sample
            cells[places] = options[np.minimum(drawn, len(shares) - 1)]
    return replace(listed, atoms=Atoms(experiments, cells))
