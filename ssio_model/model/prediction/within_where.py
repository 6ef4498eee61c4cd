"""The part of a region's boxes that meets `where`: the limited cells become weighted points."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_model.expressions.intervals import enclose
from ssio_model.expressions.tree import STEPS
from ssio_model.model.prediction.polytope import cut_cube
from ssio_model.model.prediction.weighted_boxes import GRID_POINTS, MAX_GRID_POINTS, Boxes, joined
from ssio_model.model.terms.model_matrix import Values
from ssio_model.problem import Limit
from ssio_model.tables.text import quoted

MAX_LIMITED_SHAPES = 1_000
MAX_LIMITED_CELLS = 12  # in one run
_DRAWS = 8_000  # where no quadrature rule is affordable: more trades time for the accuracy of I
_MOST_POINTS_IN_ALL = 25 * MAX_GRID_POINTS  # rows times their points, which must fit in memory
_MOST_STEPS_ALONG_A_LINE = 40  # between two corners; even, so that the middle is among them
_FEWEST_POINTS = 8  # for each row
_BISECTIONS = 45  # brings a point to within 3e-14 of a curved boundary
REGION_ADVICE = "Give a `region` table of the points that matter."


class CutBox:
    """One box's limited cells, as shares of their ranges, and the part of them that `where` leaves."""

    def __init__(self, box: Boxes, limits: Sequence[Limit], values: Values) -> None:
        limits = [limit for limit in limits if not _has_steps(limit) or not is_sure(limit, box.ranges(values)).all()]
        read = frozenset().union(*(limit.expression.names for limit in limits))
        self.axes = [axis for axis, name in enumerate(box.names) if name in read and box.open[0, axis]]
        if len(self.axes) > MAX_LIMITED_CELLS:
            raise ModelError(f"`where` limits more than {MAX_LIMITED_CELLS} cells of one run. {REGION_ADVICE}")
        self._names = [box.names[axis] for axis in self.axes]
        self._low = box.low[0, self.axes]
        self._width = (box.high - box.low)[0, self.axes]
        self._known = box.values(values)
        limits = [limit for limit in limits if not limit.expression.names.isdisjoint(self._names)]
        self._curved = [limit for limit in limits if limit.expression.degree(self._names) > 1]
        for limit in self._curved:
            if limit.low == limit.high:
                raise ModelError(
                    f"Points can't be spread over the curved surface {quoted(limit.label)}. {REGION_ADVICE}"
                )
        self._polytope = cut_cube(*self._linear([limit for limit in limits if limit not in self._curved]))
        self.exact = True

    def spread(self, order: int | None, most: int, generator: np.random.Generator) -> tuple[Floats, Floats]:
        """Points and weights for a mean."""
        if self._polytope is None:
            return np.empty((0, len(self.axes))), np.empty(0)
        points, weights = self._rule(order, most, generator)
        inside = self._inside(points)
        return points[inside], weights[inside] / weights[inside].sum()

    def size(self, scales: Floats) -> tuple[int, float]:
        """The dimensions that `where` takes from the box, and the share of its volume that is left in the others.

        `scales` are the lengths of the box's sides, in the units in which volumes are compared.
        """
        if self._polytope is None:
            return 0, 0.0
        volume = self._polytope.volume(scales[self.axes])
        if volume is None:
            raise ModelError(f"`where` leaves pieces in too many dimensions to compare their sizes. {REGION_ADVICE}")
        if self._curved:
            points, weights = self._rule(None, _DRAWS, np.random.default_rng(0))
            volume *= weights[self._inside(points)].sum() / weights.sum()
        return len(self.axes) - self._polytope.dimension, float(volume / scales[self.axes].prod())

    def landmarks(self, most: int, generator: np.random.Generator) -> tuple[Floats, Floats]:
        """Points for a maximum: the corners, points on the lines between them, the centre, and others inside."""
        inner, weights = self.spread(None, max(most // 2, 1), generator)
        if self._polytope is None or not len(inner):
            return inner, weights
        corners = self._polytope.corners()
        points = np.vstack([corners, _between(corners, most // 2, generator), corners.mean(axis=0), inner])
        anchor = inner[np.square(inner - weights @ inner).sum(axis=1).argmin()]
        points = self._drawn_in(points, anchor)
        return points, np.ones(len(points))

    def _rule(self, order: int | None, most: int, generator: np.random.Generator) -> tuple[Floats, Floats]:
        """Over the polytope, whatever the curved limits."""
        assert self._polytope is not None
        rule = self._polytope.quadrature(None if self._curved else order, most)
        self.exact = rule is not None and not self._curved
        if rule is None:
            points = self._polytope.sample(min(most, _DRAWS), generator)
            return points, np.ones(len(points))
        return rule

    def _evaluate(self, limit: Limit, shares: Floats) -> Any:
        cells = dict(zip(self._names, (self._low + shares * self._width).T, strict=True))
        return limit.expression.evaluate(self._known | cells)

    def _linear(self, limits: Sequence[Limit]) -> tuple[Floats, Floats]:
        count = len(self.axes)
        inequalities = []
        equalities = []
        for limit in limits:
            at_origin, *at_ends = self._evaluate(limit, np.eye(count + 1, count, -1))
            slopes = np.array(at_ends) - at_origin
            if limit.low == limit.high:
                equalities.append([*slopes, limit.high - at_origin])
            elif math.isfinite(limit.high):
                inequalities.append([*slopes, limit.high - at_origin])
            else:
                inequalities.append([*-slopes, at_origin - limit.low])
        return np.reshape(inequalities, (-1, count + 1)), np.reshape(equalities, (-1, count + 1))

    def _inside(self, shares: Floats) -> Flags:
        inside = np.ones(len(shares), bool)
        for limit in self._curved:
            values = self._evaluate(limit, shares)
            inside &= (limit.low <= values) & (values <= limit.high)
        return inside

    def _drawn_in(self, points: Floats, anchor: Floats) -> Floats:
        """A point outside a curved limit moves toward the anchor, as far as the boundary."""
        outside = ~self._inside(points)
        if not outside.any():
            return points
        far = points[outside]
        near = np.tile(anchor, (outside.sum(), 1))
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            inside = self._inside(middle)[:, None]
            near = np.where(inside, middle, near)
            far = np.where(inside, far, middle)
        return np.vstack([points[~outside], near])


def cut_by_limits(
    boxes: Boxes, limits: Sequence[Limit], values: Values, *, order: int | None, for_maximum: bool
) -> tuple[Boxes, bool]:
    """The boxes that remain, and whether a mean over them is exact up to degree 2 `order` - 1."""
    cut, kinds = cut_boxes(boxes, limits, values)
    if not cut.any():
        return boxes, True
    parts = [boxes.take(~cut)]
    exact = True
    boxes = boxes.take(cut)
    most = max((GRID_POINTS if for_maximum else MAX_GRID_POINTS) // len(kinds), _FEWEST_POINTS)
    generator = np.random.default_rng(0)
    for kind in range(kinds.max() + 1):
        alike = boxes.take(kinds == kind)
        shape = CutBox(alike.take([0]), limits, values)
        points = shape.landmarks(most, generator) if for_maximum else shape.spread(order, most, generator)
        parts.append(_at_points(alike, shape.axes, *points))
        exact &= shape.exact
    return joined(parts), exact


def cut_boxes(boxes: Boxes, limits: Sequence[Limit], values: Values) -> tuple[Flags, Ints]:
    """Which boxes the limits may cut, and for each of those a number that is shared by all that are cut alike."""
    ranges = boxes.ranges(values)
    cut = np.zeros(len(boxes.rows), bool)
    for limit in limits:
        low, high = enclose(limit.expression, ranges)
        cut |= (low < high) & ((low < limit.low) | (high > limit.high))
    read = frozenset().union(*(limit.expression.names for limit in limits))
    settings = np.vstack([ranges[name] for name in sorted(read)]).T[cut]
    kinds = np.unique(settings, axis=0, return_inverse=True)[1].ravel()
    if kinds.max(initial=0) >= MAX_LIMITED_SHAPES:
        raise ModelError(f"`where` cuts the cells' ranges in more than {MAX_LIMITED_SHAPES:,} ways. {REGION_ADVICE}")
    return cut, kinds


def is_sure(limit: Limit, ranges: Values) -> Flags:
    low, high = enclose(limit.expression, ranges)
    return np.asarray((limit.low <= low) & (high <= limit.high))


def _has_steps(limit: Limit) -> bool:
    return any(node.op in STEPS for node in limit.expression.nodes())


def _at_points(boxes: Boxes, axes: list[int], shares: Floats, weights: Floats) -> Boxes:
    count = len(boxes.rows)
    if count * len(shares) > _MOST_POINTS_IN_ALL:
        raise ModelError(f"`where` cuts the cells' ranges in too many rows to spread points over them. {REGION_ADVICE}")
    boxes = boxes.take(np.repeat(np.arange(count), len(shares)))
    boxes.low[:, axes] += np.tile(shares, (count, 1)) * (boxes.high - boxes.low)[:, axes]
    boxes.high[:, axes] = boxes.low[:, axes]
    return replace(boxes, weights=boxes.weights * np.tile(weights, count))


def _between(corners: Floats, most: int, generator: np.random.Generator) -> Floats:
    """Evenly spaced points between pairs of corners, the middle among them."""
    if len(corners) * (len(corners) - 1) > 2 * most:
        return np.asarray(corners[generator.integers(len(corners), size=(2, most))].mean(axis=0))
    first, second = np.triu_indices(len(corners), 1)
    affordable = most // max(len(first), 1) + 1
    steps = min(affordable - affordable % 2, _MOST_STEPS_ALONG_A_LINE)
    shares = (np.arange(1, steps) / steps)[:, None, None]
    return np.asarray((corners[first] * shares + corners[second] * (1 - shares)).reshape(-1, corners.shape[1]))
