"""The constraints as limits on counts of treatments in groups of plots, and a first allocation that meets them."""

from dataclasses import dataclass
from functools import cached_property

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

_MOST_COSTS = 3e8  # rows x groups x treatments, which are worked out to find the few that count
_NODES = 200  # of the integer program for a first allocation


@dataclass(frozen=True)
class Counts:
    """Each variable of the system is the number of plots of one treatment in one group."""

    groups: Ints  # (plots,)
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


def of_filled_plots(problem: Problem, labels: Ints) -> Counts | None:
    """None where some limit is not on a count."""
    system, slots = problem.system, problem.slots
    assert slots is not None
    if not np.isin(system.matrix.data, (0, 1)).all():
        return None
    groups = joint_codes(
        [0 * labels[:, 0], *(labels[:, depth] for depth in sorted({one.depth for one in slots.limits}))]
    )
    leaders = np.unique(groups, return_index=True)[1]
    limited = np.flatnonzero((system.least > 0) | (system.most < len(labels)))
    whole = sparse.vstack([system.matrix, sparse.eye_array(system.experiments, format="csr")[limited]])
    parts = [sparse.kron(np.ones((1, len(leaders))), whole)]
    low, high = [*system.low, *system.least[limited]], [*system.high, *system.most[limited]]
    names = [*system.labels, *[Label("repeats", "repeats")] * len(limited)]
    for depth in {one.depth for one in slots.limits}:
        limits = [one for one in slots.limits if one.depth == depth]
        blocks = range(labels[:, depth].max() + 1)
        is_in = 1.0 * (labels[leaders, depth] == np.array(blocks)[:, None])
        parts.append(sparse.kron(sparse.csr_array(is_in), system.matrix[[one.row for one in limits]], format="csr"))
        low += [one.low for one in limits] * len(blocks)
        high += [one.high for one in limits] * len(blocks)
        names += [system.labels[one.row].in_block(block) for block in blocks for one in limits]
    return _counts(groups, sparse.vstack(parts), low, high, names)


def of_given_plots(cell_set: CellSet, rows: Ints, settings: Floats) -> Counts | None:
    """For units that are all run, with these settings of their cells as the treatments."""
    problem = cell_set.problem
    system, free = problem.system, problem.free
    read = frozenset().union(
        *(one.names for one in (*problem.cell_costs.values(), *(one.expression for one in problem.where)))
    )
    keys = np.column_stack(
        [free.low, free.high, *(problem.data[name] for name in sorted(read.intersection(problem.data)))]
    )
    _, leaders, groups = np.unique(keys[rows], axis=0, return_index=True, return_inverse=True)
    if (len(problem.cell_costs) + 100) * len(leaders) * len(settings) > _MOST_COSTS:
        return None
    owners, cells = rows[leaders].repeat(len(settings)), np.tile(settings, (len(leaders), 1))
    values = problem.values_at(owners, cells)
    is_allowed = (free.nearest(free.low[owners], free.high[owners], cells) == cells).all(axis=1)
    parts = [sparse.csr_array(1.0 * np.array([is_allowed | True, ~(is_allowed & cell_set.allows(owners, cells))]))]
    for cost in problem.cell_costs.values():
        parts.append(sparse.csr_array(cost.evaluate(values) + np.zeros((1, len(owners)))))
        if (parts[-1].data != 1).any():
            return None
    own = list(problem.cell_costs)
    names = [
        system.labels[0],
        Label("where", "where" if problem.where else "impute"),
        *(system.labels[row] for row in own),
    ]
    return _counts(
        groups, sparse.vstack(parts), [len(rows), 0, *system.low[own]], [len(rows), 0, *system.high[own]], names
    )


def _counts(groups: Ints, matrix: sparse.sparray, low: list[float], high: list[float], labels: list[Label]) -> Counts:
    sizes = 1.0 * np.bincount(groups)
    count = matrix.shape[1]
    in_groups = sparse.kron(sparse.eye_array(len(sizes)), np.ones((1, count // len(sizes))), format="csr")
    matrix = sparse.csr_array(sparse.vstack([matrix, in_groups]))
    matrix.eliminate_zeros()
    matrix.sort_indices()
    labels = [*labels, *[Label(BLOCKS, BLOCKS)] * len(sizes)]
    ends = np.append(low, sizes), np.append(high, sizes)
    most = sizes.repeat(count // len(sizes))
    return Counts(
        groups, LinearSystem(matrix, *ends, tuple(labels), np.zeros(count), most, np.ones(count, bool), count)
    )
