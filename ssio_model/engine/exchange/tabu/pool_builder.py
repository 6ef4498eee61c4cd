"""Building the pool of an exchange search around one plan."""

from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.anneal.shortlist import experiment_weights
from ssio_model.engine.context import Context
from ssio_model.engine.exchange.tabu.entrants import Entrants
from ssio_model.engine.exchange.tabu.pool import Pool
from ssio_model.engine.exchange.traits import MOST_SLOTS
from ssio_model.engine.relax.working_set import finite_extras
from ssio_model.numerics.factorisations import fewest_regressors
from ssio_model.space.atoms import Atoms, Plan

_DETAIL = 5000  # points of the prediction region that G keeps: more are truer, and dearer to score
# Empty slots, where the size may vary: more let a design grow further in one round, and make each step dearer.
_FEWEST_VACANCIES = 4
_RUNS_PER_VACANCY = 4
_EQUALITY_ROOM = 0.1  # of the range of a cost that depends on cells: more admits designs that can't then be mended
_MET = 1e-5  # a relaxation that misses the constraints by more has multipliers that mean nothing
_EVEN_APPEAL = 0.1  # of the relaxation's weight, spread evenly: more makes restarts more varied, and worse
_LEAST_APPEAL = 1e-12  # so that any atom can be drawn when the others are used up


@dataclass(frozen=True)
class Pooled:
    pool: Pool
    slots: Ints  # the plan that it was built around
    atoms: Atoms
    frozen: Atoms  # runs of that plan that every design from this pool keeps

    def runs(self, slots: Ints) -> Atoms:
        return self.frozen + self.atoms[np.sort(slots[slots != self.pool.vacancy])]


class PoolBuilder:
    def __init__(self, context: Context) -> None:
        self._space = context.space
        self._relaxed = context.relaxed
        self._rng = context.rng
        self._entrants = Entrants(context)
        self._weights = experiment_weights(context.space, context.relaxed)

    def around(self, plan: Plan, size: int, pinned: bool) -> Pooled:
        """A pool of about `size` atoms.

        If `pinned`, the extra variables and linked cells keep the plan's values. Otherwise they are taken to adapt,
        and a design from the pool still has to be completed.
        """
        space = self._space
        frozen, runs = self._split(plan.runs)
        extras = (plan.extras, plan.extras) if pinned else finite_extras(space, space.system.least, space.system.most)
        pooled = self._pooled(frozen, runs, self._entrants.around(plan, runs, size, pinned), extras)
        return replace(pooled, pool=pooled.pool.with_breakable_rows(len(pooled.slots)))

    def of_every_site(self, plan: Plan, size: int, switches: Ints) -> Pooled:
        """A pool with every row of the system, whose limits take these extra variables at 0 and the others to adapt."""
        space = self._space
        least, most = np.array(finite_extras(space, space.system.least, space.system.most))
        most[switches] = 0
        entrants = space.with_linked_cells(self._entrants.around(plan, plan.runs, size, pinned=False), plan.idle)
        return self._pooled(plan.runs[:0], plan.runs, entrants, (least, most))

    def _pooled(self, frozen: Atoms, runs: Atoms, entrants: Atoms, extras: tuple[Floats, Floats]) -> Pooled:
        space = self._space
        atoms, places = (runs + entrants).distinct()
        low, high = self._limits(frozen, extras)
        pool = self._pool(atoms, frozen, low, high)
        slots = places[: len(runs)]
        if space.constraints.smallest < space.constraints.largest:
            room = space.constraints.largest - len(frozen) - len(runs)
            spare = min(room, max(_FEWEST_VACANCIES, len(runs) // _RUNS_PER_VACANCY))
            pool = _with_vacancy(pool, len(slots), spare)
            slots = np.append(slots, np.full(spare, len(atoms)))
        return Pooled(pool, slots, atoms, frozen)

    def _split(self, runs: Atoms) -> tuple[Atoms, Atoms]:
        """In a large design, only some runs are open to exchange at a time: mostly those of least worth."""
        if len(runs) <= MOST_SLOTS:
            return runs[:0], runs
        ranks = np.argsort(np.argsort(self._relaxed.dual.reduced[runs.experiments]))
        order = np.argsort(ranks * self._rng.random(len(runs)) ** 2)
        return runs[order[MOST_SLOTS:]], runs[order[:MOST_SLOTS]]

    def _pool(self, atoms: Atoms, frozen: Atoms, low: Floats, high: Floats) -> Pool:
        space = self._space
        costs = self._space.constraints.costs(atoms)
        experiments, owner, sizes = np.unique(atoms.experiments, return_inverse=True, return_counts=True)
        taken = np.bincount(frozen.experiments, minlength=space.candidates.count)[experiments]
        for row in space.problem.cell_costs:
            if low[row] == high[row]:  # trial cells can only come close; the cell step meets the total exactly
                room = _EQUALITY_ROOM * np.ptp(costs[row])
                low[row] -= room
                high[row] += room
        multipliers = self._relaxed.dual.multipliers * (low == high) * (self._relaxed.miss < _MET)
        appeal = self._weights[experiments] + _EVEN_APPEAL * self._weights.sum() / len(experiments)
        return Pool(
            criterion=space.objective.criterion.near(self._relaxed.dual.prices.expansion.root, _DETAIL),
            background=space.information.matrices(frozen),
            regressors=fewest_regressors(space.information.by_scenario(atoms)),
            owner=owner,
            least=np.maximum(space.system.least[experiments] - taken, 0).astype(int),
            most=(space.system.most[experiments] - taken).astype(int),
            costs=costs,
            low=low,
            high=high,
            equality_prices=multipliers[1:] @ costs[1:],
            appeal=(appeal / sizes)[owner] + _LEAST_APPEAL,
            worth=self._entrants.worth(atoms),
            vacancy=-1,
            risk=space.objective.risk,
        )

    def _limits(self, frozen: Atoms, extras: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        constraints = self._space.constraints
        ends = np.array([constraints.extra_columns * values for values in extras])
        used = constraints.totals(frozen)
        low = constraints.low - used - ends.max(axis=0).sum(axis=1)
        high = constraints.high - used - ends.min(axis=0).sum(axis=1)
        return low, high


def _with_vacancy(pool: Pool, runs: int, spare: int) -> Pool:
    return replace(
        pool,
        regressors=np.pad(pool.regressors, ((0, 0), (0, 1), (0, 0), (0, 0))),
        owner=np.append(pool.owner, len(pool.least)),
        least=np.append(pool.least, 0),
        most=np.append(pool.most, runs + spare),
        costs=np.pad(pool.costs, ((0, 0), (0, 1))),
        equality_prices=np.append(pool.equality_prices, 0),
        appeal=np.append(pool.appeal, spare),
        worth=np.append(pool.worth, 0),
        vacancy=len(pool.owner),
    )
