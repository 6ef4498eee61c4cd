"""A region as weighted boxes, and the mean of x x' and a grid of points over them."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_model.expressions.tree import Expr
from ssio_model.model.terms.model_matrix import Terms, Values
from ssio_model.numerics.factorisations import stacked_root
from ssio_model.numerics.quadrature import legendre_transform
from ssio_model.tables.text import plain

GRID_POINTS = 5_000  # a grid is made as fine as this allows
MAX_GRID_POINTS = 200_000  # past this, its points are sampled
MAX_QUADRATURE_NODES = 50_000  # for one term
_GRID_LEVELS = (101, 41, 21, 11, 7, 5, 3)  # tried in turn on each curved axis; odd, so that the middle is among them
_ENDS = 2
_ENDS_AND_MIDDLE = 3
_LARGEST_LOG_SIZE = 100  # of one box's grid; past any limit, and short of overflow
_NODES_WITHOUT_A_DEGREE = (128, 32, 12, 6)  # on each axis, by the number of such axes in the term
_CHUNK_ENTRIES = 2_000_000  # coefficients held at once: memory against the number of passes


@dataclass(frozen=True)
class Boxes:
    """Each box is a row of the table, with its blank cells spread evenly between `low` and `high`."""

    names: tuple[str, ...]  # the b columns that have blanks
    rows: Ints  # (m,)
    weights: Floats  # (m,)
    low: Floats  # (m, b)
    high: Floats

    @property
    def open(self) -> Flags:
        return self.low < self.high

    def take(self, chosen: Any) -> "Boxes":
        return Boxes(self.names, self.rows[chosen], self.weights[chosen], self.low[chosen], self.high[chosen])

    def at(self, shares: Floats) -> "Boxes":
        """Each box shrunk to the point that is this share of the way from `low` to `high`."""
        points = np.clip(self.low * (1 - shares) + self.high * shares, self.low, self.high)
        return replace(self, low=points, high=points)

    def values(self, values: Values) -> dict[str, Any]:
        """What expressions read at each box's lowest corner."""
        known = {key: column[self.rows] for key, column in values.items()}
        return known | dict(zip(self.names, self.low.T, strict=True))

    def features(self, terms: Terms, values: Values) -> Floats:
        return terms.matrix(self.values(values), len(self.rows), weighted=False)


def joined(parts: list[Boxes]) -> Boxes:
    return Boxes(
        names=parts[0].names,
        rows=np.concatenate([part.rows for part in parts]),
        weights=np.concatenate([part.weights for part in parts]),
        low=np.concatenate([part.low for part in parts]),
        high=np.concatenate([part.high for part in parts]),
    )


def moment_root(boxes: Boxes, terms: Terms, values: Values) -> Floats:
    """K with K K' = the mean of x x', exact for polynomial terms in any number of cells.

    In orthonormal Legendre polynomials of the cells, x = sum of c_a P_a, so the mean of x x' is the sum of c_a c_a'.
    Each term finds its own coefficients, by Gauss-Legendre quadrature over the few cells that it reads.
    """
    boxes = replace(boxes, weights=boxes.weights / boxes.weights.sum())
    spread = boxes.open.any(axis=1)
    points = boxes.take(~spread)
    boxes = boxes.take(spread)
    varying = [name for name, column in zip(boxes.names, boxes.open.T, strict=True) if column.any()]
    nodes = [_node_counts(label, term, varying) for label, term in zip(terms.names, terms.expressions, strict=True)]
    entries_per_box = len(nodes) * sum(math.prod(counts.values()) for counts in nodes)
    step = max(_CHUNK_ENTRIES // entries_per_box, 1)
    parts = (boxes.take(slice(first, first + step)) for first in range(0, len(boxes.rows), step))
    coefficients = (_coefficients(part, terms, values, nodes) for part in parts)
    at_points = points.features(terms, values) * np.sqrt(points.weights)[:, None]
    return stacked_root(itertools.chain([at_points], coefficients), len(nodes))


def _node_counts(label: str, term: Expr, varying: list[str]) -> dict[str, int]:
    degrees = {name: term.degree([name]) for name in varying if name in term.names}
    without = sum(degree >= _NODES_WITHOUT_A_DEGREE[0] for degree in degrees.values())
    fallback = _NODES_WITHOUT_A_DEGREE[min(without, len(_NODES_WITHOUT_A_DEGREE)) - 1]
    counts = {
        name: int(degree) + 1 if degree < _NODES_WITHOUT_A_DEGREE[0] else fallback for name, degree in degrees.items()
    }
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
    for name, shares in zip(counts, np.ix_(*(legendre_transform(count)[0] for count in counts.values())), strict=True):
        low, high = (side[:, boxes.names.index(name)] for side in (boxes.low, boxes.high))
        at_nodes[name] = low + shares[..., None] * (high - low)
    expansion = np.broadcast_to(term.evaluate(at_nodes), (*counts.values(), len(boxes.rows)))
    for axis, count in enumerate(counts.values()):
        expansion = np.moveaxis(np.tensordot(legendre_transform(count)[1], expansion, (1, axis)), 0, axis)
    return expansion


def grid_points(boxes: Boxes, terms: Terms, generator: np.random.Generator) -> tuple[Boxes, bool]:
    """A grid over each box that has its ends and middle, and whether that had to be sampled."""
    curved = np.array([any(term.degree([name]) > 1 for term in terms.expressions) for name in boxes.names], bool)
    is_open = boxes.open
    spread = int(is_open.any(axis=1).sum())
    # The variance is convex in a cell that every term is linear in, so it peaks at an end: the middle can go first.
    finest_first = [*((count, _ENDS_AND_MIDDLE) for count in _GRID_LEVELS), (_ENDS_AND_MIDDLE, _ENDS)]
    for on_curved, on_linear in finest_first:
        levels = np.where(curved, on_curved, on_linear)
        sizes = np.exp(np.minimum(is_open @ np.log(levels), _LARGEST_LOG_SIZE))
        total = sizes.sum() - (len(is_open) - spread)  # a box that is a single point adds nothing
        if total <= GRID_POINTS:
            break
    most = MAX_GRID_POINTS if total <= MAX_GRID_POINTS else max(MAX_GRID_POINTS // spread, _ENDS)
    grids = [
        _grid(boxes.take(rows), np.where(pattern, levels, 1), most, generator) for pattern, rows in _alike(is_open)
    ]
    return joined(grids), bool(total > MAX_GRID_POINTS)


def _alike(is_open: Flags) -> Iterator[tuple[Flags, Ints]]:
    """Each pattern of open cells, and the boxes that have it."""
    order = np.lexsort(np.packbits(is_open, axis=1).T)
    changes = np.flatnonzero((is_open[order[1:]] != is_open[order[:-1]]).any(axis=1)) + 1
    for rows in np.split(order, changes):
        yield is_open[rows[0]], rows


def _grid(boxes: Boxes, levels: Ints, most: int, generator: np.random.Generator) -> Boxes:
    size = math.prod(levels.tolist())
    if size > most:
        steps = generator.integers(levels, size=(len(boxes.rows) * most, len(levels)))
    else:
        strides = size // np.cumprod(levels)
        steps = np.tile(np.arange(size)[:, None] // strides % levels, (len(boxes.rows), 1))
    copies = boxes.take(np.repeat(np.arange(len(boxes.rows)), min(size, most)))
    return copies.at(steps / np.maximum(levels - 1, 1))
