"""How runs become one information matrix for each draw of a curve's parameters."""

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.scenarios import OverScenarios
from ssio_model.space.candidates import CandidateTable
from ssio_model.space.cells.cell_set import CellSet
from ssio_model.space.information import Information
from ssio_model.space.scenarios.draws import Scenarios
from ssio_model.space.scenarios.priors import PriorScenarios, typical_draw

_ENTRIES_AT_ONCE = 500_000  # fewer calls against the memory that the steps of a curve take


class PriorInformation(Information):
    """An atom's regressors are those of every scenario, which changes fastest. Only `relaxed` may add them up."""

    def __init__(self, candidates: CandidateTable, cell_set: CellSet, scenarios: Scenarios, size: int) -> None:
        assert isinstance(scenarios, PriorScenarios)
        self._draws = scenarios.values
        super().__init__(candidates, cell_set, scenarios, size)
        self.backgrounds = self.basis.T @ self._problem.priors_at(self._draws) @ self.basis
        self.own_backgrounds = self.backgrounds
        self.per_row = self._problem.responses * len(self._draws)

    def relaxed(self, criterion: Criterion) -> Criterion:
        return OverScenarios(criterion.combinations, criterion, self._scenarios.risk, len(self._draws))

    def of_rows(self, rows: Ints, cells: Floats | None = None) -> Floats:
        problem = self._problem
        cells = problem.free.start[rows] if cells is None else cells
        shape = np.broadcast_shapes(rows.shape, cells.shape[:-1])
        rows = np.broadcast_to(rows, shape).reshape(-1, 1)
        cells = np.broadcast_to(cells, (*shape, cells.shape[-1])).reshape(len(rows), 1, cells.shape[-1])
        regressors = np.empty((len(rows), problem.responses, len(self._draws), self.terms))
        step = max(_ENTRIES_AT_ONCE // (self.per_row * self.terms), 1)
        for first in range(0, len(rows), step):
            part = slice(first, first + step)
            features = self._whitened(problem.features(rows[part], cells[part], self._draws))
            regressors[part] = features.reshape(len(features), len(self._draws), -1, self.terms).swapaxes(1, 2)
        return regressors.reshape(*shape, self.per_row, self.terms)

    def _typical_draws(self, rows: Ints, rng: np.random.Generator) -> Floats:
        """One draw for all rows: parameters that no design can tell apart would look distinct across several."""
        return typical_draw(self._draws)
