"""A ceiling from sums of squares, which needs no symmetry and takes `where` into account.

With q_k quadratics that are never negative on the cell set, and phi and z bases for the polynomials of half the
price's degree and of one less, the identity

    level - price = phi' X phi + sum of q_k z' X_k z

proves `level` a ceiling if every X is positive semidefinite. Two polynomials are identical if they agree at as many
generic points as they have coefficients, so the identity is that many linear equations. ADMM solves them roughly. The
first X then takes up all that is left over, and its most negative eigenvalue is paid for in the ceiling.
"""

import itertools
import math

import numpy as np
from scipy import linalg

from ssio_constraints.arrays import Floats
from ssio_model.engine.relax.ceilings.base import SeriesCeiling
from ssio_model.engine.runtime.clock import Stop
from ssio_model.expressions.tree import apply, number
from ssio_model.problem import Limit
from ssio_model.space.cells.series import Polynomial, Product, RowSeries, product_values

_FEWEST_CELLS = 4  # with fewer, boxes get closer in the same time
_MOST_EQUATIONS = 2000  # a quadratic in 12 cells has 1,820, and the work grows with the cube of their number
_MOST_SQUARE_ENTRIES = 8000  # in all the X_k: more trades time for a tight ceiling
_WORK_OF_A_BOX = 3e5  # multiplications
_EIGEN_WORK = 150  # multiplications that take as long as decomposing, for each entry of an X and each of its rows
_MOST_STEPS = 400  # more trades time for the last digits
_FEWEST_STEPS = 20  # fewer would prove nothing of use
_CHECK_EVERY = 20  # steps between proofs, each of which is dear but may stop the search early
_STALLED = 2e-3  # a ceiling that moves by a smaller share over three checks is the last
_PLAIN_SHARE = 0.1  # of |phi|^2 that is not the price, so that the basis suits a model that is not full
_FIRST_STIFFNESS = 0.1  # of ADMM: more meets the equations sooner, and lowers the level later
_BALANCE = 2.0  # the stiffness then follows this many times the size of the dual solution over that of the X
_LIMIT_WEIGHT = 2.0  # of each q_k, which sets how readily the X_k move compared with X
_OVERSHOOT = 1.7  # of each ADMM step, below 2
_INDEPENDENT = 1e-8  # an equality that adds less than this share to the others is left out
_REFINEMENTS = 3  # of the last correction, whose equations are ill-conditioned


class SquaresBound(SeriesCeiling):
    def _of_row(
        self, series: RowSeries, root: Floats, gain: Polynomial, enough: float, budget: float, stop: Stop
    ) -> float:
        half = max(*map(_degree, series.products), *((_degree(product) + 1) // 2 for product in gain), 1)
        if len(series.axes) < _FEWEST_CELLS or stop() or not np.isfinite(root).all() or not 0 < abs(enough) < math.inf:
            return math.inf
        region = _Region(series)
        count = math.comb(len(region.kept) + 2 * half, 2 * half)
        if count > _MOST_EQUATIONS or count**3 > _WORK_OF_A_BOX * budget or not len(region.kept):
            return math.inf
        try:
            identity = _Identity(region, root, gain, half, abs(enough) + sum(map(abs, gain.values())))
            return identity.lowest_level(enough, _WORK_OF_A_BOX * budget, stop)
        except np.linalg.LinAlgError:  # the points were not generic enough for the digits at hand
            return math.inf


class _Region:
    """A row's cell set, or a little more, in the t of the `kept` columns: linear equalities give the others."""

    def __init__(self, series: RowSeries) -> None:
        self.series = series
        self._width = len(series.tied)
        self._linear: list[Polynomial] = []  # each is at least 0
        self._quadratic: list[Polynomial] = []
        planes = []
        for limit in series.cell_set.problem.where if series.tied.any() else ():
            slacks = _slacks_of(series, limit)
            if slacks and limit.low == limit.high and _is_plane(series, limit):
                planes.append([slacks[0].get(((column, 1),), 0) for column in series.axes] + [slacks[0][()]])
            else:
                self._linear += [slack for slack in slacks if _highest_degree(slack) == 1]
                self._quadratic += [slack for slack in slacks if _highest_degree(slack) == 2]
        columns = np.array(list(series.axes))
        order = np.arange(len(columns))
        self._solved = np.zeros((0, len(columns) + 1))
        if planes:
            equations = np.array(planes)
            equations /= np.linalg.norm(equations[:, :-1], axis=1, keepdims=True)
            turn, triangle, order = linalg.qr(equations[:, :-1], pivoting=True)
            rank = int((np.abs(triangle.diagonal()) > _INDEPENDENT).sum())
            rest = np.column_stack([triangle[:rank, rank:], (turn.T @ equations[:, -1])[:rank]])
            self._solved = -np.linalg.solve(triangle[:rank, :rank], rest)
        self._given = columns[order[: len(self._solved)]]
        self.kept = columns[order[len(self._solved) :]]

    def places(self, kept: Floats) -> Floats:
        places = np.zeros((len(kept), self._width))
        places[:, self.kept] = kept
        places[:, self._given] = kept @ self._solved[:, :-1].T + self._solved[:, -1]
        return places

    def quadratics(self, places: Floats, most: int) -> Floats:
        """(points, k): those of `where`, and products of two linear limits. The first are the most needed."""
        axes = self.series.axes
        own = [1 - places[:, column] ** 2 for column in axes]
        own += [places[:, column] ** 2 - 1 for column, axis in axes.items() if axis.is_tabled and len(axis.values) == 2]
        own += [_values(quadratic, places) for quadratic in self._quadratic]
        sides = self._slacks(places)
        own += sides[: len(self._linear)]
        pairs = (sides[first] * sides[second] for second in range(len(sides)) for first in range(second))
        return np.column_stack([*own, *itertools.islice(pairs, max(most - len(own), 0))])

    def _slacks(self, places: Floats) -> list[Floats]:
        """Of the linear limits, and of the ends of the cells that `where` reads."""
        tied = [column for column in self.series.axes if self.series.tied[column]]
        ends = [1 + sign * places[:, column] for sign in (1, -1) for column in tied]
        return [*(_values(linear, places) for linear in self._linear), *ends]


def _is_plane(series: RowSeries, limit: Limit) -> bool:
    return _highest_degree(series.polynomial(limit.expression) or {}) == 1


def _slacks_of(series: RowSeries, limit: Limit) -> list[Polynomial]:
    """Polynomials that are at least 0 wherever the limit holds: its own slacks, or else envelopes of them."""
    slacks: list[Polynomial | None] = []
    for sign, end in ((1, limit.low), (-1, limit.high)):
        if math.isfinite(end):
            slack = apply("*", number(sign), apply("-", limit.expression, number(end)))
            own = series.polynomial(slack)
            is_usable = own is not None and _highest_degree(own) <= 2
            slacks += [own] if is_usable else [series.envelope(slack, degree) for degree in (1, 2)]
    return [{(): 0.0} | slack for slack in slacks if slack and np.isfinite(list(slack.values())).all()]


class _Identity:
    """Its equations, in a basis where |phi|^2 is mostly the price, which makes an eigenvalue cheap to pay for."""

    def __init__(self, region: _Region, root: Floats, gain: Polynomial, half: int, typical: float) -> None:
        rng = np.random.default_rng(0)
        products = region.series.products
        sides = len(region.kept)
        size = math.comb(sides + half, half)
        lower = math.comb(sides + half - 1, half - 1)
        points = rng.uniform(-1, 1, (3 * size, sides))
        terms = product_values(products, region.places(points)) @ root
        in_powers = np.linalg.lstsq(_powers(points, half), terms)[0]
        metric = in_powers @ in_powers.T
        # Every power lies in [-1, 1], so |phi|^2 is at most the price plus `_excess`, in units of `_unit`.
        plain = _PLAIN_SHARE * typical / size
        moments = np.linalg.inv(metric + plain * np.eye(size))
        self._unit = 1 / moments[0, 0]
        self._excess = (plain * size + sum(map(abs, gain.values()))) / self._unit
        triangle = np.linalg.cholesky(moments * self._unit)
        draws = rng.normal(size=(math.comb(sides + 2 * half, 2 * half), sides))
        points = triangle[1 : sides + 1, 0] + draws @ triangle[1 : sides + 1, 1 : sides + 1].T
        places = region.places(points)
        phi = linalg.solve_triangular(triangle, _powers(points, half).T, lower=True).T
        self._ones = 1 / np.square(phi).sum(axis=1)  # each equation is scaled by its entry
        price = np.square(product_values(products, places) @ root).sum(axis=1) + _values(gain, places)
        self._price = self._ones * price / self._unit
        self._phi = phi * np.sqrt(self._ones)[:, None]
        z = self._phi[:, :lower]
        self._zz = (z[:, :, None] * z[:, None]).reshape(len(z), -1)
        quadratics = region.quadratics(places, _MOST_SQUARE_ENTRIES // (lower + 2) ** 2)
        spread = np.sqrt(np.square(quadratics).mean(axis=0))
        self._quadratics = _LIMIT_WEIGHT * quadratics[:, spread > _INDEPENDENT] / spread[spread > _INDEPENDENT]
        self._shape = (self._quadratics.shape[1], lower, lower)
        kernel = np.square(self._phi @ self._phi.T)
        self._first = linalg.cho_factor(kernel, check_finite=False)
        kernel += (self._quadratics @ self._quadratics.T) * np.square(z @ z.T)
        self._all = linalg.cho_factor(kernel, overwrite_a=True, check_finite=False)

    def lowest_level(self, enough: float, work: float, stop: Stop) -> float:
        count, size = self._phi.shape
        entries = math.prod(self._shape)
        each = 2 * count * (count + size**2 + entries) + _EIGEN_WORK * (size**2 + entries)
        of_ones = _solved(self._all, self._ones)
        first = np.zeros((size, size))
        others = np.zeros(self._shape)
        found: list[float] = []
        stiffness = _FIRST_STIFFNESS
        for step in range(1, int(np.clip(work / each, _FEWEST_STEPS, _MOST_STEPS)) + 1):
            first_part = _positive_part(first)
            others_part = _positive_part(others)
            if step % _CHECK_EVERY == 0:
                found.append(self._unit * self._proven(first_part, others_part))
                has_stalled = len(found) > 3 and np.ptp(found[-4:]) < _STALLED * abs(found[-1])
                if found[-1] <= enough or has_stalled or stop():
                    break
                primal = math.hypot(np.linalg.norm(first_part), np.linalg.norm(others_part))
                dual = math.hypot(np.linalg.norm(first - first_part), np.linalg.norm(others - others_part))
                change = float(np.clip(_BALANCE * dual / max(primal, _INDEPENDENT), 1 / 3, 3))
                stiffness *= change
                first = first_part + (first - first_part) / change
                others = others_part + (others - others_part) / change
            left_over = self._left_over(2 * first_part - first, 2 * others_part - others)
            level = (of_ones @ left_over - 1 / stiffness) / (of_ones @ self._ones)
            weights = _solved(self._all, left_over - level * self._ones)
            first += _OVERSHOOT * (first_part - first - (self._phi.T * weights) @ self._phi)
            pull = ((self._quadratics.T * weights) @ self._zz).reshape(self._shape)
            others += _OVERSHOOT * (others_part - others - pull)
        return min(found)

    def _left_over(self, first: Floats, others: Floats) -> Floats:
        """The price plus the squares, at each point."""
        limits = np.einsum("ik,ik->i", self._zz @ others.reshape(len(others), -1).T, self._quadratics)
        return np.asarray(self._price + np.einsum("ij,ij->i", self._phi @ first, self._phi) + limits)

    def _proven(self, first: Floats, others: Floats) -> float:
        """A ceiling from these positive semidefinite X_k, however far they are from meeting the identity."""
        of_ones = _solved(self._first, self._ones)
        level = of_ones @ self._left_over(first, others) / (of_ones @ self._ones)
        for _ in range(_REFINEMENTS):
            weights = _solved(self._first, self._left_over(first, others) - level * self._ones)
            correction = (self._phi.T * weights) @ self._phi
            first = first - correction
        # What remains to be corrected is smaller than the last correction, and moves no eigenvalue by more.
        shift = max(-np.linalg.eigvalsh(first)[0], 0) + np.linalg.norm(correction)
        # price <= level + shift |phi|^2 <= level + shift (price + excess)
        return float((level + shift * self._excess) / (1 - shift)) if shift < 1 else math.inf


def _solved(factor: tuple[Floats, bool], right: Floats) -> Floats:
    triangle, is_lower = factor
    half = linalg.blas.dtrsv(triangle, right, lower=is_lower, trans=not is_lower)
    return np.asarray(linalg.blas.dtrsv(triangle, half, lower=is_lower, trans=is_lower))


def _positive_part(matrices: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray((vectors * np.maximum(values, 0)[..., None, :]) @ vectors.mT)


def _powers(points: Floats, degree: int) -> Floats:
    """Every monomial up to this degree, lowest first."""
    padded = np.column_stack([np.ones(len(points)), points])
    factors = np.array(list(itertools.combinations_with_replacement(range(padded.shape[1]), degree)))
    return np.asarray(padded[:, factors].prod(axis=2))


def _values(polynomial: Polynomial, places: Floats) -> Floats:
    return np.asarray(product_values(list(polynomial), places) @ np.array(list(polynomial.values())))


def _highest_degree(polynomial: Polynomial) -> int:
    return max((_degree(product) for product, one in polynomial.items() if one), default=0)


def _degree(product: Product) -> int:
    return sum(degree for _, degree in product)
