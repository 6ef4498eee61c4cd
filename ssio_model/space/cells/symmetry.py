"""The symmetries of one row's cell set. An atom's *orbit* is all the atoms that they turn it into.

On a symmetric problem the relaxed optimum weighs each orbit evenly, so its W is exact however few atoms are listed.
"""

import math
from abc import ABC, abstractmethod
from collections import Counter

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.space.cells.series import Axis, Product, RowSeries, product_values

_ALIKE = 1e-13  # numbers that differ by a smaller share are equal but for round-off


class Orbits(ABC):
    """An orbit's mean information is C' averaged(phi phi') C, with C the series' coefficients."""

    def __init__(self, series: RowSeries) -> None:
        self.series = series

    @abstractmethod
    def averaged(self, matrix: Floats) -> Floats:
        """A (products, products) matrix, averaged over the symmetries."""

    def features(self, cells: Floats) -> Floats:
        """The phi of these cells, (m, products)."""
        return product_values(self.series.products, self.series.places(cells))


class Reflections(Orbits):
    """Each quantity that `where` leaves alone is mirrored about its middle, and each such category is relabelled."""

    def __init__(self, series: RowSeries) -> None:
        super().__init__(series)
        axes = {column: axis for column, axis in series.axes.items() if not series.tied[column]}
        self._relabelled = {column: axis for column, axis in axes.items() if axis.is_tabled}
        mirrored = {column for column, axis in axes.items() if not axis.is_tabled and _is_even(axis)}
        self.exist = bool(self._relabelled or mirrored)
        # Two products are orthogonal over every orbit unless they agree in these.
        kinds: dict[Product, int] = {}
        kind = []
        for product in series.products:
            contrasts = [factor for factor in product if factor[0] in self._relabelled]
            odd = [(column, 1) for column, degree in product if column in mirrored and degree % 2]
            kind.append(kinds.setdefault((*contrasts, *odd), len(kinds)))
        self._mask = np.equal.outer(kind, kind)

    def averaged(self, matrix: Floats) -> Floats:
        return np.asarray(matrix * self._mask)

    def features(self, cells: Floats) -> Floats:
        """With each contrast of a relabelled cell at its root mean square: 1 on two levels, and sqrt(1/2) on more."""
        products = self.series.products
        rest = [tuple(factor for factor in product if factor[0] not in self._relabelled) for product in products]
        halvings = [
            sum(len(self._relabelled[column].values) > 2 for column, _ in product if column in self._relabelled)
            for product in products
        ]
        return np.asarray(product_values(rest, self.series.places(cells)) * np.sqrt(0.5) ** np.array(halvings))


class Permutations(Orbits):
    """The parts of a mixture trade places. The terms are at most quadratic, and the t sum to `total`."""

    def __init__(self, series: RowSeries, total: float) -> None:
        super().__init__(series)
        self.total = total
        degrees = np.array([[dict(product).get(column, 0) for column in series.axes] for product in series.products])
        # Two pairs of products are alike if each pair of degrees occurs in as many cells of both.
        tallies = np.zeros((len(degrees), len(degrees)))
        for left, right in list(np.ndindex(3, 3))[1:]:
            tallies = 3 * tallies + (degrees == left).astype(float) @ (degrees == right).T
        self._kinds = np.unique(tallies.ravel(), return_inverse=True)[1]
        self._sizes = np.bincount(self._kinds)

    @classmethod
    def of(cls, series: RowSeries) -> "Permutations | None":
        """None unless `where` only fixes the sum of all the t, and the products treat the cells alike."""
        count = len(series.axes)
        whole = {(): 1, (1,): count, (2,): count, (1, 1): math.comb(count, 2)}
        shapes = Counter(tuple(degree for _, degree in product) for product in series.products)
        where = series.cell_set.problem.where
        if len(where) != 1 or where[0].low != where[0].high or count < 2:
            return None
        if any(whole.get(shape) != found for shape, found in shapes.items()):
            return None
        plane = series.polynomial(where[0].expression) or {}
        constant = plane.pop((), 0.0)
        slopes = np.array([plane.get(((column, 1),), 0.0) for column in series.axes])
        if len(plane) != count or not slopes.all() or np.ptp(slopes) > _ALIKE * abs(slopes[0]):
            return None
        return cls(series, (where[0].low - constant) / slopes.mean())

    def averaged(self, matrix: Floats) -> Floats:
        means = np.bincount(self._kinds, matrix.ravel()) / self._sizes
        return np.asarray(means[self._kinds].reshape(matrix.shape))


def orbits_of(series: RowSeries) -> Orbits | None:
    reflections = Reflections(series)
    return reflections if reflections.exist else Permutations.of(series)


def _is_even(axis: Axis) -> bool:
    return axis.places is None or bool(np.allclose(axis.places, -axis.places[::-1], rtol=0, atol=_ALIKE))
