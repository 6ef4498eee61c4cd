"""Compiled: random numbers, and the values that a cell is tried at."""

import math

import numpy as np

from ssio_constraints.arrays import Ints
from ssio_model.engine.exchange.cooling.kernels.arrays import (
    ENDS_ONLY,
    LISTED,
    STEPPED,
    Cells,
)
from ssio_model.numerics.compiling import inlined

_DECADES = 2.5  # over which the size of a step off the grid ranges, down from the whole range
_TO_A_THRESHOLD = 0.3  # the share of trials that go to a number which `where` compares the cell with
AT_AN_END = 1e-12  # of a range


@inlined
def uniform(random: Ints) -> float:
    """In [0, 1), by a 64-bit linear congruence with Knuth's constants. Only its high bits are used."""
    random[0] = random[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return float(np.int64(random[0] >> np.uint64(11)) * 2.0**-53)


@inlined
def below(random: Ints, count: int) -> int:
    return int(uniform(random) * count)


@inlined
def drawn_value(cells: Cells, random: Ints, experiment: int, cell: int, now: float, fine: float) -> float:
    """Another value for a cell, or by chance the same. `fine` is the share of trials that leave its grid."""
    low = cells.low[experiment, cell]
    high = cells.high[experiment, cell]
    kind = cells.kinds[cell]
    step = cells.steps[cell]
    first = cells.value_starts[cell]
    count = cells.value_starts[cell + 1] - first
    gaps = cells.grids[cell] - 1
    if kind == LISTED and count <= gaps + 1:
        value = cells.values[first + below(random, count - 1)]
        value = cells.values[first + count - 1] if value == now else value
        return float(value if low <= value <= high else now)
    if kind == STEPPED and (gaps < 0 or high - low < (gaps + 0.5) * step):
        return _on_grid(random, low, high, max(int((high - low) / step + 0.5), 1), now, step)
    if kind == STEPPED and count and uniform(random) < _TO_A_THRESHOLD:
        value = cells.values[first + below(random, count)]
    elif cells.freedom[cell] != ENDS_ONLY and uniform(random) < max(fine, cells.freedom[cell]):
        reach = (high - low) * math.exp(-math.log(10) * _DECADES * uniform(random)) * (2 * uniform(random) - 1)
        value = now + math.copysign(max(abs(reach), step), reach)
    else:
        # Where a point of the grid lies midway between two values, each must have its chance.
        value = _on_grid(random, low, high, gaps, now, step) + step * (uniform(random) - 0.5) / 2
    return nearest_value(cells, experiment, cell, value)


@inlined
def _on_grid(random: Ints, low: float, high: float, gaps: int, now: float, step: float) -> float:
    """One of evenly spaced points, but not the one that `now` stands for."""
    width = (high - low) / gaps
    own = int((now - low) / width + 0.5) if low < high else 0
    is_on_grid = abs(low + width * own - now) <= step / 2 + AT_AN_END * (high - low)
    drawn = below(random, gaps + 1 - is_on_grid)
    drawn += is_on_grid and drawn >= own
    return float(high if drawn == gaps else low + width * drawn)


@inlined
def nearest_value(cells: Cells, experiment: int, cell: int, value: float) -> float:
    low = cells.low[experiment, cell]
    high = cells.high[experiment, cell]
    if cells.kinds[cell] == STEPPED:
        value = low + cells.steps[cell] * math.floor((value - low) / cells.steps[cell] + 0.5)
    elif cells.kinds[cell] == LISTED:
        wanted = value
        value = low
        for place in range(cells.value_starts[cell], cells.value_starts[cell + 1]):
            if abs(cells.values[place] - wanted) < abs(value - wanted):
                value = cells.values[place]
    room = AT_AN_END * (high - low)
    return float(low if value < low + room else high if value > high - room else value)
