"""Whether a problem only puts treatments on fixed plots, and if so the same problem in that form."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.solving.propagation import narrowed
from ssio_constraints.system import SIZE_ROW
from ssio_model.criteria.determinant import Determinant
from ssio_model.criteria.trace import Trace
from ssio_model.drivers.treatments.plots import Plots
from ssio_model.drivers.treatments.quotas import Counts, of_filled_plots, of_given_plots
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
from ssio_model.space.blocks.structures import even_labels
from ssio_model.space.cells.cell_set import CellSet

_NEEDS = Needs(without=(*SEVERAL_REGRESSORS, EXTRAS, GOALS, LINKS, NO_FORMULA, ORDERED, REPLICATION, SHARED_CELLS))
_MOST_LINES = 4000  # treatments and classes of plots, for each pair of which the search holds two numbers
_ROUND_OFF = 1e-9


class _Trial(NamedTuple):
    """As in `Plots`, with the terms that belong to the treatments and those that belong to the plots."""

    rows: Ints | None
    settings: Floats
    labels: Ints
    counts: Counts
    is_own: Flags  # (p,): the treatments' terms
    coding: Floats  # (treatments, those terms)
    covariates: Floats  # (plots, the other terms)


def plots_of(problem: Problem) -> Plots | None:
    errors, criterion = problem.errors, problem.criterion
    if problem.prior.any() or problem.completed or problem.has_weights or problem.logic or problem.is_curve:
        return None
    is_plain = type(criterion) in (Trace, Determinant) and criterion.also is None and (not errors or errors.is_uniform)
    if not is_plain or not _NEEDS.are_met(problem):
        return None
    trial = _in_filled_blocks(problem) if problem.slots else _on_given_units(problem)
    if trial is None or (aim := _aim(problem, trial)) is None or (shared := _shared(problem, trial)) is None:
        return None
    return Plots(problem, trial.rows, trial.settings, trial.labels, trial.counts, *shared, *aim)


def _in_filled_blocks(problem: Problem) -> _Trial | None:
    """Blocks of known sizes, which hold nothing. Each candidate is a treatment."""
    slots, errors = problem.slots, problem.errors
    assert slots is not None and errors is not None
    if problem.free.names or errors.correlation or len(errors.filled) < len(errors.levels):
        return None
    is_exact = all(one.sizes or one.size[0] == one.size[1] for one in slots.levels)
    if not is_exact or any(one.held_codes is not None for one in slots.levels) or not _is_saturated(problem.matrix):
        return None
    labels = even_labels(slots, slots.counts(np.zeros(0)), int(problem.system.low[SIZE_ROW]))
    if labels is None or (found := of_filled_plots(problem, labels)) is None:
        return None
    counts, order = found
    is_own = np.ones(len(problem.term_names), dtype=bool)
    return _Trial(None, problem.free.start, labels[order], counts, is_own, problem.matrix, np.zeros((len(order), 0)))


def _on_given_units(problem: Problem) -> _Trial | None:
    """Units that must all be run. Each term reads either the unit, or only its discrete cells."""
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
    is_own = np.isin(np.arange(len(problem.term_names)), list(problem.terms))
    coding = problem.features(np.zeros(len(settings), dtype=int), settings)[:, is_own]
    if not _is_saturated(coding) or (found := of_given_plots(CellSet.of(problem), rows, settings)) is None:
        return None
    counts, order = found
    rows = rows[order]
    labels = problem.errors.labels(rows, None) if problem.errors else np.zeros((len(rows), 0), dtype=int)
    for own in labels.T:  # A block may have lost all its units.
        own[:] = np.unique(own, return_inverse=True)[1]
    return _Trial(rows, settings, labels, counts, is_own, coding, problem.matrix[rows][:, ~is_own])


def _is_saturated(coding: Floats) -> bool:
    """Whether there are as many terms as treatments, with or without their mean."""
    return len(coding) > 1 and len(coding) - coding.shape[1] in (0, 1)


def _aim(problem: Problem, trial: _Trial) -> tuple[Floats | None, float] | None:
    """`Plots.contrasts` and `Plots.power`. None unless the criterion needs every difference, and follows from C."""
    named = problem.criterion.combinations
    is_determinant = isinstance(problem.criterion, Determinant)
    count, terms = trial.coding.shape
    square = np.pad(trial.coding, ((0, 0), (0, count - terms)), constant_values=np.abs(trial.coding).max())
    inverse, is_singular = linalg.lapack.dgetri(*linalg.lapack.dgetrf(square)[:2])
    if is_singular or not np.abs(inverse).max() * np.abs(square).max() < 1 / _ROUND_OFF:
        return None
    if is_determinant and len(named) == named.shape[1]:
        return None, 1 / len(named)
    contrasts = inverse[:terms].T @ named[trial.is_own]
    names_others = np.abs(named[~trial.is_own]).max(initial=0) > _ROUND_OFF * np.abs(named).max()
    names_the_mean = np.abs(contrasts.sum(axis=0)).max() > _ROUND_OFF * np.abs(contrasts).max()
    if names_others or names_the_mean or contrasts.shape[1] < count - 1:
        return None
    if is_determinant:
        return None, 1 / named.shape[1]
    sizes = np.linalg.eigvalsh(contrasts @ contrasts.T)
    return (contrasts, 0.0) if sizes[1] > _ROUND_OFF * sizes[-1] else None


def _shared(problem: Problem, trial: _Trial) -> tuple[Ints, Floats] | None:
    """`Plots.classes` and `Plots.shared`. None where the terms are dependent, or the model has no mean."""
    count, terms = trial.coding.shape
    plots, covariates = trial.covariates.shape
    places = None if trial.rows is None else problem.places(trial.rows)
    keys = np.column_stack([trial.labels, trial.covariates, np.arange(plots) * (places is not None)])
    _, classes, sizes = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    if count + len(sizes) > _MOST_LINES or not trial.covariates.any(axis=0).all():
        return None
    # The mean comes last, to see whether the covariates or the blocks have it already.
    columns = np.column_stack([trial.covariates, np.ones(plots)])
    columns = np.hstack([columns / np.linalg.norm(columns, axis=0), classes[:, None] == np.arange(len(sizes))])
    if problem.errors:
        columns = problem.errors.decorrelation(trial.labels, None, places).apply(columns)
    others, members = np.hsplit(columns, [covariates + 1])
    span, triangle = np.linalg.qr(others)
    is_new = np.abs(triangle.diagonal()) > _ROUND_OFF
    if len(is_new) <= covariates or not is_new[:-1].all() or is_new[-1] != (terms == count):
        return None
    taken = span[:, is_new].T @ members
    return classes, (np.diag(sizes) - members.T @ members + taken.T @ taken) / np.outer(sizes, sizes)
