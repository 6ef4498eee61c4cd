"""The atoms that differ from a run in one factor of a grid, or in one free cell."""

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.problem.domains import Discrete
from ssio_model.space.atoms import Atoms
from ssio_model.space.grid_index import GridIndex
from ssio_model.space.space import Space

_SMALL_STEPS = np.outer([-1, 1], 10 ** -np.linspace(1.4, 3.5, 4)).ravel()  # as shares of a cell's range
_AFFINE_LEVELS = 5  # values tried in a cell: more trades time for a close optimum
_DISCRETE_LEVELS = 40  # values tried in a list or a category
_CURVED_LEVELS = 11  # values tried where the terms are curved
_ROUGH_LEVELS = 5  # values tried where each takes a numerical solve


class Neighbours:
    """Each method returns the neighbours of some runs, and the position of the run that each comes from."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self.grid = GridIndex.of(space.candidates)
        self.on_grid = bool(len(self.grid.sizes))
        at_corners = (
            space.is_affine and space.objective.criterion.swap_form == "determinant" and not space.problem.cell_costs
        )
        # Where trials are dear, they only choose where the local solver starts.
        self._is_rough = space.problem.call is not None
        levels = _ROUGH_LEVELS if self._is_rough else _AFFINE_LEVELS if space.is_affine else _CURVED_LEVELS
        self._shares = np.linspace(0, 1, 2 if at_corners else levels)

    def in_factors(self, runs: Atoms) -> tuple[Atoms, Ints]:
        """Free cells keep their values, as far as the new row's bounds allow."""
        if not self.on_grid:
            return runs[:0], np.zeros(0, dtype=int)
        experiments, source, _ = self.grid.neighbours(runs.experiments)
        atoms = Atoms(experiments, runs.cells[source])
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
        low = space.cell_set.low[place][:, None]
        high = space.cell_set.high[place][:, None]
        values = self._values(low, high, now)
        if not space.problem.free.continuous.all():
            values = self._with_discrete_values(values, column, low, high, now)
        cell, trial = np.nonzero(values != now)
        atoms = runs[source[cell]]
        atoms.cells[np.arange(len(cell)), member[cell], column[cell]] = values[cell, trial]
        return self._allowed(atoms, source[cell]) if space.problem.where else (atoms, source[cell])

    def _values(self, low: Floats, high: Floats, now: Floats) -> Floats:
        """(cells, trials): evenly spaced, and for curved terms or a very wide range some small steps as well."""
        values = np.where(self._shares == 1, high, low + (high - low) * self._shares)
        if self._is_rough or (self._space.is_affine and self._space.cell_set.is_bounded):
            return values
        return np.hstack([values, np.clip(now + (high - low) * _SMALL_STEPS, low, high)])

    def _with_discrete_values(self, values: Floats, column: Ints, low: Floats, high: Floats, now: Floats) -> Floats:
        """A discrete cell is tried at each of its values or, if they are many, at some and on each side of its own."""
        free = self._space.problem.free
        discrete = {one: domain for one in np.unique(column) if isinstance(domain := free.domain(one), Discrete)}
        counts = np.ones_like(now)
        for one, domain in discrete.items():
            counts[column == one] = domain.count(low[column == one], high[column == one])
        width = max(values.shape[1], int(np.clip(counts.max(initial=1), 2, _DISCRETE_LEVELS)) + 2)
        values = np.hstack([values, np.repeat(now, width - values.shape[1], axis=1)])
        for one, domain in discrete.items():
            own = column == one
            spread = np.rint(np.arange(width - 2) * np.maximum((counts[own] - 1) / (width - 3), 1))
            here = np.rint(domain.position(low[own], now[own]))
            positions = np.hstack([spread, here + np.where(counts[own] > width - 2, [-1, 1], 0)])
            values[own] = np.where(positions < counts[own], domain.value(low[own], high[own], positions), now[own])
        return values

    def _allowed(self, atoms: Atoms, source: Ints) -> tuple[Atoms, Ints]:
        cell_set = self._space.cell_set
        rows = self._space.candidates.rows_of(atoms.experiments)
        cells = cell_set.project(rows.ravel(), atoms.cells.reshape(rows.size, atoms.cells.shape[2]))
        allowed = np.all(cell_set.allows(rows.ravel(), cells).reshape(rows.shape), axis=1)
        return Atoms(atoms.experiments, cells.reshape(atoms.cells.shape))[allowed], source[allowed]
