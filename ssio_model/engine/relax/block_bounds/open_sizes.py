"""A bound where the blocks' sizes are open.

A run in a block of k is worth at most a blend of x'Bx and the same for its residual from the held terms, and small
blocks give the better blend. But a design has only so many blocks for its runs, so each number of blocks gets a ceiling
of its own, from a relaxation at about its mean size.
"""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.feasibility import find_point
from ssio_constraints.system import LinearSystem
from ssio_model.engine.relax.column_generation import Aim, Relaxation
from ssio_model.engine.relax.pricing import Pricer
from ssio_model.numerics.factorisations import thin
from ssio_model.numerics.tolerances import LONG_PROOF_MARGIN
from ssio_model.problem.slots import BlockLevel
from ssio_model.space.blocks.upper_limit import BlockStratum, WithinBlocks
from ssio_model.space.space import Space

_MOST_COUNTS = 100  # each takes a linear program
_RELAXATIONS = 3  # each is for the count whose bound is then the lowest
_PRICED_SIZES = 6  # the prices of the others lie below the chords between these
_GAP = 1e-3
_BOXES = 2000
_SHARPNESS = 1000.0
_BLOCK_PRICES = np.append(0, np.geomspace(1e-3, 1e3, 200))  # any gives a ceiling, as a multiple of a run's price


def open_size_bound(pricer: Pricer, outer: LinearSystem, aim: Aim) -> float:
    """Zero where it doesn't apply. `outer` is a linear system that every design meets."""
    space = pricer.space
    guide = space.objective.criterion
    slots = space.problem.slots
    if slots is None or not isinstance(guide, WithinBlocks) or len(slots.levels) > 1:
        return 0.0
    level = slots.levels[0]
    if level.size[0] == level.size[1] or aim.stop():
        return 0.0
    # A trial's budget may allow fewer and smaller blocks than the problem's own ranges do.
    level = replace(level, size=(level.size[0], min(level.size[1], space.constraints.largest)))
    most = min(level.count[1], space.constraints.largest)
    if level.counter is not None:
        most = int(max(min(most, _most(outer, np.arange(len(outer.least)) == outer.experiments + level.counter)), 0))
    if most < level.count[0] or level.size[0] > level.size[1]:
        return 0.0
    # Each of these stands for all the counts since the one before.
    counts = np.unique(np.geomspace(level.count[0], most, _MOST_COUNTS).round().astype(int))
    counts = np.arange(level.count[0], most + 1) if most - level.count[0] < _MOST_COUNTS else counts
    fewest = np.append(counts[0], counts[:-1] + 1)
    is_run = np.arange(len(outer.least)) < outer.experiments
    ranges = zip(fewest.tolist(), counts.tolist(), strict=True)
    runs = np.array([_most(_with_counts(outer, level, low, high), is_run) for low, high in ranges])
    runs = np.minimum(runs, counts * level.size[1])
    is_possible = runs >= fewest * level.size[0]
    counts = counts[is_possible]
    runs = runs[is_possible]
    bounds = np.zeros(len(counts))
    tried: list[int] = []
    while len(counts) and len(tried) < _RELAXATIONS and not aim.stop():
        # At first, about as many blocks as there are held terms, and some more.
        place = (
            int(bounds.argmin())
            if tried
            else min(int(np.searchsorted(counts, 2 * guide.strata[0].held.shape[1])), len(counts) - 1)
        )
        if place in tried:
            break
        tried.append(place)
        loss = _loss(runs[place] / counts[place], _variance(space))
        likely = replace(guide, strata=(BlockStratum(guide.strata[0].held, loss),))
        bounds = np.maximum(bounds, _bounds(pricer, likely, level, counts, runs, place, aim))
    return float(bounds.min()) * (1 - LONG_PROOF_MARGIN) if len(counts) else 0.0


def _variance(space: Space) -> float:
    assert space.problem.errors is not None
    return space.problem.errors.variances[0]


def _loss(sizes: Any, variance: float) -> Any:
    return sizes * variance / (1 + sizes * variance)


def _with_counts(system: LinearSystem, level: BlockLevel, low: int, high: int) -> LinearSystem:
    least = system.least.copy()
    most = system.most.copy()
    if level.counter is not None:
        least[system.experiments + level.counter], most[system.experiments + level.counter] = low, high
    return replace(system, least=least, most=most)


def _most(system: LinearSystem, summed: Flags) -> float:
    return float(np.floor(find_point(system, 1.0 * summed, integer=False).limit + _GAP))


def _bounds(
    pricer: Pricer, guide: WithinBlocks, level: BlockLevel, counts: Ints, runs: Floats, place: int, aim: Aim
) -> Floats:
    """For every count, from the prices of a relaxation with the count at `place`."""
    space = pricer.space
    guided = copy.copy(pricer)
    guided.space = copy.copy(space)
    guided.space.objective = space.objective.guided_by(guide)
    system = _with_counts(space.system, level, counts[place], counts[place])
    rough = replace(aim, gap=max(aim.gap, _GAP), boxes=0)
    root = Relaxation(guided, system.least, system.most, rough).solve().dual.prices.expansion.root
    expansion = guide.criterion.expand(guide.reduced_root(root), _SHARPNESS)
    residual_slope = guide.residual_maps(root)[0] @ expansion.slope_root
    sizes = np.arange(level.size[0], level.size[1] + 1)
    losses = _loss(sizes, _variance(space))
    knots = np.union1d(np.linspace(losses[0], losses[-1], _PRICED_SIZES - 1), guide.strata[0].loss)
    highest = []
    for loss in knots:
        blend = np.hstack([np.sqrt(1 - loss) * expansion.slope_root, np.sqrt(loss) * residual_slope])
        prices = pricer.price(replace(expansion, slope_root=thin(blend)), np.zeros(len(space.constraints.low)))
        enough = np.full(len(prices.of_rows), prices.of_rows.max() * (1 + _GAP))
        ceilings = pricer.of_experiments(pricer.ceilings(prices, enough, _BOXES, aim.stop_splitting))
        highest.append(ceilings[space.candidates.usable].max())
    of_runs = np.interp(losses, knots, highest)  # a maximum of blends is convex
    for_a_block = _BLOCK_PRICES[:, None] * of_runs.min()
    net = np.maximum((of_runs - for_a_block / sizes).max(axis=1, keepdims=True), 0)
    ceilings = (net * runs + for_a_block * counts).min(axis=0) + expansion.price_of(space.information.own_prior)
    return np.asarray(np.nan_to_num(expansion.floor / ceilings, nan=0, posinf=0))
