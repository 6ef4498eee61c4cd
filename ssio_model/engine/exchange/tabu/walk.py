"""Tabu exchange: always make the best allowed swap, even uphill, and forbid undoing it for a while.

Constraints may be broken on the way, at a penalty that rises while they are and falls while they aren't. The kernel
keeps those rules. It scores the swaps too where they have a closed form, and otherwise `swap_values` does.
"""

import math
from dataclasses import dataclass

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.engine.exchange.swaps import swap_values
from ssio_model.engine.exchange.tabu.pool import Pool
from ssio_model.kernels import tabu
from ssio_model.kernels.cooling.scorer import DETERMINANT, SUBSET, TRACE
from ssio_model.kernels.loading import native, viewed
from ssio_model.numerics.factorisations import inverse_root

FINALISTS = 12  # selections that a walk remembers: more give the round more choice
_FIRST_PENALTY = 0.5  # divided by the number of runs
_HELD_PENALTY = 100.0  # the same; a higher one would drown the gains in single precision
_HOLD_EVERY = 32  # steps, in which a penalty falls to a thirtieth
_TENURE_RANGE = 3  # the longest stay out over the shortest: wider breaks more cycles, and some stays get too short
_REFRESH_EVERY = 250  # steps between rebuilds of the tables: more is faster, and lets single precision drift further


@dataclass(frozen=True)
class Tenure:
    """The longest that an atom stays out after leaving, and in after entering."""

    out: int
    kept: int


class Walk:
    """One walk from one start. `strictness` multiplies the first penalty on a broken constraint.

    Each penalty falls until its constraint is broken, so with many constraints some always are, and the walk meets no
    design to keep. The rows that are `held` therefore have a penalty that stays above what any swap gains.
    """

    def __init__(
        self,
        pool: Pool,
        slots: Ints,
        tenure: Tenure,
        rng: np.random.Generator,
        strictness: float = 1,
        held: Flags | None = None,
    ) -> None:
        self._held = held
        self._pool = pool
        self._tenure = tenure
        self._rng = rng
        self.slots = slots.astype(np.int64)
        self.step = 0
        atoms = len(pool.owner)
        barred_until, kept_until, seen = np.full((3, atoms), -1)
        self._state = tabu.TabuState(
            self.slots,
            pool.counts(slots),
            pool.costs[:, slots].sum(axis=1),
            np.full(len(pool.low), strictness * _FIRST_PENALTY / len(slots)),
            barred_until,
            kept_until,
            seen,
            np.empty((5, atoms), np.float32),
            np.full(FINALISTS, np.finfo(float).max),
            np.zeros(FINALISTS, np.int64),
            np.zeros((FINALISTS, len(slots)), np.int64),
        )
        self._views = viewed(pool.rules), viewed(self._state)

    @property
    def best(self) -> float:
        value = float(self._state.found_values[0])
        return value if value < np.finfo(float).max else math.inf

    @property
    def found(self) -> dict[int, tuple[float, Ints]]:
        """The best design of each of the best few selections, best first."""
        state = self._state
        finds = zip(state.found_keys.tolist(), state.found_values.tolist(), state.found_slots, strict=True)
        return {key: (value, slots) for key, value, slots in finds if value < np.finfo(float).max}

    def advance(self, steps: int) -> bool:
        """False once no swap is left to make."""
        end = self.step + steps
        stretch = self._in_closed_form if self._pool.has_closed_form else self._scored
        longest = _REFRESH_EVERY if self._held is None else _HOLD_EVERY
        while self.step < end:
            if self._held is not None:
                self._state.penalties[self._held] = _HELD_PENALTY / len(self.slots)
            shortest = [[1 + self._tenure.out // _TENURE_RANGE], [0]]
            past_longest = [[self._tenure.out + 1], [self._tenure.kept + 1]]
            # Tenures of random lengths keep the walk from cycling.
            if not stretch(self._rng.integers(shortest, past_longest, (2, min(end - self.step, longest)))):
                return False
        return True

    def _in_closed_form(self, tenures: Ints) -> bool:
        pool = self._pool
        form = {"trace": TRACE, "determinant": DETERMINANT, None: SUBSET}[pool.criterion.swap_form]
        count = pool.criterion.combinations.shape[1]
        root = inverse_root(pool.information(self.slots)[0])
        expansion = pool.criterion.expand(root, 1)
        self._state.totals[:] = pool.costs[:, self.slots].sum(axis=1)
        slope_root = expansion.slope_root
        if form == SUBSET:  # a root of the inverse on the other terms
            slope_root = root @ np.linalg.qr(root.T @ pool.criterion.combinations, mode="complete")[0][:, count:]
        by_inverse = self._table(root)
        tables = tabu.SwapTables(
            form,
            1 / count,
            *pool.single_regressors,
            root @ root.T,
            slope_root @ slope_root.T,
            by_inverse,
            by_inverse if form == DETERMINANT else self._table(slope_root),
            np.empty((2, len(root))),
        )
        made = native(tabu.walk)(*self._views, viewed(tables), tenures, self.step, expansion.value)
        self.step += made
        return made == tenures.shape[1] or bool(pool.values(self.slots) < math.inf)

    def _table(self, root: Floats) -> Floats:
        turned = (self._pool.single_regressors[0] @ root).astype(np.float32)
        return np.vstack([turned[self.slots] @ turned.T, np.einsum("ij,ij->i", turned, turned)])

    def _scored(self, tenures: Ints) -> bool:
        pool = self._pool
        penalties = np.empty((len(self.slots), len(pool.owner)), np.float32)
        for out_for, kept_for in tenures.T.tolist():
            native(tabu.fill_handicaps)(*self._views, self.step, penalties)
            handicap = np.where(penalties < tabu.BARRED / 2, penalties, np.inf)
            leaving = pool.regressors[:, self.slots]
            value, after = swap_values(
                pool.criterion, pool.information(self.slots), leaving, pool.regressors, handicap, pool.risk
            )
            if value < math.inf:
                native(tabu.note_design)(*self._views, value)
            scores = after / value + handicap
            slot, entering = divmod(int(scores.argmin()), scores.shape[1])
            if scores[slot, entering] < math.inf:
                native(tabu.make_swap)(*self._views, slot, entering, self.step + out_for, self.step + kept_for)
            elif max(self._state.barred_until.max(), self._state.kept_until.max()) < self.step:
                return False
            self.step += 1
        return True
