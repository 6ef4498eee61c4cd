"""A table of candidates for the constraint package's tests, and enumeration of a system's points."""

import itertools

import numpy as np

from ssio_constraints.assemble import assemble
from ssio_constraints.kinds.strata import Strata


class Columns:
    def __init__(self, **columns):
        self.columns = {name: np.asarray(values) for name, values in columns.items()}
        self.count = len(next(iter(self.columns.values())))

    def numbers(self, expression):
        return self.columns[expression].astype(float)

    def levels(self, column):
        names, codes = np.unique(self.columns[column], return_inverse=True)
        return codes, [str(name) for name in names]

    def strata(self, by, fixed_for=""):
        return Strata.of(self, by)

    def position(self, id):
        return id


def system_of(constraints, table, size=(0, np.inf), repeats=1, members=None):
    members = np.arange(table.count)[:, None] if members is None else np.array(members)
    size = (size, size) if np.isscalar(size) else size
    return assemble(constraints, table, size, np.full(len(members), repeats, dtype=float), members)[0]


def points_of(system):
    """Every whole-number point within the system's bounds that meets its rows."""
    ranges = [range(int(low), int(high) + 1) for low, high in zip(system.least, system.most, strict=True)]
    points = np.array(list(itertools.product(*ranges)), dtype=float).reshape(-1, len(ranges))
    totals = points @ system.matrix.toarray().T
    return points[((totals >= system.low - 1e-9) & (totals <= system.high + 1e-9)).all(axis=1)]
