"""How much of a model can't change within a block. That takes degrees of freedom from the error between blocks."""

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.criteria.freedom import within_blocks
from ssio_model.problem import Problem
from ssio_model.space.cells.cell_set import CellSet

_MOST_ENTRIES = 5_000_000  # of the sample's model matrix
_DRAWS_PER_TERM = 4  # for each row
_CONSTANT = 1e-9  # a singular value, for columns of length 1


def held_ranks(problem: Problem) -> tuple[int, ...]:
    """For each level, dimensions of the model that are sure to be constant within its blocks.

    They are more than the held terms where columns that change have a constant sum, as those of a mixture do.
    """
    slots = problem.slots
    errors = problem.errors
    assert slots is not None and errors is not None
    count = len(problem.whole_terms)
    sample = _sample(problem)
    rows, cells = sample or (np.arange(len(problem.matrix)), problem.free.start)
    ranks = []
    for depth in range(len(slots.levels)):
        # Each run is compared with the next that may share its block, at the same held cells.
        classes = slots.classes(depth, len(problem.matrix))[rows]
        order = np.argsort(classes, kind="stable")
        own, other = np.array([order[:-1], order[1:]])[:, np.diff(classes[order]) == 0]
        held = [column for level in slots.levels[: depth + 1] for column in level.held_cells]
        beside = cells[other]
        beside[:, held] = cells[own][:, held]
        with np.errstate(all="ignore"):
            changes = (problem.features(rows[own], cells[own]) - problem.features(rows[other], beside))[:, :count]
        if apart := errors.earlier:
            changes = np.vstack(
                [changes, within_blocks(apart.lines[:, :count], apart.members[:, errors.filled[depth]])]
            )
        is_known = np.asarray(np.isfinite(changes).all(axis=0))
        if sample is None:
            is_known[[term for term in set(problem.terms).difference(problem.held_terms(depth)) if term < count]] = (
                False
            )
        lengths = np.where(is_known, np.linalg.norm(changes, axis=0), 0)
        moving = changes[:, lengths > 0] / lengths[lengths > 0]
        ranks.append(int(is_known.sum()) - (int(np.linalg.matrix_rank(moving, _CONSTANT)) if moving.size else 0))
    return tuple(ranks)


def _sample(problem: Problem) -> tuple[Ints, Floats] | None:
    """Random runs that show every way in which the terms can vary. None where no sample is sure to."""
    each = _DRAWS_PER_TERM * len(problem.whole_terms)
    if not problem.terms or problem.can_hide_from_draws or problem.logic or each * problem.matrix.size > _MOST_ENTRIES:
        return None
    rng = np.random.default_rng(0)
    cell_set = CellSet.of(problem)
    rows = rng.permutation(np.repeat(np.arange(len(problem.matrix)), each))
    cells = cell_set.random(rows, rng)
    return (rows, cells) if cell_set.allows(rows, cells).all() else None
