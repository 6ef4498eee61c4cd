"""A relaxation on which HiGHS, at its default tolerances, can be believed.

Each row becomes one of two kinds. Either it holds small whole numbers, which floating point adds exactly, or its
coefficients lie within a narrow span and every point of ours meets it with a margin well above the tolerances.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.system import LinearSystem, doubt_in_sum

# A wider span or a thinner margin would prove more, and lean harder on HiGHS, whose default tolerance is 1e-6.
_SPAN = 1e5  # the largest coefficient of a row over its smallest
_MARGIN = 1e-5  # of a row's largest coefficient
_LARGEST_LIMIT = 1e9  # above this, neighbouring floats are about a tolerance apart
_DECIMALS = 7  # digits after a row's smallest coefficient's first one, within which a common unit is sought
_LAST_BITS = 4 * np.finfo(float).eps  # the relative error of a decimal that was read and then scaled
_LARGEST_WHOLE = 2.0**53
_FAR = 1e6  # stands for an open bound when the rounding of a row of whole numbers is sized


def well_scaled(system: LinearSystem) -> LinearSystem:
    """It holds every point of the system. Its limits cross where a row's common unit can't make up its total."""
    system = _without(system, system.least[system.matrix.indices] == system.most[system.matrix.indices])
    largest = _of_rows(np.maximum, system, np.abs(system.matrix.data))
    units = _common_units(system)
    system = _in_whole_units(system, units)
    crossed = system.low > system.high
    exact = (units > 0) & (largest <= _SPAN * units)
    scales = np.where(exact, units, np.where(largest > 0, largest, 1))
    system = _without(system, _SPAN * np.abs(system.matrix.data) < largest[_row_numbers(system)] * (1 - _LAST_BITS))
    rows = _row_numbers(system)
    matrix = system.matrix.copy()
    matrix.data = matrix.data / scales[rows]
    matrix.data[exact[rows]] = matrix.data[exact[rows]].round()
    low: Floats = system.low / scales
    high: Floats = system.high / scales
    margins = _MARGIN * (largest > 0) + doubt_in_sum(0) * _sizes(system) / scales
    low, high = _moderate(np.where(exact, low.round(), low - margins), np.where(exact, high.round(), high + margins))
    low[crossed] = 1
    high[crossed] = 0
    least, most = _moderate(system.least, system.most)
    return replace(system, matrix=matrix, low=low, high=high, least=least, most=most)


def _without(system: LinearSystem, dropped: Flags) -> LinearSystem:
    """Without these entries of the matrix. The limits move by all that those could add or take away."""
    count = len(system.low)
    dropped = dropped & (system.matrix.data != 0)
    rows = _row_numbers(system)[dropped]
    variables = system.matrix.indices[dropped]
    ends = system.matrix.data[dropped] * np.array([system.least[variables], system.most[variables]])
    limits = []
    for limit, terms, outward in ((system.low, ends.max(axis=0), -1), (system.high, ends.min(axis=0), 1)):
        sizes = np.bincount(rows, np.abs(terms), count)
        doubt = doubt_in_sum(np.bincount(rows, terms != 0, count)) * sizes
        limits.append(limit - np.bincount(rows, terms, count) + outward * doubt)
    matrix = system.matrix.copy()
    matrix.data[dropped] = 0
    matrix.eliminate_zeros()
    return replace(system, matrix=matrix, low=limits[0], high=limits[1])


def _common_units(system: LinearSystem) -> Floats:
    """For each row of whole-number variables, the largest decimal that divides all its coefficients, or else 0."""
    sizes = np.abs(system.matrix.data)
    rows = _row_numbers(system)
    smallest = _of_rows(np.minimum, system, sizes)
    pending = _of_rows(np.logical_and, system, system.integer[system.matrix.indices])
    leading = 10 ** np.floor(np.log10(np.where(pending, smallest, 1)))
    units = np.zeros(len(system.low))
    for decimals in range(_DECIMALS + 1):
        if not pending.any():
            break
        steps = leading / 10**decimals
        multiples = np.minimum(sizes / steps[rows], _LARGEST_WHOLE)
        fits = (np.abs(multiples - multiples.round()) <= _LAST_BITS * multiples) & (multiples < _LARGEST_WHOLE)
        found = pending & _of_rows(np.logical_and, system, fits)
        units[found] = (steps * _of_rows(np.gcd, system, multiples.round().astype(np.int64)))[found]
        pending &= ~found
    return units


def _in_whole_units(system: LinearSystem, units: Floats) -> LinearSystem:
    """Each limit moved inward to a multiple of its row's unit, where the row has one."""
    whole = units > 0
    steps = np.where(whole, units, 1)
    room = doubt_in_sum(0) * _sizes(system)
    low = np.where(whole, np.ceil((system.low - room) / steps) * steps, system.low)
    high = np.where(whole, np.floor((system.high + room) / steps) * steps, system.high)
    return replace(system, low=low, high=high)


def _sizes(system: LinearSystem) -> Floats:
    """The most that the sizes of each row's terms add up to."""
    reach = np.maximum(np.abs(system.least), np.abs(system.most))
    return np.asarray(abs(system.matrix) @ np.where(np.isfinite(reach), reach, _FAR))


def _moderate(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Ranges that hold these, with no huge finite end."""
    low = np.where(low < -_LARGEST_LIMIT, -np.inf, np.minimum(low, _LARGEST_LIMIT))
    high = np.where(high > _LARGEST_LIMIT, np.inf, np.maximum(high, -_LARGEST_LIMIT))
    return low, high


def _row_numbers(system: LinearSystem) -> Ints:
    return np.repeat(np.arange(len(system.low)), np.diff(system.matrix.indptr))


def _of_rows(operation: np.ufunc, system: LinearSystem, entries: NDArray[Any]) -> NDArray[Any]:
    """The entries of each row reduced by this operation, and zero for an empty row."""
    filled = np.diff(system.matrix.indptr) > 0
    reduced = np.zeros(len(filled), dtype=entries.dtype)
    reduced[filled] = operation.reduceat(entries, system.matrix.indptr[:-1][filled])
    return reduced
