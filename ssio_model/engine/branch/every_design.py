"""Every design of a small problem, built a run at a time, with the partial designs that lead nowhere dropped.

The runs of a block stand in the order of their atoms, and neighbouring blocks of one shape in the order of their runs,
so each design appears once. In an ordered design, every sequence counts.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.numerics.indexing import joint_codes, numbered_copies
from ssio_model.space.atoms import Atoms
from ssio_model.space.blocks.structures import every_labelling
from ssio_model.space.space import Space

_MOST_ATOMS = 5000
_MOST_RUNS = 60
_THINNING = 100  # Constraints seldom leave a smaller share of the selections, so beyond it no attempt is made.
# These count the work of building as so many designs.
_SHAPE_WORK = 25  # for each run of one shape of blocks
_PARTIAL_WORK = 0.1  # for each partial design
_MOST_TOTALS = 2e7  # partial designs x constraints, held at once: more trades time for larger proofs
_ROOM = 1e-8  # This share of a total's terms is more than the final check allows, so no design is dropped wrongly.


@dataclass(frozen=True)
class Stack:
    """Designs of one size and shape, with any changes at the same places. Each meets the constraints, or nearly."""

    atoms: Atoms
    picks: Ints  # (designs, runs): positions in `atoms`
    labels: Ints | None  # (runs, levels)
    extras: Floats  # (designs, extra variables): the least that each may be, which the runs often decide

    def __len__(self) -> int:
        return len(self.picks)

    def __getitem__(self, which: Ints | slice) -> "Stack":
        return Stack(self.atoms, self.picks[which], self.labels, self.extras[which])

    def runs(self, design: int) -> Atoms:
        return Atoms(self.atoms.experiments[self.picks[design]], self.atoms.cells[self.picks[design]], self.labels)


class _TooManyError(Exception):
    pass


def every_design(space: Space, most: float) -> list[Stack] | None:
    """None where they are endless, or would take more work than this many designs do."""
    constraints = space.constraints
    usable = int(space.candidates.usable.sum())
    likeliest = min(max(usable // 2, constraints.smallest), constraints.largest, usable)
    if constraints.largest > _MOST_RUNS or math.comb(usable, likeliest) > _THINNING * most:
        return None
    if (atoms := _every_atom(space)) is None:
        return None
    try:
        return _Builder(space, atoms, most).stacks() if len(atoms) else []
    except _TooManyError:
        return None


def _every_atom(space: Space) -> Atoms | None:
    """Sorted by experiment."""
    problem = space.problem
    cell_set = space.cell_set
    experiments = np.flatnonzero(space.candidates.usable)
    rows = space.candidates.rows_of(experiments)
    is_present = space.candidates.present(experiments) > 0
    counts = np.where(is_present[..., None], problem.free.counts(cell_set.low[rows], cell_set.high[rows]), 1)
    if problem.links.cells or not cell_set.is_bounded or counts.prod(axis=(1, 2)).sum() > _MOST_ATOMS:
        return None
    owner = np.arange(len(experiments))
    cells = np.empty((len(owner), 0, counts.shape[2]))
    for member in range(rows.shape[1]):
        own = rows[owner, member]
        copied, settings = cell_set.grid(own, counts[owner, member].astype(int))
        kept = cell_set.allows(own[copied], settings) | ~is_present[owner[copied], member]
        owner = owner[copied[kept]]
        cells = np.concatenate([cells[copied[kept]], settings[kept, None]], axis=1)
    return Atoms(experiments[owner], cells)


class _Builder:
    def __init__(self, space: Space, atoms: Atoms, most: float) -> None:
        self._space = space
        self._atoms = atoms
        self._work_left = most
        self._repeats = space.candidates.most[atoms.experiments]
        # How many runs the experiments from each atom's onward can supply.
        self._supply = np.cumsum(space.candidates.most[::-1])[::-1][atoms.experiments]
        # An experiment that must be run is one more row.
        constraints = space.constraints
        required = np.flatnonzero(space.candidates.least > 0)
        self._costs = np.hstack([constraints.costs(atoms).T, atoms.experiments[:, None] == required])
        self._extra_costs = np.vstack([constraints.extra_columns, np.zeros((len(required), space.system.extras))])
        room = _ROOM * (1 + constraints.largest * np.abs(self._costs).max(axis=0))
        self._low = np.append(constraints.low, space.candidates.least[required]) - room
        self._high = np.append(constraints.high, np.full(len(required), np.inf)) + room
        # For each level, a code that is the same for atoms that may share a block.
        self._classes: list[Ints] = []
        slots = space.problem.slots
        for depth, level in enumerate(slots.levels if slots else ()):
            assert slots is not None
            codes = slots.classes(depth, len(space.problem.matrix))[space.problem.members[atoms.experiments, 0]]
            held = (np.unique(atoms.cells[:, 0, cell], return_inverse=True)[1] for cell in level.held_cells)
            self._classes.append(joint_codes([codes, *held]))
        self._are_crossed = bool(slots and slots.are_crossed)
        # For each cell that given blocks hold, every atom's block and value.
        rows = space.problem.members[atoms.experiments, 0]
        shared = slots.shared if slots else ()
        self._shared = [(space.problem.data[one.blocks][rows], atoms.cells[:, 0, one.cell]) for one in shared]
        self._order = order = space.problem.order
        values = space.problem.values_at(rows, atoms.cells[:, 0])
        self._watched = {name: values[name] for name in order.watched} if order else {}
        # For each limit within blocks, every atom's cost.
        self._limits = slots.limits if slots else ()
        self._charge(_SHAPE_WORK * len(self._limits))
        self._within = [space.problem.run_costs(limit.row, rows, atoms.cells[:, 0]) for limit in self._limits]

    def stacks(self) -> list[Stack]:
        constraints = self._space.constraints
        slots = self._space.problem.slots
        shapes: list[Ints] = []
        for runs in range(max(constraints.smallest, 1), constraints.largest + 1):
            every = every_labelling(slots.levels if slots else (), runs, has_order=bool(self._order))
            for labels in islice(every, math.ceil(self._work_left / _SHAPE_WORK) + 1):
                self._charge(_SHAPE_WORK * runs)
                shapes += [] if labels is None else [labels]
        # The largest go first, since they are the likeliest to be too many.
        return [stack for labels in shapes[::-1] for stack in self._filled(labels) if len(stack)][::-1]

    def _charge(self, work: float) -> None:
        self._work_left -= work
        if self._work_left < 0:
            raise _TooManyError

    def _filled(self, labels: Ints) -> Iterator[Stack]:
        least, most = self._extra_limits(labels)
        low, high = self._left_for_runs(least, most)
        cheapest, dearest = self._costs.min(axis=0), self._costs.max(axis=0)
        picks = np.empty((1, 0), dtype=np.int16)
        totals = np.zeros((1, len(low)))
        for place in range(len(labels)):
            parents, atoms = self._next_runs(picks, labels)
            totals = totals[parents] + self._costs[atoms]
            picks = np.column_stack([picks[parents], atoms.astype(np.int16)])
            left = len(labels) - place - 1
            kept = ((totals <= high - left * cheapest) & (totals >= low - left * dearest)).all(axis=1)
            kept &= self._are_crossed or bool(self._order) or _has_blocks_in_order(picks, labels)
            kept[kept] = self._may_meet_limits(picks[kept], labels)
            picks, totals = picks[kept], totals[kept]
        for alike in self._by_changes(picks):
            if self._order:
                values = {name: column[picks[alike[0]]] for name, column in self._watched.items()}
                least, most = self._order.counted(values, least), self._order.counted(values, most)
            extras, is_possible = self._extras(totals[alike], least, most)
            self._charge(is_possible.sum())
            blocks = labels if self._space.problem.slots else None
            yield Stack(self._atoms, picks[alike[is_possible]], blocks, extras[is_possible])

    def _by_changes(self, picks: Ints) -> list[Ints]:
        """The designs, in sets that make their changes at the same places."""
        if not len(picks):
            return []
        changes = [own for column in self._watched.values() for own in (np.diff(column[picks]) != 0).T]
        kinds = joint_codes([np.zeros(len(picks), dtype=np.int64), *changes])
        self._charge(_SHAPE_WORK * picks.shape[1] * kinds.max())
        return np.split(np.argsort(kinds, kind="stable"), np.bincount(kinds).cumsum()[:-1])

    def _may_meet_limits(self, picks: Ints, labels: Ints) -> Flags:
        """Whether each block that the last run is in can still keep the limits within it."""
        place = picks.shape[1] - 1
        kept = np.ones(len(picks), dtype=bool)
        self._charge(_PARTIAL_WORK * len(self._limits) * (len(picks) + _SHAPE_WORK))
        for limit, costs in zip(self._limits, self._within, strict=True):
            is_in = labels[:, limit.depth] == labels[place, limit.depth]
            used, left = costs[picks[:, is_in[: place + 1]]].sum(axis=1), is_in[place + 1 :].sum()
            room = _ROOM * is_in.sum() * np.abs(costs).max()
            kept &= (used + left * costs.min() <= limit.high + room) & (used + left * costs.max() >= limit.low - room)
        return kept

    def _next_runs(self, picks: Ints, labels: Ints) -> tuple[Ints, Ints]:
        """Each atom that may follow each partial design, and which that is."""
        place = picks.shape[1]
        follows = place > 0 and not self._order and (labels[place] == labels[place - 1]).all()
        first = picks[:, -1].astype(int) if follows else np.zeros(len(picks), dtype=int)
        self._charge(_PARTIAL_WORK * (len(self._atoms) - first).sum())
        if (len(self._atoms) - first).sum() * (len(self._low) + self._space.system.extras) > _MOST_TOTALS:
            raise _TooManyError
        parents, steps = numbered_copies(len(self._atoms) - first)
        atoms = first[parents] + steps
        experiments = self._atoms.experiments
        earlier = (experiments[picks][parents] == experiments[atoms, None]).sum(axis=1)
        kept = earlier < self._repeats[atoms]
        if self._order is None:
            still_to_fill = (labels[place:] == labels[place]).all(axis=1).sum()
            kept &= earlier + still_to_fill <= self._supply[atoms]
        elif self._order.cell is not None:
            kept &= self._atoms.cells[atoms, 0, self._order.cell] == place + 1
        for classes, own in zip(self._classes, labels.T, strict=True):
            if (leader := int(np.argmax(own == own[place]))) < place:
                kept &= classes[atoms] == classes[picks[parents, leader]]
        for blocks, values in self._shared:
            kept &= (
                (blocks[picks][parents] != blocks[atoms, None]) | (values[picks][parents] == values[atoms, None])
            ).all(axis=1)
        return parents[kept], atoms[kept]

    def _extra_limits(self, labels: Ints) -> tuple[Floats, Floats]:
        system = self._space.system
        least, most = system.least[system.experiments :].copy(), system.most[system.experiments :].copy()
        slots = self._space.problem.slots
        for level, own in zip(slots.levels if slots else (), labels.T, strict=True):
            if level.counter is not None:
                least[level.counter] = most[level.counter] = own.max() + 1
        return least, most

    def _left_for_runs(self, least: Floats, most: Floats) -> tuple[Floats, Floats]:
        """The limits of each row, less what extra variables within these limits can add to it."""
        costs = self._extra_costs
        ends = np.where(costs != 0, costs * np.array([least, most])[:, None], 0)
        room = _ROOM * np.abs(np.where(np.isfinite(ends), ends, 0)).sum(axis=(0, 2))
        return self._low - ends.max(axis=0).sum(axis=1) - room, self._high - ends.min(axis=0).sum(axis=1) + room

    def _extras(self, totals: Floats, least: Floats, most: Floats) -> tuple[Floats, Flags]:
        """The least of each extra variable for each design, and whether the rows can then hold.

        Only rows with one extra variable are read for its limits. That settles the switches of set-ups and rules.
        """
        system = self._space.system
        costs = self._extra_costs
        lows, highs = np.tile(least, (len(totals), 1)), np.tile(most, (len(totals), 1))
        for row in np.flatnonzero(np.count_nonzero(costs, axis=1) == 1):
            extra = np.flatnonzero(costs[row])[0]
            if system.integer[system.experiments + extra]:
                ends = (np.array([[self._low[row]], [self._high[row]]]) - totals[:, row]) / costs[row, extra]
                lows[:, extra] = np.maximum(lows[:, extra], np.ceil(ends.min(axis=0) - _ROOM))
                highs[:, extra] = np.minimum(highs[:, extra], np.floor(ends.max(axis=0) + _ROOM))
        is_possible = np.asarray((lows <= highs).all(axis=1))
        if system.extras and is_possible.any():
            limits, kinds = np.unique(np.hstack([lows, highs])[is_possible], axis=0, return_inverse=True)
            low, high = np.array([self._left_for_runs(*np.split(own, 2)) for own in limits])[kinds].swapaxes(0, 1)
            is_possible[is_possible] = ((low <= totals[is_possible]) & (totals[is_possible] <= high)).all(axis=1)
        return lows, is_possible


def _has_blocks_in_order(picks: Ints, labels: Ints) -> Flags:
    """Whether each block that the last run is in, so far, comes no earlier than a neighbour of its shape."""
    place = picks.shape[1] - 1
    in_order = np.ones(len(picks), dtype=bool)
    for depth, own in enumerate(labels.T):
        block, before = np.flatnonzero(own == own[place]), np.flatnonzero(own == own[place] - 1)
        if len(block) != len(before) or (labels[block[0], :depth] != labels[before[0], :depth]).any():
            continue
        if np.array_equal(np.diff(labels[block], axis=0), np.diff(labels[before], axis=0)):
            # The earlier runs of the block have passed this test, so only a tie among them leaves it open.
            is_tied = (picks[:, block[0] : place] == picks[:, before[0] : place - len(block)]).all(axis=1)
            in_order &= ~is_tied | (picks[:, place] >= picks[:, place - len(block)])
    return in_order
