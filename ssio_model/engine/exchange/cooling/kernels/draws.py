"""Compiled: random numbers, and the values that a cell is tried at."""

import math

import numpy as np

from ssio_constraints.arrays import Ints
from ssio_model.engine.exchange.cooling.kernels.arrays import (
    CONTINUOUS,
    ENDS_ONLY,
    LISTED,
    STEPPED,
    Cells,
)
from ssio_model.numerics.compiling import inlined

_DECADES = 2.5  # over which the size of a step off the grid ranges, down from the whole range
_ENDS_AND_MIDDLE = 0.6  # the share of trials that go there, in a cell of many steps
_FEW_STEPS = 8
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
    """Another value for a cell, or by chance the same."""
    low = cells.low[experiment, cell]
    high = cells.high[experiment, cell]
    if cells.kinds[cell] == LISTED:
        first = cells.value_starts[cell]
        last = cells.value_starts[cell + 1] - 1
        value = cells.values[first + below(random, last - first)]
        value = cells.values[last] if value == now else value
        return float(value if low <= value <= high else now)
    gaps = cells.grids[cell] - 1 if cells.kinds[cell] == CONTINUOUS else int((high - low) / cells.steps[cell] + 0.5)
    many_steps = cells.kinds[cell] == STEPPED and cells.grids[cell] > 0 and gaps > _FEW_STEPS
    freedom = max(fine, cells.freedom[cell]) if cells.kinds[cell] == CONTINUOUS else 0.0
    freedom = 0.0 if cells.freedom[cell] == ENDS_ONLY else freedom
    marks = cells.value_starts[cell + 1] - cells.value_starts[cell]
    if marks and uniform(random) < _TO_A_THRESHOLD:
        return nearest_value(cells, experiment, cell, cells.values[cells.value_starts[cell] + below(random, marks)])
    if many_steps:
        freedom = max(fine, 1 - _ENDS_AND_MIDDLE)
        gaps = cells.grids[cell] - 1
    if freedom > 0 and uniform(random) < freedom:
        reach = (high - low) * math.exp(-math.log(10) * _DECADES * uniform(random))
        reach = max(reach, cells.steps[cell])
        return nearest_value(cells, experiment, cell, now + reach * (2 * uniform(random) - 1))
    width = (high - low) / max(gaps, 1)
    value = low + width * below(random, gaps)
    if abs(value - now) < AT_AN_END * (high - low) or (now < high and uniform(random) * (gaps + 1) < 1 and gaps > 2):
        return float(high)
    return nearest_value(cells, experiment, cell, value) if many_steps else float(value)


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
