"""A first assignment of runs to blocks. It keeps to the blocks' rules, and leaves the rest to the exchange."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.numerics.indexing import earlier_copies, joint_codes
from ssio_model.problem.slots import Slots
from ssio_model.space.atoms import Atoms
from ssio_model.space.blocks.structures import even_labels
from ssio_model.space.candidates import CandidateTable
from ssio_model.space.cells.cell_set import CellSet

_ATTEMPTS = 8  # at a whole arrangement
_CROSSED_ATTEMPTS = 40  # likewise, where blocks cross, since one attempt then takes nothing back
_LEADERS = 12  # settings tried for the held factors of one block
_STAND_INS = 40  # experiments tried in place of a run that doesn't suit its block


class Arranger:
    def __init__(self, candidates: CandidateTable, cell_set: CellSet, slots: Slots) -> None:
        self._candidates = candidates
        self._cell_set = cell_set
        self._slots = slots
        self._rows = candidates.problem.members[:, 0]
        # (levels, experiments): those of one class may share a block of that level. Classes nest as the levels do.
        self.classes: Ints = np.zeros((len(slots.levels), candidates.count), dtype=np.int64)
        self.codes = np.zeros_like(self.classes)  # the same, but for what each level holds itself
        self.held_cells: list[list[int]] = []  # at each level, with those of the levels above
        held: list[int] = []
        for depth, level in enumerate(slots.levels):
            held = sorted({*held, *level.held_cells})
            self.codes[depth] = 0 if level.held_codes is None else level.held_codes[self._rows]
            self.classes[depth] = joint_codes([*self.codes[: depth + 1]])
            self.held_cells.append(held)

    def arranged(self, runs: Atoms, counts: Sequence[int], rng: np.random.Generator) -> Atoms:
        """The runs with labels, changed as little as holding needs. They have none if no way was found."""
        runs = self._with_shared_cells(runs, rng)
        if not counts:
            return replace(runs, blocks=np.zeros((len(runs), 0), dtype=int))
        labels = even_labels(self._slots, counts, len(runs))
        attempts = _CROSSED_ATTEMPTS if self._slots.are_crossed else _ATTEMPTS
        for attempt in range(attempts if labels is not None else 0):
            assert labels is not None
            order = self._dealt(runs, labels, rng) if self._deals else self._order(runs, attempt, rng)
            trial = replace(runs[order], blocks=labels)
            nested = (self._hold(trial, depth, rng) for depth in range(len(counts)))
            if self._hold_across(trial, attempt / attempts, rng) if self._slots.are_crossed else all(nested):
                return trial
        return runs

    @property
    def _deals(self) -> bool:
        return bool(self._slots.limits) and not self.classes.any() and not self.held_cells[-1]

    def _dealt(self, runs: Atoms, labels: Ints, rng: np.random.Generator) -> Ints:
        """Runs that are alike go to each limited block in turn, so that a replicate starts out complete."""
        blocks = labels[:, max(limit.depth for limit in self._slots.limits)]
        alike = np.lexsort([rng.random(len(runs)), runs.distinct()[1]])
        places = rng.permutation(len(runs))
        turns = (earlier_copies(blocks[places]) + 0.5) / np.bincount(blocks)[blocks[places]]
        order = np.empty(len(runs), dtype=int)
        order[places[np.lexsort([blocks[places], turns])]] = alike
        return order

    def _with_shared_cells(self, runs: Atoms, rng: np.random.Generator) -> Atoms:
        """Each given block takes the values of one of its runs, whose range is the narrowest."""
        rows = self._rows[runs.experiments]
        problem = self._candidates.problem
        cells = runs.cells.copy()
        for one in self._slots.shared:
            widths = (self._cell_set.high - self._cell_set.low)[rows, one.cell]
            order = np.lexsort([rng.random(len(rows)), widths])
            _, firsts, own = np.unique(problem.data[one.blocks][rows[order]], return_index=True, return_inverse=True)
            cells[order, 0, one.cell] = cells[order[firsts[own]], 0, one.cell]
        return replace(runs, cells=cells)

    def _hold_across(self, runs: Atoms, unrest: float, rng: np.random.Generator) -> bool:
        """Where blocks cross, each run in turn takes what the first in each of its blocks holds, in place.

        With the chance `unrest`, a run starts afresh although it might have stayed.
        """
        assert runs.blocks is not None
        if not self.held_cells[-1] and not self.classes[-1].any():
            return True
        candidates = self._candidates
        counts = np.zeros(candidates.count, dtype=int)
        leaders: dict[tuple[int, int], int] = {}
        for run in np.lexsort([rng.random(len(runs)), candidates.least[runs.experiments] == 0]).tolist():
            own = runs.experiments[run]
            suits = candidates.usable & (counts < candidates.most)
            values, held = runs.cells[[run]], list[int]()
            for depth, level in enumerate(self._slots.levels):
                if (leader := leaders.setdefault((depth, runs.blocks[run, depth]), run)) != run:
                    suits &= self.codes[depth] == self.codes[depth, runs.experiments[leader]]
                    values[..., list(level.held_cells)] = runs.cells[leader][..., list(level.held_cells)]
                    held += level.held_cells
            is_forced = counts[own] < candidates.least[own]
            if not suits.any() or (is_forced and not suits[own]):
                return False
            options = np.full(_STAND_INS, own) if is_forced else rng.choice(np.flatnonzero(suits), _STAND_INS)
            stays = rng.random() >= unrest
            options[0] = own if stays and suits[own] else options[0]
            cells = runs.cells[run, 0] if stays else self._cell_set.random(self._rows[options[:1]], rng)[0]
            found = self._with_held(options, cells, Atoms(options[:1], values), sorted(set(held)), rng)
            if not len(found):
                return False
            runs.experiments[run], runs.cells[run] = found.experiments[0], found.cells[0]
            counts[found.experiments[0]] += 1
        return True

    def _order(self, runs: Atoms, attempt: int, rng: np.random.Generator) -> Ints:
        """Runs that agree in the held factors stand together. Later attempts start at another place in that order."""
        keys = [rng.random(len(runs))]
        for classes, held in zip(self.classes[::-1], self.held_cells[::-1], strict=True):
            keys += [*runs.cells[:, 0, held].T, classes[runs.experiments]]
        return np.roll(np.lexsort(keys), rng.integers(len(runs)) if attempt else 0)

    def _hold(self, runs: Atoms, depth: int, rng: np.random.Generator) -> bool:
        """Make each block of one level agree, in place."""
        assert runs.blocks is not None
        if not self.held_cells[depth] and not self.classes[depth].any():
            return True
        starts = np.flatnonzero(np.diff(runs.blocks[:, depth], prepend=-1))
        held = np.column_stack([self.classes[depth, runs.experiments], runs.cells[:, 0, self.held_cells[depth]]])
        is_mixed = (np.minimum.reduceat(held, starts) < np.maximum.reduceat(held, starts)).any(axis=1)
        for block in map(np.arange, starts[is_mixed], np.append(starts[1:], len(runs))[is_mixed]):
            is_forced = self._candidates.least[runs.experiments[block]] > 0
            leaders = block[np.lexsort([rng.random(len(block)), ~is_forced])][:_LEADERS]
            if not any(self._follow(runs, block, runs[leader : leader + 1], depth, rng) for leader in leaders):
                outsiders = self._outsiders(runs[block[:1]], depth, rng)
                singly = (outsiders[one : one + 1] for one in range(len(outsiders)))
                if not any(self._follow(runs, block, outsider, depth, rng) for outsider in singly):
                    return False
        return True

    def _outsiders(self, run: Atoms, depth: int, rng: np.random.Generator) -> Atoms:
        """Other settings for a block, within the block above it."""
        suits = self._candidates.usable.copy()
        if depth:
            suits &= self.classes[depth - 1] == self.classes[depth - 1, run.experiments[0]]
        experiments = rng.choice(np.flatnonzero(suits), _LEADERS)
        cells = self._cell_set.random(self._rows[experiments], rng)[:, None]
        above = self.held_cells[depth - 1] if depth else []
        cells[..., above] = run.cells[..., above]
        return Atoms(experiments, cells)

    def _follow(self, runs: Atoms, block: Ints, leader: Atoms, depth: int, rng: np.random.Generator) -> bool:
        """Give every run of a block the leader's held factors, or change nothing and return False."""
        held = self.held_cells[depth]
        classes = self.classes[depth]
        experiments = runs.experiments.copy()
        cells = runs.cells[block, 0]
        agrees = (classes[experiments[block]] == classes[leader.experiments[0]]) & (
            cells[:, held] == leader.cells[0, 0, held]
        ).all(axis=1)
        counts = np.bincount(experiments, minlength=len(classes))
        peers = np.flatnonzero(classes == classes[leader.experiments[0]])
        for place in np.flatnonzero(~agrees):
            own = experiments[block[place]]
            counts[own] -= 1
            has_room = peers[counts[peers] < self._candidates.most[peers]]
            options = np.full(_STAND_INS, own)
            if counts[own] >= self._candidates.least[own] and len(has_room):
                options[1:] = rng.choice(has_room, _STAND_INS - 1)
            options = options[classes[options] == classes[leader.experiments[0]]]
            found = self._with_held(options, cells[place], leader, held, rng)
            if not len(found):
                return False
            experiments[block[place]] = found.experiments[0]
            cells[place] = found.cells[0, 0]
            counts[found.experiments[0]] += 1
        runs.experiments[:] = experiments
        runs.cells[block, 0] = cells
        return True

    def _with_held(self, options: Ints, own: Floats, leader: Atoms, held: list[int], rng: np.random.Generator) -> Atoms:
        """Those of the experiments that can take the leader's held cells. The first keeps its others if it can."""
        cell_set = self._cell_set
        rows = self._rows[options]
        values = leader.cells[0, 0, held]
        reaches = ((cell_set.low[rows][:, held] <= values) & (values <= cell_set.high[rows][:, held])).all(axis=1)
        rows = rows[reaches]
        pinned = cell_set.pinned(rows, held, values)
        places = np.arange(len(rows))
        cells = pinned.random(places, rng)
        cells[:1] = pinned.project(places[:1], np.tile(own, (len(rows[:1]), 1)))
        return Atoms(options[reaches], cells[:, None])[pinned.allows(places, cells)]
