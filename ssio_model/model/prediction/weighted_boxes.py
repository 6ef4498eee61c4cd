"""A region as weighted boxes, and the mean of x x' and a grid of points over them."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_model.expressions.formula import MAX_TERMS
from ssio_model.expressions.tree import Expr
from ssio_model.model.candidates.discrete_values import MOST_COMBINATIONS, each_value
from ssio_model.model.terms.model_matrix import Terms, Values
from ssio_model.numerics.factorisations import stacked_root
from ssio_model.numerics.quadrature import discrete_transform, legendre_transform
from ssio_model.problem import Blanks
from ssio_model.problem.domains import Domain
from ssio_model.tables.text import plain

GRID_POINTS = 5_000  # a grid is made as fine as this allows
MAX_GRID_POINTS = 200_000  # past this, its points are sampled
MAX_QUADRATURE_NODES = 50_000  # for one term
_GRID_LEVELS = (101, 41, 21, 11, 7, 5, 3)  # tried in turn on each curved axis; odd, so that the middle is among them
_ENDS = 2
_ENDS_AND_MIDDLE = 3
_LARGEST_LOG_SIZE = 100  # of one box's grid; past any limit, and short of overflow
_NODES_WITHOUT_A_DEGREE = (128, 32, 12, 6)  # on each axis, by the number of such axes in the term
_CHUNK_ENTRIES = 2_000_000  # coefficients held at once: more save passes, and cost memory


@dataclass(frozen=True)
class Boxes:
    """Each box is a row of the table, with its blank cells spread evenly between `low` and `high`."""

    blanks: Blanks  # for the names and the domains of the b columns that have blanks
    rows: Ints  # (m,)
    weights: Floats  # (m,)
    low: Floats  # (m, b)
    high: Floats

    @property
    def names(self) -> tuple[str, ...]:
        return self.blanks.names

    @property
    def open(self) -> Flags:
        return self.low < self.high

    def take(self, chosen: Any) -> "Boxes":
        return Boxes(self.blanks, self.rows[chosen], self.weights[chosen], self.low[chosen], self.high[chosen])

    def at(self, shares: Floats) -> "Boxes":
        """Each box shrunk to the point that is this share of the way from `low` to `high`."""
        points = np.clip(self.low * (1 - shares) + self.high * shares, self.low, self.high)
        if self.blanks.domains:
            points = np.where(self.blanks.continuous, points, self.blanks.at_shares(self.low, self.high, shares))
        return replace(self, low=points, high=points)

    def ranges(self, values: Values) -> dict[str, Any]:
        """What interval arithmetic reads over each box."""
        ends = zip(self.low.T, self.high.T, strict=True)
        return self.values(values) | dict(zip(self.names, ends, strict=True))

    def values(self, values: Values) -> dict[str, Any]:
        """What expressions read at each box's lowest corner."""
        known = {key: column[self.rows] for key, column in values.items()}
        return known | dict(zip(self.names, self.low.T, strict=True))

    def features(self, terms: Terms, values: Values) -> Floats:
        return terms.matrix(self.values(values), len(self.rows), weighted=False)


def joined(parts: list[Boxes]) -> Boxes:
    return Boxes(
        blanks=parts[0].blanks,
        rows=np.concatenate([part.rows for part in parts]),
        weights=np.concatenate([part.weights for part in parts]),
        low=np.concatenate([part.low for part in parts]),
        high=np.concatenate([part.high for part in parts]),
    )


def moment_root(boxes: Boxes, terms: Terms, values: Values) -> Floats:
    """K with K K' = the mean of x x', exact for polynomial terms in any number of cells.

    In orthonormal Legendre polynomials of the cells, x = sum of c_a P_a, so the mean of x x' is the sum of c_a c_a'.
    Each term finds its own coefficients, by Gauss-Legendre quadrature over the few cells that it reads.
    A discrete cell has the polynomials that are orthonormal over its values instead.
    """
    boxes = replace(boxes, weights=boxes.weights / boxes.weights.sum())
    spread = boxes.open.any(axis=1)
    points = boxes.take(~spread)
    at_points = points.features(terms, values) * np.sqrt(points.weights)[:, None]
    parts = (_all_coefficients(alike, terms, values) for alike in _with_same_values(boxes.take(spread)))
    return stacked_root(itertools.chain([at_points], itertools.chain.from_iterable(parts)), len(terms.names))


def _with_same_values(boxes: Boxes) -> list[Boxes]:
    """Sets of boxes in which each discrete cell is known throughout, or has the same values throughout."""
    ends = np.where(boxes.open, [boxes.low, boxes.high], 0)[..., ~boxes.blanks.continuous]
    if not ends.size:
        return [boxes] if len(boxes.rows) else []
    kinds = np.unique(np.hstack(list(ends)), axis=0, return_inverse=True)[1].ravel()
    return [boxes.take(kinds == kind) for kind in range(kinds.max() + 1)]


def _all_coefficients(boxes: Boxes, terms: Terms, values: Values) -> Iterator[Floats]:
    counts = boxes.blanks.counts(boxes.low, boxes.high).max(axis=0)
    varying = {name: count for name, count in zip(boxes.names, counts.tolist(), strict=True) if count > 1}
    nodes = [_node_counts(label, term, varying) for label, term in zip(terms.names, terms.expressions, strict=True)]
    entries_per_box = len(nodes) * sum(math.prod(counts.values()) for counts in nodes)
    step = max(_CHUNK_ENTRIES // entries_per_box, 1)
    for first in range(0, len(boxes.rows), step):
        yield _coefficients(boxes.take(slice(first, first + step)), terms, values, nodes)


def _node_counts(label: str, term: Expr, varying: dict[str, float]) -> dict[str, int]:
    """`varying` has the number of values of each cell. A node at each is exact for any term."""
    needed = {name: min(term.degree([name]) + 1, count) for name, count in varying.items() if name in term.names}
    exact = {
        name: count <= (_NODES_WITHOUT_A_DEGREE[0] if varying[name] > MAX_TERMS else MAX_TERMS)
        for name, count in needed.items()
    }
    without = list(exact.values()).count(False)
    fallback = _NODES_WITHOUT_A_DEGREE[min(without, len(_NODES_WITHOUT_A_DEGREE)) - 1]
    counts = {name: int(count) if exact[name] else fallback for name, count in needed.items()}
    if math.prod(counts.values()) > MAX_QUADRATURE_NODES:
        raise ModelError(f"The term {plain(label)} reads too many blank cells to integrate. Give a `region` table.")
    return counts


def _coefficients(boxes: Boxes, terms: Terms, values: Values, nodes: list[dict[str, int]]) -> Floats:
    """The c_a of every box, times the root of its weight, as rows."""
    count = len(boxes.rows)
    known = boxes.values(values)
    by_polynomial: dict[tuple[tuple[int, int], ...], Floats] = defaultdict(lambda: np.zeros((count, len(nodes))))
    for position, (term, counts) in enumerate(zip(terms.expressions, nodes, strict=True)):
        axes = [boxes.names.index(name) for name in counts]
        expansion = _expansion(term, counts, boxes, known)
        for degrees in np.ndindex(*counts.values()):
            polynomial = tuple((axis, degree) for axis, degree in zip(axes, degrees, strict=True) if degree)
            by_polynomial[polynomial][:, position] = expansion[(*degrees, ...)]
    is_open = boxes.open
    scale = np.sqrt(boxes.weights)[:, None]
    rows = []
    for polynomial, coefficients in by_polynomial.items():
        # In a box that fixes one of the polynomial's cells, its coefficients are 0.
        varies = is_open[:, [axis for axis, _ in polynomial]].all(axis=1)
        rows.append((coefficients * scale)[varies])
    return np.vstack(rows)


def _expansion(term: Expr, counts: dict[str, int], boxes: Boxes, known: Values) -> Floats:
    """(*degrees, boxes)"""
    at_nodes = dict(known)
    transforms = []
    for place, (name, count) in enumerate(counts.items()):
        axis = boxes.names.index(name)
        low = boxes.low[:, axis]
        high = boxes.high[:, axis]
        domain = boxes.blanks.domain(axis)
        # A cell with more values than are worth listing is as good as continuous.
        if domain.count(low[:1], high[:1]).max() > MOST_COMBINATIONS or domain.is_continuous:
            shares, transform = legendre_transform(count)
            nodes: Floats = low + shares[:, None] * (high - low)
        else:
            nodes, transform = _over_values(domain, low[0], high[0], count)
        at_nodes[name] = nodes.reshape(count, *[1] * (len(counts) - place - 1), -1)
        transforms.append(transform)
    expansion = np.broadcast_to(term.evaluate(at_nodes), (*counts.values(), len(boxes.rows)))
    for axis, transform in enumerate(transforms):
        expansion = np.moveaxis(np.tensordot(transform, expansion, (1, axis)), 0, axis)
    return expansion


@lru_cache
def _over_values(domain: Domain, low: float, high: float, order: int) -> tuple[Floats, Floats]:
    return discrete_transform(each_value(domain, np.array([low]), np.array([high]))[1], order)


def grid_points(boxes: Boxes, terms: Terms, generator: np.random.Generator) -> tuple[Boxes, bool]:
    """A grid over each box that has its ends and middle, and whether that had to be sampled."""
    levels, most, is_sampled = _grid_shape(boxes, terms)
    alike = _alike(boxes.open)
    grids = [_grid(boxes.take(rows), np.where(pattern, levels, 1), most, generator) for pattern, rows in alike]
    return joined(grids), is_sampled


def _grid_shape(boxes: Boxes, terms: Terms) -> tuple[Ints, int, bool]:
    """The points on each axis, the most in a box, and whether those are a sample."""
    curved = np.array([any(term.degree([name]) > 1 for term in terms.expressions) for name in boxes.names], bool)
    is_open = boxes.open
    counts = boxes.blanks.counts(boxes.low, boxes.high).max(axis=0)
    counts[boxes.blanks.continuous] = np.inf
    ordered = np.array([boxes.blanks.domain(axis).is_ordered for axis in range(len(counts))], bool)
    spread = int(is_open.any(axis=1).sum())
    # The variance is convex in a cell that every term is linear in, so it peaks at an end: the middle can go first.
    finest_first = [*((count, _ENDS_AND_MIDDLE) for count in _GRID_LEVELS), (_ENDS_AND_MIDDLE, _ENDS)]
    for on_curved, on_linear in finest_first:
        levels = np.where(curved, on_curved, on_linear)
        # A discrete cell takes each of its values, unless the ends will do or they are too many.
        levels = np.where(curved & (counts <= _GRID_LEVELS[0]) | ~ordered, counts, np.minimum(levels, counts)).astype(
            int
        )
        sizes = np.exp(np.minimum(is_open @ np.log(levels), _LARGEST_LOG_SIZE))
        total = sizes.sum() - (len(is_open) - spread)  # a box that is a single point adds nothing
        if total <= GRID_POINTS:
            break
    most = MAX_GRID_POINTS if total <= MAX_GRID_POINTS else max(MAX_GRID_POINTS // spread, _ENDS)
    return levels, most, bool(total > MAX_GRID_POINTS)


def _alike(is_open: Flags) -> Iterator[tuple[Flags, Ints]]:
    """Each pattern of open cells, and the boxes that have it."""
    order = np.lexsort(np.packbits(is_open, axis=1).T)
    changes = np.flatnonzero((is_open[order[1:]] != is_open[order[:-1]]).any(axis=1)) + 1
    for rows in np.split(order, changes):
        yield is_open[rows[0]], rows


def _grid(boxes: Boxes, levels: Ints, most: int, generator: np.random.Generator) -> Boxes:
    steps = _grid_steps(len(boxes.rows), levels, most, generator)
    copies = boxes.take(np.repeat(np.arange(len(boxes.rows)), len(steps) // len(boxes.rows)))
    return copies.at(steps / np.maximum(levels - 1, 1))


def _grid_steps(count: int, levels: Ints, most: int, generator: np.random.Generator) -> Ints:
    """(points, axes): how far along each axis the points of `count` boxes lie, box by box."""
    size = math.prod(levels.tolist())
    if size > most:
        return generator.integers(levels, size=(count * most, len(levels)))
    strides = size // np.cumprod(levels)
    return np.tile(np.arange(size)[:, None] // strides % levels, (count, 1))
