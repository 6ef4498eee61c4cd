"""One task of the exchange search: a few tabu walks on a pool. It depends on nothing but its arguments."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Flags, Ints
from ssio_model.criteria.determinant import Determinant
from ssio_model.criteria.risk import MEAN
from ssio_model.criteria.trace import Trace
from ssio_model.engine.exchange.tabu.pool import Pool
from ssio_model.engine.exchange.tabu.subset_sums import balanced_exchange
from ssio_model.engine.exchange.tabu.walk import Tenure, Walk
from ssio_model.engine.runtime.clock import Stop
from ssio_model.numerics.factorisations import inverse_root
from ssio_model.numerics.indexing import top

Found = list[tuple[float, Ints]]
_FINALISTS = 30  # designs that a task hands back: more give the round more choice, and more to send
_REDRAWS = (0.15, 0.3, 1.0)  # shares of the best design that a restart forgets: less stays near it, more escapes it
_FEWEST_REDRAWN = 2  # runs; one swap would undo a single one
_FREE_ROWS = 8  # that one walk may break: more cross between more designs, and are less often all met
_MOST_STARTS = 20  # each start is charged this fraction of a task's steps
_OVERRUN = 1.3  # times a task's steps, so that its last walk is not cut short
_FEWEST_STEPS = 10  # of any walk
_GAIN = 1e-9  # the least relative gain that renews a walk's patience
_SWAPS_BETWEEN_CHECKS = 5e6  # of the clock: fewer stop sooner, at more overhead
_SCORED_SWAP = 2000  # what a swap with no closed form costs, in those that have one
_STAND_IN_SHARE = 0.75  # of the starts; the rest walk on the true criterion all the way
_SCORED_STEP = 25  # what a step with no closed form costs, in those that have one
# Each of these follows up more finds, or each one further, with steps that new starts would have had.
_BALANCED_DESIGNS = 4
_BALANCED_PATIENCE = 6
_STAND_IN_FAILURES = 2
_STAND_INS_PER_PATIENCE = 8
_SETTLING_PATIENCE = 10
_STAND_IN_CLOSENESS = (0.75, 0.95)  # nearer 1 is truer to E or G at the present design, and holds less far from it
# A longer tenure keeps a walk from cycling, and bars more good swaps.
_TENURE_OUT = 14
_ATOMS_PER_STEP_OUT = 3  # which shortens it in a small pool
_TENURE_SPREAD = (0.6, 1.3)
_RUNS_PER_SHORTEST_STAY = 12  # an atom that enters stays for a number of steps that grows with the design
_RUNS_PER_LONGEST_STAY = 8
_SHORTEST_STAY_CAP = 2
_LONGEST_STAY_CAP = 3
# For the walk to full rank.
_RIDGE = 1e-5  # smaller puts rank further ahead of all else, and loses more digits
_RANK_TENURE = Tenure(out=3, kept=1)
_RANK_PENALTY = 1e-3  # of the usual one, so that rank comes before the constraints
_SPARE_RANK_STEPS = 5  # beyond one for each term


@dataclass(frozen=True)
class Task:
    pool: Pool
    slots: Ints
    steps: int
    patience: int  # a walk ends after this many steps without a gain
    redraw: float  # the share of the runs that are drawn afresh before the first walk
    seed: tuple[int, ...]
    strictness: float = 1.0  # times the usual penalty on a broken constraint, at the start of each walk


def explore(task: Task, stop: Stop) -> Found:
    """The best designs met, best first, one for each selection."""
    explorer = _Explorer(task, stop)
    redraw = task.redraw
    while explorer.steps < task.steps and not stop():
        explorer.search_from(redrawn(task.pool, explorer.best_slots, redraw, explorer.rng))
        redraw = explorer.rng.choice(_REDRAWS)
    return sorted(explorer.found.values(), key=lambda entry: entry[0])[:_FINALISTS]


class _Explorer:
    def __init__(self, task: Task, stop: Stop) -> None:
        self._task = task
        self._pool = task.pool
        self._stop = stop
        self.rng = np.random.default_rng(task.seed)
        self._held: Flags | None = None
        self.steps = 0.0
        self._best = math.inf
        self.best_slots = task.slots
        self.found: dict[int, tuple[float, Ints]] = {}

    def search_from(self, slots: Ints) -> None:
        pool = self._pool
        task = self._task
        self.steps += task.steps / _MOST_STARTS  # so that a pool with no swap to make still ends
        self._held = self._rows_to_hold()
        slots = made_regular(pool, slots, self.rng, self._stop)
        if pool.values(slots) == math.inf:
            return
        if pool.is_single and not pool.has_closed_form and self.rng.random() < _STAND_IN_SHARE:
            self._walk_on_stand_ins(slots)
        else:
            self._keep(self._walk(pool, slots, task.patience))
        if (pool.low == pool.high).any() and not self._stop():
            # Short walks from the best balanced exchanges settle their cells and nearest swaps.
            for design in balanced_exchange(pool, self.best_slots, self.rng, _BALANCED_DESIGNS):
                self._keep(self._walk(pool, design, _BALANCED_PATIENCE))
            self.steps += task.patience // 2

    def _rows_to_hold(self) -> Flags | None:
        """Of many rows, a few are left free to be broken. A task's first walk frees none, so it misses no swap."""
        rows = len(self._pool.low)
        if rows <= _FREE_ROWS:
            return None
        held = np.ones(rows, dtype=bool)
        if self._held is not None:
            reach = np.count_nonzero(self._pool.costs, axis=1)
            held[top(reach * self.rng.random(rows), int(self.rng.integers(1, _FREE_ROWS + 1)))] = False
        return held

    def _walk_on_stand_ins(self, slots: Ints) -> None:
        """Cover ground with a criterion that has a closed form, then settle each find by the true one."""
        pool = self._pool
        value = math.inf
        failures = 0
        while failures < _STAND_IN_FAILURES and self.steps < _OVERRUN * self._task.steps and not self._stop():
            root = inverse_root(pool.information(slots)[0])
            combinations, shift = pool.criterion.stand_in(root, self.rng.uniform(*_STAND_IN_CLOSENESS))
            stand_in = replace(pool, criterion=Trace(combinations), background=pool.background - shift)
            walk = self._walk(stand_in, slots, self._task.patience // _STAND_INS_PER_PATIENCE)
            designs = np.array([design for _, design in walk.found.values()] or [slots])
            settled = self._walk(pool, designs[pool.values(designs).argmin()], _SETTLING_PATIENCE)
            self._keep(settled)
            failures += settled.best >= value * (1 - _GAIN)
            if settled.best < value:
                value, slots = min(settled.found.values(), key=lambda entry: entry[0])

    def _walk(self, pool: Pool, slots: Ints, patience: int) -> Walk:
        walk = Walk(pool, slots, self._tenure(), self.rng, self._task.strictness, self._held)
        swaps_per_step = (1 if pool.has_closed_form else _SCORED_SWAP) * len(slots) * len(pool.owner)
        stretch = int(np.clip(_SWAPS_BETWEEN_CHECKS / swaps_per_step, 1, max(patience // 2, 1)))
        step_cost = _SCORED_STEP if pool.is_single and not pool.has_closed_form else 1
        last_step = max((_OVERRUN * self._task.steps - self.steps) / step_cost, _FEWEST_STEPS)
        last_gain = 0
        while walk.step < min(last_gain + patience, last_step) and not self._stop():
            before = walk.best
            if not walk.advance(stretch):
                break
            if walk.best < before * (1 - _GAIN):
                last_gain = walk.step
        self.steps += walk.step * step_cost
        return walk

    def _keep(self, walk: Walk) -> None:
        for key, (value, design) in walk.found.items():
            if value < self.found.get(key, (math.inf,))[0]:
                self.found[key] = value, design
            if value < self._best:
                self._best = value
                self.best_slots = design

    def _tenure(self) -> Tenure:
        runs = len(self._task.slots)
        atoms = len(self._pool.owner)
        out = int(self.rng.uniform(*_TENURE_SPREAD) * min(_TENURE_OUT, atoms / _ATOMS_PER_STEP_OUT))
        shortest = min(runs // _RUNS_PER_SHORTEST_STAY, _SHORTEST_STAY_CAP)
        longest = 1 + min(runs // _RUNS_PER_LONGEST_STAY, _LONGEST_STAY_CAP)
        return Tenure(max(out, 1), int(self.rng.integers(shortest, longest + 1)))


def redrawn(pool: Pool, slots: Ints, share: float, rng: np.random.Generator) -> Ints:
    """The design with this share of its runs replaced by draws from the relaxation's weights."""
    slots = slots.copy()
    counts = pool.counts(slots)
    forgotten = max(round(share * len(slots)), _FEWEST_REDRAWN) if share else 0
    emptied = []
    for slot in rng.permutation(len(slots))[:forgotten]:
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
        background=pool.background[:1] + _RIDGE * np.eye(terms),
        regressors=pool.regressors[:1],
        risk=MEAN,
    )
    walk = Walk(ridged, slots, _RANK_TENURE, rng, _RANK_PENALTY)
    for _ in range(terms + _SPARE_RANK_STEPS):
        if stop() or not walk.advance(1) or pool.values(walk.slots) < math.inf:
            break
    return walk.slots
