"""From prices to a bound.

For any W, with B the slope of -log f there, every design has f(M) >= floor / trace(B M). The denominator is linear
in the selection, so any multipliers for the constraints put a ceiling on it. Nothing has to have converged.
This is the efficiency bound of the equivalence theorem, with constraints.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.feasibility import find_point
from ssio_constraints.system import SIZE_ROW
from ssio_model.engine.relax.interior_point import support
from ssio_model.engine.relax.pricing import Pricer, Prices
from ssio_model.engine.runtime.clock import Stop
from ssio_model.numerics.indexing import top
from ssio_model.numerics.tolerances import BOUND_MARGIN

NO_CELLS = -1e99  # a price below this marks a row for which no cells were found that meet `where`
_TIED = 1e-12  # prices this close differ only by round-off
_LOWEST_GAIN = -1e6  # raising a price to this keeps the ceiling valid, and the linear program well scaled
_CANCELLATION = 16 * np.finfo(float).eps  # of each term of a ceiling


@dataclass(frozen=True)
class Dual:
    prices: Prices
    multipliers: Floats  # (rows of the system,): the size row's is the best for the others
    reduced: Floats  # (variables,): the reduced costs, as gains: each price less its priced costs
    ceiling: float  # on trace(B M)

    @property
    def bound(self) -> float:
        return self.prices.expansion.floor / self.ceiling * (1 - BOUND_MARGIN) if self.ceiling > 0 else math.inf


class Duals:
    """For the limits `least` and `most` on the variables, and the pricer's cell set for the cells."""

    def __init__(self, pricer: Pricer, least: Floats, most: Floats) -> None:
        self._pricer = pricer
        self._space = pricer.space
        self._least = least
        self._most = most
        self.usable = most[: self._space.candidates.count] > 0

    def at_trials(self, prices: Prices) -> Dual:
        """Not yet a bound where a row's price may peak between its trial cells: see `proven`."""
        return self._dual(prices, prices.of_rows)

    def proven(self, dual: Dual, gap: float, boxes: int, stop: Stop) -> Dual:
        if self._pricer.is_exact:
            return dual
        space = self._space
        enough = dual.prices.of_rows.copy()
        count = space.candidates.count
        if space.candidates.group_size == 1:  # a row that is neither wanted nor forced needs only to stay unwanted
            spare = np.maximum(-dual.reduced[:count], 0) * (self._least[:count] == 0)
            enough[space.problem.members[:, 0]] += np.where(self.usable, spare, np.inf)
        gap_of_a_run = gap / max(space.constraints.largest, 1)
        enough = np.nan_to_num(enough, nan=-np.inf, posinf=np.inf, neginf=-np.inf) + gap_of_a_run
        return self._dual(dual.prices, self._pricer.ceilings(dual.prices, enough, boxes, stop))

    def _dual(self, prices: Prices, of_rows: Floats) -> Dual:
        space = self._space
        least = self._least
        most = self._most
        count = self._space.candidates.count
        multipliers = prices.multipliers.copy()
        multipliers[SIZE_ROW] = 0
        worth = np.where(self.usable, np.maximum(self._pricer.of_experiments(of_rows), 10 * NO_CELLS), 0)
        reduced = -(multipliers @ space.constraints.matrix) if multipliers.any() else np.zeros(len(least))
        reduced[:count] += worth
        multipliers[SIZE_ROW] = size_price(
            reduced[:count], least[:count], most[:count], space.constraints.smallest, space.constraints.largest
        )
        reduced[:count] -= multipliers[SIZE_ROW]
        ceiling = safe_support(multipliers, space.constraints.low, space.constraints.high)
        ceiling += safe_support(reduced, least, most)
        if ceiling == math.inf and np.isfinite(worth).all():
            ceiling = self._ceiling_by_linear_program(worth, multipliers)
        ceiling += prices.expansion.price_of(space.information.backgrounds)
        return Dual(prices, multipliers, reduced, math.inf if math.isnan(ceiling) else ceiling)

    def _ceiling_by_linear_program(self, worth: Floats, multipliers: Floats) -> float:
        """With an unbounded extra variable, only exact multipliers give a finite ceiling."""
        space = self._space
        stays_priced = np.isin(np.arange(len(multipliers)), list(space.problem.cell_costs))
        multipliers = multipliers * stays_priced
        own_gains = np.append(np.maximum(worth, _LOWEST_GAIN), np.zeros(space.system.extras))
        gains = own_gains - multipliers @ space.constraints.matrix
        system = replace(space.system, least=self._least, most=self._most).with_rows(np.flatnonzero(~stays_priced))
        point = find_point(system, gains, integer=False)
        if point.proven_infeasible:
            return -math.inf
        return point.limit + support(multipliers, space.constraints.low, space.constraints.high)


def best_experiments(worth: Floats, usable: Flags, count: int) -> Ints:
    """Like `top`, for prices. Ties are broken at random: on a grid, the table's order would give a singular set."""
    worth = np.where(usable, worth, -np.inf)
    best = top(worth, count)
    if not len(best):
        return best
    tied = np.flatnonzero(np.abs(worth - worth[best[-1]]) < _TIED)
    if len(tied) > 1:
        best = best[worth[best] > worth[tied].max()]
        best = np.append(best, np.random.default_rng(0).permutation(tied)[: count - len(best)])
    return best[worth[best] > NO_CELLS]


def safe_support(multipliers: Floats, low: Floats, high: Floats) -> float:
    """`support`, rounded upward: costs that span many orders of magnitude give huge terms that nearly cancel."""
    ends = np.where(multipliers > 0, high, np.where(multipliers < 0, low, 0))
    return float(multipliers @ ends + _CANCELLATION * (np.abs(multipliers) @ np.abs(ends)))


def size_price(reduced: Floats, least: Floats, most: Floats, smallest: int, largest: int) -> float:
    """The multiplier of the size that gives the lowest ceiling: the price at which the best runs fill the design."""
    room = most - least
    taken = least.sum()
    best = top(np.where(room > 0, reduced, -np.inf), max(int(largest - taken), 1))
    filled = taken + np.cumsum(room[best])
    last = max(int((room[best] > 0).sum()) - 1, 0)
    at_smallest, at_largest = reduced[best[np.minimum(np.searchsorted(filled, [smallest, largest]), last)]]
    if at_largest > 0 and filled[-1] >= largest:
        return float(at_largest)
    return min(float(at_smallest), 0.0) if smallest > taken and at_smallest > NO_CELLS else 0.0
