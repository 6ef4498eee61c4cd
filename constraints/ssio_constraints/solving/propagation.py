"""Bounds on the variables that follow from single rows."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.system import LinearSystem, doubt_in_sum

_PASSES = 4  # more would follow longer chains of rows, and cost every system that has none
_ROOM = 1e-9  # relative; it keeps rounding from cutting off a point that meets a row exactly


def tightened(system: LinearSystem) -> LinearSystem:
    """The same rows and the same whole-number points, with tighter `least` and `most`.

    Rows of one variable, and rows that leave no slack at all, are folded into the bounds, and an infinite bound is
    cut to what the rows imply. `least` may then exceed `most`. To explain a conflict, use the original system.
    """
    least = system.least.astype(float)
    most = system.most.astype(float)
    lengths = np.diff(system.matrix.indptr)
    unbounded = np.isinf(least) | np.isinf(most)
    chosen = (lengths == 1) | (system.high == 0)
    for _ in range(_PASSES):
        before = np.isinf(least).sum() + np.isinf(most).sum()
        rows = np.flatnonzero(chosen | (before > 0))
        matrix = system.matrix if len(rows) == len(lengths) else system.matrix[rows]
        for sign, limits in ((1, system.high[rows]), (-1, -system.low[rows])):
            if len(limited := np.flatnonzero(np.isfinite(limits))):
                _propagate(sign * matrix[limited], limits[limited], least, most, system.integer, unbounded)
        if np.isinf(least).sum() + np.isinf(most).sum() in (0, before):
            break
    # A continuous variable's bounds can cross by rounding alone, as x <= 0.1 and 3x >= 3 * 0.1 do. Its rows decide.
    crossed = ~system.integer & (least > most)
    least[crossed] = system.least[crossed]
    most[crossed] = system.most[crossed]
    return _with_small_big_ms(_with_tight_switches(replace(system, least=least, most=most), lengths))


def narrowed(system: LinearSystem) -> LinearSystem | None:
    """With every bound that single rows imply, for a proof. None if they leave no point."""
    least, most = Narrower(system, 1).narrow(system.least[None], system.most[None])
    if not len(least):
        return None
    return _with_tight_switches(replace(system, least=least[0], most=most[0]), np.diff(system.matrix.indptr))


class Narrower:
    """Narrows up to `boxes` sets of bounds at once, as one system with a copy of the rows for each."""

    def __init__(self, system: LinearSystem, boxes: int) -> None:
        upper = np.flatnonzero(np.isfinite(system.high))
        lower = np.flatnonzero(np.isfinite(system.low))
        sides = sparse.vstack([system.matrix[upper], -system.matrix[lower]], format="csr")
        self._matrix = sparse.kron(sparse.eye_array(boxes), sides, format="coo").tocsr() if boxes > 1 else sides
        self._limits = np.concatenate([system.high[upper], -system.low[lower]])
        self._integer = system.integer

    def narrow(self, least: Floats, most: Floats) -> tuple[Floats, Floats]:
        """Both are (boxes, variables). A box that can hold no point is left out of the result."""
        # Contiguous, so that `ravel` gives views for `_propagate` to change.
        least = np.ascontiguousarray(np.where(self._integer, np.ceil(least), least), dtype=float)
        most = np.ascontiguousarray(np.where(self._integer, np.floor(most), most), dtype=float)
        for _ in range(_PASSES):
            boxes = len(least)
            if not boxes:
                break
            before = np.array([least, most])
            limits = np.tile(self._limits, boxes)
            integer = np.tile(self._integer, boxes)
            unmet = _propagate(self._matrix[: len(limits)], limits, least.ravel(), most.ravel(), integer, None)
            settled = np.array_equal(before, [least, most])
            alive = ~unmet.reshape(boxes, -1).any(axis=1) & (least <= most).all(axis=1)
            least = least[alive]
            most = most[alive]
            if settled:
                break
        return least, most


def _propagate(
    matrix: sparse.csr_array, limits: Floats, least: Floats, most: Floats, integer: Flags, unbounded: Flags | None
) -> Flags:
    """Tighten `least` and `most` in place, by `matrix @ s <= limits`, and say which rows can't be met.

    Given `unbounded`, it makes only the changes that `tightened` lists. Given None, it makes all that are proven.
    """
    matrix.eliminate_zeros()
    count = len(limits)
    variables = matrix.indices
    values = matrix.data
    lengths = np.diff(matrix.indptr)
    rows = np.repeat(np.arange(count, dtype=np.int32), lengths)
    lowest = values * np.where(values > 0, least[variables], most[variables])
    endless = np.isinf(lowest)
    lowest[endless] = 0
    endless_terms = np.bincount(rows, endless, count)
    slack = limits - np.bincount(rows, lowest, count)
    sizes = np.abs(limits) + np.bincount(rows, np.abs(lowest), count)
    useful = endless_terms[rows] == endless  # the row's other terms are finite
    if unbounded is None:
        doubt = doubt_in_sum(np.bincount(rows, lowest != 0, count))
    else:
        doubt = np.full(count, _ROOM)
        useful &= ((lengths == 1) | (slack == 0))[rows] | unbounded[variables]
    room = doubt * sizes
    variables = variables[useful]
    values = values[useful]
    rows = rows[useful]
    lowest = lowest[useful]
    whole = integer[variables]
    # The most that each term can be. A term that is alone in its row needs no sum, in which a far bound would drown it.
    reach = np.where(lengths[rows] == 1, limits[rows], slack[rows] + lowest)
    if unbounded is None:
        reach += room[rows] + 2 * doubt[rows] * np.abs(reach)
    else:  # a continuous variable keeps a bound such as 0.5 exactly, unless taking its own term out of the sum erred
        reach += np.where(
            whole, room[rows], np.finfo(float).eps * np.abs(lowest) * (lengths[rows] > 1) * (slack[rows] != 0)
        )
    reach /= np.abs(values)
    np.floor(reach, out=reach, where=whole)
    np.minimum.at(most, variables[values > 0], reach[values > 0])
    np.maximum.at(least, variables[values < 0], 0 - reach[values < 0])
    return np.asarray((endless_terms == 0) & (slack + room < 0))


def _with_tight_switches(system: LinearSystem, lengths: Ints) -> LinearSystem:
    """In a rule's row `s <= ceiling * switch`, lower the ceiling to the most that s can be."""
    pairs = np.flatnonzero((lengths == 2) & (system.high == 0) & np.isinf(system.low))
    starts = system.matrix.indptr[[row for row in pairs if system.labels[row].kind not in ("budget", "pyomo")]]
    if not len(starts):
        return system
    matrix = system.matrix.copy()
    second_counts = matrix.data[starts + 1] > 0
    counted = starts + second_counts
    switch = starts + ~second_counts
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
    matrix = system.matrix.copy()
    count = len(system.low)
    rows = np.repeat(np.arange(count), np.diff(matrix.indptr))
    variables = matrix.indices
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
