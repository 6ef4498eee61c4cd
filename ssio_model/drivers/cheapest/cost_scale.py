"""The values that the minimised quantity can take."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_constraints.feasibility import find_point
from ssio_constraints.system import ROUNDING
from ssio_model.problem import Problem
from ssio_model.space.outer_system import outer_system

_MOST_DECIMALS = 6  # of a cost that is recognised as a whole multiple of a step
_LAST_BITS = 4 * np.finfo(float).eps  # The relative error of a decimal number that was read and then scaled.
_LARGEST_WHOLE = 1e11  # With more steps in one cost, the room that a limit has would come near to a step.
_FINEST_GAP = 1e-6  # A smaller saving is lost in the tolerances of the linear programs and of Ipopt.
_GAP_AIMED_AT = 0.995  # of the gap asked for: room for round-off, and a little less than the engine's own proofs leave
_NEAR_ZERO = 1e-3  # A total below this share of the smallest cost counts as that large, or no gap could be closed.
_TIE = 1e-8  # Costs whose relative difference is smaller are the same.


@dataclass(frozen=True)
class CostScale:
    """Without a minimised row, the "cost" is the criterion itself.

    Whatever is rounded here is rounded so as to keep a design in question, and by at least the room that
    `LinearSystem.broken` gives a limit. So a proof covers every design that the final check would accept.
    """

    gap: float
    step: float = 0.0  # every total is a whole multiple of this; 0 where no such number is known
    typical: float = 0.0  # the size of one run's cost, which only guides the search
    smallest: float = 0.0  # of the costs that are not 0
    cancelling: float = 0.0  # the largest cost, if costs of both signs can leave a total far below its terms
    offset: float = 0.0  # what the user's objective adds to the total

    @classmethod
    def of(cls, problem: Problem, gap: float) -> "CostScale":
        gap = _GAP_AIMED_AT * max(gap, _FINEST_GAP)
        if problem.minimised is None:
            return cls(gap)
        row = problem.minimised.row
        system = outer_system(problem)
        # A cost that reads free cells has a second row there, at its dearest cells.
        rows = [row, *(len(problem.system.low) + np.flatnonzero(np.equal(list(problem.cell_costs), row)))]
        entries = system.matrix[rows]
        costs = entries.data[entries.data != 0]
        is_discrete = (
            row not in (*problem.cell_costs, *problem.criterion_costs) and system.integer[entries.indices].all()
        )
        step = _common_step(np.abs(costs)) if is_discrete else 0.0
        if not len(costs):
            return cls(gap, step, typical=1.0, offset=problem.minimised.offset)
        sizes = np.abs(costs)
        can_cancel = costs.min() < 0 or (system.least[entries.indices] < 0).any()
        typical, smallest, largest = np.quantile(sizes, [0.5, 0, 1]).tolist()
        return cls(gap, step, typical, smallest, largest if can_cancel else 0.0, problem.minimised.offset)

    def rounded_down(self, budget: float) -> float:
        """The highest total that this budget allows."""
        if not self.step or math.isinf(budget):
            return budget
        return math.floor((budget + self._room(budget)) / self.step) * self.step

    def below(self, least: float) -> float:
        """A budget that no total of `least` or more fits in."""
        if math.isinf(least):
            return least
        least -= self._room(least)
        return (math.ceil(least / self.step) - 1) * self.step if self.step else least

    def worth_saving(self, cost: float) -> float:
        """The highest budget that would improve on this cost by more than the gap."""
        size = abs(cost + self.offset)
        if self.step:
            return min(self.rounded_down(cost - self.gap * size), (round(cost / self.step) - 1) * self.step)
        return cost - self.gap * max(size, _NEAR_ZERO * self.smallest)

    def tie(self, cost: float) -> float:
        """The most by which another cost may differ from this one, and be the same."""
        return min(_TIE * max(abs(cost), self.smallest), self.step / 2 or math.inf)

    def _room(self, total: float) -> float:
        return 2 * ROUNDING * max(abs(total), self.cancelling, self.smallest)


def _common_step(costs: Floats) -> float:
    if not len(costs):
        return 1.0
    for decimals in range(_MOST_DECIMALS + 1):
        scaled = costs * 10**decimals
        if scaled.max() < _LARGEST_WHOLE and (np.abs(scaled - scaled.round()) <= _LAST_BITS * scaled).all():
            return float(np.gcd.reduce(scaled.round().astype(np.int64)) / 10**decimals)
    return 0.0


def least_total(problem: Problem) -> tuple[float, float]:
    """A proven lower bound on the minimised row under the linear constraints alone, and an estimate of its least."""
    assert problem.minimised is not None
    row = problem.minimised.row
    system = problem.system
    # `outer_system` lifts the limit of a budget whose cells can make a run's cost as low as they like.
    high = system.high.copy()
    high[row] = 0
    outer = outer_system(replace(problem, system=replace(system, high=high)))
    is_endless = outer.high[row] == math.inf
    outer = replace(outer, high=np.where(np.arange(len(outer.high)) == row, system.high[row], outer.high))
    costs = outer.matrix[[row]].toarray()[0]
    point = find_point(outer, -costs, integer=False)
    if point.proven_infeasible:
        return math.inf, math.inf
    if is_endless or point.unbounded:
        if math.isfinite(system.low[row]):
            return float(system.low[row]), float(system.low[row])
        direction = "fall" if problem.minimised.sign > 0 else "rise"
        raise ModelError(
            f"{problem.minimised.name} can {direction} without limit, so no design is the best. Limit the number of "
            "runs, or whichever cell or variable lets it do so."
        )
    least = max(-point.limit, float(system.low[row]))
    return least, max(least, 0.0 if point.values is None and least == -math.inf else _at(costs, point.values))


def _at(costs: Floats, values: Floats | None) -> float:
    return -math.inf if values is None else float(costs @ values)
