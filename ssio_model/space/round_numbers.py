"""A run sheet that says 40 where the search, by round-off, found 39.99999999999999."""

import math
from dataclasses import replace

import numpy as np

from ssio_model.space.atoms import Plan
from ssio_model.space.space import Space

_DIGITS = 4  # of a column's range, in a number that counts as round
_HAIRS = (1e-7, 1e-13)  # of that range: how far short of a limit Ipopt stops, and what arithmetic loses
_NO_LOSS = 1e-12  # in the value, relative


def with_round_numbers(space: Space, plan: Plan) -> Plan:
    """Continuous cells that are within a hair of a round number take it, if no constraint or value suffers."""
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
    may_move = free.continuous & (low < cells) & (cells < high) & (low <= rounded) & (rounded <= high)
    for hair in _HAIRS:
        tidy = np.where(may_move & (np.abs(rounded - cells) < hair * widths), rounded, cells)
        if (tidy == cells).all():
            break
        trial = space.plan(replace(plan.runs, cells=tidy), plan.extras, plan.idle)
        if trial.value <= plan.value * (1 + _NO_LOSS):
            return trial
    return plan
