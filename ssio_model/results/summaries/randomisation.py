"""The randomisation of a design: only what leaves its value and its constraints as they are."""

from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Ints
from ssio_model.engine.outcome import Selection
from ssio_model.numerics.indexing import joint_codes
from ssio_model.problem import Problem
from ssio_model.results.study import Study


def is_shuffled_by_default(study: Study) -> bool:
    """A table's own order may be one that its rows have to keep, and a correlation or a schedule may be in time."""
    problem = study.problem
    if problem.order or study.correlation or problem.has_schedules:
        return False
    return study.is_grid or (bool(renumbered_levels(problem)) and study.group_column is None)


def renumbered_levels(problem: Problem) -> list[int]:
    """The levels of `Errors` whose blocks are alike but for their numbers, as they aren't with `sizes` or an order."""
    slots, errors = problem.slots, problem.errors
    if not slots or not errors or slots.order or problem.utility is not None:
        return []
    return [] if any(len(set(level.sizes)) > 1 for level in slots.levels) else errors.filled


def with_random_blocks(problem: Problem, selection: Selection, seed: int) -> Selection:
    """Each level's blocks are numbered at random within those around them, so rows and columns move whole."""
    depths = renumbered_levels(problem)
    if not depths or problem.slots is None or selection.blocks is None:
        return selection
    rng = np.random.default_rng([seed, 1])
    labels = selection.blocks.copy()
    filled = labels[:, depths]
    for depth, own in enumerate(filled.T):
        own[:] = rng.permutation(own.max() + 1)[own]
        own[:] = joint_codes([*filled.T[problem.slots.around(depth)]])
    labels[:, depths] = filled
    order = np.lexsort(filled.T[::-1])
    return replace(selection, rows=selection.rows[order], cells=selection.cells[order], blocks=labels[order])


def random_order(problem: Problem, labels: Ints, seed: int) -> Ints:
    """Of the runs, block by block. Blocks whose numbers are random already are taken by those."""
    rng = np.random.default_rng(seed)
    first = renumbered_levels(problem)
    order = rng.permutation(len(labels))
    for depth in [*first, *(depth for depth in range(labels.shape[1]) if depth not in first)][::-1]:
        own = labels[order, depth]
        order = order[np.argsort(own if depth in first else rng.permutation(own.max() + 1)[own], kind="stable")]
    return order
