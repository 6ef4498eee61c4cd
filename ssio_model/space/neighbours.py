"""The atoms that differ from a run in one factor of a grid, or in one free cell."""

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.space.atoms import Atoms
from ssio_model.space.space import Space

_SMALL_STEPS = np.outer([-1, 1], 10 ** -np.linspace(1.4, 3.5, 4)).ravel()  # as shares of a cell's range
_AFFINE_LEVELS = 5  # values tried in a cell: a close optimum against time in each pass
_CURVED_LEVELS = 11  # the same, where the terms are curved


class Neighbours:
    """Each method returns the neighbours of some runs, and the position of the run that each comes from."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._levels = space.problem.levels
        self.on_grid = self._levels is not None
        if self._levels is not None:
            sizes = self._levels.max(axis=0).astype(int) + 1
            self._strides = np.append(np.cumprod(sizes[:0:-1])[::-1], 1)
            self._places = np.ravel_multi_index(tuple(self._levels.T), sizes)
            self._experiment_at = np.full(sizes.prod(), -1)
            usable = np.flatnonzero(space.candidates.usable)
            self._experiment_at[self._places[space.problem.members[usable, 0]]] = usable
            self._factor = np.repeat(np.arange(len(sizes)), sizes)
            self._level = np.concatenate([np.arange(size) for size in sizes])
        at_corners = (
            space.is_affine and space.objective.criterion.swap_form == "determinant" and not space.problem.cell_costs
        )
        self._shares = np.linspace(0, 1, 2 if at_corners else _AFFINE_LEVELS if space.is_affine else _CURVED_LEVELS)

    def in_factors(self, runs: Atoms) -> tuple[Atoms, Ints]:
        """Free cells keep their values, as far as the new row's bounds allow."""
        if self._levels is None:
            return runs[:0], np.zeros(0, dtype=int)
        rows = self._space.problem.members[runs.experiments]
        steps = (self._level - self._levels[rows, self._factor]) * self._strides[self._factor]
        experiments = self._experiment_at[self._places[rows] + steps]
        kept = np.nonzero((steps != 0) & (experiments >= 0))
        source = kept[0]
        atoms = Atoms(experiments[kept], runs.cells[source])
        return self._allowed(atoms, source) if atoms.cells.size else (atoms, source)

    def in_cells(self, runs: Atoms) -> tuple[Atoms, Ints]:
        space = self._space
        if not space.has_cells:
            return runs[:0], np.zeros(0, dtype=int)
        rows = space.candidates.rows_of(runs.experiments)
        movable = space.cell_set.open[rows] & (space.candidates.present(runs.experiments) > 0)[..., None]
        if len(space.linked_rows):
            movable &= ~np.isin(rows, space.linked_rows)[..., None]
        source, member, column = np.nonzero(movable)
        place = (rows[source, member], column)
        now = runs.cells[movable][:, None]
        values = self._values(space.cell_set.low[place][:, None], space.cell_set.high[place][:, None], now)
        cell, trial = np.nonzero(values != now)
        atoms = runs[source[cell]]
        atoms.cells[np.arange(len(cell)), member[cell], column[cell]] = values[cell, trial]
        return self._allowed(atoms, source[cell]) if space.problem.where else (atoms, source[cell])

    def _values(self, low: Floats, high: Floats, now: Floats) -> Floats:
        """(cells, trials): evenly spaced, and for curved terms or a very wide range some small steps as well."""
        values = np.where(self._shares == 1, high, low + (high - low) * self._shares)
        if self._space.is_affine and self._space.cell_set.is_bounded:
            return values
        return np.hstack([values, np.clip(now + (high - low) * _SMALL_STEPS, low, high)])

    def _allowed(self, atoms: Atoms, source: Ints) -> tuple[Atoms, Ints]:
        cell_set = self._space.cell_set
        rows = self._space.candidates.rows_of(atoms.experiments)
        cells = cell_set.project(rows.ravel(), atoms.cells.reshape(rows.size, atoms.cells.shape[2]))
        allowed = np.all(cell_set.allows(rows.ravel(), cells).reshape(rows.shape), axis=1)
        return Atoms(atoms.experiments, cells.reshape(atoms.cells.shape))[allowed], source[allowed]
