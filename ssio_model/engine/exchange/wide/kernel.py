"""The inner loop: take out one run, and draw its replacement from all the pool, by the Boltzmann distribution.

A swap is two rank-one changes to M^-1. They are only noted, and a row of the matrix is corrected for the noted changes
when it is read. The caller folds them in by one matrix product, which is several times quicker than a change at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.numerics.compiling import in_place, inlined, subroutine

_REACH = 7.0  # temperatures: a swap that loses more is too unlikely to be worth a draw
_LEAST_VOLUME = 1e-4  # a swap that shrinks det(M) by more is never made, since it would cost digits
_LEAST_GAIN = 1e-9  # keeps round-off from passing for a gain
_ROUND_OFF = 1e-12  # in a scaled total

# Places in `Pool.counters` and `Pool.sums`.
NOTED, NEXT_RUN, NEXT_NOISE, VISITS, SWAPS = range(5)
TRACE, LOSS = range(2)


class Pool(NamedTuple):
    """m experiments with rows Z of q entries, such that X M^-1 X' = Z W Z' and X M^-1 K K' M^-1 X' = Z F Z'.

    For a sparse table Z is X. For a dense one it is the identity, and is left empty. For D, so is F.
    """

    starts: Ints  # Z, in compressed rows
    columns: Ints
    entries: Floats
    inverse: Floats  # W: (q, q), less the sum of sign u u' over the noted changes
    sloped: Floats  # F: (q, q), less the sum of u g' + g u'
    changes: Floats  # u: (room for changes, q)
    signs: Floats
    slope_changes: Floats  # g
    variances: Floats  # (m,): the diagonal of Z W Z', always up to date
    slopes: Floats  # (m,): that of Z F Z'
    runs: Ints  # the experiment of each run that may be swapped
    room: Floats  # (m,): for more runs of each
    costs: Floats  # (m, constraints)
    slack: Floats  # (2, constraints): how far each total may fall, and rise
    noise: Floats  # Gumbel draws, which are used in turn
    counters: Ints
    sums: Floats  # the trace; and the rise so far in its logarithm, or in that of 1 / det(M)
    work: Floats  # (4, the larger of m and q)
    factors: Floats  # (m,): by which each swap divides the trace, or multiplies det(M)


@in_place
def visit(pool: Pool, temperature: float, visits: int) -> None:
    """Offer a swap to each of the next runs. Returns early when there is no room to note another."""
    counters = pool.counters
    for _ in range(visits):
        if counters[NOTED] + 2 > len(pool.signs):
            return
        run = counters[NEXT_RUN]
        counters[NEXT_RUN] = (run + 1) % len(pool.runs)
        counters[VISITS] += 1
        leaving = pool.runs[run]
        _read(pool, leaving)
        entering = _drawn(pool, leaving, temperature)
        if entering < 0:
            continue
        # Adding comes first, since the design may be singular without the run.
        _note(pool, entering, 1.0)
        _note(pool, leaving, -1.0)
        pool.runs[run] = entering
        counters[SWAPS] += 1


@subroutine
def _read(pool: Pool, one: int) -> None:
    """Leaves W z, F z, Z W z and Z F z in the first four rows of `work`."""
    width = len(pool.inverse)
    is_trace = len(pool.sloped) > 0
    digits = pool.work.dtype.type  # a double among singles would halve the speed of the loops
    solved = pool.work[0]
    sloped = pool.work[1]
    _combined(pool, one, pool.inverse, solved)
    if is_trace:
        _combined(pool, one, pool.sloped, sloped)
    for change in range(pool.counters[NOTED]):
        direction = pool.changes[change]
        along = digits(_product(pool, one, direction))
        share = along * pool.signs[change]
        for column in range(width):
            solved[column] -= share * direction[column]
        if is_trace:
            partner = pool.slope_changes[change]
            across = digits(_product(pool, one, partner))
            for column in range(width):
                sloped[column] -= along * partner[column] + across * direction[column]
    _spread(pool, solved, pool.work[2])
    if is_trace:
        _spread(pool, sloped, pool.work[3])


@inlined
def _combined(pool: Pool, one: int, matrix: Floats, out: Floats) -> None:
    if not len(pool.starts):
        for column in range(len(matrix)):
            out[column] = matrix[one, column]
        return
    for column in range(len(matrix)):
        out[column] = 0.0
    for place in range(pool.starts[one], pool.starts[one + 1]):
        row = matrix[pool.columns[place]]
        entry = pool.entries[place]
        for column in range(len(matrix)):
            out[column] += entry * row[column]


@inlined
def _product(pool: Pool, one: int, vector: Floats) -> float:
    if not len(pool.starts):
        return float(vector[one])
    total = 0.0
    for place in range(np.uint64(pool.starts[one]), np.uint64(pool.starts[one + 1])):
        total += pool.entries[place] * vector[np.uint64(pool.columns[place])]  # unsigned spares a test of the sign
    return total


@inlined
def _spread(pool: Pool, vector: Floats, out: Floats) -> None:
    if not len(pool.starts):
        for other in range(len(pool.room)):
            out[other] = vector[other]
        return
    for other in range(len(pool.room)):
        out[other] = _product(pool, other, vector)


@subroutine
def _drawn(pool: Pool, leaving: int, temperature: float) -> int:
    """The experiment that takes the place of a run, which has been read; -1 if it stays."""
    factors = pool.factors
    between = pool.work[2]
    variances = pool.variances
    kept = 1 - variances[leaving]
    if len(pool.sloped):
        sloped = pool.work[3]
        slopes = pool.slopes
        own = slopes[leaving]
        trace = pool.sums[TRACE]
        for other in range(len(variances)):
            volume = (1 + variances[other]) * kept + between[other] ** 2
            saved = kept * slopes[other] + 2 * between[other] * sloped[other] - (1 + variances[other]) * own
            factor = trace * volume / max(trace * volume - saved, _LEAST_GAIN * trace)
            factors[other] = factor if volume > _LEAST_VOLUME else 0.0
    else:
        for other in range(len(variances)):
            factors[other] = (1 + variances[other]) * kept + between[other] ** 2
    best = -1
    highest = temperature * _noise(pool) + _LEAST_GAIN
    cutoff = max(math.exp(highest - _REACH * temperature), _LEAST_VOLUME)
    for other in range(len(variances)):
        if factors[other] > cutoff and pool.room[other] > 0 and other != leaving and _fits(pool, leaving, other):
            score = math.log(factors[other]) + temperature * _noise(pool)
            if score > highest:
                best = other
                highest = score
                cutoff = max(math.exp(highest - _REACH * temperature), _LEAST_VOLUME)
    if best >= 0:
        pool.sums[LOSS] -= math.log(factors[best])
    return best


@inlined
def _noise(pool: Pool) -> float:
    place = pool.counters[NEXT_NOISE] + 1
    pool.counters[NEXT_NOISE] = place if place < len(pool.noise) else 0
    return float(pool.noise[pool.counters[NEXT_NOISE]])


@inlined
def _fits(pool: Pool, leaving: int, entering: int) -> bool:
    for row in range(pool.costs.shape[1]):
        rise = pool.costs[entering, row] - pool.costs[leaving, row]
        if rise > pool.slack[1, row] + _ROUND_OFF or -rise > pool.slack[0, row] + _ROUND_OFF:
            return False
    return True


@subroutine
def _note(pool: Pool, one: int, sign: float) -> None:
    """Add a run of this experiment, or with a sign of -1 remove one."""
    _read(pool, one)
    change = pool.counters[NOTED]
    between = pool.work[2]
    share = sign / (1 + sign * between[one])
    pool.signs[change] = share
    for column in range(len(pool.inverse)):
        pool.changes[change, column] = pool.work[0, column]
    for other in range(len(pool.variances)):
        pool.variances[other] -= share * between[other] ** 2
    if len(pool.sloped):
        sloped = pool.work[3]
        half = share * sloped[one] / 2
        for column in range(len(pool.inverse)):
            pool.slope_changes[change, column] = share * (pool.work[1, column] - half * pool.work[0, column])
        for other in range(len(pool.variances)):
            pool.slopes[other] -= 2 * share * between[other] * (sloped[other] - half * between[other])
        pool.sums[TRACE] -= 2 * half
    pool.room[one] -= sign
    for row in range(pool.costs.shape[1]):
        pool.slack[0, row] += sign * pool.costs[one, row]
        pool.slack[1, row] -= sign * pool.costs[one, row]
    pool.counters[NOTED] += 1
