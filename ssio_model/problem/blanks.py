"""The blank cells of a table: the values that each may take."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import SupportsIndex

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.problem.domains import INTERVAL, Domain

FEW_VALUES = 9  # up to here, a value that is drawn at random often fits a condition


class CellBounds:
    """The least and the greatest value of each cell of some columns. A cell is open if they differ."""

    low: Floats
    high: Floats

    @cached_property
    def open(self) -> Flags:
        return self.low < self.high

    @cached_property
    def open_rows(self) -> Flags:
        return np.asarray(self.open.any(axis=1))


@dataclass(frozen=True)
class Transform:
    """From the user's values of a column to those of a monotone function of it, such as its logarithm, and back."""

    forward: Callable[[Floats], Floats]
    back: Callable[[Floats], Floats]


@dataclass(frozen=True)
class Blanks(CellBounds):
    """The columns that hold one kind of blank, in the user's units. At a known cell all three arrays hold its value."""

    names: tuple[str, ...]
    low: Floats  # (n, columns); may be -inf for a free cell
    high: Floats
    start: Floats  # free: the mean of the column's known cells, clipped into the range; unknown: the range's middle
    domains: Mapping[str, Domain] = field(default_factory=dict)  # a column that is left out is an interval
    transforms: Mapping[int, Transform] = field(default_factory=dict)  # by column, where it is not in those units
    sources: Ints | None = (
        None  # (n,): where rows are runs of one candidate, the first, whose unknown values they share
    )

    @classmethod
    def none(cls, rows: int) -> "Blanks":
        empty = np.empty((rows, 0))
        return cls((), empty, empty, empty)

    def domain(self, column: SupportsIndex) -> Domain:
        return self.domains.get(self.names[column], INTERVAL)

    @cached_property
    def continuous(self) -> Flags:
        """(columns,)"""
        return np.array([self.domain(column).is_continuous for column in range(len(self.names))], dtype=bool)

    @cached_property
    def fine(self) -> Flags:
        """(columns,): the discrete numbers with so many values that a random one seldom fits a condition."""
        fine = np.zeros(len(self.names), dtype=bool)
        for domain, columns in self._columns_by_domain.items():
            if domain.is_ordered and not domain.is_continuous:
                fine[columns] = (domain.count(self.low[:, columns], self.high[:, columns]) > FEW_VALUES).any(axis=0)
        return fine

    def counts(self, low: Floats, high: Floats) -> Floats:
        """`Domain.count` for all the columns, which lie along the last axis."""
        counts = INTERVAL.count(low, high)
        for domain, columns in self._columns_by_domain.items():
            counts[..., columns] = domain.count(low[..., columns], high[..., columns])
        return counts

    def take(self, rows: Ints) -> "Blanks":
        return replace(self, low=self.low[rows], high=self.high[rows], start=self.start[rows], sources=None)

    def sources_of(self, rows: Ints) -> Ints:
        return rows if self.sources is None else self.sources[rows]

    def at_shares(self, low: Floats, high: Floats, shares: Floats) -> Floats:
        """`Domain.at` for all the columns, which lie along the last axis."""
        low, high, shares = np.broadcast_arrays(low, high, shares)
        values = INTERVAL.at(low, high, shares)
        for domain, columns in self._columns_by_domain.items():
            values[..., columns] = domain.at(low[..., columns], high[..., columns], shares[..., columns])
        return values

    def nearest(self, low: Floats, high: Floats, values: Floats) -> Floats:
        """`Domain.nearest` for all the columns, which lie along the last axis."""
        low, high, values = np.broadcast_arrays(low, high, values)
        values = INTERVAL.nearest(low, high, values)
        for domain, columns in self._columns_by_domain.items():
            values[..., columns] = domain.nearest(low[..., columns], high[..., columns], values[..., columns])
        return values

    @cached_property
    def _columns_by_domain(self) -> dict[Domain, list[int]]:
        columns: dict[Domain, list[int]] = {}
        for name, domain in self.domains.items():
            columns.setdefault(domain, []).append(self.names.index(name))
        return columns
