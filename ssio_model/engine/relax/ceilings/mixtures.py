"""The true peak of a price that treats the parts of a mixture alike, by the degree principle.

Take three parts that differ and are away from their ends, and hold their sum and their sum of squares. A symmetric
quartic is then affine in their product, so they can move without loss until two are equal or one is at an end. Some
peak therefore has at most two values besides the ends. With the total fixed, such points form a few line segments.
"""

import itertools
import math

import numpy as np
from numpy.polynomial import chebyshev

from ssio_constraints.arrays import Floats
from ssio_model.engine.relax.ceilings.base import SeriesCeiling
from ssio_model.engine.runtime.clock import Stop
from ssio_model.numerics.polynomials import chebyshev_peak
from ssio_model.numerics.tolerances import PROVEN_MISS
from ssio_model.space.cells.series import Polynomial, RowSeries, product_values
from ssio_model.space.cells.symmetry import Permutations

_DEGREE = 4  # of the price


class MixtureBound(SeriesCeiling):
    def _of_row(
        self, series: RowSeries, root: Floats, gain: Polynomial, enough: float, budget: float, stop: Stop
    ) -> float:
        if (permutations := Permutations.of(series)) is None:
            return math.inf
        form = root @ root.T
        symmetric = permutations.averaged(form)
        # Every product lies in [-1, 1], so whatever is not symmetric adds at most its size.
        rest = np.abs(form - symmetric).sum() + sum(abs(one) if product else one for product, one in gain.items())
        nodes = chebyshev.chebpts1(_DEGREE + 1)
        points = _on_segments(len(series.axes), permutations.total, nodes)
        if not len(points):
            return math.inf
        places = np.zeros((len(points), len(series.tied)))
        places[:, list(series.axes)] = points
        phi = product_values(series.products, places)
        prices = np.einsum("ij,ij->i", phi @ symmetric, phi).reshape(-1, len(nodes))
        quartics = np.linalg.solve(chebyshev.chebvander(nodes, _DEGREE), prices.T).T
        return float(max(map(chebyshev_peak, quartics)) + rest)


def _on_segments(parts: int, total: float, nodes: Floats) -> Floats:
    """Points at these nodes of each segment. On one, some parts are at each end, some are a, and the rest are b."""
    points = [np.zeros((0, parts))]
    for at_high, with_a, with_b in itertools.product(range(parts + 1), repeat=3):
        at_low = parts - at_high - with_a - with_b
        if at_low < 0 or not 0 < with_a <= with_b:
            continue
        left = total + at_low - at_high
        first = max((left - with_b) / with_a, -1)
        last = min((left + with_b) / with_a, 1)
        if first <= last + PROVEN_MISS:
            a = (first + last + (last - first) * nodes) / 2
            values = np.column_stack([-np.ones_like(a), np.ones_like(a), a, (left - with_a * a) / with_b])
            points.append(np.repeat(values, [at_low, at_high, with_a, with_b], axis=1))
    return np.vstack(points)
