"""The tree for a small problem whose prices peak at the corners of its free cells. It takes many nodes at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.engine.branch.batched_relaxation import BatchedRelaxation, Solved
from ssio_model.engine.branch.branching import CUT_MARGIN, NARROWEST, reach_of
from ssio_model.engine.branch.search import NODE_GAP_DIVISOR, Search
from ssio_model.engine.incumbent import Incumbent
from ssio_model.engine.runtime.clock import Clock, Stop
from ssio_model.numerics.indexing import numbered_copies
from ssio_model.space.atoms import Atoms, Plan
from ssio_model.space.space import Space

_BATCH_ENTRIES = 120_000  # nodes x atoms^2: fewer calls against the cache, and a prompt stop
_BYTES_OF_A_NODE = 300  # besides its array
_CELL_WEIGHT = 0.3  # of a mixture's loss, beside a fraction's: one cut takes away only part of it
_LAST_RESORT = 1e-9  # the loss given to a split that explains nothing, so that some split is always found


@dataclass(frozen=True)
class _Nodes:
    """Boxes. Their sides are the experiments' numbers of runs, and then the free cells."""

    bound: Floats  # (nodes,)
    low: Floats  # (nodes, sides)
    high: Floats

    def __getitem__(self, which: Flags) -> "_Nodes":
        return _Nodes(self.bound[which], self.low[which], self.high[which])


def corner_counts(space: Space) -> Floats:
    """(experiments,): how many atoms each has in this tree."""
    return np.asarray(2.0 ** space.cell_set.open[space.problem.members[:, 0]].sum(axis=1))


class BatchedTree(Search[tuple[float, Floats, Floats]]):
    def __init__(
        self, space: Space, bound: float, incumbent: Incumbent, polish: Callable[[Plan], Plan], gap: float, clock: Clock
    ) -> None:
        self._space = space
        self._polish = polish
        self._count = space.candidates.count
        self._rows = space.problem.members[:, 0]
        is_open = space.cell_set.open[self._rows]
        self._cell_owner, self._cell_column = np.nonzero(is_open)
        self._owner, corner = numbered_copies(corner_counts(space).astype(int))
        self._members = (self._owner[:, None] == np.arange(self._count)).astype(float)  # (atoms, experiments)
        digit = (np.cumsum(is_open, axis=1) - 1)[is_open]
        owns = self._owner[:, None] == self._cell_owner
        self._at_high = owns & (corner[:, None] >> digit & 1 == 1)  # (atoms, cells)
        self._at_low = owns & ~self._at_high
        self._relaxation = BatchedRelaxation(space, self._owner)
        low = np.append(space.system.least, space.cell_set.low[self._rows][is_open])
        high = np.append(space.system.most, space.cell_set.high[self._rows][is_open])
        self._widths = (high - low)[self._count :]
        super().__init__(incumbent, gap, clock, 2 * low.nbytes + _BYTES_OF_A_NODE)
        self._open(bound, (bound, low, high))

    def _advance(self, stop: Stop, nodes: float) -> None:
        taken = self._take(min(max(_BATCH_ENTRIES // len(self._owner) ** 2, 1), nodes))
        self.nodes += len(taken)
        batch = self._undecided(_Nodes(*map(np.array, zip(*taken, strict=True))))
        if not len(batch.bound):
            return
        count = self._count
        limits = batch.low[:, :count], batch.high[:, :count]
        solved = self._relaxation.solve(self._corners(batch), *limits, self._cutoff, self._gap / NODE_GAP_DIVISOR)
        point, shares = self._point(batch, solved)
        batch = _Nodes(np.maximum(batch.bound, solved.bound), batch.low, batch.high)
        self._try_rounding(batch, point)
        self._narrow(batch, solved)
        losses = self._losses(batch, solved, point, shares)
        for bound, low, high, own_losses, own_point in zip(
            batch.bound.tolist(), batch.low, batch.high, losses, point, strict=True
        ):
            side = int(own_losses.argmax())
            if bound >= self._cutoff:
                self._note_closed(bound)
            elif own_losses[side] > 0:
                self._split(bound, low, high, side, own_point[side])
            elif high[self._cell_owner].any():
                self._note_closed(bound)  # its cells are too narrow to split
            else:
                self._open(bound, (bound, low, high))  # fixing has left one design, which is still to be scored

    def _undecided(self, batch: _Nodes) -> _Nodes:
        """Tighten the boxes by the size, drop those with no design, and score those that are one."""
        constraints = self._space.constraints
        least = batch.low[:, : self._count]
        most = batch.high[:, : self._count]
        np.minimum(most, least + constraints.largest - least.sum(axis=1, keepdims=True), out=most)
        np.maximum(least, most + constraints.smallest - most.sum(axis=1, keepdims=True), out=least)
        is_decided = (least == most).all(axis=1)
        is_design = is_decided & ~most[:, self._cell_owner].any(axis=1)
        for point in batch.low[is_design]:
            self._incumbent.offer(self._plan(point))
        has_designs = (least <= most).all(axis=1) & ~is_design
        for node in np.flatnonzero(is_decided & has_designs):
            has_designs[node] = not self._space.system.broken(most[node]).any()
        return batch[has_designs]

    def _cells(self, points: Floats) -> Floats:
        """(..., experiments, c), from (..., sides)."""
        fixed = self._space.cell_set.low[self._rows]
        cells = np.broadcast_to(fixed, (*points.shape[:-1], *fixed.shape)).copy()
        cells[..., self._cell_owner, self._cell_column] = points[..., self._count :]
        return cells

    def _regressors(self, experiments: Ints, cells: Floats) -> Floats:
        rows = np.broadcast_to(self._rows[experiments], cells.shape[:-1])
        return self._space.information.of_rows(rows, cells)[..., 0, :]

    def _corners(self, batch: _Nodes) -> Floats:
        """(nodes, atoms, p)."""
        cells = self._cells(batch.low)[:, self._owner]
        atom, cell = np.nonzero(self._at_high)
        cells[:, atom, self._cell_column[cell]] = batch.high[:, self._count + cell]
        return self._regressors(self._owner, cells)

    def _point(self, batch: _Nodes, solved: Solved) -> tuple[Floats, Floats]:
        """The relaxation's mean in each box, and for each cell the share of its weight at the high end."""
        totals = solved.weights @ self._members
        shares = solved.weights @ self._at_high / totals[:, self._cell_owner]
        cells = batch.low[:, self._count :] + shares * (batch.high - batch.low)[:, self._count :]
        return np.clip(np.hstack([totals, cells]), batch.low, batch.high), shares

    def _plan(self, point: Floats) -> Plan:
        experiments = np.repeat(np.arange(self._count), point[: self._count].round().astype(int))
        runs = Atoms(experiments, self._cells(point)[experiments, None])
        return self._space.plan(runs, np.zeros(0)) if len(runs) else self._incumbent.best

    def _try_rounding(self, batch: _Nodes, point: Floats) -> None:
        constraints = self._space.constraints
        sizes = point[:, : self._count].round().sum(axis=1)
        point = point[(batch.bound < self._cutoff) & (constraints.smallest <= sizes) & (sizes <= constraints.largest)]
        if not len(point):
            return
        counts = point[:, : self._count].round()
        values = self._relaxation.values(self._regressors(np.arange(self._count), self._cells(point)), counts)
        for node in np.argsort(values):
            if values[node] >= self._cutoff:
                return
            if not self._space.system.broken(counts[node]).any():
                plan = self._plan(point[node])
                self._incumbent.offer(self._polish(plan) if plan.value < self._incumbent.value else plan)

    def _narrow(self, batch: _Nodes, solved: Solved) -> None:
        least = batch.low[:, : self._count]
        most = batch.high[:, : self._count]
        spare = solved.ceiling - solved.value / self._to_beat
        reach = reach_of(np.where(spare > 0, spare, math.inf)[:, None], solved.reduced)
        np.maximum(least, np.where(solved.reduced > 0, most - reach, least), out=least)
        np.minimum(most, np.where(solved.reduced < 0, least + reach, most), out=most)

    def _losses(self, batch: _Nodes, solved: Solved, point: Floats, shares: Floats) -> Floats:
        """(nodes, sides): what the relaxation gains from each fraction and mixture of corners, as in `branching`."""
        weights = solved.weights
        totals = weights @ self._members
        widths = batch.high - batch.low
        curvature = np.square(solved.sloped).sum(axis=2) * np.square(solved.whitened).sum(axis=2)
        fraction = point[:, : self._count] % 1
        by_runs = fraction * (1 - fraction) * ((weights * curvature) @ self._members) / totals
        by_runs += _LAST_RESORT * (1 + totals)
        across = (self._at_high.T / self._at_high.sum(axis=0)[:, None]) @ solved.sloped
        across -= (self._at_low.T / self._at_low.sum(axis=0)[:, None]) @ solved.sloped
        cell_widths = widths[:, self._count :] / self._widths
        by_cell = _CELL_WEIGHT * shares * (1 - shares) * np.square(across).sum(axis=2) + _LAST_RESORT * cell_widths
        by_cell *= totals[:, self._cell_owner] * (cell_widths > NARROWEST) * batch.high[:, self._cell_owner]
        return np.hstack([by_runs * (widths[:, : self._count] > 0), by_cell])

    def _split(self, bound: float, low: Floats, high: Floats, side: int, near: float) -> None:
        below = high.copy()
        above = low.copy()
        if side < self._count:
            below[side] = min(max(math.floor(near), low[side]), high[side] - 1)
            above[side] = below[side] + 1
        else:
            margin = CUT_MARGIN * (high[side] - low[side])
            below[side] = above[side] = min(max(near, low[side] + margin), high[side] - margin)
        self._open(bound, (bound, low.copy(), below))
        self._open(bound, (bound, above, high.copy()))
