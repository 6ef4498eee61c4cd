"""A design of a wide table, and the pool of swaps that the kernel works on until it is factorised afresh."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import blas

from ssio_constraints.arrays import Floats, Ints
from ssio_model.kernels import wide as kernel
from ssio_model.kernels.loading import native, viewed
from ssio_model.numerics.indexing import top
from ssio_model.space.wide.covariances import Products, covariances, regular_root
from ssio_model.space.wide.rows import WideRows

# A larger pool offers better swaps, and each swap costs the square of its size.
_MOST_LEAVING = 700
_FEWEST_ENTERING = 450
_ENTERING_FOR_EACH_RUN = 1.0
_SCORED_FOR_EACH_ENTRANT = 4  # the best priced have every swap scored: more trades time for a good pool
_MOST_COPIES = 8  # of one experiment that may leave
_NOTED = 32  # changes kept before they are applied: more save matrix products, and slow each read
_TAME = 100.0  # the most that a run may divide or multiply det(M) by, for single precision to keep enough digits
_NOISE = 10_007  # draws; a prime, so that they don't fall in step with the runs

# Nominal nanoseconds.
_MULTIPLICATION = 0.05  # in a matrix product, in double precision
_READ = 0.15  # of one noted entry
_SCORE = 2.0  # of a swap
_CALL = 20_000.0


@dataclass(frozen=True)
class WideTable:
    """The experiments that a chain may use."""

    rows: WideRows
    least: Floats
    most: Floats
    costs: Floats  # (experiments, constraints besides the size), scaled
    low: Floats
    high: Floats
    priced_costs: Floats  # (experiments,): at the relaxation's multipliers, as a share of the criterion


class WideWalker:
    def __init__(self, table: WideTable, counts: Floats, rng: np.random.Generator) -> None:
        self._table = table
        self._counts = counts
        rows = table.rows
        self._is_trace = rows.criterion.swap_form == "trace"
        self.work = 0.0  # in nominal nanoseconds
        self._members, self.pool = self._of_terms(rng) if rows.is_sparse else self._of_shortlist(rng)
        self._room = self.pool.room.copy()
        self._view = viewed(self.pool)

    @property
    def counts(self) -> Floats:
        counts = self._counts.copy()
        counts[self._members] += self._room - self.pool.room
        return counts

    def advance(self, temperature: float, visits: int) -> tuple[int, int]:
        """Up to this many visits to runs. Returns how many were made, and how many of them led to a swap."""
        pool = self.pool
        counters = pool.counters
        counters[[kernel.VISITS, kernel.SWAPS]] = 0
        before = counters[kernel.NOTED]
        native(kernel.offer_swaps)(self._view, self._matrices, self._lines, temperature, visits)
        made = int(counters[kernel.VISITS])
        swaps = int(counters[kernel.SWAPS])
        matrices = (3 if self._is_trace else 1) * self._matrices.itemsize / 8
        read = _READ * matrices * pool.width * (before + counters[kernel.NOTED] + 8) / 2
        self.work += _CALL + (made + 2 * swaps) * (read + _SCORE * (len(pool.room) + len(pool.entries) / 2))
        if counters[kernel.NOTED] + 2 > _NOTED:
            self.work += _MULTIPLICATION * matrices * _NOTED * pool.width**2
            self._fold_in()
        return made, swaps

    def _fold_in(self) -> None:
        pool = self.pool
        noted = pool.counters[kernel.NOTED]
        matrices, changes = self._matrices[:, : pool.width], self._matrices[:, pool.width : pool.width + noted]
        _subtract(matrices[0], changes[0], changes[0] * pool.signs[:noted, None].astype(changes.dtype))
        if self._is_trace:
            _subtract(matrices[1], np.vstack(list(changes)), np.vstack(list(changes[::-1])))
        pool.counters[kernel.NOTED] = 0

    def _of_terms(self, rng: np.random.Generator) -> tuple[Ints, kernel.WidePool]:
        """A sparse row's price is a few entries of M^-1, so the pool can be the whole table."""
        rows = self._table.rows
        root = regular_root(rows, self._counts)[0]
        inverse = root @ root.T
        slope = inverse @ rows.criterion.combinations if self._is_trace else np.zeros((0, 0))
        slopes = rows.squared_lengths(slope) if self._is_trace else np.zeros(0)
        trace = float(np.vdot(slope, rows.criterion.combinations)) if self._is_trace else 1.0
        self.work += _MULTIPLICATION * rows.terms**3 * (4 if self._is_trace else 2)
        members = np.arange(len(rows))
        pool = self._pool(members, inverse, slope @ slope.T, rows.squared_lengths(root), slopes, trace, rng)
        matrix = rows.matrix
        starts = matrix.indptr.astype(int)
        return members, pool._replace(starts=starts, columns=matrix.indices.astype(int), entries=matrix.data)

    def _of_shortlist(self, rng: np.random.Generator) -> tuple[Ints, kernel.WidePool]:
        """The runs that are least missed, and the experiments that would best replace one of them."""
        table = self._table
        rows = table.rows
        plain, sloped, trace = covariances(rows, self._counts)
        variances = plain.diagonal()
        slopes = sloped.diagonal() if sloped else np.zeros(0)
        net = (slopes / trace if sloped else variances / rows.terms) - table.priced_costs
        movable = np.flatnonzero(self._counts > table.least)
        leaving = movable[top(-net[movable], _MOST_LEAVING)]
        count = max(_FEWEST_ENTERING, int(_ENTERING_FOR_EACH_RUN * len(leaving)))
        others = np.setdiff1d(np.flatnonzero(self._counts < table.most), leaving)
        has_few_runs = plain.removed is not None  # the best replacement is then much like its run, and priced low
        others = others if has_few_runs else others[top(net[others], _SCORED_FOR_EACH_ENTRANT * count)]
        digits = self._digits(variances, leaving)
        plain = plain.astype(digits)
        sloped = sloped and sloped.astype(digits)
        if len(others) > count and len(leaving):
            gains = _gains(plain, sloped, variances.astype(digits), slopes.astype(digits), trace, leaving, others)
            others = others[top(self._net_of_costs(gains, leaving, others).max(axis=0), count)]
        members = np.append(leaving, others[:count])
        between = plain.between(members)
        width = len(movable) if has_few_runs else rows.terms
        products = len(rows) * (width + len(leaving) / 2) + len(members) ** 2 / 2
        self.work += _MULTIPLICATION * products * rows.terms * (2 if sloped else 1)
        self.work += _SCORE * len(rows) * (len(leaving) + rows.terms)
        pooled = sloped.between(members) if sloped else np.zeros((0, 0))
        own_slopes = slopes[members] if sloped else slopes
        return members, self._pool(members, between, pooled, variances[members], own_slopes, trace, rng)

    @staticmethod
    def _digits(variances: Floats, leaving: Any) -> type[np.floating]:
        """Single precision doubles the speed, and only steers the search, but a swap must not cancel its digits."""
        is_tame = variances.max(initial=0) < _TAME and (1 - variances[leaving]).min(initial=1) > 1 / _TAME
        return np.float32 if is_tame else np.float64

    def _net_of_costs(self, gains: Floats, leaving: Ints, entering: Ints) -> Floats:
        priced = self._table.priced_costs * (1 if self._is_trace else self._table.rows.terms)
        return gains + priced[leaving, None] - priced[entering] if priced.any() else gains

    def _pool(
        self,
        members: Ints,
        inverse: Floats,
        sloped: Floats,
        variances: Floats,
        slopes: Floats,
        trace: float,
        rng: np.random.Generator,
    ) -> kernel.WidePool:
        table = self._table
        copies = np.minimum(self._counts - table.least, _MOST_COPIES)[members].astype(int)
        totals = self._counts @ table.costs
        # The kernel can't rely on infinity, and no swap moves a scaled total by more than 2.
        slack = np.clip([totals - table.low, table.high - totals], 0, 2 * self._counts.sum() + 2)
        digits = self._digits(variances, copies > 0)
        width = len(inverse)
        self._matrices = np.empty((1 + self._is_trace, width + _NOTED, width), digits)
        self._matrices[0, :width] = inverse
        if self._is_trace:
            np.divide(sloped, trace, out=self._matrices[1, :width])
        self._lines = np.zeros((4, max(len(members), width)), digits)
        return kernel.WidePool(
            starts=np.zeros(0, dtype=int),
            columns=np.zeros(0, dtype=int),
            entries=np.zeros(0),
            width=width,
            signs=np.zeros(_NOTED),
            variances=variances.astype(float),
            slopes=slopes.astype(float) / trace,
            runs=rng.permutation(np.repeat(np.arange(len(members)), copies)),
            room=(table.most - self._counts)[members],
            costs=np.ascontiguousarray(table.costs[members]),
            slack=np.ascontiguousarray(slack),
            noise=rng.gumbel(size=_NOISE),
            counters=np.zeros(5, dtype=int),
            sums=np.array([1.0, 0.0]),
            factors=np.zeros(len(members)),
        )


def _gains(
    plain: Products,
    sloped: Products | None,
    variances: Floats,
    slopes: Floats,
    trace: float,
    leaving: Ints,
    entering: Ints,
) -> Floats:
    """(leaving, entering): the share of the trace that each swap saves, or that it adds to det(M)."""
    between = plain.between(leaving, entering)
    kept = 1 - variances[leaving, None]
    grown = 1 + variances[entering]
    volumes = kept * grown + np.square(between)
    if sloped is None:
        return volumes - 1
    saved = kept * slopes[entering] + 2 * between * sloped.between(leaving, entering) - grown * slopes[leaving, None]
    return np.asarray(saved / (trace * np.maximum(volumes, np.finfo(volumes.dtype).eps)))


def _subtract(matrix: Floats, left: Floats, right: Floats) -> None:
    """matrix -= left' right, in place, where that product is symmetric."""
    blas.get_blas_funcs("gemm", [matrix])(-1.0, left.T, right.T, beta=1.0, c=matrix.T, trans_b=True, overwrite_c=True)
