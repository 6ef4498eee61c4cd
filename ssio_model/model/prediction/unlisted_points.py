"""The points over which G is taken in a listed grid, a part at a time and without the list."""

import math
from collections.abc import Iterator

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.model.candidates.blank_ranges import stacked
from ssio_model.model.candidates.numbered_grid import NumberedGrid
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.prediction.regions import region_generator, sampled_grid_warning
from ssio_model.model.prediction.weighted_boxes import Boxes, grid_shape, grid_steps
from ssio_model.model.terms.model_matrix import Terms

_ENTRIES_AT_ONCE = 500_000  # of the model matrix: fewer calls against staying in the processor's cache


def points_in_parts(grid: NumberedGrid, terms: Terms, cells: Cells, warnings: list[str]) -> Iterator[Floats]:
    """(m, p) each. `where` may read only listed factors, so that the ranges are the same in every row."""
    ranged = {name: each for name, each in cells.blanks.items() if name in terms.numeric and name not in grid.levels}
    blanks = stacked(ranged, len(cells.table))
    box = Boxes(blanks, np.zeros(1, dtype=int), np.ones(1), blanks.low[:1], blanks.high[:1])
    levels, most, is_sampled = grid_shape(box, terms, copies=grid.combinations)
    levels = np.where(box.open[0], levels, 1)
    if is_sampled:
        warnings.append(sampled_grid_warning(grid.combinations * min(math.prod(levels.tolist()), most)))
    steps_along = np.arange(levels.max(initial=1))[:, None]
    values = box.take(np.zeros(len(steps_along), dtype=int)).at(np.minimum(steps_along / np.maximum(levels - 1, 1), 1))
    generator = region_generator()
    at_once = max(_ENTRIES_AT_ONCE // len(terms.names), 1)
    for first in range(0, grid.combinations, at_once):
        numbers = np.arange(first, min(first + at_once, grid.combinations))
        steps = grid_steps(len(numbers), levels, most, generator)
        each = len(steps) // len(numbers)
        columns = {name: np.repeat(column, each) for name, column in grid.cells_at(numbers).items()}
        columns |= {name: values.low[:, axis].take(steps[:, axis]) for axis, name in enumerate(ranged)}
        yield terms.matrix(columns, len(steps), weighted=False)
