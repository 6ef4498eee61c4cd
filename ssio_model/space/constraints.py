"""The linear constraints as the phases see them, and what atoms cost in them."""

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.system import SIZE_ROW, LinearSystem, row_scales
from ssio_model.numerics.normal_equations import Rows
from ssio_model.problem import Problem
from ssio_model.space.atoms import Atoms
from ssio_model.space.candidates import CandidateTable
from ssio_model.space.outer_system import outer_system

_DENSE_ENTRIES = 5_000_000  # up to here the matrix is kept dense: speed against memory
_SPARSE_ROWS = 150  # with more, sparse algebra repays its overhead
_SPARSE_SHARE = 0.15  # of the entries, if no more than these aren't zero
_MANY_ROWS = 8  # on the experiments, past which the phases take the steps that limits by level need


class ScaledConstraints:
    """Each row of the system is divided by its largest cost, so that its units don't matter."""

    def __init__(self, problem: Problem, system: LinearSystem, candidates: CandidateTable) -> None:
        self._problem = problem
        self._system = system
        self._candidates = candidates
        self.smallest = int(system.low[SIZE_ROW])  # the number of experiments in a design
        self.largest = int(system.high[SIZE_ROW])
        self.scales = row_scales(system.matrix)
        for place, row in enumerate(problem.cell_costs):
            if not system.matrix[[row]].count_nonzero():  # The cost is 0 at the cells' start, as x^2 is on [-1, 1].
                ends = outer_system(problem, system).matrix[[row, len(system.low) + place]]
                self.scales[row] = abs(ends).max() or 1
        self.low = system.low / self.scales
        self.high = system.high / self.scales
        scaled = system.matrix.astype(float)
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
                costs[row] = (cost.evaluate(values) * present).sum(axis=1) / self.scales[row]
        return costs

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
        return np.asarray(multipliers / self.scales)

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
