"""Runs in coded units, from -1 at each factor's low end to 1 at its high end."""

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.space.atoms import Atoms
from ssio_model.space.grid_index import GridIndex
from ssio_model.space.space import Space


class Coding:
    """The factors are those of a listed grid, and then the free cells of the experiment that has the most."""

    def __init__(self, space: Space, grid: GridIndex) -> None:
        self._space = space
        self._grid = grid
        self._rows = space.problem.members[:, 0]
        is_open = space.cell_set.open[self._rows] & space.candidates.usable[:, None]
        self._experiment = int(is_open.sum(axis=1).argmax())
        self._columns = np.flatnonzero(is_open[self._experiment])
        self._listed = len(grid.sizes)
        self.factors = self._listed + len(self._columns)
        least = space.candidates.least.astype(int)
        if len(self._columns) and not self._listed:
            least[self._experiment] = 0  # coded runs are all of it, however many of them the size forces
        self.forced = space.candidates.at_start(np.repeat(np.arange(len(least)), least))  # a design's other runs

    def coded(self, runs: Atoms) -> Floats:
        """(runs, factors). A point off the grid has 0 for the grid's factors."""
        grid = self._grid
        cell_set = self._space.cell_set
        low = cell_set.low[self._rows[self._experiment], self._columns]
        high = cell_set.high[self._rows[self._experiment], self._columns]
        shares = (runs.cells[:, 0, self._columns] - low) / (high - low)
        if self._listed:
            places = grid.places[runs.experiments, None]
            is_on_grid = grid.experiment_at[places] == runs.experiments[:, None]
            levels = places // grid.strides % grid.sizes
            shares = np.hstack([np.where(is_on_grid, levels / np.maximum(grid.sizes - 1, 1), 0.5), shares])
        return np.asarray(np.clip(2 * shares - 1, -1, 1))

    def faults(self, coded: Floats) -> tuple[int, float]:
        """How many of these runs break `where`, and by how much the design misses the scaled constraints."""
        space = self._space
        constraints = space.constraints
        experiments = self._experiments(coded)
        runs = self._runs(experiments[experiments >= 0], coded[experiments >= 0])
        misses = space.cell_set.misses(self._rows[runs.experiments], runs.cells[:, 0])
        totals = constraints.costs(self.forced + runs).sum(axis=1)
        miss = np.abs(totals - np.clip(totals, constraints.low, constraints.high)).sum()
        return len(coded) - int((~misses.any(axis=1)).sum()), float(miss)

    def mended(self, coded: Floats, rng: np.random.Generator) -> Atoms | None:
        """The runs, with few factors changed in those that break `where`. None if some still do."""
        cell_set = self._space.cell_set
        experiments = self._experiments(coded)
        for run in np.flatnonzero(experiments < 0):
            nearby = self._experiments(coded[run] * (1 - 2 * np.eye(self._listed, self.factors)))
            nearby = nearby[nearby >= 0]
            experiments[run] = rng.choice(nearby if len(nearby) else np.flatnonzero(self._space.candidates.usable))
        rows = self._rows[experiments]
        cells = cell_set.mended(rows, cell_set.project(rows, self._runs(experiments, coded).cells[:, 0]), rng)
        return Atoms(experiments, cells[:, None]) if cell_set.allows(rows, cells).all() else None

    def _experiments(self, coded: Floats) -> Ints:
        """-1 where the grid has no such row."""
        grid = self._grid
        if not self._listed:
            return np.full(len(coded), self._experiment)
        levels = np.rint((coded[:, : self._listed] + 1) / 2 * (grid.sizes - 1)).astype(int)
        return np.asarray(grid.experiment_at[levels @ grid.strides])

    def _runs(self, experiments: Ints, coded: Floats) -> Atoms:
        cell_set = self._space.cell_set
        rows = self._rows[experiments]
        shares = np.zeros((len(rows), cell_set.low.shape[1]))
        shares[:, self._columns] = (coded[:, self._listed :] + 1) / 2
        cells = self._space.problem.free.at_shares(cell_set.low[rows], cell_set.high[rows], shares)
        return Atoms(experiments, cells[:, None])
