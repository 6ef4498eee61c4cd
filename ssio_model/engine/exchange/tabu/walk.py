"""Tabu exchange: always make the best allowed swap, even uphill, and forbid undoing it for a while.

Constraints may be broken on the way, at a penalty that rises while they are and falls while they aren't.
"""

import math
from dataclasses import dataclass

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.exchange.swaps import swap_values
from ssio_model.engine.exchange.tabu.pool import Pool

# A heavier penalty keeps a walk among feasible designs; a lighter one lets it cross between them.
RAISE = 1.2  # what one step does to the penalty of a broken constraint
LOWER = 0.9  # and of one that is met
_FIRST_PENALTY = 0.5  # divided by the number of runs
LIGHTEST = 1e-3  # likewise
HEAVIEST = 1e3
_TENURE_RANGE = 3  # the longest stay out over the shortest: wider breaks more cycles, and some stays get too short


@dataclass(frozen=True)
class Tenure:
    """The longest that an atom stays out after leaving, and in after entering."""

    out: int
    kept: int


class Walk:
    """One walk from one start, in NumPy, for any criterion. `found` has the best design of each selection met."""

    def __init__(self, pool: Pool, slots: Ints, tenure: Tenure, rng: np.random.Generator) -> None:
        self.pool = pool
        self.slots = slots.copy()
        self.tenure = tenure
        self.rng = rng
        self.counts = pool.counts(slots)
        self.totals = pool.costs[:, slots].sum(axis=1)
        self.barred_until = np.full(len(pool.owner), -1, dtype=np.int64)
        self.kept_until = self.barred_until.copy()
        self.penalties = np.full(len(pool.low), _FIRST_PENALTY / len(slots))
        self.step = 0
        self.best = math.inf
        self._is_feasible = not pool.misses(self.totals).any()
        self.found: dict[bytes, tuple[float, Ints]] = {}

    def draw_tenures(self, steps: int) -> Ints:
        """(2, steps). Random lengths keep the walk from cycling."""
        shortest = [[1 + self.tenure.out // _TENURE_RANGE], [0]]
        past_longest = [[self.tenure.out + 1], [self.tenure.kept + 1]]
        return self.rng.integers(shortest, past_longest, size=(2, steps))

    def advance(self, steps: int) -> bool:
        """False once no swap is left to make."""
        pool = self.pool
        for out_for, kept_for in self.draw_tenures(steps).T.tolist():
            handicap = self._handicap()
            leaving = pool.regressors[:, self.slots]
            value, after = swap_values(
                pool.criterion, pool.information(self.slots), leaving, pool.regressors, handicap, pool.risk
            )
            if self._is_feasible:
                self.note(value, self.slots)
            scores = after / value + handicap
            slot, entering = divmod(int(scores.argmin()), scores.shape[1])
            if scores[slot, entering] < math.inf:
                self._swap(slot, entering, out_for, kept_for)
            elif max(self.barred_until.max(), self.kept_until.max()) < self.step:
                return False
            self.step += 1
        return True

    def note(self, value: float, slots: Ints) -> None:
        key = np.sort(self.pool.owner[slots]).tobytes()
        if value < self.found.get(key, (math.inf,))[0]:
            self.found[key] = (value, slots.copy())
            self.best = min(value, self.best)

    def _swap(self, slot: int, entering: int, out_for: int, kept_for: int) -> None:
        pool = self.pool
        leaving = self.slots[slot]
        self.slots[slot] = entering
        self.counts[pool.owner[leaving]] -= 1
        self.counts[pool.owner[entering]] += 1
        self.totals += pool.costs[:, entering] - pool.costs[:, leaving]
        if len(pool.low):
            misses = pool.misses(self.totals) > 0
            penalties = self.penalties * np.where(misses, RAISE, LOWER)
            self.penalties = np.clip(penalties, LIGHTEST / len(self.slots), HEAVIEST)
            self._is_feasible = not misses.any()
        if leaving != pool.vacancy:
            self.barred_until[leaving] = self.step + out_for
        if entering != pool.vacancy:
            self.kept_until[entering] = self.step + kept_for

    def _handicap(self) -> Floats:
        """(slots, atoms): infinite where a swap is forbidden, and otherwise its penalty."""
        pool = self.pool
        slots = self.slots
        owners = pool.owner[slots]
        movable = (self.counts > pool.least)[owners, None] & (self.counts < pool.most)[pool.owner]
        allowed = (movable | (owners[:, None] == pool.owner)) & (self.barred_until < self.step)
        allowed[self.kept_until[slots] >= self.step] = False
        allowed[np.arange(len(slots)), slots] = False
        return np.where(allowed, self._penalty() if len(pool.low) else 0, np.inf)

    def _penalty(self) -> Floats:
        """A swap's penalty is that of adding the atom, corrected only in the rows that the leaving run enters."""
        pool = self.pool
        own = self.pool.costs[:, self.slots]
        over = (self.totals - pool.high)[:, None] + pool.costs
        under = (pool.low - self.totals)[:, None] - pool.costs
        added = np.maximum(np.maximum(over, under), 0)
        rows, slots = np.nonzero(own)
        freed = own[rows, slots][:, None]
        correction = np.maximum(np.maximum(over[rows] - freed, under[rows] + freed), 0) - added[rows]
        gather = np.zeros((len(self.slots), len(rows)))
        gather[slots, np.arange(len(rows))] = self.penalties[rows]
        on_entry = self.penalties @ added + pool.equality_prices
        return np.asarray(gather @ correction + on_entry - pool.equality_prices[self.slots, None])
