"""How precisely a design estimates the coefficients, for the model's noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy import linalg

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.wording import listed
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.risk import MEAN
from ssio_model.numerics.factorisations import SINGULAR, thin
from ssio_model.numerics.generalised_inverse import GeneralisedInverse
from ssio_model.problem import Problem
from ssio_model.problem.parameters import Parameters
from ssio_model.space.estimability import design_inverse, may_be_singular, usual_sizes
from ssio_model.space.scenarios.draws import random_draws
from ssio_model.space.scenarios.fresh_parameters import roots_at
from ssio_model.space.scenarios.priors import search_draws, typical_draw

_DRAWS = 400  # of the unknown cells


@dataclass(frozen=True)
class Precision:
    root: Floats  # U, (p, p): the covariance is U U'; with unknown cells or a prior, its mean over them
    basis: Floats | None = None  # as in `Problem`
    singular: GeneralisedInverse | None = None  # of a singular design, whose `root` serves only for what that estimates
    parameters: Floats | None = None  # the draws of a prior that `singular` is stacked by

    def estimates_all_of(self, criterion: Criterion) -> bool:
        criterion = criterion if self.parameters is None else criterion.at(self.parameters)
        return self.singular is None or bool(self.singular.estimates_all(criterion.combinations).all())

    def estimates(self, combinations: Floats) -> Flags:
        """(s,): which columns of K (p, s) the design can estimate, whatever the unknowns turn out to be."""
        if self.singular is None:
            return np.ones(combinations.shape[1], dtype=bool)
        return np.asarray(self.singular.estimates(combinations).all(axis=0))

    @property
    def is_estimable(self) -> Flags:
        """(p,): for each of the user's coefficients."""
        return self.estimates(np.eye(len(self.root)) if self.basis is None else self.basis.T)

    @property
    def _own_root(self) -> Floats:
        """That of the user's own coefficients."""
        return self.root if self.basis is None else self.basis @ self.root

    @property
    def standard_errors(self) -> Floats:
        return np.where(self.is_estimable, np.linalg.norm(self._own_root, axis=1), np.inf)

    @property
    def correlations(self) -> Floats:
        """NaN for a coefficient that can't be estimated."""
        unit = self._own_root / np.where(self.is_estimable, self.standard_errors, np.nan)[:, None]
        return np.asarray(np.clip(unit @ unit.T, -1, 1))

    def prediction_variances(self, points: Floats) -> Floats:
        return np.where(self.estimates(points.T), np.square(points @ self.root).sum(axis=1), np.inf)


def precision_of(problem: Problem, rows: Ints, cells: Floats, labels: Ints | None = None) -> Precision | None:
    """None where the design is singular. `labels` are its blocks, where the design fills them."""
    if problem.parameters:
        return _over_prior(problem, problem.parameters, rows, cells, labels)
    roots = []
    for draw in unknown_draws(problem, rows):
        root = _inverse_root(*problem.lines(rows, cells, labels, draw))
        if root is None:
            return None
        roots.append(root)
    return Precision(thin(np.hstack(roots)) / np.sqrt(len(roots)), problem.basis)


def precision_by_rank(
    model: Problem, problem: Problem, rows: Ints, cells: Floats, labels: Ints | None = None
) -> Precision | None:
    """As `precision_of`, but also for a singular design where the `model` allows one.

    The design is `rows` of `problem`, which is the model's own or one with a row for each run.
    """
    if not may_be_singular(model):
        return precision_of(problem, rows, cells, labels)
    parameters = None
    if problem.parameters:
        parameters, weights = search_draws(problem.parameters, MEAN)
        draws = random_draws(problem, rows, len(parameters), np.random.default_rng(0), parameters)
    else:
        draws = unknown_draws(problem, rows)
        weights = np.full(len(draws), 1 / len(draws))
    inverse = design_inverse(problem, usual_sizes(model), rows, cells, labels, draws)
    root = thin(np.hstack(list(inverse.root * np.sqrt(weights)[:, None, None])))
    return Precision(root, problem.basis, inverse if inverse.null.any() else None, parameters)


def given_up(problem: Problem, rows: Ints, cells: Floats, labels: Ints | None = None) -> tuple[str, ...]:
    """The coefficients that a design from a solve can't estimate."""
    precision = precision_by_rank(problem, problem, rows, cells, labels) if may_be_singular(problem) else None
    return tuple(compress(problem.term_names, ~precision.is_estimable)) if precision else ()


def given_up_sentence(terms: Sequence[str]) -> str:
    return f"It gives up {listed(terms)}: no fit to these runs can estimate {'that' if len(terms) == 1 else 'those'}."


def _over_prior(
    problem: Problem, parameters: Parameters, rows: Ints, cells: Floats, labels: Ints | None
) -> Precision | None:
    draws, weights = search_draws(parameters, MEAN)
    rng = np.random.default_rng(0)
    roots, regular = roots_at(problem, rows, cells, labels, random_draws(problem, rows, len(draws), rng, draws))
    lines, lengths = problem.lines(rows, cells, labels, random_draws(problem, rows, 1, rng, typical_draw(draws)[None]))
    if not regular.all() or _inverse_root(lines[0], lengths[0]) is None:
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
    triangle = np.asarray(np.linalg.qr(matrix / lengths, mode="r"))
    if len(triangle) < len(lengths) or not np.abs(triangle.diagonal()).min() > SINGULAR:
        return None
    root = linalg.solve_triangular(triangle, np.eye(len(triangle)), check_finite=False)
    with np.errstate(over="ignore", invalid="ignore"):
        regular = np.square(root).sum(axis=1).max() < 1 / SINGULAR
    return root / lengths[:, None] if regular else None
