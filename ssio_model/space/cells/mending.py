"""Bringing discrete cells within `where`, which no projection can do for them."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.problem.domains import Discrete

if TYPE_CHECKING:
    from ssio_model.space.cells.cell_set import CellSet

_TRIES = 40  # for each discrete cell that a limit reads: more trades time for meeting tight limits
_COLUMNS_FOR_A_TRY = 8  # a try takes one or two cells of a drawn row, so a wide row serves several
_AT_LANDMARKS = 0.6  # the share of a fine cell's draws that go to an end, or to a number that it is compared with
_WHOLE = 1e-6  # of a step: a move that is longer by less than this is not taken a step further


class Mender:
    """Cells with few values are redrawn until they fit. Chance would not do for fine ones, so they are also led."""

    def __init__(self, cell_set: "CellSet", room: float) -> None:
        """`room` is the miss that counts as none, relative to the size of a limit's parts."""
        self._cell_set = cell_set
        self._room = room
        sizes = cell_set.limit_sizes()
        self._scales = np.where(sizes == 0, 1, sizes)
        self._thresholds = cell_set.thresholds
        self._sloped = [column for column in self._thresholds if cell_set.sloped[:, column].any()]
        is_equation = [limit.low == limit.high for limit in cell_set.problem.where]
        self._has_equation = bool(cell_set.sloped[is_equation][:, self._sloped].any())

    def mended(self, rows: Ints, cells: Floats, rng: np.random.Generator) -> Floats:
        """Each draw is kept if it misses `where` by no more. Some rows may still miss."""
        cell_set = self._cell_set
        columns = cell_set.limited_discrete
        cells = cells.copy()
        astray = np.flatnonzero(~cell_set.allows(rows, cells) & cell_set.open[rows][:, columns].any(axis=1))
        if self._sloped:
            cells[astray] = self._led(rows[astray], cells[astray])
        # A redrawn cell is sure to break an equation.
        settled = self._led if self._has_equation else partial(cell_set.slid, movable=cell_set.problem.free.continuous)
        misses = self._miss(rows[astray], cells[astray])
        drawn = cells.copy()
        for attempt in range(_TRIES * len(columns)):
            astray = astray[misses > self._room]
            misses = misses[misses > self._room]
            if not len(astray):
                break
            own = rows[astray]
            if attempt % (1 + len(columns) // _COLUMNS_FOR_A_TRY) == 0:
                drawn[astray] = self._drawn(own, rng)
            # Two at a time can cross a plateau of `a and b or c and d`.
            redrawn = np.arange(cells.shape[1]) == rng.choice(columns, (2, len(own), 1))
            redrawn[1] &= rng.random((len(own), 1)) < 0.5
            trial = settled(own, np.where(redrawn.any(axis=0), drawn[astray], cells[astray]))
            missed = self._miss(own, trial)
            better = missed <= misses
            cells[astray[better]] = trial[better]
            misses = np.minimum(missed, misses)
        return cells

    def _miss(self, rows: Ints, cells: Floats) -> Floats:
        return np.asarray(np.abs(self._cell_set.misses(rows, cells) / self._scales).sum(axis=1))

    def _drawn(self, rows: Ints, rng: np.random.Generator) -> Floats:
        low = self._cell_set.low[rows]
        high = self._cell_set.high[rows]
        drawn = self._cell_set.problem.free.at_shares(low, high, rng.random(low.shape))
        for column, marks in self._thresholds.items():
            domain = self._domain(column)
            ends = low[:, column], high[:, column]
            mark = np.clip(rng.choice([-np.inf, np.inf, *marks], len(rows)), *ends)
            # A strict comparison holds only beside its number.
            positions = np.rint(domain.position(ends[0], mark)) + rng.choice([-1, 0, 0, 0, 1], len(rows))
            is_chosen = rng.random(len(rows)) < _AT_LANDMARKS
            drawn[is_chosen, column] = domain.value(*ends, positions)[is_chosen]
        return drawn

    def _led(self, rows: Ints, cells: Floats) -> Floats:
        """Fine cells are projected as if they were continuous. Then one after another takes up what rounding left."""
        cell_set = self._cell_set
        movable: Flags = np.tile(cell_set.problem.free.continuous, (len(rows), 1))
        for column in self._sloped:  # one that stands on a threshold may be what makes a comparison hold
            movable[:, column] = ~np.isin(cells[:, column], self._thresholds[column])
        cells = cell_set.project(rows, cell_set.slid(rows, cells, movable))
        misses = self._miss(rows, cells)
        for column in self._sloped:
            if not len(astray := np.flatnonzero((misses > self._room) & movable[:, column])):
                continue
            trial = self._stepped(rows[astray], cells[astray], column)
            missed = self._miss(rows[astray], trial)
            better = missed < misses[astray]
            cells[astray[better]] = trial[better]
            misses[astray[better]] = missed[better]
        return cells

    def _stepped(self, rows: Ints, cells: Floats, column: int) -> Floats:
        """After a Newton step in one cell, on the limit that is missed most. It ends at the next value beyond."""
        excess, slopes = self._cell_set.excess(rows, cells)
        worst = np.arange(len(rows)), np.abs(excess / self._scales * (slopes[..., column] != 0)).argmax(axis=1)
        slope = slopes[..., column][worst]
        move = np.nan_to_num(-excess[worst] / np.where(slope == 0, np.inf, slope))
        domain = self._domain(column)
        ends = self._cell_set.low[rows, column], self._cell_set.high[rows, column]
        position = domain.position(ends[0], np.clip(cells[:, column] + move, *ends))
        cells = cells.copy()
        cells[:, column] = domain.value(
            *ends, np.where(move > 0, np.ceil(position - _WHOLE), np.floor(position + _WHOLE))
        )
        return cells

    def _domain(self, column: int) -> Discrete:
        domain = self._cell_set.problem.free.domain(column)
        assert isinstance(domain, Discrete)
        return domain
