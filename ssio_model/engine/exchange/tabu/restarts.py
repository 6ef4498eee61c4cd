"""One task of the exchange search: a few tabu walks on a pool. It depends on nothing but its arguments."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Ints
from ssio_model.criteria.determinant import Determinant
from ssio_model.criteria.trace import Trace
from ssio_model.engine.exchange.tabu.pool import Pool
from ssio_model.engine.exchange.tabu.subset_sums import balanced_exchange
from ssio_model.engine.exchange.tabu.walk import Tenure, Walk
from ssio_model.engine.runtime.clock import Stop
from ssio_model.numerics.factorisations import inverse_root

Found = list[tuple[float, Ints]]
_FINALISTS = 30
_SWAPS_BETWEEN_CHECKS = 5e6  # of the clock, for the compiled walk
_STAND_IN_SHARE = 0.75  # of the starts; the rest walk on the true criterion all the way
_SCORED_STEP = 25  # what a step with no closed form costs, in compiled steps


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
        explorer.search_from(redrawn(task.pool, explorer.best_slots, redraw, explorer.rng))
        redraw = explorer.rng.choice([0.15, 0.3, 1.0])
    return sorted(explorer.found.values(), key=lambda entry: entry[0])[:_FINALISTS]


class _Explorer:
    def __init__(self, task: Task, stop: Stop) -> None:
        self._task, self._pool, self._stop = task, task.pool, stop
        self.rng = np.random.default_rng(task.seed)
        self.steps, self._best, self.best_slots = 0.0, math.inf, task.slots
        self.found: dict[bytes, tuple[float, Ints]] = {}
        self._fast_walk = Walk
        if task.compiled:
            from ssio_model.engine.exchange.tabu.compiled_walk import CompiledWalk

            self._fast_walk = CompiledWalk

    def search_from(self, slots: Ints) -> None:
        pool, task = self._pool, self._task
        self.steps += task.steps / 20  # so that a pool with no swap to make still ends
        slots = made_regular(pool, slots, self.rng, self._stop)
        if pool.values(slots) == math.inf:
            return
        if task.compiled and not pool.has_closed_form and self.rng.random() < _STAND_IN_SHARE:
            self._walk_on_stand_ins(slots)
        else:
            self._keep(self._walk(pool, slots, task.patience))
        if (pool.low == pool.high).any() and not self._stop():
            # Short walks from the best balanced exchanges settle their cells and nearest swaps.
            for design in balanced_exchange(pool, self.best_slots, self.rng, count=4):
                self._keep(self._walk(pool, design, patience=6))
            self.steps += task.patience // 2

    def _walk_on_stand_ins(self, slots: Ints) -> None:
        """Cover ground with a criterion that has a closed form, then settle each find by the true one."""
        pool, value, failures = self._pool, math.inf, 0
        while failures < 2 and self.steps < 1.3 * self._task.steps and not self._stop():
            root = inverse_root(pool.information(slots)[0])
            combinations, shift = pool.criterion.stand_in(root, self.rng.uniform(0.75, 0.95))
            stand_in = replace(pool, criterion=Trace(combinations), background=pool.background - shift)
            found = list(self._walk(stand_in, slots, self._task.patience // 8).found.values())
            designs = np.array([design for _, design in found] or [slots])
            settled = self._walk(pool, designs[pool.values(designs).argmin()], patience=10)
            self._keep(settled)
            failures += settled.best >= value * (1 - 1e-9)
            if settled.best < value:
                value, slots = min(settled.found.values(), key=lambda entry: entry[0])

    def _walk(self, pool: Pool, slots: Ints, patience: int) -> Walk:
        is_fast = self._task.compiled and pool.has_closed_form
        walk = (self._fast_walk if is_fast else Walk)(pool, slots, self._tenure(), self.rng)
        cost = 1 if is_fast else 20 if pool.has_closed_form else 2000
        stretch = int(np.clip(_SWAPS_BETWEEN_CHECKS / (cost * len(slots) * len(pool.owner)), 1, max(patience // 2, 1)))
        step_cost = _SCORED_STEP if self._task.compiled and not is_fast else 1
        last_step, last_gain = max((1.3 * self._task.steps - self.steps) / step_cost, 10), 0
        while walk.step < min(last_gain + patience, last_step) and not self._stop():
            before = walk.best
            if not walk.advance(stretch):
                break
            last_gain = walk.step if walk.best < before * (1 - 1e-9) else last_gain
        self.steps += walk.step * step_cost
        return walk

    def _keep(self, walk: Walk) -> None:
        for key, (value, design) in walk.found.items():
            if value < self.found.get(key, (math.inf,))[0]:
                self.found[key] = value, design
            if value < self._best:
                self._best, self.best_slots = value, design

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
        regressors=pool.regressors[:1],
    )
    walk = Walk(ridged, slots, Tenure(3, 1), rng)
    walk.penalties *= 1e-3
    for _ in range(terms + 5):
        if stop() or not walk.advance(1) or pool.values(walk.slots) < math.inf:
            break
    return walk.slots
