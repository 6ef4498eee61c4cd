"""What a check or an evaluation needs of a grid's rows, where the grid could be listed but is not."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.model.candidates.known_levels import OTHER_LEVEL, recoded
from ssio_model.model.candidates.numbered_grid import NumberedGrid
from ssio_model.model.compiling.candidate_stage import CandidatesRead
from ssio_model.model.compiling.grid_numbers import has_exact_region
from ssio_model.model.prediction.unlisted_points import points_in_parts
from ssio_model.results.study import Study
from ssio_model.tables.table import Table


@dataclass(frozen=True)
class SparedGrid:
    """See `SparedList`."""

    grid: NumberedGrid
    read: CandidatesRead
    has_region_table: bool
    listed: Callable[[], Study]

    @property
    def combinations(self) -> int:
        return self.grid.combinations

    @property
    def rows(self) -> int:
        return self.grid.rows

    def is_needed_for(self, runs: Table) -> bool:
        tied = set(self.read.where.columns)
        # Where a condition reads a range, or a curve's gradient is the terms, G's points are laid out row by row.
        if self.read.terms.curve or not tied.issubset(self.grid.levels) or not has_exact_region(self.grid.levels, tied):
            return True
        held = self.read.blocks.columns if self.read.blocks else ()
        weighing = map(self.read.cells.column_of, self.read.terms.weight.names)
        read = {*self.read.terms.columns, *tied, *held, *weighing}
        return not all(self._gives(runs, factor) for factor in self.grid.levels if factor in read)

    def region_points(self, warnings: list[str]) -> Iterator[Floats] | None:
        return None if self.has_region_table else points_in_parts(self.grid, self.read.terms, self.read.cells, warnings)

    def _gives(self, runs: Table, factor: str) -> bool:
        """Whether each run has a value that the factor's cell can hold. What it lacks must come from its row."""
        if not runs.has(factor):
            return False
        levels = self.read.cells.blanks[factor].levels
        if not levels:
            return runs.is_numeric(factor) and not np.isnan(runs.numbers(factor)).any()
        codes = recoded(runs, factor, levels)
        if factor in self.read.terms.categories:  # a level with no coefficient is an error, with or without the list
            codes = codes[codes != OTHER_LEVEL]
        return bool((codes >= 0).all())
