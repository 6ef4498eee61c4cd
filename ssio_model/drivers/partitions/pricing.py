"""What one more run of each row would gain, at prices that mean the same in every part of a table."""

from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import InfeasibleError
from ssio_constraints.system import SIZE_ROW
from ssio_model.criteria.expansion import Expansion
from ssio_model.drivers.partitions.ranking import Ranking
from ssio_model.engine.relax.pricing import Pricer
from ssio_model.problem import Problem
from ssio_model.reductions.patterns import with_patterns
from ssio_model.space.candidates import CandidateTable
from ssio_model.space.space import Space

_BOXES = 40_000  # for the free cells of one chunk: more trades time for a tight bound


@dataclass(frozen=True)
class Quote:
    """A row's gain is |x' slope_root|^2 less its priced costs, in the user's own terms and units."""

    slope_root: Floats  # (p, at most p)
    multipliers: Floats  # for the rows of the shortlist's system, with which a chunk's system starts. The size's is 0
    runs: int  # about how many a design has
    enough: float = np.inf  # a ceiling need be no lower than this. Infinity asks for none
    precision: float = 0.0  # or than this much above the gain that was found


@dataclass(frozen=True)
class Offer:
    """What a pass found among the rows outside the shortlist."""

    rows: Ints  # all that may be admitted: the best, and some at each level of a quota
    found: Ranking  # by the gain at the best cells that were found
    ceilings: Ranking  # by a gain that no cells exceed. If it is full, other rows may reach its last


class RowPricer:
    def __init__(self, problem: Problem) -> None:
        self._count = len(problem.matrix)
        self._lines = len(problem.system.low)
        self._pricer = None
        self._origin = None
        if problem.logic:
            low = np.append(0, problem.system.low[1:])  # a chunk need not hold a whole design
            try:
                split = with_patterns(replace(problem, system=replace(problem.system, low=low)))
                problem = split.problem
                self._origin = split.origin
            except InfeasibleError:  # none of these rows can be run
                problem = replace(problem, system=replace(problem.system, most=np.zeros_like(problem.system.most)))
                self._origin = np.arange(self._count)
        self._problem = problem
        if problem.free.open.any() and problem.system.most[: problem.system.experiments].any():
            space = _any_space(problem)
            self._pricer = Pricer(space, space.cell_set)

    def gains(self, quote: Quote) -> tuple[Floats, Floats]:
        """For each row, the best that was found, and a ceiling where the quote asks for one."""
        system = self._problem.system
        multipliers = np.zeros(len(system.low))
        multipliers[: self._lines] = quote.multipliers[: self._lines]
        costs = (multipliers @ system.matrix)[: system.experiments] if multipliers.any() else 0.0
        if self._pricer is None:
            found = CandidateTable(self._problem, system).squared_lengths(quote.slope_root) - costs
            return self._by_row(found), self._by_row(found)
        space = self._pricer.space
        slope_root = np.linalg.solve(space.information.basis, quote.slope_root)
        expansion = Expansion(1.0, 1.0, np.eye(len(slope_root)), slope_root)
        prices = self._pricer.price(expansion, multipliers * space.constraints.scales)
        ceilings = prices.of_rows
        if quote.enough < np.inf:
            enough = np.maximum(prices.of_rows, quote.enough + costs) + quote.precision
            enough = np.where(space.candidates.usable, enough, np.inf)
            ceilings = self._pricer.ceilings(prices, enough, _BOXES, lambda: False)
        return self._by_row(prices.of_rows - costs), self._by_row(
            np.where(np.isnan(ceilings), np.inf, ceilings - costs)
        )

    def _by_row(self, gains: Floats) -> Floats:
        if self._origin is None:
            return gains
        is_usable = self._problem.system.most[: len(gains)] > 0
        best = np.full(self._count, -np.inf)
        np.maximum.at(best, self._origin[is_usable], gains[is_usable])
        return best


def _any_space(problem: Problem) -> Space:
    """Prices don't depend on the size or the prior, so these are set to whatever lets any rows have a basis."""
    system = problem.system
    low = system.low.copy()
    high = system.high.copy()
    low[SIZE_ROW] = high[SIZE_ROW] = 1
    squares = np.einsum("ij,ij->j", problem.matrix, problem.matrix) / len(problem.matrix)
    problem = replace(problem, prior=np.diag(np.where(squares > 0, squares, 1)))
    return Space(problem, replace(system, low=low, high=high, most=np.minimum(system.most, 1)))
