"""Designs as arrays of levels, and the way back to a problem's rows and cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.engine.outcome import Selection
from ssio_model.problem import Problem
from ssio_model.problem.factors import Factors

FEW_LEVELS = 5  # a number that takes more values than this in a design is left as the search set it


@dataclass(frozen=True)
class Layouts:
    """A layout is (runs, factors). It rearranges the values of the design that was found, which any tie would use."""

    problem: Problem
    factors: Factors
    selection: Selection
    values: tuple[Floats, ...]  # of each factor, ascending: what its levels stand for
    found: Ints
    completed: Ints

    @classmethod
    def of(cls, problem: Problem, factors: Factors, selection: Selection) -> "Layouts":
        cells = dict(zip(problem.free.names, selection.cells.T, strict=True))
        own = [cells[name] if name in cells else factors.known[name][selection.rows] for name in factors.names]
        settings = np.vstack([np.column_stack(own), factors.completed])
        values, levels = zip(*(np.unique(column, return_inverse=True) for column in settings.T), strict=True)
        found, completed = np.split(np.column_stack(levels), [len(selection.rows)])
        return cls(problem, factors, selection, values, found, completed)

    @cached_property
    def sizes(self) -> Ints:
        return np.array([len(values) for values in self.values])

    @cached_property
    def is_discrete(self) -> Flags:
        return np.asarray((self.sizes <= FEW_LEVELS) | self.factors.is_category)

    @cached_property
    def is_included(self) -> Flags:
        """The runs that every design has. A row with free cells is never one, since it can stand for any setting."""
        rows = self.selection.rows
        system = self.problem.system
        asked = system.with_rows(system.rows_of_kind("include"))
        least = np.maximum(system.least, asked.low @ asked.matrix)[rows] * ~self.problem.free.open_rows[rows]
        return np.asarray(pd.Series(rows).groupby(rows).cumcount().to_numpy() < least)

    def runs(self, layout: Ints, like: Ints) -> tuple[Ints, Floats]:
        """The rows and cells of these settings, with -1 where no row has one.

        Each keeps what it can of the found run that it is `like`: the row, and any cells that are no factor.
        """
        rows = self.selection.rows[like]
        cells = self.selection.cells[like]
        free = self.problem.free
        for factor, name in enumerate(self.factors.names):
            if name in free.names:
                cells[:, free.names.index(name)] = self.values[factor][layout[:, factor]]
        is_changed = layout != self.found[like]
        is_moved = is_changed[:, self._listed].any(axis=1)
        is_moved |= ((cells < free.low[rows]) | (cells > free.high[rows])).any(axis=1)
        keys, owners = self._rows_by_setting
        rows[is_moved] = owners[keys.get_indexer(layout[is_moved][:, self._listed] @ self._strides)]
        return rows, cells

    @cached_property
    def _listed(self) -> Flags:
        return np.array([name in self.factors.known for name in self.factors.names])

    @cached_property
    def _strides(self) -> Ints:
        return np.cumprod(np.append(1, self.sizes[self._listed]))[:-1]

    @cached_property
    def _rows_by_setting(self) -> tuple[pd.Index, Ints]:
        """A key for each setting of the listed factors that some row has. Then those rows, and a last -1."""
        rows = np.flatnonzero(self.problem.system.most[: len(self.problem.matrix)] > 0)
        keys = np.zeros(len(rows), dtype=np.int64)
        for factor, stride in zip(np.flatnonzero(self._listed), self._strides, strict=True):
            column = self.factors.known[self.factors.names[factor]][rows]
            levels = np.searchsorted(self.values[factor], column).clip(max=self.sizes[factor] - 1)
            is_used = self.values[factor][levels] == column
            rows, keys = rows[is_used], (keys + stride * levels)[is_used]
        keys, firsts = np.unique(keys, return_index=True)  # included points come after the rows of a grid
        return pd.Index(keys), np.append(rows[firsts], -1)
