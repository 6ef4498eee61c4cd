"""What a design must estimate, and its value where it need not estimate every term.

That value is the criterion of K' M^- K if K lies in the range of M, and infinite otherwise.
"""

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.criteria.base import Criterion
from ssio_model.numerics.factorisations import square_root
from ssio_model.numerics.generalised_inverse import GeneralisedInverse, span_rank
from ssio_model.problem import Problem
from ssio_model.problem.errors import FIXED

_SAMPLED_ROWS = 500
_USUAL_QUANTILE = 0.9  # of a term's sizes: above its round-off at a centre point, and below its outliers
_AS_GOOD_AS_ZERO = 1e-14  # of a term's usual size: scaling leaves about a hundredth of this at a centre point


def estimands(problem: Problem) -> Floats:
    """(p, s): what the criterion and the targets name. A test's error is what is left by all the terms."""
    if any(target.needs_freedom for target in problem.targets):
        own = problem.unreduced.problem if problem.unreduced else problem  # A block may go unused.
        return np.eye(len(problem.term_names), len(own.term_names))
    named = [problem.criterion.combinations, problem.criterion.also]
    named += [target.criterion.combinations for target in problem.targets]
    parts = [part for part in named if part is not None]
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def may_be_singular(problem: Problem) -> bool:
    """Whether a singular design could have a finite value."""
    named = estimands(problem)
    spare = len(named) - span_rank(named)
    unnamed = np.flatnonzero(~named.any(axis=1))
    errors = problem.errors
    loses_means = problem.utility is not None or (errors and FIXED in errors.variances and not errors.means)
    if spare == len(unnamed) == 1 and not loses_means:
        term = int(unnamed[0])
        if term not in problem.terms and problem.matrix[:, term].all():
            return False  # Once the other terms are known, any run estimates an intercept.
    return spare > 0 and _rank_with_prior(problem, named) < len(named)


def unsettled_directions(problem: Problem) -> int:
    """The least rank that new runs must add to the prior's."""
    settled = int(square_root(problem.prior).any(axis=1).sum())
    if not may_be_singular(problem):
        return len(problem.prior) - settled
    return max(_rank_with_prior(problem, estimands(problem)) - settled, 0)


def _rank_with_prior(problem: Problem, named: Floats) -> int:
    parts = (named, square_root(problem.prior).T)
    return span_rank(np.hstack([part / (np.abs(part).max() or 1) for part in parts]))


def usual_sizes(problem: Problem) -> Floats:
    """(p,): how large each term is over the candidates, where it is not 0."""
    free = problem.free
    rows = np.linspace(0, len(problem.matrix) - 1, _SAMPLED_ROWS).astype(int)
    features = problem.matrix[rows]
    if free.open[rows].any() and not problem.call:
        low, high = (np.where(np.isfinite(end[rows]), end[rows], free.start[rows]) for end in (free.low, free.high))
        with np.errstate(all="ignore"):
            features = problem.features(rows, free.at_shares(low, high, np.random.default_rng(0).random(low.shape)))
    columns = np.abs(features.reshape(-1, len(problem.term_names))).T
    kept = (column[(column > 0) & (column < np.inf)] for column in columns)
    return np.array([np.quantile(column, _USUAL_QUANTILE, method="lower") if len(column) else 1.0 for column in kept])


def design_inverse(
    problem: Problem, sizes: Floats, rows: Ints, cells: Floats, labels: Ints | None = None, draws: Floats | None = None
) -> GeneralisedInverse:
    """Of a design's M, or of that at each of the `draws` of what is unknown. `sizes` are the `usual_sizes`."""
    matrix, lengths = problem.lines(rows, cells, labels, draws)
    return GeneralisedInverse.of(
        matrix, np.where(lengths > _AS_GOOD_AS_ZERO * np.sqrt(len(rows)) * sizes, lengths, sizes)
    )


def values_by_rank(criterion: Criterion, inverse: GeneralisedInverse, also: Floats | None = None) -> Floats:
    """The criterion for each M. It is infinite where M can't estimate what it names, or `also`."""
    is_finite = inverse.estimates_all(criterion.combinations)
    if also is not None:
        is_finite = is_finite & inverse.estimates_all(also)
    root = np.where(is_finite[..., None, None], inverse.root, np.eye(inverse.root.shape[-1]))
    return np.where(is_finite, criterion.of_root(root), np.inf)
