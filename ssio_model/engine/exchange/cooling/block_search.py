"""Cooling designs in blocks. A chain keeps the number of blocks, so this opens and closes them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import NoDesignError
from ssio_model.engine.context import Context
from ssio_model.engine.exchange.cooling.block_layout import block_layout
from ssio_model.engine.exchange.cooling.chains import follow
from ssio_model.engine.exchange.cooling.layout import Layout
from ssio_model.engine.exchange.cooling.replicate_layout import with_replicates
from ssio_model.engine.exchange.cooling.search import QUICK, Cooling
from ssio_model.engine.exchange.interfaces import Turn
from ssio_model.numerics.indexing import numbered_copies
from ssio_model.space.atoms import Atoms, Plan
from ssio_model.space.blocks.structures import even_labels

Counts = tuple[int, ...]  # of the blocks at each level
_STRIDE = 0.2  # of a count: larger steps cross a wide range sooner
_MOST_SCOUTED = 24  # counts in a round
_ALL_SCOUTED = 6  # With no more counts than this, each is tried.
_SCOUTING_WORK = 4e7  # nominal nanoseconds for each
_RIVALS = 0.03  # counts whose best design is within this of the best take turns with it
_SCANNED = 8  # counts on either side, in each of the ever finer scans before the climb
_DROPPED = 0.03  # of the runs at a time
_RESHAPED = 4  # designs in a round that no chain could reach, each of which starts a short one
_SWAPS_TRIED = 16  # of whole blocks, to find those
_SIZES_TRIED = 100  # numbers of runs on either side, nearest first, for one that the blocks can hold
_ROUND_OFF = 1e-9


class BlockCooling(Cooling):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        assert self._space.problem.slots is not None
        self._slots = self._space.problem.slots
        self._layouts: dict[Counts, Layout] = {}
        self._best: dict[Counts, Plan | None] = {}  # None where no design has those counts

    def prepared(self, plan: Plan) -> Plan:
        counts = self._slots.counts(plan.extras)
        for trial in [] if plan.runs.blocks is not None else [counts, *self._around(counts)]:
            if found := self._with_counts(plan, trial):
                plan = found
                break
        if plan.runs.blocks is None:
            raise NoDesignError(
                "No way was found to fill the blocks with runs that agree in what each holds. Allow more `repeats`, "
                "or give the sizes of the blocks some room."
            )
        return super().prepared(self._with_room_for_changes(plan))

    def _with_room_for_changes(self, plan: Plan) -> Plan:
        """Rounding spends a budget on runs alone. This drops some, until the changes between the rest are paid for."""
        space = self._space
        order = self._slots.order
        trial = plan
        # Terms with a prior, such as those of given blocks, need no run.
        fewest = max(space.constraints.smallest, int((space.problem.prior.diagonal() == 0).sum()), 1)
        while trial.value == math.inf and order and order.counters:
            size = len(trial.runs) - math.ceil(_DROPPED * len(trial.runs))
            if size < fewest or (runs := self._resized(replace(trial.runs, blocks=None), size)) is None:
                return plan
            trial = space.plan(runs, plan.extras, plan.idle)
            if trial.runs.blocks is None:
                return plan
            if self._slots.levels and not self._context.clock.over():  # Blocks limit the order, so it takes a search.
                trial = self._scouted(trial)
        return trial

    def settled(self, plan: Plan) -> Plan:
        return super().settled(self.prepared(plan))

    def constructions(self, plan: Plan) -> Iterator[Plan]:
        """The known arrays know nothing of blocks. This finds the likeliest counts, to which a climb would be long."""
        best = self._with_room_for_changes(plan)
        low, high = np.array([level.count for level in self._slots.levels]).reshape(-1, 2).T
        high = np.minimum(high, self._space.constraints.largest)
        reach = float((high / low).max(initial=1))
        tried = {self._slots.counts(plan.extras)}
        while reach > 1 + _STRIDE and not self._has_few_counts:
            factors = np.geomspace(1 / reach, reach, 2 * _SCANNED + 1)
            every = np.clip((factors[:, None] * self._slots.counts(best.extras)).round(), low, high).astype(int)
            for counts in sorted({*map(tuple, every.tolist())} - tried):
                tried.add(counts)
                found = None if self._context.clock.over() else self._with_counts(plan, counts)
                best = found if found and found.value < best.value else best
            reach **= 1 / _SCANNED
        return iter([] if best is plan else [best])

    def round(self, turn: Turn, plan: Plan) -> Iterator[Plan]:
        number = turn.number
        plan = self._noted(self.prepared(plan))
        yield from map(self._noted, self._scout(plan))
        best = self._ranked()[0]
        for start in islice(chain(self._with_ends_moved(best), self._with_blocks_swapped(best)), _RESHAPED):
            yield self._noted(self._scouted(start))
        ranked = self._ranked()
        rivals = [one for one in ranked if one.value <= ranked[0].value * (1 + _RIVALS)]
        place = 1 + number // 2 % (len(rivals) - 1) if len(rivals) > 1 and number % 2 == 0 and number else 0
        yield from map(self._noted, super().round(turn, rivals[place]))

    def _scout(self, plan: Plan) -> Iterator[Plan]:
        """Climb through the counts, with a short chain on each that is next to the best so far."""
        clock = self._context.clock
        waiting = self._around(self._slots.counts(plan.extras))
        if waiting and len(self._best) == 1:
            yield self._scouted(plan)
        for _ in range(_MOST_SCOUTED):
            best = self._ranked()[0]
            waiting = [one for one in self._around(self._slots.counts(best.extras)) if one not in self._best]
            if not waiting and (best.value == math.inf or self._has_few_counts):  # Perhaps the climb is stuck.
                waiting = [one for tried in self._best for one in self._around(tried) if one not in self._best]
            if not waiting or clock.over():
                return
            self._best[waiting[0]] = None
            if start := self._with_counts(best, waiting[0]):
                yield self._scouted(start)

    def _with_ends_moved(self, plan: Plan) -> Iterator[Plan]:
        """With a block that ends one run earlier or later. In an ordered design, no chain changes the blocks' sizes."""
        runs, levels = plan.runs, self._slots.levels
        if not (self._slots.order and levels) or runs.blocks is None or levels[-1].size[0] == levels[-1].size[1]:
            return
        rows = self._space.problem.members[runs.experiments, 0]
        ends = np.flatnonzero(np.diff(runs.blocks[:, -1]))
        for run, host in self._context.rng.permutation(np.c_[[*ends, *ends + 1], [*ends + 1, *ends]]):
            labels = runs.blocks.copy()
            labels[run] = labels[host]
            if self._context.clock.over():
                return
            if not any(self._slots.faults(rows, runs.cells[:, 0], labels, plan.extras)):
                yield self._space.plan(replace(runs, blocks=labels), plan.extras, plan.idle)

    def _with_blocks_swapped(self, plan: Plan) -> Iterator[Plan]:
        """Two blocks trade all their runs. Where rows are scarce, no chain can change what a block holds."""
        runs, levels, space = plan.runs, self._slots.levels, self._space
        depths = [depth for depth, level in enumerate(levels) if depth and level.held_codes is not None]
        if runs.blocks is None or self._slots.order or not depths or space.candidates.most.min() > len(runs):
            return
        rng = self._context.rng
        for depth in rng.choice(depths, _SWAPS_TRIED):
            labels = runs.blocks[:, depth]
            first, second = (np.flatnonzero(labels == one) for one in rng.choice(labels, 2))
            if len(first) != len(second) or (runs.blocks[first[0], :depth] == runs.blocks[second[0], :depth]).all():
                continue
            order = np.arange(len(runs))
            order[first], order[second] = second, first
            trial = space.plan(replace(runs[order], blocks=runs.blocks), plan.extras, plan.idle)
            rows = space.problem.members[trial.runs.experiments, 0]
            if self._context.clock.over():
                return
            if not any(self._slots.faults(rows, trial.runs.cells[:, 0], runs.blocks, plan.extras)):
                yield trial

    @property
    def _has_few_counts(self) -> bool:
        return math.prod(level.count[1] - level.count[0] + 1 for level in self._slots.levels) <= _ALL_SCOUTED

    def _scouted(self, plan: Plan) -> Plan:
        passes = min(QUICK.passes, math.ceil(_SCOUTING_WORK / self._layout_for(plan).pass_cost(len(plan.runs))))
        return self._plan(follow(self._chain(plan, QUICK, passes), self._context.clock.over), plan)

    def _ranked(self) -> list[Plan]:
        return sorted(filter(None, self._best.values()), key=lambda plan: plan.value)

    def _noted(self, plan: Plan) -> Plan:
        counts = self._slots.counts(plan.extras)
        earlier = self._best.get(counts)
        if earlier is None or plan.value < earlier.value:
            self._best[counts] = plan
        return plan

    def _around(self, counts: Counts) -> list[Counts]:
        """With blocks opened or closed at one level, or in proportion at all."""
        levels = self._slots.levels
        nearby = []
        for depth, count in enumerate(counts):
            stride = math.ceil(_STRIDE * count)
            for change in (1, -1, stride, -stride):
                nearby.append((*counts[:depth], count + change, *counts[depth + 1 :]))
                nearby.append((*counts[:depth], *(inner + change * (inner // count) for inner in counts[depth:])))
        return [
            one
            for one in dict.fromkeys(nearby)
            if all(level.count[0] <= count <= level.count[1] for level, count in zip(levels, one, strict=True))
        ]

    def _with_counts(self, plan: Plan, counts: Counts) -> Plan | None:
        """The plan's runs in this many blocks, with more or fewer to fit the budgets. It may still break one."""
        space = self._space
        rng = self._context.rng
        extras = plan.extras.copy()
        for level, count in zip(self._slots.levels, counts, strict=True):
            if level.counter is not None:
                extras[level.counter] = count
        pairs = list(zip(self._slots.levels, counts, strict=True))
        fewest = max(space.constraints.smallest, *(count * level.size[0] for level, count in pairs))
        most = min(space.constraints.largest, *(count * level.size[1] for level, count in pairs))
        aim = int(np.clip(self._affordable(plan, extras), fewest, most))
        near = range(max(aim - _SIZES_TRIED, fewest), min(aim + _SIZES_TRIED, most) + 1)
        sizes = sorted(near, key=lambda size: abs(size - aim))
        size = next((size for size in sizes if even_labels(self._slots, counts, size) is not None), None)
        runs = None if size is None else self._resized(replace(plan.runs, blocks=None), size)
        if runs is None or (runs := space.arranged(runs, extras, rng)).blocks is None:
            return None
        return space.plan(runs, extras, plan.idle)

    def _affordable(self, plan: Plan, extras: Floats) -> float:
        """How many runs like the plan's the upper limits leave room for, beside these extra variables."""
        constraints = self._space.constraints
        typical = constraints.costs(plan.runs).mean(axis=1)
        left = constraints.high - constraints.extra_columns @ extras
        return float(np.floor((left[typical > 0] / typical[typical > 0]).min() + _ROUND_OFF))

    def _resized(self, runs: Atoms, size: int) -> Atoms | None:
        """Much the same share of each experiment, as far as its own limits allow."""
        candidates = self._space.candidates
        rng = self._context.rng
        while change := size - len(runs):
            runs = runs[np.lexsort([rng.random(len(runs)), runs.experiments])]
            counts = np.bincount(runs.experiments, minlength=candidates.count)
            numbers = numbered_copies(counts)[1]
            if change < 0:
                spare = np.flatnonzero(numbers >= candidates.least[runs.experiments])
                if len(spare) < -change:
                    return None
                return runs[np.delete(np.arange(len(runs)), _spread(spare, -change, rng))]
            copied = np.flatnonzero(numbers < (candidates.most - counts)[runs.experiments])
            room = np.flatnonzero(counts < candidates.most)
            if not len(room):
                return None
            if len(copied):
                runs += runs[_spread(copied, min(change, len(copied)), rng)]
            else:
                added = rng.choice(room, min(change, len(room)), replace=False)
                runs += Atoms(added, self._space.cell_set.random(candidates.rows_of(added)[:, 0], rng)[:, None])
        return runs

    def _layout_for(self, plan: Plan) -> Layout:
        counts = self._slots.counts(plan.extras)
        if counts not in self._layouts:
            layout = block_layout(self._space, self._context.neighbours.grid, counts)
            self._layouts[counts] = with_replicates(layout, self._space)
        return self._layouts[counts]


def _spread(places: Ints, count: int, rng: np.random.Generator) -> Ints:
    """So many of these, evenly spaced from a random start."""
    return np.asarray(places[((np.arange(count) + rng.random()) * len(places) / count).astype(int)])
