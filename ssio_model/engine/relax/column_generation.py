"""The convex relaxation of the whole problem, cells included, by column generation.

It is solved on a working set of atoms. Its prices then give every row of the table a reduced cost, and the best ones
enter. By the equivalence theorem the weights are optimal once no row would gain by entering. The atoms that keep some
weight are the support points.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.outcome import Stage
from ssio_model.engine.relax import multiplicative, sampled_weights
from ssio_model.engine.relax.dual_bound import Dual, Duals, best_experiments
from ssio_model.engine.relax.interior_point import FIRST_SHARPNESS, Iterate, minimise
from ssio_model.engine.relax.pricing import Pricer
from ssio_model.engine.relax.working_set import restrict
from ssio_model.engine.runtime.clock import Stop
from ssio_model.numerics.indexing import top
from ssio_model.space.atoms import Atoms

_ROUNDS = 40  # of column generation: more trades time for a tight bound
_ALL_AT_ONCE = 350  # up to this many atoms, one solve over all of them is quicker than several rounds
_WORK = 1e10  # atoms^3, summed over the rounds: past it the bound is left a little loose
_SAMPLED_GAP = 5e-3  # close enough for the proof of prices that come from a sample
_FEW_NONSMOOTH_TERMS = 40  # up to here, column generation does better for E and G than a sample does
_ROUGH_GAP = 2e-3  # close enough, once the working set would have to be very large
_COSTLY_ROUND = _WORK / 100  # past this work in one round, the rough gap will do
_BATCH_FOR_EACH_TERM = 6  # atoms that enter in a round: more save rounds, and enlarge the working set
_SMALLEST_BATCH = 60  # below this, a round's time is all overhead
_SETTLED_MISS = 1e-4  # with `_SETTLED_SHARE`: more gives shadow prices more often, and less truly
_SETTLED_SHARE = 0.99  # of the value, that the bound must reach
_FEASIBLE_MISS = 1e-6  # of the scaled constraints, at which the rounds may end
_TRUSTED_SHARE = 0.98  # if the proof keeps less of the bound, a second is tried: more trades time for tightness
_SECOND_PROOF_DIVISOR = 10  # the second proof gets this many times fewer boxes
_FIRST_PRECISION = 1e-2  # the gap of the first round, which needs only rough prices
_PRECISION_POWER = 1.5  # with the divisor, how far a round's gap runs ahead of the shortfall
_PRECISION_DIVISOR = 4
_SUPPORT_WEIGHT = 1e-4  # times the precision and the largest weight: lighter atoms leave the working set
_DRAWN_FOR_EACH_RUN = 1.3  # atoms drawn from the multiplicative weights, to start the working set
_RANDOM_FOR_EACH_TERM = 2  # atoms in the first working set, so that it has full rank
_SUPPORT_FOR_EACH_TERM = 4  # support points assumed to share the runs, so that the start is spread out
_GROWTH_DIVISOR = 3  # a large working set grows by one part in this many in each round
_NEARLY_WANTED = 0.02  # of a run's mean price: an experiment this near to entering has its cells renewed
_NEIGHBOURHOOD = 1e-3  # of a cell's range: a bound loses about its square
_RUNNER_UP_SHORTFALL = 0.05  # of a row's price: cells that fall further short would get no weight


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
    history: tuple[Stage, ...] = ()  # where the weights were found by annealing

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
    known: float = 0.0  # a bound from elsewhere, which a relaxation with a lower value can't improve


def with_settled(relaxed: Relaxed) -> Relaxed:
    is_settled = relaxed.miss < _SETTLED_MISS and relaxed.dual.bound > _SETTLED_SHARE * relaxed.value
    return replace(relaxed, is_settled=is_settled)


def _with_proof(relaxed: Relaxed, proven: Dual, other_bound: float = 0.0) -> Relaxed:
    if proven.bound >= _TRUSTED_SHARE * relaxed.dual.bound:
        return replace(relaxed, dual=proven, other_bound=other_bound)
    # The prices at the trial cells still rank the rows better than loose ceilings would.
    return replace(relaxed, dual=replace(relaxed.dual, ceiling=math.inf), other_bound=max(proven.bound, other_bound))


class Relaxation:
    def __init__(self, pricer: Pricer, least: Floats, most: Floats, aim: Aim) -> None:
        self._pricer = pricer
        self._space = pricer.space
        self._aim = aim
        self._least = least
        self._most = most
        self._duals = Duals(pricer, least, most)
        minimums = int((self._space.constraints.low > 0).sum())
        self._batch = max(_BATCH_FOR_EACH_TERM * self._space.information.terms, _SMALLEST_BATCH, minimums)

    def solve(self, start: Atoms | None = None) -> Relaxed:
        aim = self._aim
        atoms = self._pricer.all_atoms(self._duals.usable, _ALL_AT_ONCE)
        if atoms is not None:
            return self._proven(self._over(atoms, aim.gap))
        sampled = self._on_a_sample() if start is None and aim.settled is None else None
        if sampled is None:
            return self._proven(self._generate_columns(start))
        space = self._space
        is_smooth_enough = space.objective.criterion.smooth or space.information.terms > _FEW_NONSMOOTH_TERMS
        if is_smooth_enough and sampled.miss < _FEASIBLE_MISS:
            return sampled
        budgeted = self._on_a_sample(budgeted=True) if is_smooth_enough and not space.system.extras else None
        if budgeted is not None:
            # The first-order weights meet the budgets only roughly, so the interior-point method finishes them.
            exact = self._over(budgeted.atoms, max(aim.gap, _SAMPLED_GAP))
            if exact.miss < _FEASIBLE_MISS:
                relaxed = replace(exact, dual=budgeted.dual, value=min(exact.value, budgeted.value))
                return replace(relaxed, other_bound=max(budgeted.bound, sampled.bound), is_settled=budgeted.is_settled)
        relaxed = self._proven(self._generate_columns(sampled.atoms))
        return replace(relaxed, other_bound=max(relaxed.other_bound, sampled.bound))

    def bound_at(self, runs: Atoms, needed: float) -> float:
        """With W the information of these runs, or 0 if that can't give the bound that is `needed`.

        An orthogonal design is itself the relaxation's optimum, which weights on a sample only come near.
        """
        space = self._space
        aim = self._aim
        if space.objective.may_be_singular and space.has_cells:
            # A singular design leaves the slope of the price open, until its neighbours have had their say.
            others = self._pricer.all_atoms(self._duals.usable, _ALL_AT_ONCE) or self._first_atoms(
                self._at_equal_weights()
            )
            dual = self._over(
                (others + self._with_neighbours(runs)).distinct()[0], aim.gap / _SECOND_PROOF_DIVISOR
            ).dual
        else:
            expansion = space.objective.expansion(space.information.expected(runs), None, FIRST_SHARPNESS)
            dual = self._duals.at_trials(self._pricer.price(expansion, np.zeros(len(space.constraints.low))))
        if dual.bound < needed:
            return 0.0
        return self._duals.proven(dual, aim.gap, aim.boxes // _SECOND_PROOF_DIVISOR, aim.stop_splitting).bound

    def _with_neighbours(self, runs: Atoms) -> Atoms:
        """Each distinct run, and those that are a short step away along one cell."""
        cell_set = self._pricer.cell_set
        atoms = runs.counted()[0]
        rows = self._space.candidates.rows_of(atoms.experiments)
        columns = atoms.cells.shape[-1]
        steps = _NEIGHBOURHOOD * np.vstack([np.eye(columns), -np.eye(columns)])[:, None, None]
        moved = (atoms.cells + steps * (cell_set.high - cell_set.low)[rows]).reshape(-1, columns)
        each = np.tile(rows.ravel(), len(steps))
        cells = cell_set.project(each, moved)
        near = Atoms(np.tile(atoms.experiments, len(steps)), cells.reshape(-1, *atoms.cells.shape[1:]))
        return atoms + near[np.flatnonzero(cell_set.allows(each, cells).reshape(len(near), -1).all(axis=1))]

    def _on_a_sample(self, budgeted: bool = False) -> Relaxed | None:
        """Its weights may miss the constraints, which it ignores unless `budgeted`. Its bound holds all the same."""
        aim = self._aim
        if not sampled_weights.suits(self._pricer, self._least, self._most):
            return None
        sample = sampled_weights.SampledWeights(self._pricer, self._least, self._most, aim.stop, budgeted)
        found = []
        for weighing in sample.rounds():
            found.append((self._duals.at_trials(weighing.prices), weighing))
            if abs(found[-1][0].bound / weighing.prices.expansion.floor - 1) <= _ROUGH_GAP or aim.stop():
                break
        if not found:
            return None
        dual, weighing = max(found, key=lambda pair: pair[0].bound)
        atoms, weights = sample.thinned(weighing)
        constraints = self._space.constraints
        used = constraints.costs(atoms) @ weights
        miss = float(np.maximum(constraints.low - used, used - constraints.high).max())
        count = self._space.candidates.count
        miss = max(miss, float((self._least[:count] - np.bincount(atoms.experiments, weights, count)).max()))
        extras = np.clip(0, self._least[count:], self._most[count:])
        value = min(other.prices.expansion.floor for _, other in found)
        if budgeted:  # earlier weights may have overspent, and thinning is to blame for most of the miss
            value = found[-1][1].prices.expansion.floor
            miss = 0.0
        relaxed = with_settled(Relaxed(atoms, weights, extras, value, math.inf if len(extras) else max(miss, 0), dual))
        proven = self._duals.proven(dual, max(aim.gap, _SAMPLED_GAP), aim.boxes, aim.stop_splitting)
        if proven.bound >= _TRUSTED_SHARE * dual.bound or dual is found[0][0]:
            return _with_proof(relaxed, proven)
        # The first weights are the most symmetric, so their ceiling may be the easier to prove.
        first = self._duals.proven(found[0][0], _SAMPLED_GAP, aim.boxes // _SECOND_PROOF_DIVISOR, aim.stop_splitting)
        return _with_proof(relaxed, proven, first.bound)

    def _proven(self, relaxed: Relaxed) -> Relaxed:
        aim = self._aim
        relaxed = with_settled(relaxed)
        dual = self._duals.proven(relaxed.dual, aim.gap, aim.boxes, aim.stop_splitting)
        if dual.bound < _TRUSTED_SHARE * relaxed.dual.bound and aim.settled is None:
            # The trial cells were too few to trust, and equal weights don't depend on them.
            boxes = aim.boxes // _SECOND_PROOF_DIVISOR
            even = self._duals.proven(self._at_equal_weights(), aim.gap, boxes, aim.stop_splitting)
            return _with_proof(relaxed, dual, even.bound)
        return replace(relaxed, dual=dual)

    def _at_equal_weights(self) -> Dual:
        """In the engine's basis, equal weights on all rows give W = I."""
        expansion = self._space.objective.relaxed.expand(np.eye(self._space.information.terms), FIRST_SHARPNESS)
        return self._duals.at_trials(self._pricer.price(expansion, np.zeros(len(self._space.constraints.low))))

    def _over(self, atoms: Atoms, gap: float) -> Relaxed:
        working = restrict(self._space, atoms, self._least, self._most)
        iterate = minimise(working.problem, gap, self._aim.stop, self._aim.settled)
        weights, extras, multipliers = working.expand(iterate)
        dual = self._duals.at_trials(self._pricer.price(iterate.expansion, multipliers))
        return Relaxed(atoms, weights, extras, iterate.expansion.floor, max(iterate.miss, working.miss), dual)

    def _generate_columns(self, start: Atoms | None) -> Relaxed:
        gap = self._aim.gap
        reached = math.inf
        if start is None and self._aim.settled is None and multiplicative.suits(self._pricer):
            best, reached, start = self._on_every_row()
        else:
            best = self._at_equal_weights()
        atoms = self._first_atoms(best) if start is None else start[self._duals.usable[start.experiments]]
        forced = np.flatnonzero(self._least[: self._space.candidates.count] > 0)
        atoms = (atoms + self._pricer.best_atoms(forced, best.prices)).distinct()[0]
        precision = _FIRST_PRECISION
        work = 0.0
        for _ in range(_ROUNDS):
            relaxed = self._over(atoms, max(precision, gap / 2))
            best = relaxed.dual if relaxed.dual.bound > best.bound else best
            shortfall = 1 - best.bound / min(relaxed.value, reached)
            cost = self._cost(atoms)
            work += cost
            enough = shortfall <= (_ROUGH_GAP if cost > _COSTLY_ROUND else gap) or work > _WORK
            enough |= self._space.problem.has_rough_bound  # no proof could keep what more rounds would gain
            enough |= relaxed.value <= self._aim.known
            is_hopeless = relaxed.dual.bound == math.inf  # no atom that is known could meet the constraints
            if (enough and relaxed.miss < _FEASIBLE_MISS) or is_hopeless or self._aim.stop():
                break
            support_points = atoms[relaxed.weights > _SUPPORT_WEIGHT * precision * relaxed.weights.max(initial=0)]
            grown = (support_points + self._entering(relaxed)).distinct()[0]
            if len((atoms + grown).distinct()[0]) == len(atoms) and precision <= gap / 2:
                break
            atoms = grown
            precision = min(precision / 2, max(shortfall, 0) ** _PRECISION_POWER / _PRECISION_DIVISOR)
        return replace(relaxed, dual=best, value=min(relaxed.value, reached))

    def _cost(self, atoms: Atoms) -> float:
        rows = int((np.bincount(atoms.experiments) > 1).sum())  # one for each experiment that has several atoms
        return len(atoms) * (min(len(atoms), self._space.information.terms**2 / 2) + rows) ** 2

    def _on_every_row(self) -> tuple[Dual, float, Atoms]:
        """A bound, a value that the relaxation reaches, and a working set drawn from the weights that reach it."""
        space = self._space
        best = None
        for weights, prices in multiplicative.passes(self._pricer):  # noqa: B007 (the last weights are the ones drawn from)
            dual = self._duals.at_trials(prices)
            reached = prices.expansion.value
            best = dual if best is None or dual.bound > best.bound else best
            if best.bound >= (1 - _ROUGH_GAP / 2) * reached or self._aim.stop():
                break
        assert best is not None
        keys = np.log(weights) + np.random.default_rng(0).gumbel(size=len(weights))
        drawn = top(keys, int(_DRAWN_FOR_EACH_RUN * space.constraints.largest) + self._batch)
        return best, reached, space.candidates.at_start(drawn)

    def _first_atoms(self, dual: Dual) -> Atoms:
        """The best-priced experiments, some at random for their rank, and enough to meet each minimum."""
        space = self._space
        usable = self._duals.usable
        matrix = self._space.system.matrix
        count = space.candidates.count
        worth = dual.reduced[:count]
        at_random = np.random.default_rng(0).integers(count, size=_RANDOM_FOR_EACH_TERM * space.information.terms)
        chosen = [self._filling(worth), at_random]
        for row in np.flatnonzero(space.constraints.low > 0)[1:]:
            members = matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
            members = members[members < count]
            needed = min(math.ceil(space.constraints.low[row]), space.constraints.largest) + 1
            chosen.append(members[best_experiments(worth[members], usable[members], needed)])
        experiments = np.concatenate(chosen)
        experiments = experiments[best_experiments(worth[experiments], usable[experiments], len(experiments))]
        return self._pricer.best_atoms(experiments, dual.prices) + self._runners_up(dual, shortfall=1.0)

    def _filling(self, worth: Floats) -> Ints:
        """The best experiments, no more than it takes to hold the design and a batch, counting repeats in part."""
        space = self._space
        count = self._space.constraints.largest + self._batch
        best = best_experiments(worth, self._duals.usable, count)
        repeats = max(space.constraints.largest / (_SUPPORT_FOR_EACH_TERM * space.information.terms), 1)
        room = np.cumsum(np.minimum(self._most[best], repeats))
        return best[: max(int(np.searchsorted(room, count)) + 1, self._batch)]

    def _entering(self, relaxed: Relaxed) -> Atoms:
        """The best-priced atoms that the working set lacks: new experiments, and better cells for its own."""
        space = self._space
        own = np.unique(relaxed.atoms.experiments)
        worth = relaxed.dual.reduced[: space.candidates.count]
        outside = self._duals.usable.copy()
        outside[own] = False
        size = space.constraints.largest
        new = best_experiments(worth, outside, max(self._batch, min(size, len(own)) // _GROWTH_DIVISOR))
        experiments = np.append(own[worth[own] > -_NEARLY_WANTED / max(size, 1)], new)
        best = self._pricer.best_atoms(experiments, relaxed.dual.prices)
        return best + self._runners_up(relaxed.dual, _RUNNER_UP_SHORTFALL)

    def _runners_up(self, dual: Dual, shortfall: float) -> Atoms:
        atoms = self._pricer.runners_up(dual.prices, dual.reduced, self._batch, shortfall)
        return atoms[self._duals.usable[atoms.experiments]]
