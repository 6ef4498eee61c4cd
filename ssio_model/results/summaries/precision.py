"""How precisely a design estimates the coefficients, for noise with a standard deviation of 1."""

from dataclasses import dataclass

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.criteria.risk import MEAN
from ssio_model.numerics.factorisations import SINGULAR, thin
from ssio_model.problem import Problem
from ssio_model.problem.parameters import Parameters
from ssio_model.space.scenarios.draws import random_draws
from ssio_model.space.scenarios.fresh_parameters import roots_at
from ssio_model.space.scenarios.priors import search_draws, typical_draw

_DRAWS = 400  # of the unknown cells


@dataclass(frozen=True)
class Precision:
    root: Floats  # U, (p, p): the covariance is U U'; with unknown cells or a prior, its mean over them
    basis: Floats | None = None  # as in `Problem`

    @property
    def _own_root(self) -> Floats:
        """That of the user's own coefficients."""
        return self.root if self.basis is None else self.basis @ self.root

    @property
    def standard_errors(self) -> Floats:
        return np.asarray(np.linalg.norm(self._own_root, axis=1))

    @property
    def correlations(self) -> Floats:
        unit = self._own_root / self.standard_errors[:, None]
        return np.asarray(np.clip(unit @ unit.T, -1, 1))

    def prediction_variances(self, points: Floats) -> Floats:
        return np.asarray(np.square(points @ self.root).sum(axis=1))


def precision_of(problem: Problem, rows: Ints, cells: Floats, labels: Ints | None = None) -> Precision | None:
    """None where the design is singular. `labels` are its blocks, where the design fills them."""
    if problem.parameters:
        return _over_prior(problem, problem.parameters, rows, cells)
    roots = []
    for draw in unknown_draws(problem, rows):
        root = _inverse_root(*problem.information_root(problem.design_matrix(rows, cells, draw), rows, labels))
        if root is None:
            return None
        roots.append(root)
    return Precision(thin(np.hstack(roots)) / np.sqrt(len(roots)), problem.basis)


def _over_prior(problem: Problem, parameters: Parameters, rows: Ints, cells: Floats) -> Precision | None:
    draws, weights = search_draws(parameters, MEAN)
    roots, regular = roots_at(problem, rows, cells, draws)
    typical = problem.design_matrix(rows, cells, typical_draw(draws))
    if not regular.all() or _inverse_root(*problem.information_root(typical, rows)) is None:
        return None
    return Precision(thin(np.hstack(list(roots * np.sqrt(weights)[:, None, None]))), problem.basis)


def unknown_draws(problem: Problem, rows: Ints) -> Floats:
    """(draws, runs, u): the same at every call, and only one where no cell is unknown."""
    if not problem.is_uncertain(rows):
        return problem.unknown.start[rows][None]
    return random_draws(problem, rows, _DRAWS, np.random.default_rng(0))


def _inverse_root(matrix: Floats, lengths: Floats) -> Floats | None:
    """U with U U' = (X'X)^-1. Forming X'X would square the condition number."""
    if not lengths.all():
        return None
    _, singular_values, turn = np.linalg.svd(matrix / lengths, full_matrices=False)
    root = turn.T / np.maximum(singular_values, SINGULAR)
    regular = np.square(root).sum(axis=1).max() < 1 / SINGULAR
    return root / lengths[:, None] if regular else None
