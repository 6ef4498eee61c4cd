"""A ceiling from the price's own series: the peak of each cell's part, and the size of every part that joins cells.

At a symmetric optimum nearly all the joint parts vanish, and the ceiling is the true peak. Where only the constant is
left, it is Hadamard's inequality.
"""

from collections import defaultdict

import numpy as np
from numpy.polynomial import chebyshev

from ssio_constraints.arrays import Floats
from ssio_model.engine.relax.ceilings.base import SeriesCeiling
from ssio_model.engine.runtime.clock import Stop
from ssio_model.numerics.indexing import top
from ssio_model.numerics.polynomials import chebyshev_peak
from ssio_model.space.cells.series import Axis, Polynomial, RowSeries

_NEGLIGIBLE = 1e-13  # of the largest: a smaller pair of products is counted at its size, and not multiplied out
_PAIRS_FOR_A_BOX = 0.5  # multiplied out: letting parts cancel against time


class ContrastBound(SeriesCeiling):
    def _of_row(
        self, series: RowSeries, root: Floats, gain: Polynomial, enough: float, budget: float, stop: Stop
    ) -> float:
        first, second = np.triu_indices(len(root))
        pairs = (root @ root.T)[first, second] * np.where(first == second, 1, 2)
        sizes = np.abs(pairs)
        largest = top(sizes, min(int((sizes > _NEGLIGIBLE * sizes.max()).sum()), int(_PAIRS_FOR_A_BOX * budget)))
        price: Polynomial = defaultdict(float, gain)
        for left, right, one in zip(*(part[largest].tolist() for part in (first, second, pairs)), strict=True):
            for product, share in series.times(series.products[left], series.products[right]):
                price[product] += one * share
        sizes[largest] = 0
        ceiling = price.pop((), 0.0) + sizes.sum()
        singles: dict[int, dict[int, float]] = defaultdict(dict)
        for product, one in price.items():
            if len(product) == 1:
                singles[product[0][0]][product[0][1]] = one
            else:
                ceiling += abs(one)
        return float(ceiling + sum(_peak(series.axes[column], part) for column, part in singles.items()))


def _peak(axis: Axis, part: dict[int, float]) -> float:
    coefficients = np.zeros(max(part) + 1)
    coefficients[list(part)] = list(part.values())
    if axis.places is not None:
        return float(chebyshev.chebval(axis.places, coefficients).max())
    return chebyshev_peak(coefficients)
