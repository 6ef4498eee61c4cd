"""Finding the experiments of a listed grid by their levels."""

from dataclasses import dataclass

import numpy as np

from ssio_constraints.arrays import Ints
from ssio_model.space.candidates import CandidateTable


@dataclass(frozen=True)
class GridIndex:
    """With no factors where the rows are not a grid."""

    sizes: Ints  # (factors,): how many levels each has
    strides: Ints  # (factors,): how far one level moves a place
    places: Ints  # (experiments,): a point off the grid, which no search may move, borrows one
    experiment_at: Ints  # (places,): -1 where the grid has no usable row

    @classmethod
    def of(cls, candidates: CandidateTable) -> "GridIndex":
        levels = candidates.problem.levels
        if levels is None:
            return cls(*[np.zeros(0, dtype=np.int64)] * 4)
        sizes = levels.max(axis=0).astype(np.int64) + 1
        strides = np.append(np.cumprod(sizes[:0:-1])[::-1], 1).astype(np.int64)
        rows = candidates.problem.members[:, 0]
        places = np.ravel_multi_index(tuple(levels.T), sizes).take(rows, mode="clip").astype(np.int64)
        experiment_at = np.full(sizes.prod(), -1, dtype=np.int64)
        usable = np.flatnonzero(candidates.usable & (rows < len(levels)))
        experiment_at[places[usable]] = usable
        return cls(sizes, strides, places, experiment_at)

    def neighbours(self, experiments: Ints) -> tuple[Ints, Ints, Ints]:
        """The usable experiments that differ from these in one factor, each with its source's position and factor."""
        factor = np.repeat(np.arange(len(self.sizes)), self.sizes)
        level = np.concatenate([np.arange(size) for size in self.sizes])
        places = self.places[experiments, None]
        shifts = (level - places // self.strides[factor] % self.sizes[factor]) * self.strides[factor]
        found = self.experiment_at[places + shifts]
        source, option = np.nonzero((shifts != 0) & (found >= 0))
        return found[source, option], source, factor[option]
