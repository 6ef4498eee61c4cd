"""The constraints as limits on counts of treatments in groups of plots, and a first allocation that meets them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.conflicts.explain import explain
from ssio_constraints.errors import NoDesignError
from ssio_constraints.feasibility import find_point
from ssio_constraints.solving.propagation import narrowed
from ssio_constraints.system import BLOCKS, Label, LinearSystem
from ssio_model.numerics.indexing import joint_codes
from ssio_model.problem import Problem
from ssio_model.space.cells.cell_set import CellSet

_MOST_COUNTS = 3e6  # groups x treatments
_MOST_COSTS = 3e8  # those x rows, which are worked out to find the few that count
_NODES = 200  # of the integer program for a first allocation


@dataclass(frozen=True)
class Counts:
    """Each variable of the system is the number of plots of one treatment in one group."""

    groups: Ints  # (plots,), in rising order
    system: LinearSystem  # its first row is the size, and its last rows are the sizes of the groups

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.groups)

    @property
    def treatments(self) -> int:
        return self.system.experiments // len(self.sizes)

    @cached_property
    def ranges(self) -> tuple[Floats, Floats]:
        """(groups, treatments): no fewer plots than these, and no more."""
        narrow = narrowed(self.system) or self.system
        return narrow.least.reshape(-1, self.treatments), narrow.most.reshape(-1, self.treatments)

    @cached_property
    def replications(self) -> tuple[Floats, Floats]:
        """(treatments,): likewise over all the groups, in a design that has every treatment."""
        low, high = (end.sum(axis=0) for end in self.ranges)
        matrix, groups = self.system.matrix, len(self.sizes)
        for row in np.flatnonzero(np.diff(matrix.indptr) == groups):
            own = matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]] % self.treatments
            if (own == own[0]).all():
                low[own[0]] = max(low[own[0]], np.ceil(self.system.low[row]))
                high[own[0]] = min(high[own[0]], np.floor(self.system.high[row]))
        low = np.maximum(low, 1)
        plots = len(self.groups)
        return np.maximum(low, plots - high.sum() + high), np.minimum(high, plots - low.sum() + low)

    def of(self, treatments: Ints) -> Floats:
        return 1.0 * np.bincount(self.groups * self.treatments + treatments, minlength=self.system.experiments)

    def allow(self, treatments: Ints) -> bool:
        return not self.system.broken(self.of(treatments)).any()

    def first(self, seconds: float | None) -> Ints:
        """A treatment for each plot, as evenly as is easily found. The plots stand by group."""
        in_turn = np.arange(len(self.groups)) % self.treatments
        if self.allow(in_turn):
            return in_turn
        system, count = self.system, self.treatments
        if (point := find_point(system, seconds=seconds, nodes=_NODES)).proven_infeasible:
            raise explain(system)
        # Each treatment has a plot. And a group gains from each plot of a treatment, up to an even share.
        even = np.ceil(self.sizes / count).repeat(count)
        matrix = sparse.vstack([system.matrix, sparse.hstack([sparse.eye_array(count)] * len(self.sizes))])
        doubled = LinearSystem(
            sparse.csr_array(sparse.hstack([matrix, matrix])),
            np.append(system.low, np.ones(count)),
            np.append(system.high, np.full(count, np.inf)),
            (*system.labels, *[Label(BLOCKS, "a plot for every treatment")] * count),
            np.zeros(2 * len(even)),
            np.append(even, system.most),
            np.ones(2 * len(even), dtype=bool),
            2 * len(even),
        )
        spread = find_point(doubled, np.append(np.ones(len(even)), 0 * even), seconds=seconds, nodes=_NODES).values
        values = point.values if spread is None else spread.reshape(2, -1).sum(axis=0)
        if values is None:
            raise NoDesignError("No way was found to fill the blocks within the quotas.")
        return np.tile(np.arange(count), len(self.sizes)).repeat(values.astype(int))


class _Rows(NamedTuple):
    matrix: sparse.sparray  # (rows, groups x treatments)
    low: Sequence[float] | Floats
    high: Sequence[float] | Floats
    labels: Sequence[Label]


def of_filled_plots(problem: Problem, labels: Ints) -> tuple[Counts, Ints] | None:
    """Also the order that puts the plots by group. None where some limit is not on a count."""
    system, slots = problem.system, problem.slots
    assert slots is not None
    if not np.isin(system.matrix.data, (0, 1)).all():
        return None
    depths = sorted({one.depth for one in slots.limits})
    groups = joint_codes([np.zeros(len(labels), dtype=int), *labels.T[depths]])
    leaders = np.unique(groups, return_index=True)[1]
    everywhere = np.ones((1, len(leaders)))
    limited = np.flatnonzero((system.least > 0) | (system.most < len(labels)))
    repeats = sparse.kron(everywhere, sparse.eye_array(system.experiments, format="csr")[limited])
    parts = [
        _Rows(sparse.kron(everywhere, system.matrix), system.low, system.high, system.labels),
        _Rows(repeats, system.least[limited], system.most[limited], [Label("repeats", "repeats")] * len(limited)),
    ]
    for depth in depths:
        limits = [one for one in slots.limits if one.depth == depth]
        rows = system.matrix[[one.row for one in limits]]
        low, high = [one.low for one in limits], [one.high for one in limits]
        for block in range(labels[:, depth].max() + 1):
            is_in = sparse.csr_array(1.0 * (labels[leaders, depth] == block)[None])
            names = [system.labels[one.row].in_block(block) for one in limits]
            parts.append(_Rows(sparse.kron(is_in, rows, format="csr"), low, high, names))
    return _counts(groups, parts)


def of_given_plots(cell_set: CellSet, rows: Ints, settings: Floats) -> tuple[Counts, Ints] | None:
    """Likewise for units that are all run, with these settings of their cells as the treatments."""
    problem = cell_set.problem
    system, free = problem.system, problem.free
    expressions = [*problem.cell_costs.values(), *(one.expression for one in problem.where)]
    read = frozenset().union(*(one.names for one in expressions)).intersection(problem.data)
    keys = np.column_stack([free.low, free.high, *(problem.data[name] for name in sorted(read))])
    _, leaders, groups = np.unique(keys[rows], axis=0, return_index=True, return_inverse=True)
    count = len(leaders) * len(settings)
    if count > _MOST_COUNTS or count * len(expressions) > _MOST_COSTS:
        return None
    owners, cells = rows[leaders].repeat(len(settings)), np.tile(settings, (len(leaders), 1))
    is_open = (free.nearest(free.low[owners], free.high[owners], cells) == cells).all(axis=1)
    forbidden = sparse.csr_array(1.0 * ~(is_open & cell_set.allows(owners, cells))[None])
    parts = [
        _Rows(sparse.csr_array(np.ones((1, count))), [len(rows)], [len(rows)], system.labels[:1]),
        _Rows(forbidden, [0], [0], [Label("where", "where" if problem.where else "impute")]),
    ]
    values = problem.values_at(owners, cells)
    for row, cost in problem.cell_costs.items():
        costs = sparse.csr_array(cost.evaluate(values) + np.zeros((1, count)))
        if (costs.data != 1).any():
            return None
        parts.append(_Rows(costs, system.low[[row]], system.high[[row]], [system.labels[row]]))
    return _counts(groups, parts)


def _counts(groups: Ints, parts: list[_Rows]) -> tuple[Counts, Ints]:
    sizes = 1.0 * np.bincount(groups)
    count = parts[0].matrix.shape[1]
    in_groups = sparse.kron(sparse.eye_array(len(sizes)), np.ones((1, count // len(sizes))), format="csr")
    matrices, lows, highs, labels = zip(
        *parts, _Rows(in_groups, sizes, sizes, [Label(BLOCKS, BLOCKS)] * len(sizes)), strict=True
    )
    matrix = sparse.csr_array(sparse.vstack(matrices))
    matrix.eliminate_zeros()
    matrix.sort_indices()
    system = LinearSystem(
        matrix=matrix,
        low=np.concatenate(lows),
        high=np.concatenate(highs),
        labels=tuple(chain(*labels)),
        least=np.zeros(count),
        most=sizes.repeat(count // len(sizes)),
        integer=np.ones(count, dtype=bool),
        experiments=count,
    )
    return Counts(np.sort(groups), system), np.argsort(groups, kind="stable")
