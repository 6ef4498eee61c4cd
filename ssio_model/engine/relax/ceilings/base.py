"""What every way of proving a ceiling offers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.runtime.clock import Stop
from ssio_model.numerics.tolerances import CEILING_MARGIN
from ssio_model.space.cells.cell_set import CellSet
from ssio_model.space.cells.series import Polynomial, RowSeries
from ssio_model.space.space import Space


class Ceiling(ABC):
    """For the price h(m) = |x(m)' S|^2 - sum of nu_l cost_l(m), where m are a row's free cells."""

    def __init__(self, space: Space, slope_root: Floats, cost_prices: Mapping[int, float]) -> None:
        self._space = space
        self._problem = space.problem
        self._cost_prices = cost_prices
        self._slope = space.problem.for_each_response(space.information.basis @ slope_root)

    @abstractmethod
    def ceilings(self, cell_set: CellSet, rows: Ints, enough: Floats, budget: float, stop: Stop) -> Floats:
        """For each row, a value that its price never exceeds; infinite where this way doesn't apply.

        There is no need to get below `enough`. The `budget` is in boxes, or work that takes as long.
        """


class SeriesCeiling(Ceiling):
    """For rows whose terms and costs are polynomials, once their cells are suitably numbered."""

    def ceilings(self, cell_set: CellSet, rows: Ints, enough: Floats, budget: float, stop: Stop) -> Floats:
        ceilings = np.full(len(rows), np.inf)
        for place, row in enumerate(rows):
            series = RowSeries.of(cell_set, int(row))
            if series is None or (gain := series.weighted_costs({k: -v for k, v in self._cost_prices.items()})) is None:
                continue
            ceiling = self._of_row(
                series, series.coefficients @ self._slope, gain, enough[place], budget / len(rows), stop
            )
            ceilings[place] = ceiling + CEILING_MARGIN * (abs(ceiling) + sum(map(abs, gain.values())))
        return np.where(np.isnan(ceilings), np.inf, ceilings)

    @abstractmethod
    def _of_row(
        self, series: RowSeries, root: Floats, gain: Polynomial, enough: float, budget: float, stop: Stop
    ) -> float:
        """The price is |phi' root|^2 + gain, where phi holds the series' products."""
