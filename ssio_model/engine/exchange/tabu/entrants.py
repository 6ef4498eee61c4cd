"""Choosing the atoms that an exchange search may bring in."""

from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.feasibility import tightened
from ssio_constraints.solving.propagation import narrowed
from ssio_model.engine.context import Context
from ssio_model.engine.relax.dual_bound import best_experiments
from ssio_model.numerics.indexing import top
from ssio_model.space.atoms import Atoms, Plan
from ssio_model.space.cells.trials import trial_cells

# More trial cells are likelier to include the best ones, and take longer to price.
_TRIALS = 20_000  # corners, over all the rows
_FEWEST_CORNERS = 8  # of each row
_INSIDE_TRIALS = 4  # for each place in the pool, where the best cells may lie inside their ranges
_FEWEST_INSIDE = 3  # of each row
_MOST_INSIDE = 9  # of each row, beside its corners
_FEW_ATOMS = 100  # a pool this small has room for those
_FEW_SPARE_RUNS = 2  # beyond the number of terms: larger designs seldom gain from them
# What a pool takes besides the best priced atoms: more variety, for a larger or a less promising pool.
_NOISE = 2  # times the range of the prices
_NOISE_RARITY = 8  # a higher power lifts fewer atoms
_ATOMS_PER_NEIGHBOUR = 2
_ATOMS_PER_SUITED = 10
_SHARPNESS = 10.0  # of the stand-in for E and G: blunt enough to price what is nearly the worst too


class Entrants:
    def __init__(self, context: Context) -> None:
        self._space = context.space
        self._pricer = context.pricer
        self._dual = context.relaxed.dual
        self._neighbours = context.neighbours
        self._outer = context.rounder.outer
        self._rng = context.rng

    def worth(self, atoms: Atoms) -> Floats:
        """Each atom's reduced price in the relaxation."""
        prices = self._dual.prices.expansion.prices(self._space.information.expected(atoms))
        return prices - self._dual.multipliers @ self._space.constraints.costs(atoms)

    def around(self, plan: Plan, runs: Atoms, size: int, pinned: bool) -> Atoms:
        """About `size` atoms to swap for `runs`, which are some or all of the plan's.

        They are the best priced, those that this plan lacks most, and the neighbours of its runs.
        """
        space = self._space
        usable = self._room(plan, runs, pinned) > 0
        best = best_experiments(self._dual.reduced[: space.candidates.count], usable, size)
        atoms = self._with_trial_cells(np.union1d(best, runs.experiments), size)
        if len(atoms) > size or len(best) < usable.sum():
            scores = self.worth(atoms)
            if not space.is_affine:  # an exact design uses points that the relaxation has no use for
                scores += _NOISE * np.ptp(scores) * self._rng.random(len(atoms)) ** _NOISE_RARITY
            nearby = self._neighbours.in_cells(runs)[0] + self._neighbours.in_factors(runs)[0]
            drawn = self._rng.permutation(len(nearby))[: size // _ATOMS_PER_NEIGHBOUR]
            atoms = atoms[top(scores, size)] + nearby[drawn]
        if len(best) < usable.sum():
            atoms += self._suited_to(plan, usable, size // _ATOMS_PER_SUITED)
        return space.with_linked_cells(atoms, plan.idle) if pinned else atoms

    def _room(self, plan: Plan, runs: Atoms, pinned: bool) -> Floats:
        """How often each experiment could be among the runs that are open to exchange."""
        system = self._space.system
        count = self._space.candidates.count
        if pinned and system.extras and not self._space.problem.cell_costs:  # a closed site's rows are no use
            least = np.append(system.least[:count], plan.extras)
            most = np.append(system.most[:count], plan.extras)
            system = tightened(replace(system, least=least, most=most))
        if len(runs) == len(plan.runs):
            return system.most[:count]
        frozen = np.bincount(plan.runs.experiments, minlength=count) - np.bincount(runs.experiments, minlength=count)
        if self._space.constraints.are_many:  # a level that the frozen runs fill has no room for others
            least = np.append(np.maximum(system.least[:count], frozen), system.least[count:])
            system = narrowed(replace(self._outer, least=least, most=system.most)) or system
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
            return trials(int(np.clip(_INSIDE_TRIALS * size // opened, _FEWEST_INSIDE, 2 * size)), inside=True)
        corners = trials(max(_TRIALS // opened, _FEWEST_CORNERS), inside=False)
        # Only D is sure to be best at a corner. But the inside of a range matters just to the smallest designs, and in
        # others the walk would waste its steps there.
        is_small = len(corners) <= _FEW_ATOMS and space.constraints.largest <= space.information.terms + _FEW_SPARE_RUNS
        if space.objective.criterion.swap_form == "determinant" or not is_small:
            return corners
        return corners + trials(int(np.clip(_FEW_ATOMS // opened, _FEWEST_INSIDE, _MOST_INSIDE)), inside=True)

    def _group_trials(self, experiments: Ints, size: int) -> Atoms:
        """A group's rows have too many combinations of corners to list, so draw some."""
        space = self._space
        drawn = np.repeat(experiments, max(size // len(experiments), 2))
        rows = space.candidates.rows_of(drawn).ravel()
        low = space.cell_set.low[rows]
        high = space.cell_set.high[rows]
        corners = np.where(self._rng.random(low.shape) < 0.5, low, high)
        cells = space.cell_set.project(rows, corners) if space.is_affine else space.cell_set.random(rows, self._rng)
        allowed = np.all(space.cell_set.allows(rows, cells).reshape(len(drawn), -1), axis=1)
        atoms = Atoms(drawn, cells.reshape(len(drawn), space.candidates.group_size, -1))[allowed]
        return (atoms + self._pricer.best_atoms(experiments, self._dual.prices)).distinct()[0]

    def _suited_to(self, plan: Plan, usable: Flags, count: int) -> Atoms:
        space = self._space
        multipliers = self._dual.multipliers
        expansion = space.objective.expansion(space.information.expected(plan.runs), None, _SHARPNESS)
        prices = self._pricer.price(expansion, multipliers)
        worth = self._pricer.of_experiments(prices.of_rows)
        if len(multipliers) > 1:
            worth = worth - (multipliers @ space.constraints.matrix)[: space.candidates.count]
        return self._pricer.best_atoms(best_experiments(worth, usable, count), prices)
