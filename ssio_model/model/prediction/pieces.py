"""A region's boxes, broken up so that what `where` says of discrete cells, and its logic, is settled in each."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_model.expressions.tree import COMPARISONS, Expr, apply
from ssio_model.model.candidates.discrete_values import each_value
from ssio_model.model.prediction.weighted_boxes import MAX_GRID_POINTS, Boxes, joined
from ssio_model.model.prediction.within_where import REGION_ADVICE, CutBox, cut_boxes, is_sure
from ssio_model.model.terms.model_matrix import Values
from ssio_model.problem import Limit
from ssio_model.problem.domains import Discrete

_MOST_CELLS = 4_000_000  # boxes times their columns: more trades memory for an exact region
_DRAWS = 20_000  # combinations, where they are too many to list: more trades time for the accuracy of I
_STRATA = 8  # more cover a range more evenly, but over boxes that are less alike
_NUDGE = 1e-10  # of a cell's size: an open end is this far from the number that it is compared with


def with_discrete_cells_set(boxes: Boxes, limits: Sequence[Limit], values: Values) -> tuple[Boxes, bool]:
    """A box for each combination of the limited discrete cells that may be allowed, and whether none was left out."""
    generator = np.random.default_rng(0)
    most = max(_most_boxes(boxes), len(boxes.rows))
    exact = True
    for axis in np.flatnonzero(~boxes.blanks.continuous).tolist():
        reading = [limit for limit in limits if boxes.names[axis] in limit.expression.names]
        if not reading:
            continue
        domain = boxes.blanks.domain(axis)
        counts = domain.count(boxes.low[:, axis], boxes.high[:, axis])
        if counts.sum() > most and boxes.blanks.fine[axis]:
            boxes = _trimmed(boxes, axis, reading, values)
            counts = domain.count(boxes.low[:, axis], boxes.high[:, axis])
        if counts.sum() <= most:
            owners, chosen = each_value(domain, boxes.low[:, axis], boxes.high[:, axis])
            weights = (boxes.weights / counts)[owners]
        else:
            exact = False
            most = min(most, _DRAWS)
            # Systematic sampling, which loses fewer of the earlier choices than independent draws.
            edges = np.cumsum(boxes.weights) / boxes.weights.sum()
            owners = np.searchsorted(edges, (np.arange(most) + 0.5) / most)
            chosen = domain.at(boxes.low[owners, axis], boxes.high[owners, axis], _spread(most, generator))
            weights = np.ones(most)
        boxes = replace(boxes.take(owners), weights=weights)
        boxes.low[:, axis] = chosen
        boxes.high[:, axis] = chosen
        boxes = boxes.take(_possible(boxes, reading, values))
    return boxes, exact


def _trimmed(boxes: Boxes, axis: int, limits: Sequence[Limit], values: Values) -> Boxes:
    """Without the values that are ruled out at each end of a discrete axis. A mixture's last part keeps only one."""
    domain = boxes.blanks.domain(axis)
    assert isinstance(domain, Discrete)
    ends = boxes.low[:, axis], boxes.high[:, axis]
    counts = domain.count(*ends)
    kept = []
    for is_upper in (False, True):
        trial = replace(boxes, low=boxes.low.copy(), high=boxes.high.copy())
        # By bisection: this many values can go from this end, and not `too_many`.
        dropped = np.zeros(len(counts))
        too_many = counts
        while (too_many - dropped > 1).any():
            middle = np.maximum((dropped + too_many) // 2, 1)
            inner_end = domain.value(*ends, counts - middle if is_upper else middle - 1)
            (trial.low if is_upper else trial.high)[:, axis] = inner_end
            is_possible = _possible(trial, limits, values) | (middle >= counts)
            dropped, too_many = np.where(is_possible, (dropped, middle), (middle, too_many))
        kept.append(counts - 1 - dropped if is_upper else dropped)
    first, last = kept
    trimmed = replace(
        boxes, weights=boxes.weights * (last - first + 1) / counts, low=boxes.low.copy(), high=boxes.high.copy()
    )
    trimmed.low[:, axis] = domain.value(*ends, first)
    trimmed.high[:, axis] = domain.value(*ends, last)
    return trimmed.take(first <= last)


def _spread(count: int, generator: np.random.Generator) -> Floats:
    """Shares of a range. Each is uniform, and every few in a row cover the range evenly."""
    starts = generator.random((-(-count // _STRATA), 1))
    strata = generator.permuted(np.tile(np.arange(_STRATA), (len(starts), 1)), axis=1)
    return np.asarray((starts + strata) / _STRATA).ravel()[:count]


def split_by_logic(
    boxes: Boxes, logic: Sequence[Limit], limits: Sequence[Limit], values: Values, *, for_maximum: bool
) -> Boxes:
    """Cut wherever a cell is compared with a number. `limits` are all those on continuous cells, `logic` included.

    A box shares its weight among its pieces by volume. So a mean leaves out a piece of lower dimension than the others.
    """
    pieces = boxes
    owners = np.arange(len(boxes.rows))
    for limit, axis, difference, slope in _cuts(boxes, logic):
        root = -difference.evaluate(pieces.values(values) | {boxes.names[axis]: 0.0}) / slope
        undecided = ~is_sure(limit, pieces.ranges(values))
        pieces, parents = _cut_at(pieces, axis, np.where(undecided, root, np.nan))
        possible = _possible(pieces, limits, values)
        pieces = pieces.take(possible)
        owners = owners[parents[possible]]
        if len(owners) > len(boxes.rows) + _most_boxes(boxes):
            raise ModelError(f"`where` leaves the region in too many pieces. {REGION_ADVICE}")
    if for_maximum or not len(owners):
        return pieces
    scales = np.divide(
        pieces.high - pieces.low, (boxes.high - boxes.low)[owners], np.ones_like(pieces.low), where=pieces.open
    )
    dimensions, volumes = _sizes(pieces, scales, np.bincount(owners)[owners] > 1, limits, values)
    highest = np.zeros(len(boxes.rows), int)
    np.maximum.at(highest, owners[volumes > 0], dimensions[volumes > 0])
    kept = (volumes > 0) & (dimensions == highest[owners])
    owners = owners[kept]
    shares = volumes[kept] / np.bincount(owners, volumes[kept])[owners]
    return replace(pieces.take(kept), weights=boxes.weights[owners] * shares)


def _most_boxes(boxes: Boxes) -> int:
    return min(MAX_GRID_POINTS, _MOST_CELLS // len(boxes.names))


def _possible(boxes: Boxes, limits: Sequence[Limit], values: Values) -> Flags:
    ranges = boxes.ranges(values)
    corners = boxes.values(values)
    return np.asarray(np.all([limit.may_hold(ranges, corners) for limit in limits], axis=0))


def _cuts(boxes: Boxes, logic: Sequence[Limit]) -> Iterator[tuple[Limit, int, Expr, float]]:
    """For each comparison that is linear in one continuous cell: its limit, the axis, left - right, and its slope."""
    continuous = [boxes.names[axis] for axis in np.flatnonzero(boxes.blanks.continuous)]
    for limit in logic:
        for comparison in (node for node in limit.expression.nodes() if node.op in COMPARISONS):
            difference = apply("-", *comparison.args)
            read = sorted(difference.names.intersection(continuous))
            if len(read) == 1 and (slope := difference.constant_slope(read[0])):
                yield limit, boxes.names.index(read[0]), difference, slope


def _cut_at(boxes: Boxes, axis: int, root: Floats) -> tuple[Boxes, Ints]:
    """The parts below, at and above each root that is in its cell's range, and the box that each part is of."""
    low = boxes.low[:, axis]
    high = boxes.high[:, axis]
    is_cut = (low < high) & (low <= root) & (root <= high)
    nudge = _NUDGE * (high - low + np.abs(root))
    kinds = (
        (~is_cut, low, high),
        (is_cut & (low < root - nudge), low, root - nudge),
        (is_cut, root, root),
        (is_cut & (root + nudge < high), root + nudge, high),
    )
    parts = []
    for which, lower, upper in kinds:
        parts.append(boxes.take(which))
        parts[-1].low[:, axis] = lower[which]
        parts[-1].high[:, axis] = upper[which]
    return joined(parts), np.concatenate([np.flatnonzero(which) for which, _, _ in kinds])


def _sizes(
    pieces: Boxes, scales: Floats, compared: Flags, limits: Sequence[Limit], values: Values
) -> tuple[Ints, Floats]:
    """The dimension and the volume of what the limits leave of each piece, if it is to be `compared` with others."""
    dimensions = pieces.open.sum(axis=1)
    volumes = scales.prod(axis=1)
    cut, kinds = cut_boxes(pieces.take(compared), limits, values)
    places = np.flatnonzero(compared)[cut]
    for kind in range(kinds.max(initial=-1) + 1):
        alike = places[kinds == kind]
        lost, share = CutBox(pieces.take(alike[:1]), limits, values).size(scales[alike[0]])
        dimensions[alike] -= lost
        volumes[alike] *= share
    return dimensions, volumes
