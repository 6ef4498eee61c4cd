"""Tabu exchange: always make the best allowed swap, even uphill, and forbid undoing it for a while.

Constraints may be broken on the way, at a penalty that rises while they are and falls while they aren't.
"""

import math
from dataclasses import dataclass

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.exchange.swaps import swap_values
from ssio_model.engine.exchange.tabu.pool import Pool

RAISE, LOWER = 1.2, 0.9  # what one step does to a row's penalty
LIGHTEST, HEAVIEST = 1e-3, 1e3  # its limits; the first is divided by the number of runs


@dataclass(frozen=True)
class Tenure:
    """The longest that an atom stays out after leaving, and in after entering."""

    out: int
    kept: int


class Walk:
    """One walk from one start, in NumPy, for any criterion. `found` has the best design of each selection met."""

    def __init__(self, pool: Pool, slots: Ints, tenure: Tenure, rng: np.random.Generator) -> None:
        self.pool, self.slots, self.tenure, self.rng = pool, slots.copy(), tenure, rng
        self.counts, self.totals = pool.counts(slots), pool.costs[:, slots].sum(axis=1)
        self.barred_until, self.kept_until = np.full((2, len(pool.owner)), -1, dtype=np.int64)
        self.penalties = np.full(len(pool.low), 0.5 / len(slots))
        self.step, self.best, self._is_feasible = 0, math.inf, not pool.misses(self.totals).any()
        self.found: dict[bytes, tuple[float, Ints]] = {}

    def draw_tenures(self, steps: int) -> Ints:
        """(2, steps). Random lengths keep the walk from cycling."""
        ends = [[1 + self.tenure.out // 3], [0]], [[self.tenure.out + 1], [self.tenure.kept + 1]]
        return self.rng.integers(*ends, size=(2, steps))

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
            self.found[key], self.best = (value, slots.copy()), min(value, self.best)

    def _swap(self, slot: int, entering: int, out_for: int, kept_for: int) -> None:
        pool, leaving = self.pool, self.slots[slot]
        self.slots[slot] = entering
        self.counts[pool.owner[leaving]] -= 1
        self.counts[pool.owner[entering]] += 1
        self.totals += pool.costs[:, entering] - pool.costs[:, leaving]
        if len(pool.low):
            misses = pool.misses(self.totals) > 0
            self.penalties = np.clip(
                self.penalties * np.where(misses, RAISE, LOWER), LIGHTEST / len(self.slots), HEAVIEST
            )
            self._is_feasible = not misses.any()
        if leaving != pool.vacancy:
            self.barred_until[leaving] = self.step + out_for
        if entering != pool.vacancy:
            self.kept_until[entering] = self.step + kept_for

    def _handicap(self) -> Floats:
        """(slots, atoms): infinite where a swap is forbidden, and otherwise its penalty."""
        pool, slots = self.pool, self.slots
        owners = pool.owner[slots]
        movable = (self.counts > pool.least)[owners, None] & (self.counts < pool.most)[pool.owner]
        allowed = (movable | (owners[:, None] == pool.owner)) & (self.barred_until < self.step)
        allowed[self.kept_until[slots] >= self.step] = False
        allowed[np.arange(len(slots)), slots] = False
        return np.where(allowed, self._penalty() if len(pool.low) else 0, np.inf)

    def _penalty(self) -> Floats:
        """A swap's penalty is that of adding the atom, corrected only in the rows that the leaving run enters."""
        pool, own = self.pool, self.pool.costs[:, self.slots]
        over, under = (self.totals - pool.high)[:, None] + pool.costs, (pool.low - self.totals)[:, None] - pool.costs
        added = np.maximum(np.maximum(over, under), 0)
        rows, slots = np.nonzero(own)
        freed = own[rows, slots][:, None]
        correction = np.maximum(np.maximum(over[rows] - freed, under[rows] + freed), 0) - added[rows]
        gather = np.zeros((len(self.slots), len(rows)))
        gather[slots, np.arange(len(rows))] = self.penalties[rows]
        return np.asarray(
            gather @ correction
            + (self.penalties @ added + pool.equality_prices)
            - pool.equality_prices[self.slots, None]
        )
