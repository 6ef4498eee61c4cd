"""Better cells for many rows at once, by searching along one line at a time within each row's cell set."""

from collections.abc import Callable

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.space.cells.cell_set import CellSet

_GAIN = 1e-9  # a pass that gains a smaller share is the last
_LEVELS = 5  # tried along a line on which the price may peak inside: more trades time for a close peak
_SHORT_STEP = 0.1  # of the line, about: how far the two trials beside the present point go
_PAIRED_SHARE = 0.5  # of the moves under an inequality slide along its face, and the rest may leave it

Worth = Callable[[Ints, Floats], Floats]  # rows (m,) and cells (trials, m, c) -> (trials, m)


def climbed(
    cell_set: CellSet, rows: Ints, cells: Floats, worth: Worth, ends_suffice: bool, steps: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Cells that are allowed and worth no less than these allowed ones, and their worth. Each row has an open cell."""
    free = cell_set.problem.free
    low = cell_set.low[rows]
    high = cell_set.high[rows]
    everyone = np.arange(len(rows))
    sizes = cell_set.open[rows].sum(axis=1)
    order = np.argsort(rng.random(low.shape) - cell_set.open[rows], axis=1)
    is_cut = bool(cell_set.cut_rows[rows].any())
    cells = cells.copy()
    best = worth(rows, cells[None])[0]
    before = best.sum()
    for step in range(steps):
        column = order[everyone, step % sizes]
        direction = np.zeros_like(low)
        direction[everyone, column] = (high - low)[everyone, column]
        back, forth = _reach(low - cells, high - cells, direction)
        if is_cut:
            direction, back, forth = _within_limits(cell_set, rows, cells, direction, rng)
        lengths = back + (forth - back) * np.linspace(0, 1, 2 if ends_suffice else _LEVELS)[:, None]
        if not ends_suffice:
            lengths[1::2] += (forth - back) * rng.uniform(-0.25, 0.25, (2, len(rows))) * ~free.continuous[column]
            short = _SHORT_STEP * (forth - back) * rng.random(len(rows)) ** 2
            lengths = np.vstack([lengths, np.maximum(-short, back), np.minimum(short, forth)])
        trials = free.nearest(low, high, cells + lengths[..., None] * direction)
        gains = np.nan_to_num(worth(rows, trials) - best, nan=0)
        if is_cut:
            trial, owner = np.nonzero(gains > 0)
            gains[trial, owner] *= cell_set.allows(rows[owner], trials[trial, owner])
        moved = np.flatnonzero(gains.max(axis=0) > 0)
        winners = gains.argmax(axis=0)[moved], moved
        cells[moved] = trials[winners]
        best[moved] += gains[winners]
        if (step + 1) % sizes.max() == 0:
            if best.sum() <= before + _GAIN * abs(before):
                break
            before = best.sum()
    return cells, best


def _reach(below: Floats, above: Floats, rates: Floats) -> tuple[Floats, Floats]:
    """How far back and forth a point may go, if it changes at these rates what has this room below and above."""
    safe = np.where(rates == 0, 1, rates)
    ends = np.minimum(below, 0) / safe, np.maximum(above, 0) / safe
    back = np.where(rates == 0, -np.inf, np.minimum(*ends)).max(axis=1)
    return back, np.where(rates == 0, np.inf, np.maximum(*ends)).min(axis=1)


def _within_limits(
    cell_set: CellSet, rows: Ints, cells: Floats, direction: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Let a second cell make up for the first in one limit, as a mixture needs, and stop at the others' tangents."""
    low = cell_set.low[rows]
    high = cell_set.high[rows]
    everyone = np.arange(len(rows))
    values, slopes = cell_set.linearise(rows, cells)
    least, most = np.array([(limit.low, limit.high) for limit in cell_set.problem.where]).T
    rates = np.einsum("mlc,mc->ml", slopes, direction)
    limit = ((rates != 0) * (rng.random(rates.shape) + (least == most))).argmax(axis=1)
    normal = slopes[everyone, limit]
    can_help = (normal != 0) & (low < high) & (direction == 0)
    # A partner that is away from its ends can give way in either direction.
    partner = (can_help * rng.random(low.shape) * (1 + 3 * ((low < cells) & (cells < high)))).argmax(axis=1)
    is_paired = can_help.any(axis=1) & ((least == most)[limit] | (rng.random(len(rows)) < _PAIRED_SHARE))
    paired = np.flatnonzero(is_paired)
    direction[paired, partner[paired]] = -rates[paired, limit[paired]] / normal[paired, partner[paired]]
    rates = np.einsum("mlc,mc->ml", slopes, direction)
    rates[paired, limit[paired]] = 0
    below = np.hstack([low - cells, least - values])
    above = np.hstack([high - cells, most - values])
    return direction, *_reach(below, above, np.hstack([direction, rates]))
