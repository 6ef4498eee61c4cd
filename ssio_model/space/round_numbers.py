"""A run sheet that says 40 where the search, by round-off, found 39.99999999999999."""

import math
from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.space.atoms import Plan
from ssio_model.space.space import Space

_DIGITS = 4  # of a column's range, in a number that counts as round
_HAIRS = (1e-6, 1e-8, 1e-13)  # of that range: how far short of a limit Ipopt stops, and what arithmetic loses
_LOSS = 2e-7  # the most that the value may lose, relative: it is shown to fewer digits
_LOSS_IN_GAPS = 2e-3  # and as a share of the gap, so that a proof stands


def with_round_numbers(space: Space, plan: Plan, gap: float) -> Plan:
    """Continuous cells that are within a hair of a round number take it, if the constraints and the value allow."""
    free = space.problem.free
    if plan.value == math.inf or not free.continuous.any() or space.problem.call or len(space.linked_rows):
        return plan
    rows = space.candidates.rows_of(plan.runs.experiments)
    low = space.cell_set.low[rows]
    high = space.cell_set.high[rows]
    cells = plan.runs.cells
    widths = high.max(axis=(0, 1)) - low.min(axis=(0, 1))
    scales = 10.0 ** (_DIGITS - np.ceil(np.log10(np.where(widths > 0, widths, 1))))
    rounded = np.rint(cells * scales) / scales + 0.0
    is_inside = free.continuous & (low < cells) & (cells < high)
    may_move = is_inside & (low <= rounded) & (rounded <= high)
    for hair in _HAIRS:
        is_round = may_move & (np.abs(rounded - cells) < hair * widths)
        tidy = np.where(is_round, rounded, cells)
        if (tidy == cells).all():
            break
        tidy = _within_where(space, rows, tidy, is_inside & ~is_round)
        trial = space.plan(replace(plan.runs, cells=tidy), plan.extras, plan.idle)
        if trial.value <= plan.value * (1 + min(_LOSS, _LOSS_IN_GAPS * gap)):
            return trial
    return plan


def _within_where(space: Space, rows: Ints, cells: Floats, movable: Flags) -> Floats:
    """The other shares of a mixture take up what rounding has dropped."""
    flat = cells.reshape(rows.size, -1).copy()
    astray = np.flatnonzero(~space.cell_set.allows(rows.ravel(), flat))
    flat[astray] = space.cell_set.slid(rows.ravel()[astray], flat[astray], movable.reshape(flat.shape)[astray])
    return flat.reshape(cells.shape)
