"""How a variable lies over the whole table, in a few numbers: all that `scale`, `poly` and `bs` need of it."""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from ssio_constraints.arrays import Floats
from ssio_model.expressions.tree import Expr
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.partitions.refusals import refusal
from ssio_model.model.terms.bases.spread import ColumnSpread

_EXHAUSTED = 1e-10  # of half the range: a new polynomial this small shows that there are no more different values


class Condensed(ColumnSpread):
    """The points of a Gauss rule for the values, and then their two ends with no weight."""

    @classmethod
    def of_points(cls, points: Floats, weights: Floats, ends: list[float], order: int) -> "Condensed":
        if not ends:
            return cls(np.zeros(0), np.zeros(0), np.zeros(0))
        at_low = points == ends[0]
        if (at_low | (points == ends[1])).all():
            masses = np.array([weights @ at_low, weights @ ~at_low])
            points = np.array(ends)
        else:
            half = ends[1] / 2 - ends[0] / 2
            nodes, masses = _gauss_rule((points - ends[0]) / half, weights, order)
            points = np.clip(ends[0] + half * nodes, ends[0], ends[1])
        points = np.append(points, ends)
        return cls(points, points, np.append(masses, [0, 0]))

    def merged(self, later: "Condensed", order: int) -> "Condensed":
        points = np.append(self.low, later.low)
        both = ColumnSpread(points, points, np.append(self.weights, later.weights))
        return self.of_points(points, both.weights, both.ends, order)

    def rule(self, order: int) -> tuple[Floats, Floats]:
        return self.low[self.weights > 0], self.weights[self.weights > 0]

    def within(self, low: float, high: float) -> "ColumnSpread":
        """Only `quantiles` reads the part."""
        return self

    def quantiles(self, shares: Floats) -> list[float]:
        if len(shares):
            raise refusal("`bs` with `df` in place of `knots`")
        return []


@dataclass(frozen=True)
class Spreads:
    """By expression and order."""

    measured: dict[tuple[Expr, int], Condensed] = field(default_factory=dict)

    def measure(self, expression: Expr, order: int, cells: Cells) -> None:
        if (expression, order) not in self.measured:
            spread = ColumnSpread.of(expression, cells)
            points, weights = spread.rule(order) if (spread.low < spread.high).any() else (spread.low, spread.weights)
            self.measured[expression, order] = Condensed.of_points(points, weights, spread.ends, order)

    def look_up(self, expression: Expr, order: int, cells: Cells) -> Condensed:
        return self.measured[expression, order]

    def merged(self, later: "Spreads") -> "Spreads":
        return Spreads({key: spread.merged(later.measured[key], key[1]) for key, spread in self.measured.items()})


def _gauss_rule(points: Floats, weights: Floats, order: int) -> tuple[Floats, Floats]:
    """At most `order` points with the same moments below 2 `order`: Lanczos's method, then Golub and Welsch's."""
    total = weights.sum()
    polynomials = np.empty((order, len(points)))
    polynomials[0] = np.sqrt(weights / total)
    centres = []
    norms: list[float] = []
    for degree in range(order):
        following = points * polynomials[degree]
        centres.append(following @ polynomials[degree])
        if degree == order - 1:
            break
        earlier = polynomials[: degree + 1]
        for _ in range(2):  # once leaves too much of the earlier ones
            following -= (earlier @ following) @ earlier
        if (norm := float(np.linalg.norm(following))) < _EXHAUSTED:
            break
        norms.append(norm)
        polynomials[degree + 1] = following / norm
    nodes, vectors = linalg.eigh_tridiagonal(np.array(centres), np.array(norms))
    return nodes, total * np.square(vectors[0])
