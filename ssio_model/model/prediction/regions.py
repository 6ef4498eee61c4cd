"""The region over which I and G are taken. Nothing is worked out until it is asked for."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ssio_constraints.arrays import Flags, Floats
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.expressions.tree import ONE
from ssio_model.model.candidates.blank_ranges import stacked
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.fault_list import counted
from ssio_model.model.prediction.weighted_boxes import Boxes, grid_points, moment_root
from ssio_model.model.restrictions.where import Where
from ssio_model.model.terms.model_matrix import Terms, Values
from ssio_model.numerics.factorisations import stacked_root
from ssio_model.numerics.quadrature import even_rule, interval_rule, product_rule
from ssio_model.tables.text import quoted

SAMPLE_POINTS = 4_000  # for plots: more would smooth the curves, and slow the report
_HIGHEST_EXACT_DEGREE = 99  # a term of higher degree is integrated like one that is no polynomial
# Under a prior, I is worked out afresh for each draw: more points are truer, and slower.
_MOST_NODES = 2_000
_NODES_ON_AN_AXIS = 48
_FEWEST_ON_AN_AXIS = 5
_SOLVED_POINTS = 400  # at most, where each point takes a numerical solve

Settings = tuple[Values, Floats]  # what the terms read at some points, and the points' weights


class PointRegion:
    """A list of points, of equal weight."""

    warnings: Sequence[str] = ()

    def __init__(self, description: str, find_points: Callable[[], Floats], find_values: Callable[[], Values]) -> None:
        self.description = description
        self._find_points = find_points
        self._find_values = find_values

    def settings(self, *, for_maximum: bool) -> Settings:
        return self._find_values(), np.full(len(self.points), 1 / len(self.points))

    @cached_property
    def points(self) -> Floats:
        return self._find_points()

    @property
    def count(self) -> int:
        return len(self.points)

    @cached_property
    def root(self) -> Floats:
        with _one_thread():
            return stacked_root([self.points], self.points.shape[1]) / math.sqrt(len(self.points))

    @cached_property
    def sample(self) -> Floats:
        count = len(self.points)
        return (
            self.points[region_generator().choice(count, SAMPLE_POINTS, False)]
            if count > SAMPLE_POINTS
            else self.points
        )


class SpreadRegion:
    """Rows of equal weight, each with its blank cells spread evenly over what their ranges and `where` allow."""

    def __init__(self, description: str, terms: Terms, values: Values, cells: Cells, where: Where) -> None:
        self._terms = terms
        self._cells = cells
        self._where = where
        self._limits = (*where.limits, *where.logic)
        self._limited = frozenset().union(*(limit.expression.names for limit in self._limits))
        self._values = {**values, **cells.starts(self._limited)}
        self._names = tuple(column for column in cells.blanks if column in terms.numeric | self._limited)
        self.description = description
        self.warnings: list[str] = []

    @property
    def count(self) -> int:
        return int(_in_region(self._cells, self._where).sum())

    @cached_property
    def root(self) -> Floats:
        degree = max(
            term.degree(self._limited.intersection(self._cells.continuous)) for term in self._terms.expressions
        )
        boxes, exact = self._boxes(order=int(degree) + 1 if degree <= _HIGHEST_EXACT_DEGREE else None)
        if not exact:
            self.warnings.append("I is a mean over sampled points of the region that `where` leaves, not an integral.")
        with _one_thread():
            return moment_root(boxes, self._terms, self._values)

    @cached_property
    def points(self) -> Floats:
        points, sampled = grid_points(self._boxes(for_maximum=True)[0], self._terms, region_generator())
        if sampled:
            self.warnings.append(
                f"A grid over the blank cells would be too large, so G is the maximum over {len(points.rows):,} of its "
                "points. Give a `region` table to choose them."
            )
        return points.features(self._terms, self._values)

    @cached_property
    def sample(self) -> Floats:
        return _drawn(self._boxes()[0], SAMPLE_POINTS).features(self._terms, self._values)

    def settings(self, *, for_maximum: bool) -> Settings:
        boxes = self._boxes(for_maximum=for_maximum)[0]
        if for_maximum:
            points = grid_points(boxes, self._terms, region_generator())[0]
        elif (nodes := _at_nodes(boxes)) is not None:
            points = nodes
        else:
            self.warnings.append(f"Under the prior, I is a mean over {_MOST_NODES:,} sampled points, not an integral.")
            points = _drawn(boxes, _MOST_NODES)
        return points.values(self._values), points.weights / points.weights.sum()

    def _boxes(self, *, order: int | None = None, for_maximum: bool = False) -> tuple[Boxes, bool]:
        rows = np.flatnonzero(_in_region(self._cells, self._where))
        blanks = stacked({name: self._cells.blanks[name] for name in self._names}, len(self._cells.table))
        boxes = Boxes(blanks, rows, np.ones(len(rows)), blanks.low[rows], blanks.high[rows])
        if (unbounded := np.isinf(boxes.high - boxes.low).any(axis=0)).any():
            column = quoted(self._names[unbounded.argmax()])
            raise ModelError(f"I and G need a bounded region: give {column} finite bounds, or give a `region` table.")
        if not self._limits:
            return boxes, True
        with _one_thread():
            boxes, exact = self._within_where(boxes, order, for_maximum)
        if not len(boxes.rows):
            raise ModelError("No point that meets `where` was found in the cells' ranges, so the region is empty.")
        return boxes, exact

    def _within_where(self, boxes: Boxes, order: int | None, for_maximum: bool) -> tuple[Boxes, bool]:
        # Imported late, since they bring in SciPy's geometry, which is slow to import.
        from ssio_model.model.prediction.pieces import split_by_logic, with_discrete_cells_set
        from ssio_model.model.prediction.within_where import cut_by_limits

        values = {name: self._values[name] for name in self._limited}
        boxes, is_complete = with_discrete_cells_set(boxes, self._limits, values)
        if for_maximum and not is_complete:
            self.warnings.append("G is the maximum over a sample of the combinations that `where` allows.")
        limits = [limit for limit in self._limits if not limit.expression.names.isdisjoint(self._cells.continuous)]
        exact = True
        if self._where.logic and len(boxes.rows):
            boxes = split_by_logic(boxes, self._where.logic, limits, values, for_maximum=for_maximum)
        if limits and len(boxes.rows):
            boxes, exact = cut_by_limits(boxes, limits, values, order=order, for_maximum=for_maximum)
        # Each row counts alike, however few of its combinations are left.
        weights = boxes.weights / np.bincount(boxes.rows, boxes.weights)[boxes.rows]
        return replace(boxes, weights=weights), exact and is_complete


class SolvedRegion(SpreadRegion):
    """With few points, for terms that take a numerical solve at each."""

    @cached_property
    def root(self) -> Floats:
        boxes = self._boxes()[0]
        if (points := _at_nodes(boxes, _SOLVED_POINTS)) is None:
            self.warnings.append(f"I is a mean over {_SOLVED_POINTS} sampled points, not an integral.")
            points = _drawn(boxes, _SOLVED_POINTS)
        points = self._allowed(points)
        features = points.features(self._terms, self._values) * np.sqrt(points.weights / points.weights.sum())[:, None]
        with _one_thread():
            return stacked_root([features], features.shape[1])

    @cached_property
    def points(self) -> Floats:
        points = grid_points(self._boxes(for_maximum=True)[0], self._terms, region_generator())[0]
        if len(points.rows) > _SOLVED_POINTS:
            self.warnings.append(f"G is the maximum over {_SOLVED_POINTS} points. A `region` table would choose them.")
            points = points.take(region_generator().choice(len(points.rows), _SOLVED_POINTS, replace=False))
        return self._allowed(points).features(self._terms, self._values)

    @cached_property
    def sample(self) -> Floats:
        return self._allowed(_drawn(self._boxes()[0], _SOLVED_POINTS)).features(self._terms, self._values)

    def _allowed(self, points: Boxes) -> Boxes:
        call = self._terms.curve.call if self._terms.curve else None
        assert call is not None
        allowed = call.external.allows(call.settings(points.values(self._values)))
        if not allowed.any():
            raise ModelError("The Pyomo model broke its own limits at every point tried, so the region is empty.")
        return points.take(allowed)


def candidate_region(
    terms: Terms, values: Values, cells: Cells, where: Where, matrix: Floats, *, is_grid: bool
) -> PointRegion | SpreadRegion:
    allowed = _in_region(cells, where)
    description = _description(terms, cells, where, is_grid)
    if not terms.numeric.isdisjoint(cells.blanks):
        kind = SolvedRegion if terms.curve and terms.curve.call else SpreadRegion
        return kind(description, terms, values, cells, where)
    return PointRegion(
        description,
        partial(_unweighted_rows, terms, values, matrix, allowed),
        partial(_values_at, values, allowed),
    )


def _description(terms: Terms, cells: Cells, where: Where, is_grid: bool) -> str:
    count = int(_in_region(cells, where).sum())
    named = f"the {counted(count, 'combination')} of levels" if is_grid else f"the {counted(count, 'candidate row')}"
    blanks = cells.blanks
    if terms.numeric.isdisjoint(blanks):
        return named if count == cells.own_rows else f"{named} that `where` leaves"
    limited = frozenset().union(*(limit.expression.names for limit in (*where.limits, *where.logic)))
    names = [column for column in blanks if column in terms.numeric | limited]
    noun = "values" if all(map(cells.is_discrete, names)) else "range" + "s" * (len(names) > 1)
    ranges = f"their {noun}" if len(names) > 1 else f"its {noun}"
    within = "" if limited.isdisjoint(blanks) else ", within `where`"
    return f"{'the factors' if is_grid and count == 1 else named}, with {listed(names)} spread over {ranges}{within}"


def _values_at(values: Values, allowed: Flags) -> Values:
    return {key: column[allowed] for key, column in values.items()}


def _drawn(boxes: Boxes, count: int) -> Boxes:
    generator = region_generator()
    boxes = boxes.take(generator.choice(len(boxes.rows), count, p=boxes.weights / boxes.weights.sum()))
    return replace(boxes.at(generator.random(boxes.low.shape)), weights=np.ones(count))


def _at_nodes(boxes: Boxes, most: int = _MOST_NODES) -> Boxes | None:
    """A product rule over each box, with a node at each value of a discrete cell. None if that has too many."""
    counts = boxes.blanks.counts(boxes.low, boxes.high)
    is_continuous = np.asarray(np.isinf(counts).any(axis=0))
    values = [
        1 if smooth else math.lcm(*map(int, set(own))) for own, smooth in zip(counts.T, is_continuous, strict=True)
    ]
    room = most / (len(boxes.rows) * math.prod(values))
    order = min(int(room ** (1 / max(is_continuous.sum(), 1))), _NODES_ON_AN_AXIS)
    if order < (_FEWEST_ON_AN_AXIS if is_continuous.any() else 1):
        return boxes if not boxes.open.any() else None
    pairs = zip(is_continuous, values, strict=True)
    shares, weights = product_rule([interval_rule(order) if smooth else even_rule(count) for smooth, count in pairs])
    copies = boxes.take(np.repeat(np.arange(len(boxes.rows)), len(weights)))
    points = copies.at(np.tile(shares, (len(boxes.rows), 1)))
    return replace(points, weights=points.weights * np.tile(weights, len(boxes.rows)))


def _in_region(cells: Cells, where: Where) -> Flags:
    return where.allowed & (np.arange(len(cells.table)) < cells.own_rows)


def _unweighted_rows(terms: Terms, values: Values, matrix: Floats, allowed: Flags) -> Floats:
    if terms.multiplier != ONE or terms.curve:
        matrix = terms.matrix(values, len(matrix), weighted=False)
    return matrix if allowed.all() else matrix[allowed]


def _one_thread() -> Any:
    """These are many small products, which BLAS threads make far slower on a busy machine."""
    return threadpool_limits(1, user_api="blas")


def region_generator() -> np.random.Generator:
    """The region is part of the problem, so it never depends on the seed of a solve."""
    return np.random.default_rng(0)
