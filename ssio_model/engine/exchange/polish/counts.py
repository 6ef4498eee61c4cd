"""Improving a design of very many runs through the counts of its distinct runs, however large those are.

Rounding then loses next to nothing, so the best design is the relaxed optimum once its support points are in the right
places. The cell solver moves those, and the interior-point method weighs them again.
"""

import math
from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.engine.anneal.shortlist import counted_shortlist
from ssio_model.engine.context import Context
from ssio_model.engine.exchange.polish.cells import solve_cells
from ssio_model.engine.relax.interior_point import minimise
from ssio_model.engine.relax.working_set import restrict
from ssio_model.space.atoms import Atoms, Plan

# Each of these buys the last digits of the value with time.
_ALTERNATIONS = 6  # between the cells and the counts
_GAIN = 1e-7  # the least that is worth another
_GAP = 1e-8  # of the weights
_MOST_WEIGHED = 800  # distinct runs

_LEEWAY = 2  # runs, by which a count may stray from its weight to meet the constraints
_NEAR = 2e-3  # of a cell's range: runs this close are made one, for a shorter list at the price of solving again


def polished_counts(context: Context, plan: Plan) -> Plan:
    space = context.space
    clock = context.clock
    relaxed = context.relaxed
    if (rounded := _rounded(context, relaxed.atoms, relaxed.weights)) and not plan.value < rounded.value:
        plan = rounded
    if context.solvers is None:
        return plan
    plan = solve_cells(space, plan, context.solvers, clock.over if plan.value < math.inf else clock.grace())
    for _ in range(_ALTERNATIONS):
        if clock.over() or (weighed := _weighed_again(context, plan)) is None:
            break
        moved = solve_cells(space, weighed, context.solvers, clock.over)
        gain = 1 - moved.value / plan.value
        plan = moved if gain > -_GAIN else plan
        if not gain > _GAIN:
            break
    return plan


def _weighed_again(context: Context, plan: Plan) -> Plan | None:
    space = context.space
    atoms = _without_near_repeats(context, plan.runs.counted()[0])
    if len(atoms) > _MOST_WEIGHED:
        return None
    working = restrict(space, atoms, space.system.least, space.system.most)
    return _rounded(context, atoms, working.expand(minimise(working.problem, _GAP, context.clock.over))[0])


def _without_near_repeats(context: Context, atoms: Atoms) -> Atoms:
    cell_set = context.space.cell_set
    rows = context.space.candidates.rows_of(atoms.experiments)
    widths = _NEAR * (cell_set.high[rows] - cell_set.low[rows])
    is_coarse = (widths > 0) & context.space.problem.free.continuous
    coarse = np.where(is_coarse, np.round((atoms.cells - cell_set.low[rows]) / widths), atoms.cells)
    return atoms[np.unique(Atoms(atoms.experiments, coarse).distinct()[1], return_index=True)[1]]


def _rounded(context: Context, atoms: Atoms, weights: Floats) -> Plan | None:
    listed, weights = counted_shortlist(context.space, atoms, weights)
    least = np.clip(np.floor(weights) - _LEEWAY, listed.least, listed.most)
    most = np.clip(np.ceil(weights) + _LEEWAY, listed.least, listed.most)
    return context.rounder.round(replace(listed, least=least, most=most), weights)
