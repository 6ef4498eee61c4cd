"""The relaxation of a wide factor space, whose optimum spreads over far more atoms than a working set holds.

A first-order method weighs a sample of thousands of atoms, or their orbits. Between rounds, some of them climb to
nearby peaks of the price and join the sample. It is tried first without the budgets, which
keeps any symmetry, and again with them if that breaks one.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.criteria.expansion import Expansion
from ssio_model.engine.relax.penalties import Penalties
from ssio_model.engine.relax.pricing import Pricer, Prices
from ssio_model.engine.runtime.clock import Stop
from ssio_model.numerics.factorisations import gram, inverse_root
from ssio_model.numerics.indexing import top
from ssio_model.problem.needs import SEVERAL_REGRESSORS, Needs
from ssio_model.space.atoms import Atoms
from ssio_model.space.cells.series import RowSeries
from ssio_model.space.cells.symmetry import Orbits, orbits_of
from ssio_model.space.objective import RIDGE
from ssio_model.space.space import Space

_MANY_TERMS = 12  # with fewer, column generation is quick, and gives more digits
_MANY_CELLS = 3  # column generation is quick with fewer open cells in a row than this
_MANY_ROWS = 100  # or for the rows that have some
_LARGE_GRID = 1_000_000  # rows times terms, from which a listed grid is sampled too, for speed
_SAMPLE = 2500  # atoms, at most: more trades time for covering the optimum's support
_SAMPLE_FOR_EACH_TERM = 6  # at least, so that the sample has full rank
_ROUNDS = 8  # more trades time for a tight bound
_STEPS = 40  # in one round, at most: more give truer weights, and leave fewer rounds
_WORK = 6e9  # steps x atoms x terms^2, over all rounds
_FEWEST_STEPS = 5
_MULTIPLIER_UPDATES = 2  # in one round: more trades time for meeting the budgets
_CLIMBERS = 250  # in a round: more trades time for finding every peak
_CLIMBING_PASSES = 2
_NEWCOMERS_SHARE = 0.1  # of the weight, at the start of a round: more would spoil the weights found so far
_NEGLIGIBLE = 1e-3  # of the mean weight: lighter atoms leave the sample, and seldom come back
_SHARPNESS = 30.0  # of the smooth stand-in for E and G: a sharper one is truer, and needs more steps
_SYMMETRIC = 1e-6  # prices that differ within an orbit by a larger share show that the problem is not symmetric
_KEPT_FOR_EACH_RUN = 1.3  # atoms handed on, beyond those for the terms: more trades time for variety
_NEEDS = Needs(without=SEVERAL_REGRESSORS)


@dataclass(frozen=True)
class Weighing:
    atoms: Atoms  # the included runs are not among them
    weights: Floats
    prices: Prices


def suits(pricer: Pricer, least: Floats, most: Floats) -> bool:
    """Whether the space is wide, and nothing but the included runs has a limit on its repeats."""
    space = pricer.space
    if not _NEEDS.are_met(space.problem) or space.information.terms < _MANY_TERMS:
        return False
    sizes = pricer.cell_set.open.sum(axis=1)
    is_grid = space.problem.levels is not None and len(space.constraints.low) == 1
    is_large_grid = is_grid and space.problem.matrix.size >= _LARGE_GRID
    if not (is_large_grid or sizes.max() >= _MANY_CELLS or (sizes > 0).sum() >= _MANY_ROWS):
        return False
    times, is_unlimited = _included(space, least, most)
    is_free = is_unlimited | (times > 0) | (most[: len(times)] == 0)
    return bool(is_free.all() and is_unlimited.any() and times.sum() < space.constraints.largest)


def _included(space: Space, least: Floats, most: Floats) -> tuple[Floats, Flags]:
    """The runs of each experiment that are settled, cells and all, and whether it could take all the others."""
    count = space.candidates.count
    times = least[:count] * ~space.cell_set.open_rows[space.problem.members[:, 0]]
    return times, most[:count] - times >= space.constraints.largest - times.sum()


class SampledWeights:
    def __init__(self, pricer: Pricer, least: Floats, most: Floats, stop: Stop, budgeted: bool = False) -> None:
        space = pricer.space
        self._pricer = pricer
        self._space = space
        self._stop = stop
        self._rng = np.random.default_rng(0)
        times, is_unlimited = _included(space, least, most)
        included = np.flatnonzero(times)
        self._included = space.candidates.at_start(included)
        self._times = times[included]
        self._spare = space.constraints.largest - self._times.sum()
        self._background = space.information.prior + gram(space.information.expected(self._included), self._times)
        self._background += RIDGE * np.eye(space.information.terms)
        self._trials, self._places = pricer.trial_atoms(is_unlimited)
        self._penalties = self._budget_penalties() if budgeted and len(self._trials) else None
        self._size = max(_SAMPLE, _SAMPLE_FOR_EACH_TERM * space.information.terms)

    def rounds(self) -> Iterator[Weighing]:
        """Better and better weights, with the prices at them."""
        if not len(self._trials):
            return
        atoms = self._trials[self._rng.permutation(len(self._trials))[: self._size]]
        if self._penalties:
            yield from self._improved(atoms, None)
            return
        if not self._space.has_cells and not len(self._included) and len(self._trials) == self._space.candidates.count:
            # In the engine's basis, equal weights on a whole grid give W = I. On two levels that is often the optimum.
            even = self._space.objective.criterion.expand(np.eye(self._space.information.terms), _SHARPNESS)
            yield Weighing(atoms, np.full(len(atoms), self._spare / len(atoms)), self._priced(even))
        rows = np.unique(self._rows(atoms)[self._space.have_cells(atoms.experiments)])
        series = RowSeries.of(self._pricer.cell_set, int(rows[0])) if len(rows) == 1 else None
        orbits = orbits_of(series) if series else None
        if orbits and (yield from self._improved(atoms[self._rows(atoms) == orbits.series.row], orbits)):
            return
        yield from self._improved(atoms, None)

    def thinned(self, weighing: Weighing) -> tuple[Atoms, Floats]:
        """The included runs and a priority sample of the atoms, with weights that fill the size."""
        count = _SAMPLE_FOR_EACH_TERM * self._space.information.terms + int(_KEPT_FOR_EACH_RUN * weighing.weights.sum())
        priorities = weighing.weights / self._rng.random(len(weighing.weights))
        kept = top(priorities, count)
        weights = np.maximum(weighing.weights[kept], priorities[kept[-1]] * (len(kept) < len(priorities)))
        atoms, places = (self._included + weighing.atoms[kept]).distinct()
        return atoms, np.bincount(
            places, np.append(self._times, weights * weighing.weights.sum() / weights.sum())
        ).astype(float)

    def _improved(self, atoms: Atoms, orbits: Orbits | None) -> Generator[Weighing, None, bool]:
        """Returns whether its rounds ran their course, which they don't for orbits of a problem with no symmetry."""
        space = self._space
        weights = np.full(len(atoms), self._spare / len(atoms))
        work = 0.0
        for _ in range(_ROUNDS):
            regressors = space.information.expected(atoms)
            features = orbits.features(atoms.cells[:, 0]) if orbits else regressors[:, 0]
            each = features.size * features.shape[1]
            steps = int(np.clip((_WORK - work) / each / 2, _FEWEST_STEPS, _STEPS))
            work += steps * each
            if self._penalties:
                weights, expansion, worth = self._fitted_to_budgets(self._penalties, atoms, weights, steps)
            else:
                weights, expansion, worth = self._fitted(features, orbits, weights, steps)
            prices = self._priced(expansion)
            is_flat = np.ptp(worth) <= _SYMMETRIC * worth.max()
            is_true = bool(np.abs(expansion.prices(regressors) - worth).max() <= _SYMMETRIC * worth.max())
            newcomers = atoms[:0] if orbits and is_flat and is_true else self._newcomers(atoms, weights, worth, prices)
            yield Weighing(atoms, weights, prices)
            if orbits and not is_true:
                return False
            if work >= _WORK or not len(newcomers):
                break
            # An orbit's weight may be needed by few of its atoms, but the sample's rank needs them all.
            kept = top(weights, len(weights) if orbits else int((weights > _NEGLIGIBLE * weights.mean()).sum()))
            atoms, places = (atoms[kept] + newcomers).distinct()
            entering = np.full(len(newcomers), _NEWCOMERS_SHARE * weights.sum() / len(newcomers))
            weights = np.bincount(places, np.append(weights[kept], entering)).astype(float)
        return True

    def _fitted(
        self, features: Floats, orbits: Orbits | None, weights: Floats, steps: int
    ) -> tuple[Floats, Expansion, Floats]:
        """The best weights found, the expansion there, and the price of each atom or orbit.

        In the square roots of the weights, steepest descent is the multiplicative algorithm, and L-BFGS speeds it up.
        """
        basis = orbits.series.coefficients @ self._space.information.basis if orbits else np.zeros(0)

        def at(roots: Floats) -> tuple[Floats, Expansion, Floats]:
            weights = self._spare * np.square(roots) / (roots @ roots)
            total = gram(features[:, None], weights)
            total = basis.T @ orbits.averaged(total) @ basis if orbits else total
            expansion = self._space.objective.criterion.expand(inverse_root(self._background + total), _SHARPNESS)
            if not orbits:
                return weights, expansion, expansion.prices(features[:, None])
            slope = basis @ expansion.slope_root
            return weights, expansion, np.einsum("ij,ij->i", features @ orbits.averaged(slope @ slope.T), features)

        def loss(roots: Floats) -> tuple[float, Floats]:
            weights, expansion, worth = at(roots)
            return float(np.log(expansion.value)), 2 * roots / (roots @ roots) * (weights @ worth - self._spare * worth)

        roots = np.sqrt(weights / weights.sum())
        if np.ptp(np.abs(features), axis=0).any() or not orbits:  # otherwise all the atoms have the same orbit
            roots = self._descended(loss, roots, steps)
        return at(roots)

    def _budget_penalties(self) -> Penalties:
        constraints = self._space.constraints
        used = constraints.costs(self._included) @ self._times
        low = constraints.low - used
        high = constraints.high - used
        limits = np.nan_to_num(np.abs([low, high]), posinf=0).max(axis=0)
        typical = np.abs(constraints.costs(self._trials[:_SAMPLE])).mean(axis=1)
        sizes = np.maximum(limits, typical * self._space.information.terms)
        return Penalties(low, high, np.where(sizes > 0, sizes, 1))

    def _fitted_to_budgets(
        self, penalties: Penalties, atoms: Atoms, weights: Floats, steps: int
    ) -> tuple[Floats, Expansion, Floats]:
        """As `_fitted`, with the size as one more constraint. The prices are net of the budgets' multipliers."""
        space = self._space
        regressors = space.information.expected(atoms)
        costs = space.constraints.costs(atoms)
        total = weights.sum()

        def expand(weights: Floats) -> Expansion:
            return space.objective.criterion.expand(
                inverse_root(self._background + gram(regressors, weights)), _SHARPNESS
            )

        def loss(roots: Floats) -> tuple[float, Floats]:
            weights = total * np.square(roots)
            expansion = expand(weights)
            penalty, multipliers = penalties.at(costs @ weights)
            slopes = multipliers @ costs - expansion.prices(regressors)
            return float(np.log(expansion.value)) + penalty, 2 * total * roots * slopes

        for _ in range(_MULTIPLIER_UPDATES):
            weights = total * np.square(self._descended(loss, np.sqrt(weights / total), steps))
            penalties.update(costs @ weights)
        expansion = expand(weights)
        return weights, expansion, expansion.prices(regressors) - penalties.multipliers[1:] @ costs[1:]

    def _descended(self, loss: Callable[[Floats], tuple[float, Floats]], roots: Floats, steps: int) -> Floats:
        def check(_: Floats) -> None:
            if self._stop():
                raise StopIteration

        options = {"maxfun": steps, "maxiter": steps, "ftol": 0, "gtol": 1e-10}
        found = scipy.optimize.minimize(loss, roots, jac=True, method="L-BFGS-B", callback=check, options=options)
        return np.asarray(found.x)

    def _newcomers(self, atoms: Atoms, weights: Floats, worth: Floats, prices: Prices) -> Atoms:
        """The best trials, and the peaks that some atoms climb to, which also raise `prices`."""
        of_trials = prices.of_rows[self._rows(self._trials)]
        of_trials[self._places >= 0] = prices.of_trials[self._places[self._places >= 0]]
        if self._penalties:
            of_trials -= prices.multipliers[1:] @ self._space.constraints.columns(self._trials.experiments)[1:]
        best = top(of_trials, min(int((of_trials > weights @ worth / weights.sum()).sum()), self._size // 2))
        if self._pricer.is_exact or self._stop():
            return self._trials[best]
        drawn = top(weights / self._rng.random(len(weights)), _CLIMBERS)
        climbers = atoms[np.union1d(drawn, top(worth, _CLIMBERS // 10))]
        climbers = climbers[self._space.have_cells(climbers.experiments)]
        if not len(climbers):
            return self._trials[best]
        cells = self._pricer.climb(prices, self._rows(climbers), climbers.cells[:, 0], _CLIMBING_PASSES, self._rng)
        return self._trials[best[:_CLIMBERS]] + Atoms(climbers.experiments, cells[:, None])

    def _priced(self, expansion: Expansion) -> Prices:
        unpriced = np.zeros(len(self._space.constraints.low))
        return self._pricer.price(expansion, self._penalties.multipliers if self._penalties else unpriced)

    def _rows(self, atoms: Atoms) -> Ints:
        return self._space.candidates.rows_of(atoms.experiments)[:, 0]
