"""Discrete free cells, as one row for each combination of their values that `where` allows."""

from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_model.expressions.intervals import enclose
from ssio_model.problem import Problem
from ssio_model.problem.domains import Discrete
from ssio_model.reductions.row_splitting import SplitRows

MOST_COMBINATIONS = 100_000  # beyond one for each row, and before `where` rules any out
_ROOM = 1e-9  # relative: a combination is dropped only if it misses a limit by more than rounding could


def combinations(problem: Problem, columns: Flags) -> Floats:
    """(n,): how many ways each row has to fill its cells in these discrete columns."""
    free = problem.free
    with np.errstate(over="ignore"):
        return np.asarray(free.counts(free.low, free.high)[:, columns].prod(axis=1))


def with_cells_listed(problem: Problem, columns: Flags, purpose: str) -> SplitRows:
    """The same problem with no open cell in these discrete columns. `purpose` names the cause, in a refusal."""
    count = len(problem.matrix)
    if combinations(problem, columns).sum() > count + MOST_COMBINATIONS:
        raise ModelError(
            f"{purpose} needs a list of the combinations of their values, and there are more than "
            f"{MOST_COMBINATIONS:,}, which is the limit."
        )
    origin, low, high = _pieces(problem, columns)
    kept = _may_meet_where(problem, origin, low, high)
    barren = np.setdiff1d(np.arange(count), origin[kept])
    kept[np.searchsorted(origin, barren)] = True  # such a row keeps its place, and can't be run
    most = problem.system.most.copy()
    most[np.flatnonzero(np.isin(problem.members, barren).any(axis=1))] = 0
    runnable = replace(problem, system=replace(problem.system, most=most))
    return SplitRows.of(runnable, origin[kept], low[kept], high[kept], purpose)


def _pieces(problem: Problem, columns: Flags) -> tuple[Ints, Floats, Floats]:
    """The row of each combination, and the ends of its cells."""
    origin: Ints = np.arange(len(problem.matrix))
    low = problem.free.low
    high = problem.free.high
    for column in np.flatnonzero(columns).tolist():
        domain = problem.free.domain(column)
        assert isinstance(domain, Discrete)
        counts = domain.count(low[:, column], high[:, column]).astype(int)
        copied = np.repeat(np.arange(len(origin)), counts)
        positions = np.arange(len(copied)) - np.searchsorted(copied, copied)
        origin = origin[copied]
        low = low[copied]
        high = high[copied]
        values = domain.value(low[:, column], high[:, column], positions.astype(float))
        low[:, column] = values
        high[:, column] = values
    return origin, low, high


def _may_meet_where(problem: Problem, origin: Ints, low: Floats, high: Floats) -> Flags:
    ranges = problem.values_at(origin)
    ranges.update((name, (low[:, j], high[:, j])) for j, name in enumerate(problem.free.names))
    possible = np.ones(len(origin), dtype=bool)
    for limit in problem.where:
        least, most = enclose(limit.expression, ranges)
        possible &= least <= limit.high + _ROOM * (1 + abs(limit.high))
        possible &= most >= limit.low - _ROOM * (1 + abs(limit.low))
    return possible
