"""A finished design's criterion over draws of the parameters that the search never saw."""

import math

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.numerics.factorisations import square_root
from ssio_model.problem import Problem
from ssio_model.space.estimability import design_inverse, may_be_singular, usual_sizes, values_by_rank
from ssio_model.space.scenarios.priors import corner_shares, sobol_shares
from ssio_model.space.scenarios.spread import Spread

_WORK = 1e8  # draws x the numbers that one score takes
_DRAWS = 1024, 16_384  # the least and the most: a small standard error against time
_FEWEST_DRAWS = 512  # when only a share is asked for
_REPLICATES = 8  # independent sets of Sobol points, whose means give the standard error
_CHUNK_ENTRIES = 1_000_000  # numbers held at once: fewer calls against memory
_ASCENTS = 4  # the true worst case against time, as for the next two
_ASCENT_REACHES = np.geomspace(0.2, 1e-4, 12)  # of each range
_ASCENT_TRIALS = 32


def spread_over_prior(problem: Problem, rows: Ints, cells: Floats, rng: np.random.Generator, share: float) -> Spread:
    """A table of draws is taken whole, and then has no standard error."""
    parameters = problem.parameters
    assert parameters is not None
    risk = problem.risk.over_prior(problem.criterion)
    if parameters.table is not None:
        values = values_at(problem, rows, cells, parameters.table)
        return Spread.of(values, float(risk.average(values)), 0.0, values.max())
    count = max(share * np.clip(_WORK / _entries(problem, rows), *_DRAWS), _FEWEST_DRAWS)
    shares = np.vstack([sobol_shares(parameters, int(count) // _REPLICATES, rng) for _ in range(_REPLICATES)])
    values = values_at(problem, rows, cells, parameters.at_shares(shares))
    means = risk.average(values.reshape(_REPLICATES, -1).T)
    worst = _climbed(problem, rows, cells, shares[np.argsort(values)[-_ASCENTS:]], rng) if risk.is_worst_case else 0.0
    error = float(means.std(ddof=1)) / math.sqrt(_REPLICATES)
    return Spread.of(values, float(risk.average(values)), error, max(worst, values.max()))


def values_at(problem: Problem, rows: Ints, cells: Floats, draws: Floats) -> Floats:
    """The design's criterion at each draw."""
    step = max(_CHUNK_ENTRIES // _entries(problem, rows), 1)
    parts = []
    sizes = usual_sizes(problem) if may_be_singular(problem) else None
    for some in np.split(draws, range(step, len(draws), step)):
        criterion = problem.criterion.at(some)
        if sizes is None:
            roots, regular = roots_at(problem, rows, cells, some)
            parts.append(np.where(regular, criterion.of_root(roots), np.inf))
        else:
            parts.append(values_by_rank(criterion, design_inverse(problem, sizes, rows, cells, draws=some[:, None])))
    return np.concatenate(parts)


def roots_at(problem: Problem, rows: Ints, cells: Floats, draws: Floats) -> tuple[Floats, Flags]:
    """U with M^-1 = U U' at each draw, and which M are regular. By QR, for the draws at which M is nearly singular."""
    assert problem.parameters is not None
    terms = len(problem.term_names)
    parts = [np.broadcast_to(square_root(problem.precision), (len(draws), terms, terms))]
    parts += [problem.parameters.completed(draws)] if problem.parameters.completed else []
    stacked = np.hstack([problem.design_matrix(rows, cells, draws[:, None]), *parts])
    triangles = np.asarray(np.linalg.qr(stacked, mode="r"))
    regular = np.diagonal(triangles, axis1=1, axis2=2).all(axis=1) & np.isfinite(triangles).all(axis=(1, 2))
    triangles[~regular] = np.eye(terms)
    return np.linalg.inv(triangles), np.asarray(regular)


def _entries(problem: Problem, rows: Ints) -> int:
    terms = len(problem.term_names)
    return int(
        terms * (len(rows) * problem.responses + problem.completed + terms) + problem.criterion.combinations.size
    )


def _climbed(problem: Problem, rows: Ints, cells: Floats, starts: Floats, rng: np.random.Generator) -> float:
    """The worst value found at the corners of the ranges, and by ever smaller steps from bad draws."""
    parameters = problem.parameters
    assert parameters is not None
    worst = 0.0
    for start in starts:
        trials = np.vstack([start, corner_shares(parameters)])
        for reach in _ASCENT_REACHES:
            trials = np.vstack([trials, start + reach * rng.uniform(-1, 1, (_ASCENT_TRIALS, len(start)))]).clip(0, 1)
            values = values_at(problem, rows, cells, parameters.at_shares(trials))
            worst = max(worst, float(values.max()))
            start = trials[values.argmax()]
            trials = start[None]
    return worst
