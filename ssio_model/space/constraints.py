"""The linear constraints as the phases see them, and what atoms cost in them."""

import math
from functools import cache, cached_property
from itertools import compress

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.system import ROUNDING, SIZE_ROW, LinearSystem, row_scales
from ssio_model.expressions.tree import Expr, apply, number
from ssio_model.numerics.normal_equations import Rows
from ssio_model.problem import Problem
from ssio_model.space.atoms import Atoms
from ssio_model.space.candidates import CandidateTable
from ssio_model.space.outer_system import outer_system

_DENSE_ENTRIES = 5_000_000  # up to here the matrix is kept dense: speed against memory
_SPARSE_ROWS = 150  # with more, sparse algebra repays its overhead
_SPARSE_SHARE = 0.15  # of the entries, if no more than these aren't zero
_FLAT = 4  # a cost has an offset if its spread is less than this many times its least
_CONSTANT = 1e-10  # with a spread below this share of its least, it differs only by rounding
_ROUNDING_SHARE = 0.1  # of what the final check allows: enough for the costs' last digits
_MANY_ROWS = 8  # on the experiments, past which the phases take the steps that limits by level need


class ScaledConstraints:
    """Each row of the system is divided by its largest cost, so that its units don't matter.

    Where the size is fixed, a cost that stays far from 0 first loses an offset in every experiment, so that its origin
    doesn't matter either. Its row would otherwise be all but the size's.
    """

    def __init__(self, problem: Problem, system: LinearSystem, candidates: CandidateTable) -> None:
        self._problem = problem
        self._system = system
        self._candidates = candidates
        self.smallest = int(system.low[SIZE_ROW])  # the number of experiments in a design
        self.largest = int(system.high[SIZE_ROW])
        self.offsets, spreads = _offsets_and_spreads(problem, system)
        scaled = system.matrix.astype(float)
        if self.offsets.any():
            scaled -= sparse.csr_array(self.offsets[:, None]) @ system.matrix[[SIZE_ROW]]
        self.scales = np.where(self.offsets != 0, spreads, row_scales(scaled))
        outer = cache(lambda: outer_system(problem, system).matrix)
        for place, row in enumerate(problem.cell_costs):
            if not system.matrix[[row]].count_nonzero():  # The cost is 0 at the cells' start, as x^2 is on [-1, 1].
                ends = outer()[[row, len(system.low) + place]]
                self.scales[row] = abs(ends).max() or 1
        taken = self.offsets * self.largest
        # The costs keep the rounding that they had, which is now far larger beside them.
        room = _ROUNDING_SHARE * ROUNDING * np.abs(taken) * (system.low < system.high)
        self.low = (system.low - taken - room) / self.scales
        self.high = (system.high - taken + room) / self.scales
        scaled.data /= np.repeat(self.scales, np.diff(scaled.indptr))
        self.sparse = scaled
        self._is_sparse = len(self.low) > _SPARSE_ROWS and scaled.nnz < _SPARSE_SHARE * math.prod(scaled.shape)
        self.matrix = scaled.toarray() if math.prod(scaled.shape) <= _DENSE_ENTRIES else scaled.tocsc()

    def columns(self, variables: Ints) -> Floats:
        """(rows of the system, m), with the free cells at their start."""
        taken = self.matrix[:, variables]
        return np.asarray(taken if isinstance(taken, np.ndarray) else taken.toarray())

    def costs(self, atoms: Atoms) -> Floats:
        """(rows of the system, m), at the atoms' own cells."""
        costs = self.columns(atoms.experiments)
        if self._problem.cell_costs:
            values = self._problem.values_at(self._candidates.rows_of(atoms.experiments), atoms.cells)
            present = self._candidates.present(atoms.experiments)
            for row, cost in self._problem.cell_costs.items():
                costs[row] = ((cost.evaluate(values) * present).sum(axis=1) - self.offsets[row]) / self.scales[row]
        return costs

    def scaled_cost(self, row: int) -> Expr:
        """A cost that reads a free cell, for an experiment of one run."""
        centred = apply("-", self._problem.cell_costs[row], number(self.offsets[row]))
        return apply("/", centred, number(self.scales[row]))

    def unscaled(self, atoms: Atoms) -> Floats:
        """`costs`, and then the columns of the extra variables, as the system has them."""
        scales = self.scales[:, None]
        return np.hstack([self.costs(atoms) * scales + self.offsets[:, None], self.extra_columns * scales])

    def with_extras(self, atoms: Atoms) -> Rows:
        """`costs`, and then the columns of the extra variables. Many rows with few entries come as a sparse matrix."""
        if not self._is_sparse:
            return np.hstack([self.costs(atoms), self.extra_columns])
        own = self.costs(atoms) if self._problem.cell_costs else self.sparse[:, atoms.experiments]
        return sparse.hstack([sparse.csr_array(own), self.sparse[:, self._system.experiments :]], format="csr")

    def totals(self, runs: Atoms) -> Floats:
        """What these runs add to each row."""
        if self._problem.cell_costs:
            return np.asarray(self.costs(runs).sum(axis=1))
        return np.asarray(self.sparse @ np.bincount(runs.experiments, minlength=self.sparse.shape[1]))

    def per_unit(self, multipliers: Floats) -> Floats:
        """The multipliers of these rows as those of the system's own."""
        own = multipliers / self.scales
        own[SIZE_ROW] -= own @ self.offsets
        return np.asarray(own)

    @cached_property
    def are_many(self) -> bool:
        """Whether there are many rows that each hold several experiments, as a limit for each level makes."""
        matrix = self._system.matrix
        is_own = np.diff(matrix[:, self._system.experiments :].indptr) == 0
        is_own &= np.diff(matrix.indptr) > 1
        is_own[list(self._problem.cell_costs)] = True
        return int(is_own.sum()) > _MANY_ROWS

    @cached_property
    def limit_only_size(self) -> bool:
        """Whether each experiment's own limits see to every other row, as they do for an included run."""
        system = self._system
        others = system.with_rows(np.delete(np.arange(len(system.low)), SIZE_ROW))
        if self._problem.cell_costs or (others.matrix.data < 0).any():
            return False
        return not (others.broken(system.least) | (others.matrix @ system.most > others.high)).any()

    @cached_property
    def extra_columns(self) -> Floats:
        return self.columns(self._system.experiments + np.arange(self._system.extras))


def _offsets_and_spreads(problem: Problem, system: LinearSystem) -> tuple[Floats, Floats]:
    """For each budget that stays far from 0, the cost that is nearest to 0 and the range of the costs. Otherwise 0."""
    offsets, spreads = np.zeros((2, len(system.low)))
    count = system.experiments
    usable = system.most[:count] > 0
    rows = [row for row in np.flatnonzero(np.diff(system.matrix.indptr) >= usable.sum()).tolist() if row != SIZE_ROW]
    # Blocks may have limits of their own on the same costs, and sizes that vary.
    if system.low[SIZE_ROW] < system.high[SIZE_ROW] or problem.slots or not rows or not usable.any():
        return offsets, spreads
    outer = outer_system(problem, system) if problem.cell_costs.keys() & set(rows) else system
    dearest = {row: len(system.low) + place for place, row in enumerate(problem.cell_costs)}
    continuous = set(compress(problem.free.names, problem.free.continuous))
    for row in rows:
        costs = outer.matrix[[row, dearest.get(row, row)]].toarray()[:, :count][:, usable]
        nearest = costs.flat[np.abs(costs).argmin()]
        # An equality can't be widened for rounding, so it needs exact arithmetic, or cells that are solved to meet it.
        is_exact = problem.cell_costs[row].names & continuous if row in dearest else not (costs % 1).any()
        is_flat = _CONSTANT * abs(nearest) < np.ptp(costs) < _FLAT * abs(nearest)
        if is_flat and (system.low[row] < system.high[row] or is_exact):
            offsets[row] = nearest
            spreads[row] = np.ptp(costs)
    return offsets, spreads
