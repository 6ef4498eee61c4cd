"""A finished design's criterion over draws of the parameters that the search never saw."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.criteria.risk import GeometricMean
from ssio_model.criteria.rivals import OfRivals
from ssio_model.problem import Problem
from ssio_model.problem.parameters import Parameters, Rivals
from ssio_model.space.estimability import design_inverse, may_be_singular, usual_sizes, values_by_rank
from ssio_model.space.scenarios.draws import random_draws
from ssio_model.space.scenarios.priors import corner_shares, sobol_shares
from ssio_model.space.scenarios.spread import Spread

_WORK = 1e8  # draws x the numbers that one score takes
_DRAWS = 1024, 16_384  # the least and the most: more trades time for a small standard error
_FEWEST_DRAWS = 512  # when only a share is asked for
_CALL_DRAWS = 512  # where the mean has no formula, and each takes solves of its own
_REPLICATES = 8  # independent sets of Sobol points, whose means give the standard error
_CHUNK_ENTRIES = 1_000_000  # numbers held at once: more save calls, but cost memory
_ASCENTS = 4  # here and in the next two, more come nearer the true worst case, and take longer
_ASCENT_REACHES = np.geomspace(0.2, 1e-4, 12)  # of each range
_ASCENT_TRIALS = 32


def spread_over_prior(
    problem: Problem, rows: Ints, cells: Floats, labels: Ints | None, rng: np.random.Generator, share: float
) -> Spread:
    """A table of draws is taken whole, and then has no standard error unless cells are unknown too."""
    parameters = problem.parameters
    assert parameters is not None
    risk = problem.risk.over_prior(problem.criterion)
    score = partial(values_at, problem, rows, cells, labels, rng)
    if parameters.table is not None and not problem.unknown.open[rows].any():
        values = score(parameters.table)
        return Spread.of(values, float(risk.average(values)), 0.0, values.max())
    count = int(max(share * np.clip(_WORK / _entries(problem, rows), *_DRAWS), _FEWEST_DRAWS)) // _REPLICATES
    if problem.call:
        count = int(max(share * _CALL_DRAWS, _CALL_DRAWS // 8)) // _REPLICATES
    if problem.rivals:
        return _over_rivals(problem, problem.rivals, score, count, rng)
    worst = 0.0
    if parameters.table is not None:
        values = score(np.tile(parameters.table, (_REPLICATES * math.ceil(count / len(parameters.table)), 1)))
    else:
        shares = np.vstack([sobol_shares(parameters, count, rng) for _ in range(_REPLICATES)])
        values = score(parameters.at_shares(shares))
        worst = _climbed(parameters, score, shares[np.argsort(values)[-_ASCENTS:]], rng) if risk.is_worst_case else 0.0
    error = float(risk.average(values.reshape(_REPLICATES, -1).T).std(ddof=1)) / math.sqrt(_REPLICATES)
    return Spread.of(values, float(risk.average(values)), error, max(worst, values.max()))


def _over_rivals(
    problem: Problem, rivals: Rivals, score: Callable[[Floats], Floats], count: int, rng: np.random.Generator
) -> Spread:
    """Each model has its own draws. One value of the spread is the geometric mean of one draw from each."""
    assert isinstance(problem.criterion, OfRivals)
    each = []
    for model, prior in enumerate(rivals.priors):
        own = None
        if prior:
            own = prior.at_shares(np.vstack([sobol_shares(prior, count, rng) for _ in range(_REPLICATES)]))
        each.append(score(rivals.draws_of(model, own)))
    values = np.array(np.broadcast_arrays(*each, np.zeros(max(_REPLICATES, *map(len, each))))[:-1])
    within, between = problem.risk.over_prior(problem.criterion.parts[0]), GeometricMean(rivals.weights)
    replicates = between.combine(within.combine(values.reshape(len(values), _REPLICATES, -1).transpose(2, 0, 1)))
    error = float(replicates.std(ddof=1)) / math.sqrt(_REPLICATES)
    together = between.combine(values)
    return Spread.of(together, float(between.combine(within.combine(values.T))), error, together.max())


def values_at(
    problem: Problem, rows: Ints, cells: Floats, labels: Ints | None, rng: np.random.Generator, parameters: Floats
) -> Floats:
    """The design's criterion at each draw of the parameters, with any unknown cells drawn afresh for each."""
    step = max(_CHUNK_ENTRIES // _entries(problem, rows), 1)
    parts = []
    sizes = usual_sizes(problem) if may_be_singular(problem) else None
    for some in np.split(parameters, range(step, len(parameters), step)):
        criterion = problem.criterion.at(some)
        draws = random_draws(problem, rows, len(some), rng, some)
        if sizes is None:
            roots, regular = roots_at(problem, rows, cells, labels, draws)
            parts.append(np.where(regular, criterion.of_root(roots), np.inf))
        else:
            parts.append(values_by_rank(criterion, design_inverse(problem, sizes, rows, cells, labels, draws)))
    return np.concatenate(parts)


def roots_at(problem: Problem, rows: Ints, cells: Floats, labels: Ints | None, draws: Floats) -> tuple[Floats, Flags]:
    """U with M^-1 = U U' at each draw, and which M are regular. By QR, for the draws at which M is nearly singular."""
    terms = len(problem.term_names)
    triangles = np.asarray(np.linalg.qr(problem.lines(rows, cells, labels, draws)[0], mode="r"))
    regular = np.diagonal(triangles, axis1=1, axis2=2).all(axis=1) & np.isfinite(triangles).all(axis=(1, 2))
    triangles[~regular] = np.eye(terms)
    return np.linalg.inv(triangles), np.asarray(regular)


def _entries(problem: Problem, rows: Ints) -> int:
    terms = len(problem.term_names)
    return int(
        terms * (len(rows) * problem.responses + problem.completed + terms) + problem.criterion.combinations.size
    )


def _climbed(
    parameters: Parameters, score: Callable[[Floats], Floats], starts: Floats, rng: np.random.Generator
) -> float:
    """The worst value found at the corners of the ranges, and by ever smaller steps from bad draws."""
    worst = 0.0
    for start in starts:
        trials = np.vstack([start, corner_shares(parameters)])
        for reach in _ASCENT_REACHES:
            trials = np.vstack([trials, start + reach * rng.uniform(-1, 1, (_ASCENT_TRIALS, len(start)))]).clip(0, 1)
            values = score(parameters.at_shares(trials))
            worst = max(worst, float(values.max()))
            start = trials[values.argmax()]
            trials = start[None]
    return worst
