"""Whether a problem only puts treatments on fixed plots, and if so its information in that form."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.solving.propagation import narrowed
from ssio_constraints.system import SIZE_ROW
from ssio_model.criteria.determinant import Determinant
from ssio_model.criteria.trace import Trace
from ssio_model.drivers.treatments.quotas import Counts, of_filled_plots, of_given_plots
from ssio_model.numerics.indexing import joint_codes
from ssio_model.problem import Problem
from ssio_model.problem.needs import (
    EXTRAS,
    GOALS,
    LINKS,
    NO_FORMULA,
    ORDERED,
    REPLICATION,
    SEVERAL_REGRESSORS,
    SHARED_CELLS,
    Needs,
)
from ssio_model.space.atoms import Atoms
from ssio_model.space.blocks.structures import even_labels
from ssio_model.space.cells.cell_set import CellSet

_NEEDS = Needs(without=(*SEVERAL_REGRESSORS, EXTRAS, GOALS, LINKS, NO_FORMULA, ORDERED, REPLICATION, SHARED_CELLS))
_MOST_LINES = 4000  # treatments and classes of plots, for each pair of which the search holds two numbers
_ROUND_OFF = 1e-9


@dataclass(frozen=True)
class Plots:
    """With T for the plots' treatments, these have the information C = T' P T once all else has been allowed for.

    Plots of one class are alike. With Z for the classes, P = I - Z H Z'.
    """

    problem: Problem
    rows: Ints | None  # (plots,): those of given units, whose treatments are `settings` of their cells
    settings: Floats  # (treatments, c)
    labels: Ints  # (plots, levels)
    counts: Counts
    classes: Ints  # (plots,)
    shared: Floats  # H
    contrasts: Floats | None  # K, where the criterion is the trace of K' C^- K
    power: float  # or else it is in proportion to the product of C's eigenvalues, to minus this power

    @classmethod
    def of(cls, problem: Problem) -> "Plots | None":
        errors = problem.errors
        is_plain = not (problem.prior.any() or problem.completed or problem.has_weights or problem.logic)
        if not _NEEDS.are_met(problem) or not is_plain or type(problem.criterion) not in (Trace, Determinant):
            return None
        if problem.is_curve or problem.criterion.also is not None or (errors and not errors.is_uniform):
            return None
        plots = _filled(problem) if problem.slots else _given(problem)
        return plots and plots._with_information()

    @property
    def treatments(self) -> int:
        return len(self.settings)

    def runs(self, treatments: Ints) -> Atoms:
        experiments = treatments if self.rows is None else self.rows
        return Atoms(experiments, self.settings[treatments, None], self.labels if self.problem.slots else None)

    def information(self, treatments: Ints) -> tuple[Floats, Floats]:
        """C, with a constant added that makes it regular if every difference can be estimated; and T' Z H."""
        ones = np.ones(len(treatments))
        incidence = sparse.csr_array((ones, (treatments, self.classes)), shape=(self.treatments, len(self.shared)))
        taken = incidence @ self.shared
        return np.diag(incidence.sum(axis=1)) - incidence @ taken.T + 1 / self.treatments, taken

    @cached_property
    def largest_gain(self) -> float:
        """P's largest eigenvalue. Only correlation takes it above 1."""
        if self.problem.errors is None or self.problem.errors.correlation is None:
            return 1.0
        return 1 - float(linalg.eigvalsh(self.shared, subset_by_index=[0, 0])[0])

    def _with_information(self) -> "Plots | None":
        problem = self.problem
        rows = np.zeros(len(self.labels), dtype=int) if self.rows is None else self.rows
        is_own = np.ones(len(problem.term_names), dtype=bool)
        coding = problem.matrix
        if self.rows is not None:
            is_own = np.isin(np.arange(len(is_own)), list(problem.terms))
            coding = problem.features(np.zeros(self.treatments, dtype=int), self.settings)[:, is_own]
        lacks_mean = coding.shape[1] == self.treatments - 1
        others = problem.matrix[rows][:, ~is_own]
        places = problem.places(rows)
        keys = np.column_stack([self.labels, others, np.arange(len(rows)) * (places is not None)])
        classes = np.unique(keys, axis=0, return_inverse=True)[1]
        sizes = np.bincount(classes)
        if not (lacks_mean or coding.shape[1] == self.treatments) or self.treatments + len(sizes) > _MOST_LINES:
            return None
        # The mean is left until last, to see whether the other terms or the blocks have it already.
        columns = np.column_stack([others, np.ones(len(rows))])
        columns = np.hstack(
            [columns / (np.linalg.norm(columns, axis=0) + 1e-300), classes[:, None] == np.arange(len(sizes))]
        )
        if problem.errors:
            columns = problem.errors.decorrelation(self.labels, None, places).apply(columns)
        span, triangle = np.linalg.qr(columns[:, : others.shape[1] + 1])
        is_new = np.abs(triangle.diagonal()) > _ROUND_OFF
        if not is_new[:-1].all() or is_new[-1] == lacks_mean:
            return None
        left = columns[:, -len(sizes) :]
        taken = span[:, is_new].T @ left
        shared = (np.diag(sizes) - left.T @ left + taken.T @ taken) / np.outer(sizes, sizes)
        return replace(self, classes=classes, shared=shared)._with_criterion(coding, is_own)

    def _with_criterion(self, coding: Floats, is_own: Flags) -> "Plots | None":
        """`coding` has each treatment's values of the terms that are its own."""
        criterion = self.problem.criterion
        named = criterion.combinations
        is_whole = isinstance(criterion, Determinant) and len(named) == named.shape[1]
        square = np.pad(coding, ((0, 0), (0, self.treatments - coding.shape[1])), constant_values=np.abs(coding).max())
        inverse = linalg.lapack.dgetri(*linalg.lapack.dgetrf(square)[:2])
        if inverse[1] or not np.abs(inverse[0]).max() * np.abs(square).max() < 1 / _ROUND_OFF:
            return None
        if is_whole:
            return replace(self, power=1 / len(named))
        contrasts = inverse[0][: coding.shape[1]].T @ named[is_own]
        if np.abs([*named[~is_own].ravel(), 0]).max() > _ROUND_OFF * np.abs(named).max():
            return None
        if np.abs(contrasts.sum(axis=0)).max() > _ROUND_OFF * np.abs(contrasts).max():
            return None
        # The search keeps every treatment comparable, so the criterion must need that.
        if contrasts.shape[1] < self.treatments - 1:
            return None
        if isinstance(criterion, Determinant):
            return replace(self, power=1 / named.shape[1])
        sizes = np.linalg.eigvalsh(contrasts @ contrasts.T)
        return replace(self, contrasts=contrasts) if sizes[1] > _ROUND_OFF * sizes[-1] else None


def _plots(problem: Problem, rows: Ints | None, settings: Floats, labels: Ints, counts: Counts | None) -> Plots | None:
    if counts is None or len(settings) < 2:
        return None
    order = np.argsort(counts.groups, kind="stable")
    counts = replace(counts, groups=counts.groups[order])
    nothing = np.zeros(0, dtype=int)
    return Plots(
        problem, rows if rows is None else rows[order], settings, labels[order], counts, nothing, np.eye(0), None, 0
    )


def _filled(problem: Problem) -> Plots | None:
    """Blocks of known sizes, which hold nothing. Each candidate is a treatment."""
    slots, errors, system = problem.slots, problem.errors, problem.system
    assert slots is not None and errors is not None
    if problem.free.names or errors.correlation or len(errors.filled) < len(errors.levels):
        return None
    is_exact = all(one.sizes or one.size[0] == one.size[1] for one in slots.levels)
    if not is_exact or any(one.held_codes is not None for one in slots.levels):
        return None
    labels = even_labels(slots, slots.counts(np.zeros(0)), int(system.low[SIZE_ROW]))
    if labels is None or len(problem.matrix) > len(problem.term_names) + 1:
        return None
    return _plots(problem, None, problem.free.start, labels, of_filled_plots(problem, labels))


def _given(problem: Problem) -> Plots | None:
    """Units that must all be run. Their terms are those of the unit, and those of its discrete cells."""
    free, system = problem.free, problem.system
    if not free.names or free.continuous.any() or any(one.names - set(free.names) for one in problem.terms.values()):
        return None
    if system.most.sum() > system.low[SIZE_ROW] + len(system.low):  # Each row can exclude a unit, and no more.
        return None
    plain = narrowed(system.with_rows(np.setdiff1d(np.arange(len(system.low)), list(problem.cell_costs))))
    if not plain or (plain.least != plain.most).any() or plain.most.max() != 1 or plain.broken(plain.most).any():
        return None
    rows = np.flatnonzero(plain.most)
    low, high = free.low[rows].min(axis=0), free.high[rows].max(axis=0)
    levels = free.counts(low, high)
    if levels.prod() > len(problem.terms) + 1:
        return None
    shares = np.indices(levels.astype(int).tolist()).reshape(len(levels), -1).T / np.maximum(levels - 1, 1)
    settings = free.at_shares(low, high, shares)
    labels = problem.errors.labels(rows, None) if problem.errors else np.zeros((len(rows), 0), dtype=int)
    labels = np.column_stack([labels[:, :0], *(joint_codes([own]) for own in labels.T)])
    return _plots(problem, rows, settings, labels, of_given_plots(CellSet.of(problem), rows, settings))
