"""One row's terms as sums of products of Chebyshev polynomials T_e(t), with one t in [-1, 1] for each open cell.

A quantity's t is its value, scaled. A category's levels sit at the Chebyshev nodes, where any function of the level is
a polynomial and the T_e are orthogonal contrasts. Every product lies in [-1, 1].
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from ssio_constraints.arrays import Floats
from ssio_model.expressions.conditions import is_sum
from ssio_model.expressions.tree import Expr
from ssio_model.problem.domains import Discrete
from ssio_model.space.cells.cell_set import CellSet
from ssio_model.space.cells.trials import curved_columns

Product = tuple[tuple[int, int], ...]  # (column, degree) in order of column; the empty product is 1
Polynomial = dict[Product, float]

MOST_LEVELS = 200  # of a cell whose values are listed: more trades time for taking more cells
_MOST_DEGREE = 12  # in one cell: a higher one would keep too few digits
_MOST_PRODUCTS = 2000  # in a row's terms: the work grows with the square of their number


class _NoSeriesError(Exception):
    pass


@dataclass(frozen=True)
class Axis:
    values: Floats  # all that the cell may take or, if `places` is None, its two ends
    places: Floats | None  # the t of each value; None for the whole of [-1, 1]
    is_tabled: bool  # the places are the two ends or Chebyshev nodes, at which high degrees fold back onto low ones

    def place_of(self, values: Floats) -> Floats:
        return np.asarray(np.interp(values, self.values, [-1, 1] if self.places is None else self.places))

    def folded(self, degree: int) -> tuple[int, float]:
        """T_degree as a multiple of one of lower degree, for degrees below twice the number of values."""
        count = len(self.values)
        if not self.is_tabled or degree < count:
            return degree, 1.0
        if count == 2:
            return degree % 2, 1.0
        return (0, 0.0) if degree == count else (2 * count - degree, -1.0)


class RowSeries:
    """The terms are phi(t)' `coefficients`, where phi holds the `products`.

    A cell that `where` leaves alone and every term and cost is affine in is kept to its ends, where prices peak.
    """

    def __init__(self, cell_set: CellSet, row: int) -> None:
        problem = cell_set.problem
        self.cell_set = cell_set
        self.row = row
        self.tied = cell_set.limited & cell_set.cut_rows[row]
        self._known = problem.values_at(np.array(row), cell_set.low[row])
        self._columns = {problem.free.names[column]: int(column) for column in np.flatnonzero(cell_set.open[row])}
        expressions = [*problem.terms.values(), *problem.cell_costs.values()]
        uneven = {name for one in expressions for name in one.names if one.degree([name]) > _MOST_DEGREE}
        ends_suffice = ~curved_columns(problem) & ~self.tied
        self.axes = {
            column: self._axis(column, ends_suffice[column], name in uneven) for name, column in self._columns.items()
        }
        terms = [
            self._expanded(problem.terms[term]) if term in problem.terms else {(): float(constant)}
            for term, constant in enumerate(problem.matrix[row])
        ]
        self.products = sorted({product for term in terms for product in term})
        if len(self.products) > _MOST_PRODUCTS:
            raise _NoSeriesError
        places = {product: place for place, product in enumerate(self.products)}
        self.coefficients = np.zeros((len(self.products), len(terms)))
        for column, term in enumerate(terms):
            self.coefficients[[places[product] for product in term], column] = list(term.values())

    @classmethod
    def of(cls, cell_set: CellSet, row: int) -> "RowSeries | None":
        """None if the row has unknown cells, or terms that have no short series."""
        if cell_set.problem.unknown.open_rows[row]:
            return None
        try:
            return cls(cell_set, row)
        except _NoSeriesError:
            return None

    def places(self, cells: Floats) -> Floats:
        """The t of these cells, (m, c); 0 for a cell that isn't open."""
        places = np.zeros(cells.shape)
        for column, axis in self.axes.items():
            places[:, column] = axis.place_of(cells[:, column])
        return places

    def polynomial(self, expression: Expr) -> Polynomial | None:
        try:
            return self._expanded(expression)
        except _NoSeriesError:
            return None

    def envelope(self, expression: Expr, degree: int) -> Polynomial | None:
        """A polynomial of degree 1 or 2 that is never below a sum with a part for each cell, such as a count.

        Each part is interpolated at its ends, and for degree 2 at its middle, and then raised as far as it must be.
        """
        read = {name: self.axes[column] for name, column in self._columns.items() if name in expression.names}
        if not is_sum(expression, read, [name for name, axis in read.items() if axis.places is not None]):
            return None
        at_low = float(expression.evaluate(self._known))
        total: Polynomial = {(): at_low}
        for name, axis in read.items():
            places = np.array([-1.0, 1.0]) if axis.places is None else axis.places
            part = expression.evaluate(self._known | {name: axis.values}) - at_low + np.zeros(len(places))
            nodes = np.unique(np.rint(np.linspace(0, len(places) - 1, degree + 1)).astype(int))
            fit = np.linalg.solve(chebyshev.chebvander(places[nodes], len(nodes) - 1), part[nodes])
            total[()] += fit[0] + (part - chebyshev.chebval(places, fit)).max()
            total |= {((self._columns[name], power),): float(fit[power]) for power in range(1, len(fit))}
        return total

    def weighted_costs(self, weights: Mapping[int, float]) -> Polynomial | None:
        """The sum of the costs in these rows of the system, each times its weight."""
        total: Polynomial = {}
        for row, weight in weights.items():
            if weight:
                if (cost := self.polynomial(self.cell_set.problem.cell_costs[row])) is None:
                    return None
                total = _added(total, cost, weight)
        return total

    def times(self, left: Product, right: Product) -> list[tuple[Product, float]]:
        """By T_a T_b = (T_(a + b) + T_|a - b|) / 2."""
        degrees = dict(left)
        shared = []
        for column, degree in right:
            if other := degrees.pop(column, 0):
                halves = map(self.axes[column].folded, (degree + other, abs(degree - other)))
                shared.append([((column, folded), sign / 2) for folded, sign in halves])
            else:
                degrees[column] = degree
        parts = []
        for choice in itertools.product(*shared):
            factors = [*degrees.items(), *(factor for factor, _ in choice if factor[1])]
            parts.append((tuple(sorted(factors)), math.prod(share for _, share in choice)))
        return parts

    def _axis(self, column: int, ends_suffice: bool, is_uneven: bool) -> Axis:
        low = self.cell_set.low[self.row, column]
        high = self.cell_set.high[self.row, column]
        domain = self.cell_set.problem.free.domain(column)
        count = float(domain.count(low, high))
        if ends_suffice or count == 2:
            return Axis(np.array([low, high]), np.array([-1.0, 1.0]), is_tabled=True)
        if isinstance(domain, Discrete) and count <= MOST_LEVELS:
            values = domain.value(low, high, np.arange(count))
            if is_uneven or not domain.is_ordered:
                return Axis(values, chebyshev.chebpts1(len(values)), is_tabled=True)
            return Axis(values, (2 * values - low - high) / (high - low), is_tabled=False)
        if is_uneven:
            raise _NoSeriesError
        return Axis(np.array([low, high]), None, is_tabled=False)

    def _expanded(self, expression: Expr) -> Polynomial:
        read = [name for name in expression.names if name in self._columns]
        if not read:
            return {(): float(expression.evaluate(self._known))}
        column = self._columns[read[0]]
        axis = self.axes[column]
        if len(read) == 1 and axis.is_tabled and axis.places is not None:
            table = expression.evaluate(self._known | {read[0]: axis.values})
            series = np.linalg.solve(chebyshev.chebvander(axis.places, len(table) - 1), table)
            return {((column, degree),) if degree else (): float(one) for degree, one in enumerate(series) if one}
        if expression.op == "name":
            ends = {(): (axis.values[-1] + axis.values[0]) / 2, ((column, 1),): (axis.values[-1] - axis.values[0]) / 2}
            return {product: float(one) for product, one in ends.items() if one}
        if expression.op not in ("+", "-", "*", "/", "^"):
            raise _NoSeriesError
        left, right = map(self._expanded, expression.args)
        if expression.op in ("+", "-"):
            return _added(left, right, 1 if expression.op == "+" else -1)
        if expression.op == "*":
            return self._multiplied(left, right)
        number = right[()] if set(right) == {()} else 0.0
        if expression.op == "/" and number:
            return _added({}, left, 1 / number)
        if expression.op == "/" or not number.is_integer() or not 0 < number <= _MOST_DEGREE:
            raise _NoSeriesError
        power = left
        for _ in range(int(number) - 1):
            power = self._multiplied(power, left)
        return power

    def _multiplied(self, left: Polynomial, right: Polynomial) -> Polynomial:
        if len(left) * len(right) > _MOST_PRODUCTS:
            raise _NoSeriesError
        total: Polynomial = defaultdict(float)
        for (first, one), (second, other) in itertools.product(left.items(), right.items()):
            for product, share in self.times(first, second):
                total[product] += one * other * share
        return {product: one for product, one in total.items() if one}


def product_values(products: list[Product], places: Floats) -> Floats:
    """(m, products), given the t of every column, (m, c)."""
    highest = max((degree for product in products for _, degree in product), default=0)
    single = chebyshev.chebvander(places, highest)
    values = np.ones((len(products), len(places)))
    for value, product in zip(values, products, strict=True):
        for column, degree in product:
            value *= single[:, column, degree]
    return values.T


def _added(left: Polynomial, right: Polynomial, weight: float) -> Polynomial:
    return left | {product: left.get(product, 0) + weight * one for product, one in right.items()}
