"""Ranges of the number of runs and of the criterion, over which a question can be put to the engine."""

import math
from bisect import bisect_left
from dataclasses import dataclass, replace

from ssio_model.problem import Problem
from ssio_model.space.sizes import MOST_RUNS

_OPEN_SPLIT = 4  # the factor by which a range of the criterion that starts at 0, or has no end, is cut


@dataclass(frozen=True)
class DesignRange:
    """The designs whose number of runs and criterion lie in these ranges.

    A question about them takes the limits of power at the most runs, and charges the lowest criterion to the rows
    that it enters. Both err toward yes, and the less so the smaller the box.
    """

    fewest_runs: int = 0
    most_runs: float = math.inf
    lowest: float = 0.0
    highest: float = math.inf

    @classmethod
    def of_every_design(cls, problem: Problem) -> "DesignRange":
        tested = [target.term for target in problem.targets if target.needs_freedom]

        def can_be_tested(runs: int) -> bool:
            return all(problem.freedom(term, runs) > 0 for term in tested)

        return cls(fewest_runs=bisect_left(range(MOST_RUNS), True, key=can_be_tested))

    def holds(self, runs: int) -> bool:
        return self.fewest_runs <= runs <= self.most_runs

    def split_after(self, runs: int) -> tuple["DesignRange", "DesignRange"]:
        return replace(self, most_runs=runs), replace(self, fewest_runs=runs + 1)

    def split_at(self, value: float) -> tuple["DesignRange", "DesignRange"]:
        return replace(self, highest=value), replace(self, lowest=value)

    def middle(self, typical: float) -> float:
        """Of the criterion's range, given a value that some design has."""
        if self.lowest == 0:
            return typical if self.highest == math.inf else self.highest / _OPEN_SPLIT
        return self.lowest * _OPEN_SPLIT if self.highest == math.inf else math.sqrt(self.lowest * self.highest)


def looseness(problem: Problem, fewer: int, more: int) -> float:
    """The largest ratio of a target's limit with `more` runs to its limit with `fewer`."""
    pairs = zip(problem.target_limits(fewer), problem.target_limits(more), strict=True)
    return max((loose / tight if tight else math.inf for tight, loose in pairs if loose > tight), default=1.0)
