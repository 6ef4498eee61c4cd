"""Random numbers, and the values that a cell is tried at."""

from ssio_model.kernels.c_types import Bits, copysign, exp, fabs, floor, inlined, whole
from ssio_model.kernels.cooling.arrays import ENDS_ONLY, LISTED, STEPPED, Cells, Trial

_DECADES = 2.5  # over which the size of a step off the grid ranges, down from the whole range
_TO_A_THRESHOLD = 0.3  # the share of trials that go to a number which `where` compares the cell with
_LOG_10 = 2.302585092994046
_TWO_TO_MINUS_53 = 1.1102230246251565e-16
AT_AN_END = 1e-12  # of a range


@inlined
def uniform(trial: Trial) -> float:
    """In [0, 1), by a 64-bit linear congruence with Knuth's constants. Only its high bits are used."""
    multiplier: Bits = 6364136223846793005
    increment: Bits = 1442695040888963407
    trial.random = trial.random * multiplier + increment
    high: int = trial.random >> 11
    return high * _TWO_TO_MINUS_53


@inlined
def below(trial: Trial, count: int) -> int:
    return whole(uniform(trial) * count)


@inlined
def drawn_value(cells: Cells, trial: Trial, experiment: int, cell: int, now: float, fine: float) -> float:
    """Another value for a cell, or by chance the same. `fine` is the share of trials that leave its grid."""
    low = cells.low[experiment, cell]
    high = cells.high[experiment, cell]
    kind = cells.kinds[cell]
    step = cells.steps[cell]
    first = cells.value_starts[cell]
    count = cells.value_starts[cell + 1] - first
    gaps = cells.grids[cell] - 1
    if kind == LISTED and count <= gaps + 1:
        value = cells.values[first + below(trial, count - 1)]
        value = cells.values[first + count - 1] if value == now else value
        return value if low <= value <= high else now
    if kind == STEPPED and (gaps < 0 or high - low < (gaps + 0.5) * step):
        return _on_grid(trial, low, high, max(whole((high - low) / step + 0.5), 1), now, step)
    if kind == STEPPED and count and uniform(trial) < _TO_A_THRESHOLD:
        value = cells.values[first + below(trial, count)]
    elif cells.freedom[cell] != ENDS_ONLY and uniform(trial) < max(fine, cells.freedom[cell]):
        reach = (high - low) * exp(-_LOG_10 * _DECADES * uniform(trial)) * (2 * uniform(trial) - 1)
        value = now + copysign(max(fabs(reach), step), reach)
    else:
        # Where a point of the grid lies midway between two values, each must have its chance.
        value = _on_grid(trial, low, high, gaps, now, step) + step * (uniform(trial) - 0.5) / 2
    return nearest_value(cells, experiment, cell, value)


@inlined
def _on_grid(trial: Trial, low: float, high: float, gaps: int, now: float, step: float) -> float:
    """One of evenly spaced points, but not the one that `now` stands for."""
    width = (high - low) / gaps
    own = whole((now - low) / width + 0.5) if low < high else 0
    is_on_grid = fabs(low + width * own - now) <= step / 2 + AT_AN_END * (high - low)
    drawn = below(trial, gaps + 1 - is_on_grid)
    drawn += is_on_grid and drawn >= own
    return high if drawn == gaps else low + width * drawn


@inlined
def nearest_value(cells: Cells, experiment: int, cell: int, value: float) -> float:
    low = cells.low[experiment, cell]
    high = cells.high[experiment, cell]
    if cells.kinds[cell] == STEPPED:
        value = low + cells.steps[cell] * floor((value - low) / cells.steps[cell] + 0.5)
    elif cells.kinds[cell] == LISTED:
        wanted = value
        value = low
        for place in range(cells.value_starts[cell], cells.value_starts[cell + 1]):
            if fabs(cells.values[place] - wanted) < fabs(value - wanted):
                value = cells.values[place]
    room = AT_AN_END * (high - low)
    return low if value < low + room else high if value > high - room else value
