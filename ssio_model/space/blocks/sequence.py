"""A first order for a design's runs. It makes few changes, and leaves the rest to the exchange."""

import numpy as np

from ssio_model.problem import Problem
from ssio_model.space.atoms import Atoms


def in_sequence(problem: Problem, runs: Atoms, rng: np.random.Generator) -> Atoms:
    """Block by block, and within each by the watched columns, the dearest to change first."""
    assert problem.slots is not None and problem.slots.order is not None
    order = problem.slots.order
    if runs.blocks is None:
        return runs
    values = problem.values_at(problem.members[runs.experiments, 0], runs.cells[:, 0])
    watched = [values[label] for label in reversed(order.watched)]
    runs = runs[np.lexsort([rng.random(len(runs)), *watched, *runs.blocks.T[::-1]])]
    if order.cell is not None:
        runs.cells[:, 0, order.cell] = np.arange(1, len(runs) + 1)
    return runs
