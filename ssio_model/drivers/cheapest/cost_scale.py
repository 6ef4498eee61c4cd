"""The values that the minimised quantity can take."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_constraints.feasibility import find_point
from ssio_model.problem import Problem
from ssio_model.space.outer_system import outer_system

_MOST_DECIMALS = 6  # of a cost that is recognised as a whole multiple of a step
_ROUND_OFF = 4 * np.finfo(float).eps  # of a decimal number, once it is scaled
_LARGEST_WHOLE = 1e13  # beyond this a number can't be told from a whole one
_GRID_ROOM = 1e-9  # of a step, so that a budget that is on a step but for round-off stays there
_FINEST_GAP = 1e-6  # a smaller saving is lost in the tolerances of the linear programs and of Ipopt
_GAP_AIMED_AT = 0.995  # of the gap asked for: room for round-off, and a little less than the engine's own proofs leave
_NEAR_ZERO = 1e-3  # of a typical run's cost: a smaller total counts as this large, or no gap could be closed


@dataclass(frozen=True)
class CostScale:
    """Without a minimised row, the "cost" is the criterion itself."""

    step: float  # every total is a whole multiple of this; 0 where no such number is known
    typical: float  # the size of one run's cost
    offset: float  # what the user's objective adds to the total
    gap: float

    @classmethod
    def of(cls, problem: Problem, gap: float) -> "CostScale":
        gap = _GAP_AIMED_AT * max(gap, _FINEST_GAP)
        if problem.minimised is None:
            return cls(0.0, 0.0, 0.0, gap)
        row = problem.minimised.row
        system = problem.system
        entries = system.matrix[[row]]
        sizes = np.abs(entries.data[entries.data != 0])
        is_discrete = (
            row not in (*problem.cell_costs, *problem.criterion_costs) and system.integer[entries.indices].all()
        )
        typical = float(np.median(sizes)) if len(sizes) else 1.0
        return cls(_common_step(sizes) if is_discrete else 0.0, typical, problem.minimised.offset, gap)

    def rounded_down(self, budget: float) -> float:
        """The highest total that this budget allows."""
        if not self.step or math.isinf(budget):
            return budget
        return math.floor(budget / self.step + _GRID_ROOM) * self.step

    def below(self, least: float) -> float:
        """A budget that no total of `least` or more fits in."""
        if math.isinf(least):
            return least
        if self.step:
            return (math.ceil(least / self.step - _GRID_ROOM) - 1) * self.step
        return least - _GRID_ROOM * max(abs(least), self.typical)

    def worth_saving(self, cost: float) -> float:
        """The highest budget that would improve on this cost by more than the gap."""
        size = max(abs(cost + self.offset), _NEAR_ZERO * self.typical)
        saving = max(self.gap * size, _FINEST_GAP / 2 * abs(cost))
        return self.below(cost - saving) if self.step else cost - saving


def _common_step(costs: Floats) -> float:
    if not len(costs):
        return 1.0
    for decimals in range(_MOST_DECIMALS + 1):
        scaled = costs * 10**decimals
        if scaled.max() < _LARGEST_WHOLE and (np.abs(scaled - scaled.round()) <= _ROUND_OFF * scaled).all():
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
