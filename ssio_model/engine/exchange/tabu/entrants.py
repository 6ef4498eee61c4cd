"""Choosing the atoms that an exchange search may bring in."""

from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.feasibility import tightened
from ssio_model.engine.context import Context
from ssio_model.engine.relax.dual_bound import best_experiments
from ssio_model.numerics.indexing import top
from ssio_model.space.atoms import Atoms, Plan
from ssio_model.space.cells.trials import trial_cells

_TRIALS = 20_000
_FEW_ATOMS = 100


class Entrants:
    def __init__(self, context: Context) -> None:
        self._space, self._pricer, self._dual = context.space, context.pricer, context.relaxed.dual
        self._neighbours, self._rng = context.neighbours, context.rng

    def worth(self, atoms: Atoms) -> Floats:
        """Each atom's reduced price in the relaxation."""
        prices = self._dual.prices.expansion.prices(self._space.information.expected(atoms))
        return prices - self._dual.multipliers @ self._space.constraints.costs(atoms)

    def around(self, plan: Plan, runs: Atoms, size: int, pinned: bool) -> Atoms:
        """About `size` atoms to swap for `runs`, which are some or all of the plan's.

        They are the best priced, those that this plan lacks most, and the neighbours of its runs.
        """
        space, usable = self._space, self._room(plan, runs, pinned) > 0
        best = best_experiments(self._dual.reduced[: space.candidates.count], usable, size)
        atoms = self._with_trial_cells(np.union1d(best, runs.experiments), size)
        if len(atoms) > size or len(best) < usable.sum():
            scores = self.worth(atoms)
            if not space.is_affine:  # an exact design uses points that the relaxation has no use for
                scores += 2 * np.ptp(scores) * self._rng.random(len(atoms)) ** 8
            nearby = self._neighbours.in_cells(runs)[0] + self._neighbours.in_factors(runs)[0]
            atoms = atoms[top(scores, size)] + nearby[self._rng.permutation(len(nearby))[: size // 2]]
        if len(best) < usable.sum():
            atoms += self._suited_to(plan, usable, size // 10)
        return space.with_linked_cells(atoms, plan.idle) if pinned else atoms

    def _room(self, plan: Plan, runs: Atoms, pinned: bool) -> Floats:
        """How often each experiment could be among the runs that are open to exchange."""
        system, count = self._space.system, self._space.candidates.count
        if pinned and system.extras and not self._space.problem.cell_costs:  # a closed site's rows are no use
            least, most = (np.append(limit[:count], plan.extras) for limit in (system.least, system.most))
            system = tightened(replace(system, least=least, most=most))
        if len(runs) == len(plan.runs):
            return system.most[:count]
        frozen = np.bincount(plan.runs.experiments, minlength=count) - np.bincount(runs.experiments, minlength=count)
        return system.most[:count] - frozen

    def _with_trial_cells(self, experiments: Ints, size: int) -> Atoms:
        space = self._space
        if not space.has_cells:
            return space.candidates.at_start(experiments)
        if space.candidates.group_size > 1:
            return self._group_trials(experiments, size)
        rows = space.candidates.rows_of(experiments)[:, 0]
        opened = max(int(space.cell_set.open_rows[rows].sum()), 1)

        def trials(each: int, inside: bool) -> Atoms:
            found = trial_cells(space.cell_set, rows, each, inside, self._rng)
            return Atoms(experiments[found.owner], found.cells[:, None])

        if not space.is_affine or not space.cell_set.is_polytope or space.problem.cell_costs:
            return trials(int(np.clip(4 * size // opened, 3, 2 * size)), inside=True)
        corners = trials(max(_TRIALS // opened, 8), inside=False)
        # Only D is sure to be best at a corner. But the inside of a range matters just to the smallest designs, and in
        # others the walk would waste its steps there.
        is_small = len(corners) <= _FEW_ATOMS and space.constraints.largest <= space.information.terms + 2
        if space.objective.criterion.swap_form == "determinant" or not is_small:
            return corners
        return corners + trials(int(np.clip(_FEW_ATOMS // opened, 3, 9)), inside=True)

    def _group_trials(self, experiments: Ints, size: int) -> Atoms:
        """A group's rows have too many combinations of corners to list, so draw some."""
        space = self._space
        drawn = np.repeat(experiments, max(size // len(experiments), 2))
        rows = space.candidates.rows_of(drawn).ravel()
        low, high = space.cell_set.low[rows], space.cell_set.high[rows]
        corners = np.where(self._rng.random(low.shape) < 0.5, low, high)
        cells = space.cell_set.project(rows, corners) if space.is_affine else space.cell_set.random(rows, self._rng)
        allowed = np.all(space.cell_set.allows(rows, cells).reshape(len(drawn), -1), axis=1)
        atoms = Atoms(drawn, cells.reshape(len(drawn), space.candidates.group_size, -1))[allowed]
        return (atoms + self._pricer.best_atoms(experiments, self._dual.prices)).distinct()[0]

    def _suited_to(self, plan: Plan, usable: Flags, count: int) -> Atoms:
        space, multipliers = self._space, self._dual.multipliers
        prices = self._pricer.price(
            space.objective.expansion(space.information.expected(plan.runs), None, 10.0), multipliers
        )
        worth = self._pricer.of_experiments(prices.of_rows)
        if len(multipliers) > 1:
            worth = worth - (multipliers @ space.constraints.matrix)[: space.candidates.count]
        return self._pricer.best_atoms(best_experiments(worth, usable, count), prices)
