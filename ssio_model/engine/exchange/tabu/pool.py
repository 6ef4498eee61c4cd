"""What an exchange search works on: a few thousand atoms, in arrays small enough to send to a worker."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.determinant import Determinant
from ssio_model.criteria.risk import Risk
from ssio_model.criteria.trace import Trace
from ssio_model.kernels.tabu import TabuRules
from ssio_model.numerics.factorisations import gram

_POOL_ROOM = 1e-11  # of a limit: more lets through designs that the final check refuses, less loses exact totals
_FAR = 1e30  # stands for infinity, and fits in single precision
_UNBREAKABLE = 1e-9  # a scaled total that can miss its limit by no more than this needs no watching


@dataclass(frozen=True)
class Pool:
    """A design is an array of `slots`, each holding the position of one atom.

    Where the size may vary, the last atom is the `vacancy`: it costs nothing and tells nothing, so that adding or
    dropping a run is a swap like any other.
    """

    criterion: Criterion
    background: Floats  # (scenarios, p, p): the prior, and the runs that this search leaves alone
    regressors: Floats  # (scenarios, m, k, p)
    owner: Ints  # (m,), ascending: the atoms of one experiment share its limits
    least: Ints  # (owners,)
    most: Ints
    costs: Floats  # (rows, m), scaled; only the rows that a swap can break
    low: Floats
    high: Floats
    equality_prices: Floats  # (m,): a price on the equalities, the same for every design that meets them
    appeal: Floats  # (m,): how often the relaxation would have each atom drawn
    worth: Floats  # (m,): each atom's reduced price in the relaxation
    vacancy: int  # -1 where the size is fixed
    risk: Risk

    @property
    def has_closed_form(self) -> bool:
        return isinstance(self.criterion, Determinant | Trace) and self.is_single

    @cached_property
    def room(self) -> Floats:
        """Looser than the final check, which decides."""
        limits = np.nan_to_num(np.abs([self.low, self.high]), posinf=0)
        return np.asarray(_POOL_ROOM * limits.max(axis=0, initial=1))

    @cached_property
    def rules(self) -> TabuRules:
        costs = np.ascontiguousarray(self.costs)
        return TabuRules(
            owner=self.owner,
            first=np.searchsorted(self.owner, np.arange(len(self.least) + 1)),
            keys=np.random.default_rng(0).integers(2**52, size=len(self.least))[self.owner],
            least=self.least,
            most=self.most,
            costs=costs,
            single_costs=costs.astype(np.float32),
            low=np.maximum(self.low - self.room, -_FAR),
            high=np.minimum(self.high + self.room, _FAR),
            equality_prices=self.equality_prices.astype(np.float32),
            vacancy=self.vacancy,
        )

    @cached_property
    def single_regressors(self) -> tuple[Floats, Floats]:
        """Where each atom has only one: (m, p), and (p, m) in single precision."""
        regressors = np.ascontiguousarray(self.regressors[0, :, 0])
        return regressors, np.ascontiguousarray(regressors.T, dtype=np.float32)

    @property
    def is_single(self) -> bool:
        return bool(self.regressors.shape[0] == self.regressors.shape[2] == 1)

    def information(self, slots: Ints) -> Floats:
        """(scenarios, ..., p, p) for slots (..., r)."""
        background = self.background.reshape(-1, *[1] * (slots.ndim - 1), *self.background.shape[1:])
        return background + gram(self.regressors[:, slots])

    def values(self, slots: Ints) -> Floats:
        values = self.criterion.values(self.information(slots))
        return self.risk.combine(values)

    def counts(self, slots: Ints) -> Ints:
        return np.bincount(self.owner[slots], minlength=len(self.least))

    def with_breakable_rows(self, slots: int) -> "Pool":
        most = self.most[self.owner]
        lowest = np.maximum(slots * self.costs.min(axis=1), np.minimum(self.costs, 0) @ most)
        highest = np.minimum(slots * self.costs.max(axis=1), np.maximum(self.costs, 0) @ most)
        breakable = (lowest < self.low - _UNBREAKABLE) | (highest > self.high + _UNBREAKABLE)
        return replace(self, costs=self.costs[breakable], low=self.low[breakable], high=self.high[breakable])

    def misses(self, totals: Floats) -> Floats:
        """How far totals (..., rows) are outside their limits."""
        return np.maximum(np.maximum(totals - self.high, self.low - totals) - self.room, 0)
