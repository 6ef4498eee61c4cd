"""Choosing the atoms for an exchange search, around one plan."""

from dataclasses import dataclass

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.criteria.base import inverse_root
from ssio_model.engine.atoms import Atoms, Plan
from ssio_model.engine.interior import RIDGE
from ssio_model.engine.neighbours import Neighbours
from ssio_model.engine.pool import Pool
from ssio_model.engine.pricing import Pricer
from ssio_model.engine.relaxation import Relaxed, top
from ssio_model.engine.space import information
from ssio_model.engine.trials import trial_cells
from ssio_model.engine.working_set import finite_extras

_MOST_SLOTS = 200
_TRIALS = 20_000


@dataclass(frozen=True)
class Pooled:
    pool: Pool
    slots: Ints  # the plan that it was built around
    atoms: Atoms
    frozen: Atoms  # runs of that plan that every design from this pool keeps

    def runs(self, slots: Ints) -> Atoms:
        return self.frozen + self.atoms[np.sort(slots[slots != self.pool.vacancy])]


class Pooler:
    def __init__(self, pricer: Pricer, relaxed: Relaxed, neighbours: Neighbours) -> None:
        self._pricer, self._space, self._relaxed, self._neighbours = pricer, pricer.space, relaxed, neighbours
        space = self._space
        self._usable = space.system.most[: space.experiments] > 0
        self._worth = np.where(self._usable, relaxed.dual.reduced[: space.experiments], -np.inf)

    def around(self, plan: Plan, size: int, pinned: bool, rng: np.random.Generator) -> Pooled:
        """A pool of about `size` atoms. If `pinned`, the extra variables and linked cells keep the plan's values;
        otherwise they are taken to adapt, and a design from the pool still has to be completed."""
        space = self._space
        frozen, runs = self._split(plan.runs, rng)
        offered = self._offered(plan, runs, size, rng)
        if pinned and len(space.linked_rows):
            offered = self._with_linked_cells(offered, plan)
        atoms, places = (runs + offered).distinct()
        experiments, owner = np.unique(atoms.experiments, return_inverse=True)
        taken = np.bincount(frozen.experiments, minlength=space.experiments)[experiments]
        least, most = np.maximum(space.system.least[experiments] - taken, 0), space.system.most[experiments] - taken
        blocks, costs, slots = space.scenario_blocks(atoms), space.costs(atoms), places[: len(runs)]
        worth, appeal = self._atom_worth(atoms), self._appeal(atoms, owner)
        low, high = self._limits(plan, frozen, costs, pinned)
        vacancy = len(atoms) if space.smallest < space.largest else -1
        if vacancy >= 0:
            spare = min(space.largest - len(plan.runs), max(4, len(runs) // 4))
            slots, owner = np.append(slots, np.full(spare, vacancy)), np.append(owner, len(experiments))
            least, most = np.append(least, 0), np.append(most, len(slots))
            blocks, costs = np.pad(blocks, ((0, 0), (0, 1), (0, 0), (0, 0))), np.pad(costs, ((0, 0), (0, 1)))
            worth, appeal = np.append(worth, 0), np.append(appeal, spare)
        breakable = (len(slots) * costs.min(axis=1) < low - 1e-9) | (len(slots) * costs.max(axis=1) > high + 1e-9)
        tilt = (self._relaxed.dual.multipliers * (breakable & (low == high))) @ costs
        pool = Pool(
            space.criterion,
            space.prior + information(space.scenario_blocks(frozen)),
            blocks,
            owner,
            least.astype(int),
            most.astype(int),
            costs[breakable],
            low[breakable],
            high[breakable],
            tilt if self._relaxed.miss < 1e-5 else np.zeros(len(tilt)),
            appeal,
            worth,
            vacancy,
            space.problem.worst_case,
        )
        return Pooled(pool, slots, atoms, frozen)

    def _split(self, runs: Atoms, rng: np.random.Generator) -> tuple[Atoms, Atoms]:
        """In a large design, only some runs are open to exchange at a time: mostly those of least worth."""
        if len(runs) <= _MOST_SLOTS:
            return runs[:0], runs
        ranks = np.argsort(np.argsort(self._worth[runs.experiments]))
        order = np.argsort(ranks * rng.random(len(runs)) ** 2)
        return runs[order[_MOST_SLOTS:]], runs[order[:_MOST_SLOTS]]

    def _offered(self, plan: Plan, runs: Atoms, size: int, rng: np.random.Generator) -> Atoms:
        space, worth = self._space, self._worth.copy()
        if len(runs) < len(plan.runs):
            worth[np.bincount(plan.runs.experiments, minlength=len(worth)) >= space.system.most[: len(worth)]] = -np.inf
        best = top(worth, size)
        atoms = self._with_trial_cells(np.union1d(best[worth[best] > -1e99], runs.experiments), size, rng)
        if len(atoms) <= size and len(best) == space.experiments:
            return atoms
        scores = self._atom_worth(atoms)
        if not space.is_affine:  # an exact design uses points that the relaxation has no use for
            scores += rng.random(len(atoms)) ** 8 * np.ptp(scores) * 2
        atoms = atoms[top(scores, size)]
        if len(best) < space.experiments:
            atoms += self._suited_to(plan, max(size // 10, 10))
        nearby = self._neighbours.of_all(runs, rng)
        return atoms + nearby[rng.permutation(len(nearby))[: size // 2]]

    def _with_trial_cells(self, experiments: Ints, size: int, rng: np.random.Generator) -> Atoms:
        space = self._space
        if not space.has_cells:
            return space.at_start(experiments)
        if space.group_size > 1:
            return self._group_trials(experiments, size, rng)
        rows = space.rows_of(experiments)[:, 0]
        opened = max(int(space.region.open[rows].any(axis=1).sum()), 1)
        corners_suffice = space.is_affine and space.region.is_polytope and not space.problem.cell_costs
        each = max(_TRIALS // opened, 8) if corners_suffice else int(np.clip(4 * size // opened, 3, 2 * size))
        trials = trial_cells(space.region, rows, each, not corners_suffice, rng)
        atoms = Atoms(experiments[trials.owner], trials.cells[:, None])
        if corners_suffice and space.criterion.swap_form != "determinant" and len(atoms) < 100:
            # Only D is sure to be best at a corner, and it is in the smallest designs that the middle matters.
            inner = trial_cells(space.region, rows, max(min(100 // opened, 9), 3), True, rng)
            atoms += Atoms(experiments[inner.owner], inner.cells[:, None])
        return atoms

    def _group_trials(self, experiments: Ints, size: int, rng: np.random.Generator) -> Atoms:
        """A group's rows have too many combinations of corners to list, so draw some."""
        space = self._space
        drawn = np.repeat(experiments, max(size // len(experiments), 2))
        rows = space.rows_of(drawn).ravel()
        low, high = space.region.low[rows], space.region.high[rows]
        corners = np.where(rng.random(low.shape) < 0.5, low, high)
        cells = space.region.project(rows, corners) if space.is_affine else space.region.random(rows, rng)
        allowed = space.region.allows(rows, cells).reshape(len(drawn), -1).all(axis=1)
        atoms = Atoms(drawn, cells.reshape(len(drawn), space.group_size, -1))[allowed]
        return (atoms + self._pricer.best_atoms(experiments, self._relaxed.dual.prices)).distinct()[0]

    def _suited_to(self, plan: Plan, count: int) -> Atoms:
        """The experiments of the whole table that this plan, rather than the relaxation, lacks most."""
        space, multipliers = self._space, self._relaxed.dual.multipliers
        total = space.prior + information(space.blocks(plan.runs)) + RIDGE * np.eye(space.terms)
        prices = self._pricer.price(space.criterion.expand(inverse_root(total), 10.0), multipliers)
        worth = self._pricer.of_experiments(prices.of_rows)
        if len(multipliers) > 1:
            worth = worth - (multipliers @ space.constraints)[: space.experiments]
        worth = np.where(self._usable, worth, -np.inf)
        best = top(worth, count)
        return self._pricer.best_atoms(best[worth[best] > -np.inf], prices)

    def _with_linked_cells(self, atoms: Atoms, plan: Plan) -> Atoms:
        rows, cells = self._space.rows_of(atoms.experiments), atoms.cells.copy()
        for row, own in zip(self._space.linked_rows, plan.idle, strict=True):
            cells[rows == row] = own
        return Atoms(atoms.experiments, cells)

    def _limits(self, plan: Plan, frozen: Atoms, costs: Floats, pinned: bool) -> tuple[Floats, Floats]:
        space = self._space
        extras = (plan.extras, plan.extras) if pinned else finite_extras(space, space.system.least, space.system.most)
        ends = np.array([space.extra_columns * values for values in extras])
        used = space.costs(frozen).sum(axis=1)
        low, high = space.low - used - ends.max(axis=0).sum(axis=1), space.high - used - ends.min(axis=0).sum(axis=1)
        for row in space.problem.cell_costs:
            if low[row] == high[row]:  # trial cells can only come close; the cell step meets the total exactly
                low[row], high[row] = low[row] - 0.1 * np.ptp(costs[row]), high[row] + 0.1 * np.ptp(costs[row])
        return low, high

    def _atom_worth(self, atoms: Atoms) -> Floats:
        dual = self._relaxed.dual
        return dual.prices.expansion.prices(self._space.blocks(atoms)) - dual.multipliers @ self._space.costs(atoms)

    def _appeal(self, atoms: Atoms, owner: Ints) -> Floats:
        """An experiment's weight in the relaxation, shared among its atoms, and a little for every atom."""
        relaxed = self._relaxed
        weights = np.bincount(relaxed.atoms.experiments, relaxed.weights, self._space.experiments)
        return np.asarray(
            (weights[atoms.experiments] + 0.1 * weights.sum() / (owner[-1] + 1)) / np.bincount(owner)[owner]
        )
