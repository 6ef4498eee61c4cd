"""A bound from pricing every possible block, where blocks are small.

A block of three can't hold seven treatments evenly, which a relaxation over single runs overlooks.
"""

import itertools
import math

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.relax.column_generation import Relaxed
from ssio_model.numerics.tolerances import BOUND_MARGIN
from ssio_model.problem.errors import FIXED
from ssio_model.space.blocks.upper_limit import WithinBlocks
from ssio_model.space.space import Space

_MOST_PAIRS = 3_000_000  # of runs, over all the blocks that are priced
_MOST_EXPERIMENTS = 1500
_SHARPNESS = 1000.0


def whole_block_bound(space: Space, relaxed: Relaxed) -> float:
    """Zero where it doesn't apply. It ignores budgets and limits on repeats, which can only lower it."""
    information = space.information
    problem = space.problem
    if not (problem.slots and problem.errors and space.arranger and problem.has_plain_blocks):
        return 0.0
    if space.has_cells or space.scenarios.any or len(problem.slots.levels) > 1:
        return 0.0
    level = problem.slots.levels[0]
    usable = np.flatnonzero(space.candidates.usable)
    sizes = sorted(set(level.sizes)) or range(level.size[0], min(level.size[1], space.constraints.largest) + 1)
    pairs = (math.comb(len(usable) + size - 1, size) * size**2 for size in sizes)
    if len(usable) > _MOST_EXPERIMENTS or any(total > _MOST_PAIRS for total in itertools.accumulate(pairs)):
        return 0.0
    guide = space.objective.criterion
    root = relaxed.dual.prices.expansion.root
    root = guide.reduced_root(root) if isinstance(guide, WithinBlocks) else root
    expansion = space.objective.own_criterion.expand(root, _SHARPNESS)
    sloped = information.expected(space.candidates.at_start(usable))[:, 0] @ expansion.slope_root
    classes = space.arranger.classes[0, usable]
    best = {size: _best_price(sloped @ sloped.T, classes, size, problem.errors.variances[0]) for size in sizes}
    total = sum(best[size] for size in level.sizes)
    if not level.sizes:
        per_run = max(price / size for size, price in best.items())
        total = min(level.count[1] * max(best.values()), space.constraints.largest * per_run)
    ceiling = total + expansion.price_of(information.own_prior)
    return expansion.floor / ceiling * (1 - BOUND_MARGIN) if ceiling > 0 else 0.0


def _best_price(products: Floats, classes: Ints, size: int, variance: float) -> float:
    blocks = np.array(list(itertools.combinations_with_replacement(range(len(products)), size)))
    blocks = blocks[(classes[blocks] == classes[blocks[:, :1]]).all(axis=1)]
    within = products[blocks[:, :, None], blocks[:, None]]
    shared = 1 / size if variance == FIXED else variance / (1 + size * variance)
    return float((np.trace(within, axis1=1, axis2=2) - shared * within.sum(axis=(1, 2))).max())
