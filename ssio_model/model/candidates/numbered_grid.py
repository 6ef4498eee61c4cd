"""The rows that an unlisted grid would have, worked out from their numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.model.candidates.factor_grid import grid_size, is_category


@dataclass(frozen=True)
class NumberedGrid:
    """A combination's place counts every combination before it, and its number only those that `where` allows."""

    levels: Mapping[str, tuple[Any, ...]]  # of each factor that has a list of them
    ruled_out: Ints  # places, ascending
    point_numbers: tuple[int, ...]  # of the included points, which are the unlisted table's rows from 1

    @cached_property
    def combinations(self) -> int:
        return grid_size(self.levels) - len(self.ruled_out)

    @property
    def rows(self) -> int:
        return self.combinations + sum(number >= self.combinations for number in self.point_numbers)

    def cells_at(self, numbers: Ints) -> dict[str, Floats]:
        """What each listed factor's free cell holds in these combinations."""
        places = numbers + np.searchsorted(self._allowed_before, numbers, side="right")
        cells = {}
        for factor in reversed(list(self.levels)):
            places, steps = np.divmod(places, len(self.levels[factor]))
            cells[factor] = self._cell_values(factor)[steps]
        return cells

    def is_ruled_out(self, cells: Mapping[str, Floats], count: int) -> Any:
        """For `count` runs, each at its nearest levels. `cells` has every factor that `where` reads."""
        places = np.zeros(count, dtype=np.int64)
        for factor, levels in self.levels.items():
            places *= len(levels)
            if factor in cells:
                places += np.abs(cells[factor][:, None] - self._cell_values(factor)).argmin(axis=1)
        return np.isin(places, self.ruled_out)

    @cached_property
    def _allowed_before(self) -> Ints:
        return self.ruled_out - np.arange(len(self.ruled_out))

    def _cell_values(self, factor: str) -> Floats:
        """A category's cell holds the code of its level."""
        levels = self.levels[factor]
        return np.array(range(len(levels)) if is_category(levels) else levels, dtype=float)
