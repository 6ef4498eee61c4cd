"""Which problems are wide, and their rows in the form that is cheapest to multiply."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ssio_constraints.arrays import Floats, Ints
from ssio_model.criteria.base import Criterion
from ssio_model.numerics.factorisations import inverse_roots
from ssio_model.problem.needs import BLOCKS, EXTRAS, LINKS, SEVERAL_REGRESSORS, Needs
from ssio_model.space.candidates import CandidateTable
from ssio_model.space.constraints import ScaledConstraints
from ssio_model.space.information import Information

# Below these, second-order steps are affordable and give more digits, and tabu search sees every run at once.
WIDE_TERMS = 100
_LONG_TERMS = 30  # this many count as wide in a design with this many distinct runs
_LONG_RUNS = 500
_SPARSE_SHARE = 0.03  # of the entries: with more, BLAS on the zeros is quicker
_SPARSITY_SAMPLE = 200  # rows, which spare a dense table a full count
_SAFE_INFLATION = 1e6  # of any term's variance by the others: up to here the table needs no whitened copy
_ENTRIES_AT_ONCE = 500_000  # of a product: more save calls, but outgrow the cache
_NEEDS = Needs(without=(*SEVERAL_REGRESSORS, BLOCKS, EXTRAS, LINKS))


def is_wide(candidates: CandidateTable, constraints: ScaledConstraints) -> bool:
    """Whether the problem is a plain table with many terms, in which swaps of one run for another can do the work."""
    problem = candidates.problem
    terms = len(problem.term_names)
    is_long = terms >= _LONG_TERMS and constraints.largest >= _LONG_RUNS * max(candidates.most.max(), 1)
    if not (terms >= WIDE_TERMS or is_long) or problem.criterion.swap_form is None:
        return False
    varies = problem.terms or problem.free.open.any() or problem.unknown.names
    if varies or not _NEEDS.are_met(problem) or problem.levels is not None:
        return False
    if len(constraints.low) == 1:
        return True
    if constraints.smallest < constraints.largest or not isinstance(constraints.matrix, np.ndarray):
        return False
    # Two runs seldom cost the same, so no single swap keeps a budget that must be spent exactly.
    return bool(np.isin(constraints.matrix[constraints.low == constraints.high], (0, 1)).all())


@dataclass(frozen=True)
class WideRows:
    """One regressor for each experiment, in the user's own basis where that is safe, since it keeps zeros zero."""

    matrix: Any  # (experiments, p): an array, or a CSR array if it is mostly zeros
    prior: Floats
    criterion: Criterion
    to_engine: Floats  # (p, p): takes a root U of M^-1 = U U' to the engine's basis
    typical: Floats  # the M of a typical design

    @classmethod
    def of(cls, candidates: CandidateTable, information: Information) -> "WideRows":
        problem = candidates.problem
        rows = problem.members[:, 0]
        matrix = problem.matrix if np.array_equal(rows, np.arange(len(problem.matrix))) else problem.matrix[rows]
        if not candidates.usable.all():  # such a row may hold anything, and a weight of 0 does not cancel infinity
            matrix = np.where(candidates.usable[:, None], matrix, 0)
        basis = information.basis
        to_engine = lapack.dtrtri(basis)[0]
        inflation = np.square(to_engine).sum(axis=0) * np.square(basis).sum(axis=1)
        if inflation.max() > _SAFE_INFLATION:
            identity = np.eye(information.terms)
            return cls(matrix @ basis, information.prior, problem.criterion.in_basis(basis), identity, identity)
        typical = to_engine.T @ to_engine
        return cls(
            _compressed(matrix), problem.prior + information.ridge * typical, problem.criterion, to_engine, typical
        )

    def __len__(self) -> int:
        return int(self.matrix.shape[0])

    @property
    def terms(self) -> int:
        return len(self.prior)

    @property
    def is_sparse(self) -> bool:
        return bool(sparse.issparse(self.matrix))

    def take(self, experiments: Ints) -> "WideRows":
        """For these experiments, which are distinct and in order."""
        return self if len(experiments) == len(self) else replace(self, matrix=self.matrix[experiments])

    def information(self, weights: Floats) -> Floats:
        """M, with this many runs of each experiment."""
        used = np.flatnonzero(weights)
        if self.is_sparse:
            weighted = sparse.diags_array(np.sqrt(weights[used])) @ self.matrix[used]
            return np.asarray(self.prior + (weighted.T @ weighted).toarray())
        total = self.prior.copy()
        for part in self._parts(len(used)):
            weighted = self.matrix[used[part]]
            weighted *= np.sqrt(weights[used[part], None])
            total += weighted.T @ weighted
        return total

    def squared_lengths(self, transform: Floats) -> Floats:
        """|x' transform|^2 for each experiment."""
        transform = np.ascontiguousarray(transform)
        lengths = np.empty(len(self))
        for part in self._parts(len(self)):
            turned = self.matrix[part] @ transform
            np.einsum("ij,ij->i", turned, turned, out=lengths[part])
        return lengths

    def has_few_runs(self, runs: int) -> bool:
        """Whether the runs' own space is smaller than that of the terms, with a prior that settles the rest."""
        return runs < self.terms and self.prior_root is not None

    @cached_property
    def prior_root(self) -> Floats | None:
        """U with U U' the inverse of the prior; None if it has none."""
        if not np.diag(self.prior).all():
            return None
        if self._has_diagonal_prior:
            return np.diag(np.diag(self.prior) ** -0.5)
        root, is_regular = inverse_roots(self.prior)
        return root if is_regular else None

    @cached_property
    def against_prior(self) -> Any:
        """The rows in a basis where the prior is the identity."""
        assert self.prior_root is not None
        if not self._has_diagonal_prior:
            return self.matrix @ self.prior_root
        scales = np.diag(self.prior_root)
        if (scales == 1).all():
            return self.matrix
        return self.matrix @ sparse.diags_array(scales) if self.is_sparse else self.matrix * scales

    @property
    def _has_diagonal_prior(self) -> bool:
        return bool(np.count_nonzero(self.prior) == np.count_nonzero(np.diag(self.prior)))

    def _parts(self, count: int) -> list[slice]:
        step = max(_ENTRIES_AT_ONCE // self.terms, self.terms)
        return [slice(first, first + step) for first in range(0, count, step)]


def dense(matrix: Any) -> Floats:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def row_squares(matrix: Any) -> Floats:
    """The squared length of each row."""
    if sparse.issparse(matrix):
        return np.asarray(matrix.multiply(matrix).sum(axis=1))
    return np.asarray(np.einsum("ij,ij->i", matrix, matrix))


def _compressed(matrix: Floats) -> Any:
    sample = matrix[:: 1 + len(matrix) // _SPARSITY_SAMPLE]
    is_sparse = all(np.count_nonzero(part) <= _SPARSE_SHARE * part.size for part in (sample, matrix))
    return sparse.csr_array(matrix) if is_sparse else matrix
