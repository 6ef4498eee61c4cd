"""Closing a small miss of exact budgets, by the shortest move of the continuous cells, held ones included."""

from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.numerics.tolerances import EXACT_TOTAL
from ssio_model.space.atoms import Atoms, Plan
from ssio_model.space.space import Space

_STEPS = 8  # of Gauss-Newton: one is exact for a linear cost, unless a cell reaches its end


def spent_exactly(space: Space, plan: Plan, budgets: list[int]) -> Plan:
    """For runs of one row each. It leaves alone the cells that `where` reads, so the plan may still miss."""
    constraints = space.constraints
    runs = plan.runs
    rows = space.problem.members[runs.experiments, 0]
    low, high = space.cell_set.around(rows, runs.cells[:, 0])
    widths = (high - low).max(axis=0) * ~space.cell_set.limited
    variables = _variables(space, runs)
    for _ in range(_STEPS):
        totals = constraints.costs(runs).sum(axis=1) + constraints.extra_columns @ plan.extras
        excess = (totals - np.clip(totals, constraints.low, constraints.high))[budgets]
        if (np.abs(excess) <= EXACT_TOTAL * np.abs(totals[budgets])).all():
            break
        cells = runs.cells[:, 0]
        slopes = np.array([_slopes(space, budget, rows, cells) * widths for budget in budgets])
        slopes = np.array([np.bincount(variables.ravel(), each.ravel(), variables.size) for each in slopes])
        move = -np.linalg.lstsq(slopes, excess)[0][variables]
        slopes[:, variables[((cells <= low) & (move < 0)) | ((cells >= high) & (move > 0))]] = 0
        move = -np.linalg.lstsq(slopes, excess)[0][variables]
        runs = replace(runs, cells=np.clip(cells + move * widths, low, high)[:, None])
    return space.plan(runs, plan.extras, plan.idle)


def _variables(space: Space, runs: Atoms) -> Ints:
    """(runs, c): a number for each cell, which the cells that one block holds share."""
    count = runs.cells.shape[2]
    owners = np.tile(np.arange(len(runs))[:, None], count)
    if space.problem.slots and runs.blocks is not None:
        for level, labels in reversed(list(zip(space.problem.slots.levels, runs.blocks.T, strict=True))):
            owners[:, list(level.held_cells)] = labels[:, None]
        for one in space.problem.slots.shared:
            blocks = space.problem.data[one.blocks][space.problem.members[runs.experiments, 0]]
            owners[:, one.cell] = np.unique(blocks, return_inverse=True)[1]
    return np.asarray(owners * count + np.arange(count))


def _slopes(space: Space, budget: int, rows: Ints, cells: Floats) -> Floats:
    """(runs, c): of the scaled cost."""
    problem = space.problem
    values = problem.values_at(rows, cells)
    cost = problem.cell_costs[budget]
    slopes = np.column_stack([cost.slope(name).evaluate(values) + np.zeros(len(rows)) for name in problem.free.names])
    return np.asarray(np.nan_to_num(slopes, posinf=0, neginf=0) / space.constraints.scales[budget])
