"""The atoms that differ from a run in one factor of a grid, or in one free cell."""

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.engine.atoms import Atoms
from ssio_model.engine.space import Space


class Neighbours:
    def __init__(self, space: Space) -> None:
        self._space, levels = space, space.problem.levels
        self.on_grid = levels is not None
        if levels is not None:
            sizes = levels.max(axis=0).astype(int) + 1
            self._strides = np.append(np.cumprod(sizes[:0:-1])[::-1], 1)
            self._places = np.ravel_multi_index(tuple(levels.T), sizes)
            self._experiment_at = np.full(sizes.prod(), -1)
            usable = np.flatnonzero(space.system.most[: space.experiments] > 0)
            self._experiment_at[self._places[space.problem.members[usable, 0]]] = usable
            self._factor = np.repeat(np.arange(len(sizes)), sizes)
            self._level = np.concatenate([np.arange(size) for size in sizes])
        corners_suffice = (
            space.is_affine and space.criterion.swap_form == "determinant" and not space.problem.cell_costs
        )
        self._shares = np.linspace(0, 1, 2 if corners_suffice else 5 if space.is_affine else 11)

    def of_all(self, runs: Atoms, rng: np.random.Generator) -> Atoms:
        found = self.in_cells(runs, rng)
        return found + self.in_factors(runs) if self.on_grid else found

    def in_factors(self, runs: Atoms) -> Atoms:
        """Free cells keep their values, as far as the new row's bounds allow."""
        space, levels = self._space, self._space.problem.levels
        assert levels is not None
        rows = space.problem.members[runs.experiments]
        steps = (self._level - levels[rows, self._factor]) * self._strides[self._factor]
        experiments = self._experiment_at[self._places[rows] + steps]
        source, _ = kept = np.nonzero((steps != 0) & (experiments >= 0))
        atoms = Atoms(experiments[kept], runs.cells[source])
        return self._allowed(atoms) if atoms.cells.size else atoms

    def in_cells(self, runs: Atoms, rng: np.random.Generator) -> Atoms:
        space = self._space
        rows = space.rows_of(runs.experiments)
        movable = space.region.open[rows] & (space.present(runs.experiments) > 0)[..., None]
        if len(space.linked_rows):
            movable &= ~np.isin(rows, space.linked_rows)[..., None]
        source, member, column = np.nonzero(movable)
        if not len(source):
            return runs[:0]
        place = rows[source, member], column
        values = self._values(space.region.low[place], space.region.high[place], runs.cells[movable], rng)
        each = values.shape[1]
        cells = np.repeat(runs.cells[source], each, axis=0)
        cells[np.arange(len(cells)), np.repeat(member, each), np.repeat(column, each)] = values.ravel()
        atoms = Atoms(np.repeat(runs.experiments[source], each), cells)
        atoms = atoms[(values != runs.cells[movable][:, None]).ravel()]
        return self._allowed(atoms) if space.problem.where else atoms

    def _values(self, low: Floats, high: Floats, now: Floats, rng: np.random.Generator) -> Floats:
        """(cells, trials): evenly spaced, and for curved terms or a very wide range some steps from here as well."""
        low, high = low[:, None], high[:, None]
        values = np.where(self._shares == 1, high, low + (high - low) * self._shares)
        if self._space.is_affine and self._space.region.is_bounded:
            return values
        steps = np.outer([-1, 1], 10 ** -np.linspace(1.3, 3.5, 4)).ravel() * rng.uniform(0.5, 1)
        return np.hstack([values, np.clip(now[:, None] + (high - low) * steps, low, high)])

    def _allowed(self, atoms: Atoms) -> Atoms:
        region, rows = self._space.region, self._space.rows_of(atoms.experiments)
        cells = region.project(rows.ravel(), atoms.cells.reshape(rows.size, atoms.cells.shape[2]))
        allowed = region.allows(rows.ravel(), cells).reshape(rows.shape).all(axis=1)
        return Atoms(atoms.experiments, cells.reshape(atoms.cells.shape))[allowed]
