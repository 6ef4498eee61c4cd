"""The relaxation of the whole problem, cells included, by column generation; and the bound that its dual gives.

For any W, with B the slope of -log f there, every design has f(M) >= floor / trace(B M). The denominator is linear
in the selection, so any multipliers for the constraints put a ceiling on it. Nothing has to have converged.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.feasibility import find_point
from ssio_constraints.system import SIZE_ROW
from ssio_model.engine.atoms import Atoms
from ssio_model.engine.clock import Stop
from ssio_model.engine.interior import Iterate, minimise, support
from ssio_model.engine.pricing import Pricer, Prices
from ssio_model.engine.working_set import restrict

NO_CELLS = -1e99  # a price below this marks a row for which no cells were found that meet `where`
_ROUNDS = 40
_ALL_AT_ONCE = 350
_BOXES = 20_000
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Dual:
    """A bound, with the prices that prove it."""

    prices: Prices
    multipliers: Floats  # (rows of the system,): the size row's is the best for the others
    reduced: Floats  # (variables,): each variable's price less its priced costs
    ceiling: float  # on trace(B M)

    @property
    def bound(self) -> float:
        return self.prices.expansion.floor / self.ceiling * (1 - _ROUNDING) if self.ceiling > 0 else math.inf


@dataclass(frozen=True)
class Relaxed:
    atoms: Atoms
    weights: Floats  # of the atoms
    extras: Floats
    value: float
    miss: float  # how far the weights are from meeting the constraints
    dual: Dual
    other_bound: float = 0.0  # from prices that are of no further use

    @property
    def bound(self) -> float:
        return max(self.dual.bound, self.other_bound)


class Relaxation:
    """For one node of the search tree: the limits `least` and `most` on the variables, and the pricer's region."""

    def __init__(self, pricer: Pricer, least: Floats, most: Floats, stop: Stop) -> None:
        self._pricer, self._space, self._stop = pricer, pricer.space, stop
        self._least, self._most = least, most
        self._usable = most[: self._space.experiments] > 0

    def solve(
        self,
        gap: float,
        settled: Callable[[Iterate], bool] | None = None,
        start: Atoms | None = None,
        boxes: int = _BOXES,
    ) -> Relaxed:
        atoms = self._pricer.all_atoms(self._usable, _ALL_AT_ONCE)
        relaxed = self._generate_columns(gap, settled, start) if atoms is None else self._over(atoms, gap, settled)
        dual = self.proven(relaxed.dual, gap, boxes)
        if dual.bound < 0.98 * relaxed.dual.bound and settled is None:
            # The trial cells were too few to trust, and equal weights don't depend on them.
            even = self.proven(self._at_equal_weights(), gap, boxes)
            return replace(relaxed, dual=dual, other_bound=even.bound)
        return replace(relaxed, dual=dual)

    def _at_equal_weights(self) -> Dual:
        """In the engine's basis, equal weights on all rows give W = I. On a symmetric grid that is already optimal."""
        space = self._space
        return self.dual(self._pricer.price(space.criterion.expand(np.eye(space.terms), 4.0), np.zeros(len(space.low))))

    def proven(self, dual: Dual, gap: float, boxes: int = _BOXES) -> Dual:
        """Until here, a row whose price may peak between its trial cells was priced at those cells only."""
        if self._pricer.is_exact:
            return dual
        space, enough = self._space, dual.prices.of_rows.copy()
        if space.group_size == 1:  # a row that is neither wanted nor forced needs only to stay unwanted
            optional = self._least[: space.experiments] == 0
            spare = np.where(self._usable, np.maximum(-dual.reduced[: space.experiments], 0) * optional, np.inf)
            enough[space.problem.members[:, 0]] += np.nan_to_num(spare, posinf=np.inf)
        enough = np.nan_to_num(enough, nan=-np.inf, posinf=np.inf, neginf=-np.inf) + gap / max(space.largest, 1)
        return self.dual(dual.prices, self._pricer.ceilings(dual.prices, enough, boxes, self._stop))

    def dual(self, prices: Prices, of_rows: Floats | None = None) -> Dual:
        space, least, most, count = self._space, self._least, self._most, self._space.experiments
        multipliers = prices.multipliers.copy()
        multipliers[SIZE_ROW] = 0
        worth = np.maximum(self._pricer.of_experiments(prices.of_rows if of_rows is None else of_rows), 10 * NO_CELLS)
        reduced = -(multipliers @ space.constraints) if multipliers.any() else np.zeros(len(least))
        reduced[:count] += np.where(self._usable, worth, 0)
        multipliers[SIZE_ROW] = _size_price(reduced[:count], least[:count], most[:count], space.smallest, space.largest)
        reduced[:count] -= multipliers[SIZE_ROW]
        ceiling = support(multipliers, space.low, space.high) + support(reduced, least, most)
        if ceiling == math.inf and np.isfinite(worth).all():
            ceiling = self._ceiling_by_linear_program(worth, multipliers)
        ceiling += prices.expansion.price_of(space.prior)
        return Dual(prices, multipliers, reduced, math.inf if math.isnan(ceiling) else ceiling)

    def _ceiling_by_linear_program(self, worth: Floats, multipliers: Floats) -> float:
        """With an unbounded extra variable, only exact multipliers give a finite ceiling."""
        space = self._space
        priced = np.zeros(len(multipliers), dtype=bool)
        priced[list(space.problem.cell_costs)] = True
        gains = (
            np.append(worth * self._usable, np.zeros(space.system.extras)) - (multipliers * priced) @ space.constraints
        )
        system = replace(space.system, least=self._least, most=self._most).with_rows(np.flatnonzero(~priced))
        point = find_point(system, gains, integer=False)
        return (
            -math.inf if point.proven_infeasible else point.limit + support(multipliers * priced, space.low, space.high)
        )

    def _over(self, atoms: Atoms, gap: float, settled: Callable[[Iterate], bool] | None) -> Relaxed:
        working = restrict(self._space, atoms, self._least, self._most)
        iterate = minimise(working.problem, gap, self._stop, settled)
        weights, extras, multipliers = working.expand(iterate)
        dual = self.dual(self._pricer.price(iterate.expansion, multipliers))
        return Relaxed(atoms, weights, extras, iterate.expansion.floor, max(iterate.miss, working.miss), dual)

    def _generate_columns(self, gap: float, settled: Callable[[Iterate], bool] | None, start: Atoms | None) -> Relaxed:
        space = self._space
        best = self._at_equal_weights()
        batch = max(6 * space.terms, 60, int((space.low > 0).sum()))
        atoms = self._first_atoms(best, batch) if start is None else start[self._usable[start.experiments]]
        forced = np.flatnonzero(self._least[: space.experiments] > 0)
        atoms = (atoms + self._pricer.best_atoms(forced, best.prices)).distinct()[0]
        precision = 1e-2
        for _ in range(_ROUNDS):
            relaxed = self._over(atoms, max(precision, gap / 2), settled)
            best = relaxed.dual if relaxed.dual.bound > best.bound else best
            shortfall = 1 - best.bound / relaxed.value
            if (shortfall <= gap and relaxed.miss < 1e-6) or self._stop():
                break
            kept = atoms[relaxed.weights > 1e-4 * precision * relaxed.weights.max(initial=0)]
            grown = (kept + self._entering(relaxed, batch)).distinct()[0]
            if len((atoms + grown).distinct()[0]) == len(atoms) and precision <= gap / 2:
                break
            atoms, precision = grown, min(precision / 2, max(shortfall, 0) ** 1.5 / 4)
        return replace(relaxed, dual=best)

    def _first_atoms(self, dual: Dual, batch: int) -> Atoms:
        """The best-priced experiments, some at random for their rank, and enough to meet each minimum."""
        space = self._space
        worth = self._worth(dual)
        rng = np.random.default_rng(0)
        chosen = [self._filling(worth, space.largest + batch), rng.integers(space.experiments, size=2 * space.terms)]
        matrix = space.system.matrix
        for row in np.flatnonzero(space.low > 0)[1:]:
            members = matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
            members = members[members < space.experiments]
            chosen.append(members[top(worth[members], min(math.ceil(space.low[row]), space.largest) + 1)])
        experiments = np.concatenate(chosen)
        best = self._pricer.best_atoms(experiments[worth[experiments] > NO_CELLS], dual.prices)
        return best + self._pricer.runners_up(dual.prices, worth, batch)

    def _entering(self, relaxed: Relaxed, batch: int) -> Atoms:
        """The best-priced atoms that the working set lacks: new experiments, and better cells for its own."""
        worth, own = self._worth(relaxed.dual), np.unique(relaxed.atoms.experiments)
        wanted = own[worth[own] > -0.02 / max(self._space.largest, 1)]
        others = self._pricer.runners_up(relaxed.dual.prices, worth, batch)
        worth[own] = -np.inf
        new = top(worth, max(batch, self._space.largest // 3))
        experiments = np.concatenate([wanted, new[worth[new] > NO_CELLS]])
        return self._pricer.best_atoms(experiments, relaxed.dual.prices) + others

    def _filling(self, worth: Floats, count: int) -> Ints:
        """The best experiments, no more than it takes to hold `count` runs, counting repeats in part."""
        best = top(worth, count)
        room = np.cumsum(np.minimum(self._most[best], max(self._space.largest / (4 * self._space.terms), 1)))
        return best[: max(int(np.searchsorted(room, count)) + 1, count - self._space.largest)]

    def _worth(self, dual: Dual) -> Floats:
        return np.where(self._usable, dual.reduced[: self._space.experiments], -np.inf)


def top(values: Floats, count: int) -> Ints:
    """The positions of the `count` largest values, largest first."""
    best = np.argpartition(values, -count)[-count:] if 0 < count < len(values) else np.arange(min(count, len(values)))
    return best[np.argsort(-values[best], kind="stable")]


def _size_price(reduced: Floats, least: Floats, most: Floats, smallest: int, largest: int) -> float:
    """The multiplier of the size that gives the lowest ceiling: the price at which the best runs fill the design."""
    room, taken = most - least, least.sum()
    best = top(np.where(room > 0, reduced, -np.inf), max(int(largest - taken), 1))
    filled = taken + np.cumsum(room[best])
    last = max(int((room[best] > 0).sum()) - 1, 0)
    at_smallest, at_largest = reduced[best[np.minimum(np.searchsorted(filled, [smallest, largest]), last)]]
    if at_largest > 0 and filled[-1] >= largest:
        return float(at_largest)
    return min(float(at_smallest), 0.0) if smallest > taken else 0.0
