"""The convex relaxation of the whole problem, cells included, by column generation.

It is solved on a working set of atoms. Its prices then rank every row of the table, and the best ones enter.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.relax import multiplicative
from ssio_model.engine.relax.dual_bound import Dual, Duals, best_experiments
from ssio_model.engine.relax.interior_point import Iterate, minimise
from ssio_model.engine.relax.pricing import Pricer
from ssio_model.engine.relax.working_set import restrict
from ssio_model.engine.runtime.clock import Stop
from ssio_model.numerics.indexing import top
from ssio_model.space.atoms import Atoms

_ROUNDS = 40
_ALL_AT_ONCE = 350
_WORK = 1e10  # atoms^3, summed over the rounds: past it the bound is left a little loose
_ROUGH_GAP = 2e-3  # close enough, once the working set would have to be very large


@dataclass(frozen=True)
class Relaxed:
    atoms: Atoms
    weights: Floats  # of the atoms
    extras: Floats
    value: float
    miss: float  # how far the weights are from meeting the constraints
    dual: Dual
    is_settled: bool = False  # close enough to the optimum for the multipliers to be shadow prices
    other_bound: float = 0.0  # from prices that are of no further use

    @property
    def bound(self) -> float:
        return max(self.dual.bound, self.other_bound)


@dataclass(frozen=True)
class Aim:
    gap: float
    stop: Stop
    stop_splitting: Stop  # for the boxes that turn prices at trial cells into a proof
    boxes: int = 40_000
    settled: Callable[[Iterate], bool] | None = None  # a node of the search tree may be decided before `gap`


class Relaxation:
    def __init__(self, pricer: Pricer, least: Floats, most: Floats, aim: Aim) -> None:
        self._pricer, self._space, self._aim = pricer, pricer.space, aim
        self._least, self._most, self._duals = least, most, Duals(pricer, least, most)
        self._batch = max(6 * self._space.information.terms, 60, int((self._space.constraints.low > 0).sum()))

    def solve(self, start: Atoms | None = None) -> Relaxed:
        aim, atoms = self._aim, self._pricer.all_atoms(self._duals.usable, _ALL_AT_ONCE)
        relaxed = self._generate_columns(start) if atoms is None else self._over(atoms, aim.gap)
        relaxed = replace(relaxed, is_settled=relaxed.miss < 1e-4 and relaxed.dual.bound > 0.99 * relaxed.value)
        dual = self._duals.proven(relaxed.dual, aim.gap, aim.boxes, aim.stop_splitting)
        if dual.bound < 0.98 * relaxed.dual.bound and aim.settled is None:
            # The trial cells were too few to trust, and equal weights don't depend on them.
            even = self._duals.proven(self._at_equal_weights(), aim.gap, aim.boxes // 10, aim.stop_splitting)
            # The prices at the trial cells still rank the rows better than loose ceilings would.
            return replace(
                relaxed, dual=replace(relaxed.dual, ceiling=math.inf), other_bound=max(dual.bound, even.bound)
            )
        return replace(relaxed, dual=dual)

    def _at_equal_weights(self) -> Dual:
        """In the engine's basis, equal weights on all rows give W = I."""
        expansion = self._space.objective.criterion.expand(np.eye(self._space.information.terms), 4.0)
        return self._duals.at_trials(self._pricer.price(expansion, np.zeros(len(self._space.constraints.low))))

    def _over(self, atoms: Atoms, gap: float) -> Relaxed:
        working = restrict(self._space, atoms, self._least, self._most)
        iterate = minimise(working.problem, gap, self._aim.stop, self._aim.settled)
        weights, extras, multipliers = working.expand(iterate)
        dual = self._duals.at_trials(self._pricer.price(iterate.expansion, multipliers))
        return Relaxed(atoms, weights, extras, iterate.expansion.floor, max(iterate.miss, working.miss), dual)

    def _generate_columns(self, start: Atoms | None) -> Relaxed:
        gap, reached = self._aim.gap, math.inf
        if start is None and self._aim.settled is None and multiplicative.suits(self._pricer):
            best, reached, start = self._on_every_row()
        else:
            best = self._at_equal_weights()
        atoms = self._first_atoms(best) if start is None else start[self._duals.usable[start.experiments]]
        forced = np.flatnonzero(self._least[: self._space.candidates.count] > 0)
        atoms, precision, work = (atoms + self._pricer.best_atoms(forced, best.prices)).distinct()[0], 1e-2, 0.0
        for _ in range(_ROUNDS):
            relaxed = self._over(atoms, max(precision, gap / 2))
            best = relaxed.dual if relaxed.dual.bound > best.bound else best
            shortfall, cost = 1 - best.bound / min(relaxed.value, reached), self._cost(atoms)
            work += cost
            enough = shortfall <= (_ROUGH_GAP if cost > _WORK / 100 else gap) or work > _WORK
            if (enough and relaxed.miss < 1e-6) or self._aim.stop():
                break
            kept = atoms[relaxed.weights > 1e-4 * precision * relaxed.weights.max(initial=0)]
            grown = (kept + self._entering(relaxed)).distinct()[0]
            if len((atoms + grown).distinct()[0]) == len(atoms) and precision <= gap / 2:
                break
            atoms, precision = grown, min(precision / 2, max(shortfall, 0) ** 1.5 / 4)
        return replace(relaxed, dual=best, value=min(relaxed.value, reached))

    def _cost(self, atoms: Atoms) -> float:
        rows = int((np.bincount(atoms.experiments) > 1).sum())  # one for each experiment that has several atoms
        return len(atoms) * (min(len(atoms), self._space.information.terms**2 / 2) + rows) ** 2

    def _on_every_row(self) -> tuple[Dual, float, Atoms]:
        """A bound, a value that the relaxation reaches, and a working set drawn from the weights that reach it."""
        space, best = self._space, None
        for weights, prices in multiplicative.passes(self._pricer):  # noqa: B007 (the last weights are the ones drawn from)
            dual, reached = self._duals.at_trials(prices), prices.expansion.value
            best = dual if best is None or dual.bound > best.bound else best
            if best.bound >= (1 - _ROUGH_GAP / 2) * reached or self._aim.stop():
                break
        assert best is not None
        keys = np.log(weights) + np.random.default_rng(0).gumbel(size=len(weights))
        return best, reached, space.candidates.at_start(top(keys, int(1.3 * space.constraints.largest) + self._batch))

    def _first_atoms(self, dual: Dual) -> Atoms:
        """The best-priced experiments, some at random for their rank, and enough to meet each minimum."""
        space, usable, matrix = self._space, self._duals.usable, self._space.system.matrix
        worth = dual.reduced[: space.candidates.count]
        chosen = [
            self._filling(worth),
            np.random.default_rng(0).integers(space.candidates.count, size=2 * space.information.terms),
        ]
        for row in np.flatnonzero(space.constraints.low > 0)[1:]:
            members = matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
            members, count = (
                members[members < space.candidates.count],
                min(math.ceil(space.constraints.low[row]), space.constraints.largest) + 1,
            )
            chosen.append(members[best_experiments(worth[members], usable[members], count)])
        experiments = np.concatenate(chosen)
        experiments = experiments[best_experiments(worth[experiments], usable[experiments], len(experiments))]
        return self._pricer.best_atoms(experiments, dual.prices) + self._runners_up(dual, shortfall=1.0)

    def _filling(self, worth: Floats) -> Ints:
        """The best experiments, no more than it takes to hold the design and a batch, counting repeats in part."""
        space, count = self._space, self._space.constraints.largest + self._batch
        best = best_experiments(worth, self._duals.usable, count)
        room = np.cumsum(
            np.minimum(self._most[best], max(space.constraints.largest / (4 * space.information.terms), 1))
        )
        return best[: max(int(np.searchsorted(room, count)) + 1, self._batch)]

    def _entering(self, relaxed: Relaxed) -> Atoms:
        """The best-priced atoms that the working set lacks: new experiments, and better cells for its own."""
        space, own = self._space, np.unique(relaxed.atoms.experiments)
        worth, outside = relaxed.dual.reduced[: space.candidates.count], self._duals.usable.copy()
        outside[own] = False
        new = best_experiments(worth, outside, max(self._batch, min(space.constraints.largest, len(own)) // 3))
        experiments = np.append(own[worth[own] > -0.02 / max(space.constraints.largest, 1)], new)
        return self._pricer.best_atoms(experiments, relaxed.dual.prices) + self._runners_up(
            relaxed.dual, shortfall=0.05
        )

    def _runners_up(self, dual: Dual, shortfall: float) -> Atoms:
        atoms = self._pricer.runners_up(dual.prices, dual.reduced, self._batch, shortfall)
        return atoms[self._duals.usable[atoms.experiments]]
