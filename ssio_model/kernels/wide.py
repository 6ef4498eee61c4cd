"""The exchange on a wide table: take out one run, and draw its replacement from all the pool, as Boltzmann would.

A swap is two rank-one changes to M^-1. They are only noted, and a row of the matrix is corrected for the noted changes
when it is read. The caller folds them in by one matrix product, which is several times quicker than a change at a time.

`matrices` has the shape (1 for D or 2 for a trace, q + room for changes, q). The first holds W, less the sum of
sign u u' over the noted changes, and then each u. The second holds F, less the sum of u g' + g u', and then each g.
`work` has four lines of the larger of m and q. Both are in single or in double precision.
"""

from typing import NamedTuple

from ssio_model.kernels.c_types import (
    IntVector,
    Matrix,
    Real,
    RealCube,
    RealLine,
    RealMatrix,
    Vector,
    address,
    exp,
    inlined,
    kernel,
    log,
    nogil,
)

_REACH = 7.0  # temperatures: a swap that loses more is too unlikely to be worth a draw
_LEAST_VOLUME = 1e-4  # a swap that shrinks det(M) by more is never made, since it would cost digits
_LEAST_GAIN = 1e-9  # keeps round-off from passing for a gain
_ROUND_OFF = 1e-12  # in a scaled total

NOTED, NEXT_RUN, NEXT_NOISE, VISITS, SWAPS = range(5)  # places in `WidePool.counters`
VALUE, LOSS = range(2)  # and in `WidePool.sums`


class WidePool(NamedTuple):
    """m experiments with rows Z of q entries, such that X M^-1 X' = Z W Z' and X M^-1 K K' M^-1 X' = Z F Z'.

    For a sparse table Z is X. For a dense one it is the identity, and is left empty.
    """

    starts: IntVector  # Z, in compressed rows
    columns: IntVector
    entries: Vector
    width: int  # q
    signs: Vector  # (room for changes,)
    variances: Vector  # (m,): the diagonal of Z W Z', always up to date
    slopes: Vector  # (m,): that of Z F Z'; empty for D
    runs: IntVector  # the experiment of each run that may be swapped
    room: Vector  # (m,): for more runs of each
    costs: Matrix  # (m, constraints)
    slack: Matrix  # (2, constraints): how far each total may fall, and rise
    noise: Vector  # Gumbel draws, which are used in turn
    counters: IntVector
    sums: Vector  # the trace; and the rise so far in its logarithm, or in that of 1 / det(M)
    factors: Vector  # (m,): by which each swap divides the trace, or multiplies det(M)


def offer_swaps(pool: WidePool, matrices: RealCube, work: RealMatrix, temperature: float, visits: int) -> None:
    """Offer a swap to each of the next runs. Returns early when there is no room to note another."""
    with nogil:
        for _ in range(visits):
            if pool.counters[NOTED] + 2 > len(pool.signs):
                break
            run = pool.counters[NEXT_RUN]
            pool.counters[NEXT_RUN] = (run + 1) % len(pool.runs)
            pool.counters[VISITS] += 1
            leaving = pool.runs[run]
            _read(pool, address(matrices[0, 0, 0]), address(work[0, 0]), leaving)
            entering = _replacement(pool, address(work[0, 0]), leaving, temperature)
            if entering >= 0:  # adding comes first, since the design may be singular without the run
                _note_change(pool, address(matrices[0, 0, 0]), address(work[0, 0]), entering, 1.0)
                _note_change(pool, address(matrices[0, 0, 0]), address(work[0, 0]), leaving, -1.0)
                pool.runs[run] = entering
                pool.counters[SWAPS] += 1


@inlined
def _matrix_row(pool: WidePool, matrices: RealLine, which: int, row: int) -> RealLine:
    return address(matrices[(which * (pool.width + len(pool.signs)) + row) * pool.width])


@inlined
def _work_line(pool: WidePool, work: RealLine, line: int) -> RealLine:
    return address(work[line * max(pool.width, len(pool.room))])


@kernel
def _read(pool: WidePool, matrices: RealLine, work: RealLine, one: int) -> None:
    """Leaves W z, F z, Z W z and Z F z in the four lines of `work`."""
    width = pool.width
    is_trace = len(pool.slopes) > 0
    sloped = _work_line(pool, work, 1)
    _combined(pool, one, matrices, work)
    if is_trace:
        _combined(pool, one, _matrix_row(pool, matrices, 1, 0), sloped)
    for change in range(pool.counters[NOTED]):
        direction = _matrix_row(pool, matrices, 0, width + change)
        along: Real = _product(pool, one, direction)
        share: Real = along * pool.signs[change]
        for column in range(width):
            work[column] -= share * direction[column]
        if is_trace:
            partner = _matrix_row(pool, matrices, 1, width + change)
            across: Real = _product(pool, one, partner)
            for column in range(width):
                sloped[column] -= along * partner[column] + across * direction[column]
    _spread(pool, work, _work_line(pool, work, 2))
    if is_trace:
        _spread(pool, sloped, _work_line(pool, work, 3))


@inlined
def _combined(pool: WidePool, one: int, matrix: RealLine, out: RealLine) -> None:
    width = pool.width
    if not len(pool.starts):
        for column in range(width):
            out[column] = matrix[one * width + column]
        return
    for column in range(width):
        out[column] = 0
    for place in range(pool.starts[one], pool.starts[one + 1]):
        row = address(matrix[pool.columns[place] * width])
        entry: Real = pool.entries[place]
        for column in range(width):
            out[column] += entry * row[column]


@inlined
def _product(pool: WidePool, one: int, vector: RealLine) -> float:
    if not len(pool.starts):
        return vector[one]
    first = pool.starts[one]
    if pool.starts[one + 1] == first + 2:  # as in every edge of a network, where starting a loop is most of the time
        left = pool.entries[first] * vector[pool.columns[first]]
        return left + pool.entries[first + 1] * vector[pool.columns[first + 1]]
    total = 0.0
    for place in range(first, pool.starts[one + 1]):
        total += pool.entries[place] * vector[pool.columns[place]]
    return total


@inlined
def _spread(pool: WidePool, vector: RealLine, out: RealLine) -> None:
    if not len(pool.starts):
        for other in range(len(pool.room)):
            out[other] = vector[other]
        return
    for other in range(len(pool.room)):
        out[other] = _product(pool, other, vector)


@kernel
def _replacement(pool: WidePool, work: RealLine, leaving: int, temperature: float) -> int:
    """The experiment that takes the place of a run, which has been read; -1 if it stays."""
    count = len(pool.room)
    factors = address(pool.factors[0])
    variances = address(pool.variances[0])
    between = _work_line(pool, work, 2)
    kept = 1 - variances[leaving]
    if len(pool.slopes):
        sloped = _work_line(pool, work, 3)
        slopes = address(pool.slopes[0])
        own = slopes[leaving]
        trace = pool.sums[VALUE]
        for other in range(count):
            volume = (1 + variances[other]) * kept + between[other] * between[other]
            saved = kept * slopes[other] + 2 * between[other] * sloped[other] - (1 + variances[other]) * own
            factor = trace * volume / max(trace * volume - saved, _LEAST_GAIN * trace)
            factors[other] = factor if volume > _LEAST_VOLUME else 0.0
    else:
        for other in range(count):
            factors[other] = (1 + variances[other]) * kept + between[other] * between[other]
    best: int = -1
    highest = temperature * _noise(pool) + _LEAST_GAIN
    cutoff = max(exp(highest - _REACH * temperature), _LEAST_VOLUME)
    for other in range(count):
        if factors[other] > cutoff and pool.room[other] > 0 and other != leaving and _fits(pool, leaving, other):
            score = log(factors[other]) + temperature * _noise(pool)
            if score > highest:
                best = other
                highest = score
                cutoff = max(exp(highest - _REACH * temperature), _LEAST_VOLUME)
    if best >= 0:
        pool.sums[LOSS] -= log(factors[best])
    return best


@inlined
def _noise(pool: WidePool) -> float:
    place = pool.counters[NEXT_NOISE] + 1
    pool.counters[NEXT_NOISE] = place if place < len(pool.noise) else 0
    return pool.noise[pool.counters[NEXT_NOISE]]


@inlined
def _fits(pool: WidePool, leaving: int, entering: int) -> bool:
    for row in range(pool.costs.shape[1]):
        rise = pool.costs[entering, row] - pool.costs[leaving, row]
        if rise > pool.slack[1, row] + _ROUND_OFF or -rise > pool.slack[0, row] + _ROUND_OFF:
            return False
    return True


@kernel
def _note_change(pool: WidePool, matrices: RealLine, work: RealLine, one: int, sign: float) -> None:
    """Add a run of this experiment, or with a sign of -1 remove one."""
    _read(pool, matrices, work, one)
    change = pool.counters[NOTED]
    between = _work_line(pool, work, 2)
    share = sign / (1 + sign * between[one])
    pool.signs[change] = share
    direction = _matrix_row(pool, matrices, 0, pool.width + change)
    for column in range(pool.width):
        direction[column] = work[column]
    for other in range(len(pool.room)):
        pool.variances[other] -= share * between[other] * between[other]
    if len(pool.slopes):
        own_sloped = _work_line(pool, work, 1)
        sloped = _work_line(pool, work, 3)
        partner = _matrix_row(pool, matrices, 1, pool.width + change)
        half = share * sloped[one] / 2
        for column in range(pool.width):
            partner[column] = share * (own_sloped[column] - half * work[column])
        for other in range(len(pool.room)):
            pool.slopes[other] -= 2 * share * between[other] * (sloped[other] - half * between[other])
        pool.sums[VALUE] -= 2 * half
    pool.room[one] -= sign
    for row in range(pool.costs.shape[1]):
        pool.slack[0, row] += sign * pool.costs[one, row]
        pool.slack[1, row] -= sign * pool.costs[one, row]
    pool.counters[NOTED] += 1
