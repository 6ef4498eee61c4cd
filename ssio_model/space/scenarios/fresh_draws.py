"""A finished design's criterion, on draws that the search never saw."""

import math
from dataclasses import replace

import numpy as np
from scipy import linalg

from ssio_constraints.arrays import Floats, Ints
from ssio_model.criteria.base import Criterion
from ssio_model.problem import Problem
from ssio_model.space.estimability import design_inverse, may_be_singular, usual_sizes, values_by_rank
from ssio_model.space.scenarios.draws import random_draws
from ssio_model.space.scenarios.fresh_parameters import spread_over_prior
from ssio_model.space.scenarios.priors import REPORT
from ssio_model.space.scenarios.spread import Spread

_REPORT_WORK = 3e7  # draws x terms^2 x (runs + the criterion's combinations)
_REPORT_DRAWS = 1000, 40_000  # the least and the most: more trades time for a small standard error
_FEWEST_DRAWS = 100  # when only a share is asked for
_CHUNK_ENTRIES = 2_000_000  # numbers held at once: more save calls, but cost memory
_BASIS_DRAWS = 8  # to find a well-conditioned basis
_SUSPECTS_OF_A_CHUNK = 8  # its worst draws, kept as starts for the ascent
_ASCENTS = 16  # here and in the next two, more come nearer the true worst case, and take longer
_ASCENT_REACHES = 1, 1, 0.5, 0.25, 0.1, 0.03, 0.01  # of a cell's range, in each pass
_ASCENT_LEVELS = 9  # values tried in a cell
_POWER_SHARE = 0.125  # of the usual draws of a prior. Power is bounded, so its mean settles soon


def spread_of(
    problem: Problem, rows: Ints, cells: Floats, labels: Ints | None, seed: int, stream: int = REPORT, share: float = 1
) -> Spread:
    """The criterion of a design over fresh draws of what is unknown. `share` of the usual number are drawn."""
    problem = problem.truly_fixed
    if problem.parameters:
        return spread_over_prior(problem, rows, cells, labels, np.random.default_rng([seed, stream]), share)
    score = _Score(problem, rows, cells, labels, np.random.default_rng(0))
    size = len(rows) * problem.matrix.shape[1] + problem.criterion.combinations.size
    count = max(int(share * np.clip(_REPORT_WORK / (size * problem.matrix.shape[1]), *_REPORT_DRAWS)), _FEWEST_DRAWS)
    chunk = max(_CHUNK_ENTRIES // size, 1)
    # Each row has a stream of its own, so that two designs meet the same draws in the rows that they share.
    drawn = problem.unknown.sources_of(rows[problem.unknown.open_rows[rows]])
    streams = {row: np.random.default_rng([seed, stream, row]) for row in drawn.tolist()}
    parts = []
    suspects = []
    for start in range(0, count, chunk):
        draws = _from_streams(problem, rows, min(chunk, count - start), streams)
        parts.append(score(draws))
        suspects.append(draws[np.argsort(parts[-1])[-_SUSPECTS_OF_A_CHUNK:]])
    values = np.concatenate(parts)
    deviation = float(values.std(ddof=1))
    worst = _climb(score, np.concatenate(suspects)[-_ASCENTS:]) if problem.risk.is_worst_case else 0.0
    return Spread.of(values, float(values.mean()), deviation / math.sqrt(count), max(worst, values.max()))


def values_for_power(problem: Problem, criterion: Criterion, rows: Ints, cells: Floats, labels: Ints | None) -> Floats:
    """A test's criterion at equally likely draws of the prior, or its worst case alone. No seed changes them."""
    spread = spread_of(replace(problem, criterion=criterion), rows, cells, labels, 0, share=_POWER_SHARE)
    return np.array([spread.worst]) if problem.risk.is_worst_case else spread.values


def _from_streams(problem: Problem, rows: Ints, count: int, streams: dict[int, np.random.Generator]) -> Floats:
    unknown = problem.unknown
    draws = np.repeat(unknown.start[rows][None], count, axis=0)
    for row, rng in streams.items():
        shares = rng.random((count, 1, len(unknown.names)))
        draws[:, unknown.sources_of(rows) == row] = unknown.at_shares(unknown.low[row], unknown.high[row], shares)
    return draws


class _Score:
    """The criterion of one design at given draws, in a basis where that design is well conditioned."""

    def __init__(
        self, problem: Problem, rows: Ints, cells: Floats, labels: Ints | None, rng: np.random.Generator
    ) -> None:
        self.problem = problem
        self.rows = rows
        self._cells = cells
        self._labels = labels
        self._sizes = usual_sizes(problem) if may_be_singular(problem) else None
        draws = random_draws(problem, rows, _BASIS_DRAWS, rng)
        triangle = np.linalg.qr(np.vstack(list(problem.lines(rows, cells, labels, draws)[0])), mode="r")
        regular = np.diag(triangle).all()
        self._basis = linalg.solve_triangular(triangle, np.eye(len(triangle))) if regular else np.eye(len(triangle))
        self._own_criterion = problem.criterion.at(np.zeros((1, 0)))  # There are no parameters.
        self._criterion = self._own_criterion.in_basis(self._basis)

    def __call__(self, draws: Floats) -> Floats:
        if self._sizes is not None:
            inverse = design_inverse(self.problem, self._sizes, self.rows, self._cells, self._labels, draws)
            return values_by_rank(self._own_criterion, inverse)
        lines = self.problem.lines(self.rows, self._cells, self._labels, draws)[0] @ self._basis
        return self._criterion.values(lines.mT @ lines)


def _climb(score: _Score, draws: Floats) -> float:
    """Coordinate ascent from bad draws, on ever finer steps. A worst case is seldom among random draws."""
    unknown = score.problem.unknown
    rows = unknown.sources_of(score.rows)
    cells = [(row, column) for row in np.unique(rows) for column in np.flatnonzero(unknown.open[row])]
    for reach in _ASCENT_REACHES:
        for row, column in cells:
            low = unknown.low[row, column]
            high = unknown.high[row, column]
            runs = rows == row
            trials = np.repeat(draws[None], _ASCENT_LEVELS, axis=0)
            steps = np.linspace(-reach, reach, _ASCENT_LEVELS)[:, None, None] * (high - low)
            moved = trials[:, :, runs, column] + steps
            trials[:, :, runs, column] = unknown.domain(column).nearest(low, high, moved)
            draws = trials[score(trials).argmax(axis=0), np.arange(len(draws))]
    return float(score(draws).max())
