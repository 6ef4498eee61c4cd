"""What a problem's shape says about searching it. Nothing here depends on the machine's speed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.criteria.determinant import Determinant
from ssio_model.criteria.trace import Trace
from ssio_model.problem.needs import CELL_COSTS, EXTRAS, LINKS, SEVERAL_REGRESSORS, Needs
from ssio_model.space.space import Space

MOST_SLOTS = 200  # runs open to exchange at a time: more make each step dearer
POOL = 400  # atoms in the smallest pool
WHOLE_POOL = 2200  # with no more atoms than this, some rounds see them all
SMALL_DESIGN = 600  # runs x terms, below which the best design is soon found, and seldom regular
_TRIALS_PER_CURVED_CELL = 15.0  # about how many values of a cell a pool needs, where its two ends won't do
_TRIALS_PER_STRAIGHT_CELL = 2.0
_MOST_COUNTED_CELLS = 30  # keeps the count of atoms from overflowing
# With more free cells in a row than these, a pool covers too few of their values, and coordinate exchange joins in.
_POOLED_CURVED_CELLS = 2
_POOLED_STRAIGHT_CELLS = 10
_FREE_REPEATS = 10  # a row that may be run this often is as good as unlimited
_SINGLE = Needs(without=SEVERAL_REGRESSORS)
_POOL = Needs(without=(CELL_COSTS, LINKS, EXTRAS))


@dataclass(frozen=True)
class Traits:
    space: Space
    runs: int  # of the first design

    @property
    def slots(self) -> int:
        return int(np.clip(self.runs, 1, MOST_SLOTS))

    @cached_property
    def atoms(self) -> float:
        """About how many a pool would need, to cover every experiment and the values of its cells."""
        space = self.space
        free = space.problem.free
        trials = _TRIALS_PER_CURVED_CELL if self._is_curved else _TRIALS_PER_STRAIGHT_CELL
        if free.continuous.all():
            return len(self._usable) + float((trials ** np.minimum(self._cells, _MOST_COUNTED_CELLS) - 1).sum())
        rows = space.candidates.rows_of(self._usable)
        counts = free.counts(space.cell_set.low[rows], space.cell_set.high[rows])
        digits = np.log(np.where(np.isinf(counts), trials, counts)).sum(axis=(1, 2))
        return float(np.exp(np.minimum(digits, _MOST_COUNTED_CELLS)).sum())

    @property
    def is_single(self) -> bool:
        """Whether each run adds one x x' to one matrix."""
        return _SINGLE.are_met(self.space.problem)

    @property
    def has_closed_form(self) -> bool:
        """Whether a swap is scored by a rank-two update."""
        return self.is_single and isinstance(self.space.objective.criterion, Determinant | Trace)

    @property
    def is_awkward(self) -> bool:
        """Whether a pool can't hold every constraint."""
        return not _POOL.are_met(self.space.problem)

    @property
    def is_rough(self) -> bool:
        """Whether a pool's trial values are likely to miss the best cells.

        Only for D do the corners hold those, and the rest of a range matters most to the smallest designs.
        """
        space = self.space
        is_smallest = self.runs <= space.information.terms + 1
        has_best_corners = space.objective.criterion.swap_form == "determinant"
        return self._is_curved or (space.has_cells and is_smallest and not has_best_corners)

    @property
    def is_factor_space(self) -> bool:
        """One row of free cells, or a few thousand patterns of them, with no limit on repeats."""
        system = self.space.system
        has_cells = self._cells > 0
        included_points = np.count_nonzero(~has_cells & (system.least[self._usable] > 0))
        is_mostly_free = has_cells.sum() > (len(has_cells) - included_points) / 2
        repeats_freely = system.most[self._usable].max() >= min(self.runs, _FREE_REPEATS)
        return bool(self.space.has_cells and is_mostly_free and repeats_freely)

    @property
    def is_small_design(self) -> bool:
        return self.runs * self.space.information.terms < SMALL_DESIGN

    @cached_property
    def counts_runs(self) -> bool:
        """Whether there are so many that only the counts of the distinct ones matter."""
        return self.space.has_many_runs(self.runs)

    @cached_property
    def needs_coordinates(self) -> bool:
        """Whether there are too many atoms to pool, and no price tells which matter."""
        if self.atoms <= WHOLE_POOL or self.counts_runs:
            return False
        has_many_cells = self._cells.max() > (_POOLED_CURVED_CELLS if self._is_curved else _POOLED_STRAIGHT_CELLS)
        return bool(self.space.problem.levels is not None or has_many_cells or self.is_factor_space)

    @cached_property
    def _is_curved(self) -> bool:
        return not self.space.is_affine or not self.space.cell_set.is_polytope

    @cached_property
    def _usable(self) -> Ints:
        return np.flatnonzero(self.space.candidates.usable)

    @cached_property
    def _cells(self) -> Floats:
        """The number of free cells in each usable experiment."""
        space = self.space
        if not space.has_cells:
            return np.zeros(1)
        return np.asarray(np.sum(space.cell_set.open[space.candidates.rows_of(self._usable)], axis=(1, 2)))
