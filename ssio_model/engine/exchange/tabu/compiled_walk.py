"""The tabu walk with its inner loop compiled. Importing this loads numba."""

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.criteria.risk import MEAN
from ssio_model.criteria.trace import Trace
from ssio_model.engine.exchange.tabu import walk_kernel as kernel
from ssio_model.engine.exchange.tabu.pool import Pool
from ssio_model.engine.exchange.tabu.walk import Tenure, Walk
from ssio_model.numerics.factorisations import inverse_root

_REFRESH_EVERY = 250  # steps between rebuilds of the tables: more is faster, and lets single precision drift further
_FAR = 1e30  # stands for infinity, and fits in single precision


class CompiledWalk(Walk):
    """Needs `pool.has_closed_form`. `found` has only the designs that were the best so far."""

    def __init__(self, pool: Pool, slots: Ints, tenure: Tenure, rng: np.random.Generator) -> None:
        super().__init__(pool, _whole(slots), tenure, rng)
        self._regressors = np.ascontiguousarray(pool.regressors[0, :, 0])
        self._columns = np.ascontiguousarray(self._regressors.T, dtype=np.float32)
        first = np.searchsorted(pool.owner, np.arange(len(pool.least) + 1))
        costs = np.ascontiguousarray(pool.costs)
        self._rules = kernel.Rules(
            owner=_whole(pool.owner),
            first=_whole(first),
            least=_whole(pool.least),
            most=_whole(pool.most),
            costs=costs,
            single_costs=costs.astype(np.float32),
            low=np.maximum(pool.low - pool.room, -_FAR),
            high=np.minimum(pool.high + pool.room, _FAR),
            equality_prices=pool.equality_prices.astype(np.float32),
            vacancy=pool.vacancy,
        )

    def advance(self, steps: int) -> bool:
        end = self.step + steps
        while self.step < end:
            if not self._stretch(min(end - self.step, _REFRESH_EVERY)):
                return False
        return True

    def _stretch(self, steps: int) -> bool:
        pool = self.pool
        is_trace = self.pool.criterion.swap_form == "trace"
        root = inverse_root(pool.information(self.slots)[0])
        expansion = pool.criterion.expand(root, 1)
        self.totals = pool.costs[:, self.slots].sum(axis=1)
        if expansion.value < self.best and not pool.misses(self.totals).any():
            self.note(expansion.value, self.slots)
        slope_root = expansion.slope_root
        by_inverse = self._table(root)
        best_slots = self.slots.copy()
        by_slope = self._table(slope_root) if is_trace else np.zeros_like(by_inverse)
        inverse = root @ root.T
        slope = slope_root @ slope_root.T
        tables = kernel.Tables(is_trace, self._regressors, self._columns, inverse, slope, by_inverse, by_slope)
        state = kernel.State(
            self.slots, self.counts, self.totals, self.penalties, self.barred_until, self.kept_until, best_slots
        )
        record = min(self.best / expansion.value, _FAR)
        reached, made = kernel.walk(tables, self._rules, state, self.draw_tenures(steps), self.step, record)
        if reached < record:
            self.note(reached * expansion.value, best_slots)
        self.step += made
        return made == steps or (made > 0 and bool(pool.values(self.slots) < np.inf))

    def _table(self, root: Floats) -> Floats:
        turned = (self._regressors @ root).astype(np.float32)
        return np.vstack([turned[self.slots] @ turned.T, np.einsum("ij,ij->i", turned, turned)])


def _whole(numbers: Ints) -> Ints:
    """One type and layout, so that the kernel is compiled only once."""
    return np.ascontiguousarray(numbers, dtype=np.int64)


def load() -> None:
    """Read the kernel from the disk cache, or compile it, by walking a step on two atoms."""
    one = np.ones((1, 1))
    both = np.ones(2)
    owner = np.arange(2)
    pool = Pool(
        criterion=Trace(one),
        background=one[None],
        regressors=both.reshape(1, 2, 1, 1),
        owner=owner,
        least=owner * 0,
        most=owner + 1,
        costs=np.zeros((0, 2)),
        low=np.zeros(0),
        high=np.zeros(0),
        equality_prices=both,
        appeal=both,
        worth=both,
        vacancy=-1,
        risk=MEAN,
    )
    CompiledWalk(pool, owner[:1], Tenure(1, 0), np.random.default_rng(0)).advance(1)
