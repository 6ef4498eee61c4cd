"""Bounds on the variables that follow from single rows."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.system import LinearSystem

_PASSES = 4
_ROOM = 1e-9  # relative; it keeps rounding from cutting off a point that meets a row exactly


def tightened(system: LinearSystem) -> LinearSystem:
    """The same rows and the same whole-number points, with tighter `least` and `most`.

    Rows of one variable, and rows that leave no slack at all, are folded into the bounds, and an infinite bound is
    cut to what the rows imply. `least` may then exceed `most`. To explain a conflict, use the original system.
    """
    given, system = system, replace(system, least=system.least.astype(float), most=system.most.astype(float))
    lengths = np.diff(system.matrix.indptr)
    unbounded = np.isinf(system.least) | np.isinf(system.most)
    chosen = (lengths == 1) | (system.high == 0)
    for _ in range(_PASSES):
        before = np.isinf(system.least).sum() + np.isinf(system.most).sum()
        rows = np.flatnonzero(chosen | (before > 0))
        matrix = system.matrix if len(rows) == len(lengths) else system.matrix[rows]
        for sign, limits in ((1, system.high[rows]), (-1, -system.low[rows])):
            if len(limited := np.flatnonzero(np.isfinite(limits))):
                _propagate(system, sign * matrix[limited], limits[limited], unbounded)
        if np.isinf(system.least).sum() + np.isinf(system.most).sum() in (0, before):
            break
    # A continuous variable's bounds can cross by rounding alone, as x <= 0.1 and 3x >= 3 * 0.1 do. Its rows decide.
    crossed = ~system.integer & (system.least > system.most)
    system.least[crossed], system.most[crossed] = given.least[crossed], given.most[crossed]
    return _with_small_big_ms(_with_tight_switches(system, lengths))


def _propagate(system: LinearSystem, matrix: sparse.csr_array, limits: Floats, unbounded: Flags) -> None:
    """Tighten the bounds in place, by `matrix @ s <= limits`."""
    matrix.eliminate_zeros()
    variables, values, lengths = matrix.indices, matrix.data, np.diff(matrix.indptr)
    rows = np.repeat(np.arange(len(limits), dtype=np.int32), lengths)
    lowest = values * np.where(values > 0, system.least[variables], system.most[variables])
    endless = np.isinf(lowest)
    lowest[endless] = 0
    slack = limits - np.bincount(rows, lowest, len(limits))
    room = _ROOM * (np.abs(limits) + np.bincount(rows, np.abs(lowest), len(limits)))
    others_finite = np.bincount(rows, endless, len(limits))[rows] == endless
    useful = others_finite & (((lengths == 1) | (slack == 0))[rows] | unbounded[variables])
    variables, values, rows, lowest = variables[useful], values[useful], rows[useful], lowest[useful]
    whole = system.integer[variables]
    reach = (slack[rows] + lowest + whole * room[rows]) / np.abs(values)
    np.floor(reach, out=reach, where=whole)
    np.minimum.at(system.most, variables[values > 0], reach[values > 0])
    np.maximum.at(system.least, variables[values < 0], 0 - reach[values < 0])


def _with_tight_switches(system: LinearSystem, lengths: Ints) -> LinearSystem:
    """In a rule's row `s <= ceiling * switch`, lower the ceiling to the most that s can be."""
    pairs = np.flatnonzero((lengths == 2) & (system.high == 0) & np.isinf(system.low))
    starts = system.matrix.indptr[[row for row in pairs if system.labels[row].kind not in ("budget", "pyomo")]]
    if not len(starts):
        return system
    matrix = system.matrix.copy()
    second_counts = matrix.data[starts + 1] > 0
    counted, switch = starts + second_counts, starts + ~second_counts
    ceilings = matrix.data[counted] * np.maximum(system.most[matrix.indices[counted]], 1)
    switches = matrix.indices[switch]
    loose = (
        (ceilings > 0) & (matrix.data[switch] < -ceilings) & system.integer[switches] & (system.least[switches] >= 0)
    )
    matrix.data[switch[loose]] = -ceilings[loose]
    return replace(system, matrix=matrix)


def _with_small_big_ms(system: LinearSystem) -> LinearSystem:
    """In a Pyomo user's `amount <= M * switch`, lower M to the most that the amount can be."""
    switches = system.integer & (system.least == 0) & (system.most == 1)
    if not switches[system.experiments :].any():
        return system
    matrix, count = system.matrix.copy(), len(system.low)
    rows, variables = np.repeat(np.arange(count), np.diff(matrix.indptr)), matrix.indices
    signs = np.isinf(system.low).astype(float) - np.isinf(system.high)  # 0 unless the row has just one limit
    signs *= [label.kind == "pyomo" for label in system.labels]
    values = signs[rows] * matrix.data
    highest = values * np.where(values > 0, system.most[variables], np.where(values < 0, system.least[variables], 0))
    limits = np.where(signs > 0, system.high, np.where(signs < 0, -system.low, 0))
    excess = np.bincount(rows, highest, count) - limits
    room = _ROOM * (np.bincount(rows, np.abs(highest), count) + np.abs(limits))
    with np.errstate(invalid="ignore"):
        enough = np.where(excess > room, np.where(excess % 1 == 0, excess, excess + room), np.inf)[rows]
    loose = switches[variables] & (variables >= system.experiments) & (values < -enough)
    matrix.data[loose] = -signs[rows[loose]] * enough[loose]
    return replace(system, matrix=matrix)
