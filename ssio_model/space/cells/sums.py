"""Proving that no cells of a row meet `where`, from the limits that are sums with a part for each cell.

Linear limits and counts are such sums, and together they make a small integer program. Unlike the splitting of boxes,
that copes with any number of cells.
"""

from itertools import compress

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.feasibility import find_point
from ssio_constraints.system import Label, LinearSystem
from ssio_model.expressions.conditions import is_sum, magnitude
from ssio_model.numerics.indexing import numbered_copies
from ssio_model.problem import Problem

_FEW_VALUES = 30  # a cell with no more has a binary variable for each, so its part may have any shape
_ROOM = 1e-8  # of the size of a limit's parts: more than any check of a design forgives
_NODES = 200  # more trades time for a proof


class Sums:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        free = problem.free
        self._counts = free.counts(free.low, free.high)
        self._is_listed: Flags = np.asarray(self._counts.max(axis=0, initial=1) <= _FEW_VALUES)
        listed = set(compress(free.names, self._is_listed))
        unbounded = set(compress(free.names, np.isinf((free.high - free.low).max(axis=0, initial=0))))
        self._limits = [
            limit
            for limit in problem.where
            if limit.expression.names.isdisjoint(unbounded) and is_sum(limit.expression, set(free.names), listed)
        ]
        read = frozenset().union(*(limit.expression.names for limit in self._limits))
        self._read: Flags = np.array([name in read for name in free.names], dtype=bool)

    def rule_out(self, row: int) -> bool:
        """True is a proof, and false says nothing."""
        if not (self._read & self._problem.free.open[row]).any():
            return False
        system = self._system(row)
        return bool(np.isfinite(system.matrix.data).all()) and find_point(system, nodes=_NODES).proven_infeasible

    def _system(self, row: int) -> LinearSystem:
        """Each variable moves one cell up from its low end: to one of its values, by one step, or across its range."""
        free = self._problem.free
        counts = self._counts[row]
        low = free.low[row]
        opened = self._read & free.open[row]
        column, number = numbered_copies(np.where(self._is_listed, counts - 1, 1).astype(int) * opened)
        is_listed = self._is_listed[column]
        is_stepped = np.array([free.domain(each).is_evenly_spaced for each in column]) & ~is_listed
        most = np.where(is_stepped, counts[column] - 1, 1)
        shares = np.zeros((len(column), len(low)))
        shares[np.arange(len(column)), column] = np.where(is_listed, (number + 1.5) / counts[column], 1)
        moved = np.where(shares > 0, free.at_shares(low, free.high[row], shares), low)
        levels, sizes = self._levels(row, np.vstack([low, moved]))
        room = _ROOM * sizes.sum(axis=1)
        ends = np.array([(limit.low, limit.high) for limit in self._limits]).T - levels[:, 0]
        one_value = _one_value_each(column[is_listed], np.flatnonzero(is_listed), len(column))
        matrix = sparse.vstack([sparse.csr_array((levels[:, 1:] - levels[:, :1]) / most), one_value], format="csr")
        return LinearSystem(
            matrix,
            np.append(ends[0] - room, np.zeros(one_value.shape[0])),
            np.append(ends[1] + room, np.ones(one_value.shape[0])),
            (Label("where", "where"),) * matrix.shape[0],
            np.zeros(len(column)),
            most,
            is_listed | is_stepped,
            experiments=0,
        )

    def _levels(self, row: int, cells: Floats) -> tuple[Floats, Floats]:
        """(limits, points): the value of each limit's expression, and the size of its parts."""
        values = self._problem.values_at(np.full(len(cells), row), cells)
        expressions = [limit.expression for limit in self._limits]
        zeros = np.zeros(len(cells))
        return (
            np.array([expression.evaluate(values) + zeros for expression in expressions]),
            np.array([magnitude(expression, values) + zeros for expression in expressions]),
        )


def _one_value_each(columns: Ints, variables: Ints, count: int) -> sparse.csr_array:
    """A row for each listed cell, which adds up its variables."""
    distinct, rows = np.unique(columns, return_inverse=True)
    return sparse.csr_array((np.ones(len(rows)), (rows, variables)), shape=(len(distinct), count))
