"""Ways to give HiGHS a few thousand variables of a system that has a million."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.solving.highs import INFEASIBLE, TOLERANCE, Effort, Point, maximise
from ssio_constraints.system import LinearSystem, row_scales

_BATCH = 500
_ROUNDS = 200
_UNPRICED = 1e-12  # a reduced gain this small adds less to the limit, over a whole design, than its padding


class WorkingSet:
    """Column generation. Variables outside the set rest at their least value."""

    def __init__(self, system: LinearSystem, effort: Effort) -> None:
        scales = row_scales(system.matrix)
        matrix = sparse.csc_array(sparse.diags_array(1 / scales) @ system.matrix)
        self._system = replace(system, matrix=matrix, low=system.low / scales, high=system.high / scales)
        self._effort = effort
        self._generator = np.random.default_rng(0)
        self._chosen = system.least != 0
        self._chosen[system.experiments :] = True
        self._chosen[self._generator.integers(len(system.least), size=_BATCH)] = True
        # Pricing alone would find the columns of hundreds of quota levels one level at a time.
        starts, lengths = system.matrix.indptr[:-1], np.diff(system.matrix.indptr)
        entries = starts[lengths > 0] + self._generator.integers(lengths[lengths > 0], size=(2, (lengths > 0).sum()))
        self._chosen[system.matrix.indices[entries]] = True

    def relax(self, gains: Floats) -> Point:
        """The whole linear program. It leaves the set holding the variables that matter to it."""
        point = self._generate(np.zeros(len(gains)), elastic=True)
        if point.limit < -10 * TOLERANCE:
            return INFEASIBLE
        return self._generate(gains, elastic=False)

    def solve(self, gains: Floats, effort: Effort) -> Floats | None:
        """A whole-number point within the set."""
        return self._spread(maximise(self._restricted(), gains[self._chosen], effort, integer=True).values)

    def _generate(self, gains: Floats, elastic: bool) -> Point:
        system, tolerance = self._system, _UNPRICED * (np.abs(gains).max() or 1)
        for _ in range(_ROUNDS):
            small, small_gains = self._restricted(), gains[self._chosen]
            if elastic:
                small, small_gains = _elastic(small), np.append(small_gains, -np.ones(2 * len(system.low)))
            point = maximise(small, small_gains, self._effort, integer=False)
            if point.duals is None:
                return Point(self._spread(point.values), unbounded=point.unbounded)
            reduced = np.where(self._chosen | (system.most <= 0), 0, gains - point.duals @ system.matrix)
            wanted = np.flatnonzero(reduced > tolerance)
            if not len(wanted) or (elastic and point.limit >= 0):
                return Point(self._spread(point.values), limit=point.limit)
            wanted = self._generator.permutation(wanted)  # so that ties are spread over the table
            best = np.argpartition(-reduced[wanted], min(_BATCH, len(wanted)) - 1)[:_BATCH]
            self._chosen[wanted[best]] = self._chosen[wanted[: _BATCH // 4]] = True
        return Point(None, limit=math.inf)

    def _restricted(self) -> LinearSystem:
        return _with_columns(self._system, np.flatnonzero(self._chosen))

    def _spread(self, values: Floats | None) -> Floats | None:
        if values is None:
            return None
        spread = np.zeros(len(self._chosen))
        spread[self._chosen] = values[: self._chosen.sum()]
        return spread


class Merged:
    """The same program with one variable for each set of experiments that no row or gain tells apart."""

    def __init__(self, system: LinearSystem, gains: Floats) -> None:
        # Columns that agree in two random projections are the same.
        first, second = np.random.default_rng(0).normal(size=(2, len(system.low))) / row_scales(system.matrix)
        apart = np.where(np.arange(len(gains)) < system.experiments, 0, np.arange(1, len(gains) + 1))
        keys = np.array([first @ system.matrix, second @ system.matrix, gains, apart])
        self._order = np.lexsort(keys)
        self._starts = np.flatnonzero(np.append(True, np.diff(keys[:, self._order]).any(axis=0)))
        self._whole = system
        least, most = (np.add.reduceat(bound[self._order], self._starts) for bound in (system.least, system.most))
        self.system = replace(_with_columns(system, self._order[self._starts]), least=least, most=most)
        self.gains = gains[self._order[self._starts]]

    def spread(self, totals: Floats) -> Floats:
        """Share each total among its experiments, filling them in turn."""
        values = self._whole.least.astype(float)
        sizes = np.diff(self._starts, append=len(values))
        values[self._order[self._starts[sizes == 1]]] = totals[sizes == 1]
        for merged in np.flatnonzero((sizes > 1) & (totals > self.system.least)):
            members = self._order[self._starts[merged] :][: sizes[merged]]
            extra = totals[merged] - self.system.least[merged]
            filled = np.minimum(np.cumsum(self._whole.most[members] - values[members]), extra)
            values[members] += np.diff(filled, prepend=0)
        return values


def _with_columns(system: LinearSystem, columns: Ints) -> LinearSystem:
    return replace(
        system,
        matrix=sparse.csr_array(system.matrix[:, columns]),
        least=system.least[columns],
        most=system.most[columns],
        integer=system.integer[columns],
        experiments=int((columns < system.experiments).sum()),
    )


def _elastic(system: LinearSystem) -> LinearSystem:
    """With two more variables for each row, which take up any excess or shortfall."""
    rows = len(system.low)
    return replace(
        system,
        matrix=sparse.hstack([system.matrix, sparse.eye_array(rows), -sparse.eye_array(rows)], format="csr"),
        least=np.append(system.least, np.zeros(2 * rows)),
        most=np.append(system.most, np.full(2 * rows, np.inf)),
        integer=np.append(system.integer, np.zeros(2 * rows, dtype=bool)),
    )
