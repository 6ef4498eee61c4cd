"""A ceiling from the price's own series: the peak of each cell's part, and the size of every part that joins cells.

At a symmetric optimum nearly all the joint parts vanish, and the ceiling is the true peak. Where only the constant is
left, it is Hadamard's inequality. A few cells that `where` ties together count as one cell.
"""

import math
from collections import defaultdict

import numpy as np
from numpy.polynomial import chebyshev

from ssio_constraints.arrays import Floats
from ssio_model.engine.relax.ceilings.base import SeriesCeiling
from ssio_model.engine.relax.ceilings.pieces import Pieces, cell_groups
from ssio_model.engine.runtime.clock import Stop
from ssio_model.numerics.indexing import top
from ssio_model.numerics.polynomials import chebyshev_peak
from ssio_model.space.cells.series import Axis, Polynomial, RowSeries, product_values

_NEGLIGIBLE = 1e-13  # of the largest: a smaller pair of products is counted at its size, and not multiplied out
_PAIRS_FOR_A_BOX = 0.5  # multiplied out: more trades time for letting parts cancel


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
        problem = self._problem
        limits = [limit.expression for limit in problem.where if series.tied.any()]
        for group in cell_groups(series.cell_set, series.row, limits):
            own = [product for product in price if all(problem.free.names[column] in group for column, _ in product)]
            if part := {product: price.pop(product) for product in own}:
                pieces = Pieces.of(series.cell_set, series.row, group, budget)
                ceiling += min(_over(pieces, series, part) if pieces else math.inf, _part_by_part(series, part))
        return float(ceiling + _part_by_part(series, price))


def _over(pieces: Pieces, series: RowSeries, price: Polynomial) -> float:
    """The highest value at the middle of a box, plus the most that it can rise within one."""
    if not pieces.count:
        return math.inf
    names = series.cell_set.problem.free.names
    columns = sorted({column for product in price for column, _ in product})
    places = [series.axes[column].place_of(np.mean(pieces.box[names[column]], axis=0)) for column in columns]
    products = [tuple((columns.index(column), degree) for column, degree in product) for product in price]
    coefficients = np.array(list(price.values()))
    # By Markov's inequality the slope of T_e is at most e^2, and a box reaches 1 / cuts from its middle.
    slopes = [sum(degree**2 for column, degree in product if series.axes[column].places is None) for product in price]
    middles = product_values(products, np.column_stack(places)) @ coefficients
    return float(middles.max() + np.abs(coefficients) @ slopes / pieces.cuts)


def _part_by_part(series: RowSeries, price: Polynomial) -> float:
    """It ignores `where`."""
    ceiling = 0.0
    singles: dict[int, dict[int, float]] = defaultdict(dict)
    for product, one in price.items():
        if len(product) == 1:
            singles[product[0][0]][product[0][1]] = one
        else:
            ceiling += abs(one)
    return ceiling + sum(_peak(series.axes[column], part) for column, part in singles.items())


def _peak(axis: Axis, part: dict[int, float]) -> float:
    coefficients = np.zeros(max(part) + 1)
    coefficients[list(part)] = list(part.values())
    if axis.places is not None:
        return float(chebyshev.chebval(axis.places, coefficients).max())
    return chebyshev_peak(coefficients)
