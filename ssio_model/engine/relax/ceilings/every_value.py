"""The exact peak of a row's price, where its cells are all discrete and their combinations few enough to go through."""

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.relax.ceilings.base import Ceiling
from ssio_model.engine.runtime.clock import Stop
from ssio_model.numerics.tolerances import PROVEN_MISS
from ssio_model.space.cells.cell_set import CellSet

_WORK = 6e7  # combinations x scenarios x steps of the terms, over all rows: more trades time for an exact ceiling
_CELLS = 4e6  # in all the combinations of one row, which must fit in memory
_ENTRIES_AT_ONCE = 1_000_000  # more save calls, but cost memory


class EveryValue(Ceiling):
    def ceilings(self, cell_set: CellSet, rows: Ints, enough: Floats, budget: float, stop: Stop) -> Floats:
        problem = self._problem
        counts = problem.free.counts(cell_set.low[rows], cell_set.high[rows])
        steps = self._space.scenarios.count * (len(problem.tape) + problem.matrix.shape[1])
        ceilings = np.full(len(rows), np.inf)
        combinations = counts.prod(axis=1)
        if problem.unknown.names or combinations.sum() * steps > _WORK or combinations.max() * counts.shape[1] > _CELLS:
            return ceilings
        at_once = max(_ENTRIES_AT_ONCE // steps, 1)
        for place, row in enumerate(rows):
            cells = cell_set.grid(rows[[place]], counts[[place]].astype(int))[1]
            peaks = []
            for first in range(0, len(cells), at_once):
                if stop():
                    return ceilings
                peaks.append(self._peak(int(row), cells[first : first + at_once]))
            ceilings[place] = np.max(peaks)
        return np.where(np.isnan(ceilings), np.inf, ceilings)

    def _peak(self, row: int, cells: Floats) -> float:
        problem = self._problem
        rows = np.full(len(cells), row)
        draws = self._space.scenarios.draws(rows) if problem.parameters else None
        squares = np.square(problem.features(rows, cells, draws) @ self._slope).sum(axis=-1)
        prices = squares.reshape(-1, len(cells)).sum(axis=0)
        values = problem.values_at(rows, cells)
        for budget, price in self._cost_prices.items():
            prices -= price * problem.cell_costs[budget].evaluate(values)
        for limit in problem.where:
            level = limit.expression.evaluate(values)
            room = PROVEN_MISS * (np.abs(level) + np.abs(cells).max())
            prices = np.where((level + room < limit.low) | (level - room > limit.high), -np.inf, prices)
        return float(prices.max())
