"""One task of the exchange search: a few tabu walks on a pool. It depends on nothing but its arguments."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Ints
from ssio_model.criteria.determinant import Determinant
from ssio_model.engine.balanced import balanced_exchange
from ssio_model.engine.clock import Stop
from ssio_model.engine.pool import Pool
from ssio_model.engine.tabu import Tenure, Walk

Found = list[tuple[float, Ints]]
_FINALISTS = 30
_CHECK_WORK = 5e6  # swaps scored between looks at the clock


@dataclass(frozen=True)
class Task:
    pool: Pool
    slots: Ints
    steps: int
    patience: int  # a walk ends after this many steps without a gain
    compiled: bool
    redraw: float  # the share of the runs that are drawn afresh before the first walk
    seed: tuple[int, ...]


def explore(task: Task, stop: Stop = lambda: False) -> Found:
    """The best designs met, best first, one for each selection."""
    explorer = _Explorer(task, stop)
    redraw = task.redraw
    while explorer.steps < task.steps and not stop():
        explorer.walk(redrawn(task.pool, explorer.best_slots, redraw, explorer.rng), task.patience)
        if (task.pool.low == task.pool.high).any() and not stop():
            explorer.rebalance()
        redraw = explorer.rng.choice([0.15, 0.3, 1.0])
    return sorted(explorer.found.values(), key=lambda entry: entry[0])[:_FINALISTS]


class _Explorer:
    def __init__(self, task: Task, stop: Stop) -> None:
        self._task, self._pool, self._stop = task, task.pool, stop
        self.rng = np.random.default_rng(task.seed)
        self.steps, self._best, self.best_slots = 0, math.inf, task.slots
        self.found: dict[bytes, tuple[float, Ints]] = {}
        self._walk_type = Walk
        if task.compiled:
            from ssio_model.engine.compiled_walk import CompiledWalk

            self._walk_type = CompiledWalk

    def walk(self, slots: Ints, patience: int) -> None:
        pool = self._pool
        self.steps += 5  # so that a pool with no swap to make still ends
        slots = made_regular(pool, slots, self.rng, self._stop)
        if pool.values(slots) == math.inf:
            self.steps += len(slots)
            return
        walk = self._walk_type(pool, slots, self._tenure(), self.rng)
        work = len(slots) * len(pool.owner) * (1 if self._task.compiled else 20 if pool.has_closed_form else 2000)
        stretch, last_gain = int(np.clip(_CHECK_WORK / work, 1, max(patience // 2, 1))), 0
        most_steps = max(1.3 * self._task.steps, self.steps + 10)
        while walk.step - last_gain < patience and self.steps + walk.step < most_steps and not self._stop():
            before = walk.best
            if not walk.advance(stretch):
                break
            last_gain = walk.step if walk.best < before * (1 - 1e-9) else last_gain
        self.steps += walk.step
        for key, (value, design) in walk.found.items():
            if value < self.found.get(key, (math.inf,))[0]:
                self.found[key] = value, design
            if value < self._best:
                self._best, self.best_slots = value, design

    def rebalance(self) -> None:
        """Short walks from the best balanced exchanges settle their cells and nearest swaps."""
        for design in balanced_exchange(self._pool, self.best_slots, self.rng, count=4):
            self.walk(design, patience=6)
        self.steps += self._task.patience // 2

    def _tenure(self) -> Tenure:
        runs, atoms = len(self._task.slots), len(self._pool.owner)
        out = int(self.rng.uniform(0.6, 1.3) * min(14, atoms / 3))
        return Tenure(max(out, 1), int(self.rng.integers(min(runs // 12, 2), 2 + min(runs // 8, 3))))


def redrawn(pool: Pool, slots: Ints, share: float, rng: np.random.Generator) -> Ints:
    """The design with this share of its runs replaced by draws from the relaxation's weights."""
    slots, counts, emptied = slots.copy(), pool.counts(slots), []
    for slot in rng.permutation(len(slots))[: max(round(share * len(slots)), 2) if share else 0]:
        own = pool.owner[slots[slot]]
        if counts[own] > pool.least[own]:
            counts[own] -= 1
            emptied.append(slot)
        else:  # the experiment must stay, but its cells may change
            slots[slot] = rng.choice(np.flatnonzero(pool.owner == own))
    for slot in emptied:
        chances = np.cumsum(pool.appeal * (counts < pool.most)[pool.owner])
        slots[slot] = np.searchsorted(chances, chances[-1] * (1 - rng.random()))
        counts[pool.owner[slots[slot]]] += 1
    return slots


def made_regular(pool: Pool, slots: Ints, rng: np.random.Generator, stop: Stop) -> Ints:
    """Swap toward full rank. With a small ridge added, D gains most from each missing dimension."""
    if pool.values(slots) < math.inf:
        return slots
    terms = pool.background.shape[-1]
    ridged = replace(
        pool,
        criterion=Determinant(np.eye(terms)),
        background=pool.background[:1] + 1e-5 * np.eye(terms),
        blocks=pool.blocks[:1],
    )
    walk = Walk(ridged, slots, Tenure(3, 1), rng)
    walk.penalties *= 1e-3
    for _ in range(terms + 5):
        if stop() or not walk.advance(1) or pool.values(walk.slots) < math.inf:
            break
    return walk.slots
