"""A search that relies on no solver's tolerance: split a variable's range, narrow the others, and repeat.

It is weak where HiGHS is strong, and strong where HiGHS is weak. Costs that span many orders of magnitude leave few
choices for the dearest rows, so deciding those first keeps the tree small.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.solving.effort import Effort
from ssio_constraints.solving.point import INFEASIBLE, UNDECIDED, Point
from ssio_constraints.solving.propagation import Narrower
from ssio_constraints.system import LinearSystem

# Work is counted in entries of the matrix, summed over the boxes. More decides more, and gives up later.
_MOST_WORK = 10_000_000  # a few seconds
_WORK_PER_NODE = 2000  # about as long as one node takes HiGHS
_WORK_PER_PROGRAM = 50_000
_BATCH = 20_000  # a larger batch of boxes spends less time in Python, and reaches a first point later


def enumerate_boxes(system: LinearSystem, effort: Effort, settle: Callable[[LinearSystem], Point]) -> Point:
    """Any point, or a proof, or neither. `settle` decides a box in which only continuous variables are left."""
    size = system.matrix.nnz + len(system.least)
    batch = max(_BATCH // size, 1)
    narrower = Narrower(system, batch)
    order = _dearest_first(system)
    work = _MOST_WORK if effort.nodes is None else min(_WORK_PER_NODE * effort.nodes, _MOST_WORK)
    pending = [(system.least[None].astype(float), system.most[None].astype(float))]
    verdict = INFEASIBLE
    while pending:
        if work <= 0 or not effort.seconds:
            return UNDECIDED
        least, most = pending.pop()
        work -= max(size * len(least), _WORK_PER_NODE)
        least, most = narrower.narrow(least, most)
        undecided = (least < most)[:, order]
        splits = undecided.any(axis=1)
        for leaf_least, leaf_most in zip(least[~splits], most[~splits], strict=True):
            if (leaf_least == leaf_most).all():
                point = INFEASIBLE if system.broken(leaf_least).any() else Point(leaf_least + 0.0)
            elif work > 0:
                point = settle(replace(system, least=leaf_least, most=leaf_most))
                work -= _WORK_PER_PROGRAM
            else:
                return UNDECIDED
            if point.values is not None:
                return Point(point.values)
            if not point.proven_infeasible:
                verdict = UNDECIDED
        if splits.any():
            least, most = _halves(least[splits], most[splits], order[undecided[splits].argmax(axis=1)])
            starts = range(0, len(least), batch)
            pending += [(least[start : start + batch], most[start : start + batch]) for start in starts]
    return verdict


def _dearest_first(system: LinearSystem) -> Ints:
    """The whole-number variables, by how far they stand above the smallest coefficient of any of their rows."""
    entries = system.matrix.tocoo()
    sizes = np.abs(entries.data)
    smallest = np.full(len(system.low), np.inf)
    np.minimum.at(smallest, entries.row, np.where(sizes > 0, sizes, np.inf))
    weights = np.zeros(len(system.least))
    np.maximum.at(weights, entries.col, sizes / smallest[entries.row])
    order = np.argsort(-weights, kind="stable")
    return order[system.integer[order]]


def _halves(least: Floats, most: Floats, variables: Ints) -> tuple[Floats, Floats]:
    """Two boxes for each of these, split along its variable. An open range is split at twice its distance from 0."""
    boxes = np.arange(len(least))
    low = least[boxes, variables]
    high = most[boxes, variables]
    nearest = np.clip(0, low, high)
    reach = np.abs(nearest) + 1
    low = np.where(np.isfinite(low), low, nearest - reach)
    high = np.where(np.isfinite(high), high, nearest + reach)
    cut = np.floor((low + high) / 2)
    least = np.repeat(least, 2, axis=0)
    most = np.repeat(most, 2, axis=0)
    least[2 * boxes, variables] = cut + 1
    most[2 * boxes + 1, variables] = cut
    return least, most
