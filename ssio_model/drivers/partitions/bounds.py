"""From the shortlist's prices and a pass over the other rows to what is proven about the whole table.

As in `engine.relax.dual_bound`, f(M) >= floor / trace(B M), and any multipliers put a ceiling on the trace. Only the
highest gains enter that ceiling, so a pass need return no others.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, sparse

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import InfeasibleError
from ssio_constraints.system import SIZE_ROW, row_scales
from ssio_constraints.wording import listed
from ssio_model.drivers.partitions.pricing import Offer, Quote, RowPricer
from ssio_model.drivers.reduced import Reduced
from ssio_model.engine.relax.column_generation import Aim, Relaxation
from ssio_model.engine.relax.dual_bound import NO_CELLS, safe_support, size_price
from ssio_model.engine.relax.pricing import Pricer
from ssio_model.engine.runtime.clock import Stop
from ssio_model.numerics.tolerances import CEILING_MARGIN
from ssio_model.problem import Problem
from ssio_model.space.outer_system import outer_system
from ssio_model.space.sizes import finite_system
from ssio_model.space.space import Space

GAP = 1e-4  # of the relaxation, that the rows outside may leave: a tighter bound needs more passes
_OWN_GAP = 1e-6  # of the relaxation on the shortlist
_ANY_SIZE = 2**53  # stands for no limit, in sums
_FEASIBLE_MISS = 1e-9  # of the scaled constraints


@dataclass(frozen=True)
class Proof:
    bound: float  # on every design
    outside: float  # on those that run a row outside the shortlist
    excess: float  # how much of the ceiling the gains that were found outside account for


class Appraisal:
    """One set of prices, with the shortlist's own part of the ceiling. `most_runs` holds for the whole table."""

    def __init__(self, problem: Problem, most_runs: float, quote: Quote, floor: float = 1.0, value: float = math.inf):
        self.value = value  # that the relaxation reaches on the shortlist
        self._system = problem.system
        self._floor = floor
        self._size = max(math.ceil(problem.system.low[SIZE_ROW]), 1), int(min(most_runs, _ANY_SIZE))
        self._least = problem.system.least[: problem.system.experiments]
        self._most = np.minimum(problem.system.most[: problem.system.experiments], self._size[1])
        self._of_prior = float(np.vdot(problem.prior @ quote.slope_root, quote.slope_root))
        pricer = RowPricer(problem)
        self._entry = size_price(self._usable(pricer.gains(quote)[0]), self._least, self._most, *self._size)
        self.quote = replace(quote, enough=self._entry, precision=GAP / quote.runs)
        self._gains = self._usable(pricer.gains(self.quote)[1])

    def proof(self, offer: Offer) -> Proof:
        """Raises if it shows that no design meets the constraints."""
        outside = offer.ceilings
        most = np.append(self._most, np.minimum(outside.most, self._size[1]))
        if len(outside.rows) == outside.room:
            most[-1] = self._size[1]
        least = np.append(self._least, np.zeros(len(outside.rows)))
        gains = np.append(self._gains, outside.scores)
        excess = self._excess(offer)
        if gains.max() == math.inf:
            return Proof(0.0, 0.0, excess)
        system = self._system
        multipliers = self.quote.multipliers.copy()
        of_extras = -(multipliers @ system.matrix)[system.experiments :]
        multipliers[SIZE_ROW] = size_price(gains, least, most, *self._size)
        terms = [
            safe_support(multipliers[:1], *np.array(self._size, dtype=float)[:, None]),
            safe_support(multipliers[1:], system.low[1:], system.high[1:]),
            safe_support(gains - multipliers[SIZE_ROW], least, most),
            safe_support(of_extras, system.least[system.experiments :], system.most[system.experiments :]),
            self._of_prior,
        ]
        ceiling = sum(terms) + CEILING_MARGIN * (sum(map(abs, terms)) + self._limits_worth())
        if ceiling < 0:
            raise self._conflict()
        with_one = ceiling + min(outside.scores.max(initial=-math.inf) - multipliers[SIZE_ROW], 0)
        return Proof(self._bound(ceiling), self._bound(with_one), excess)

    def _usable(self, gains: Floats) -> Floats:
        return np.where(self._most > 0, np.maximum(gains, 10 * NO_CELLS), 0)

    def _excess(self, offer: Offer) -> float:
        taken = np.minimum(np.cumsum(offer.found.most), self.quote.runs)
        return float(np.maximum(offer.found.scores - self._entry, 0) @ np.diff(taken, prepend=0))

    def _limits_worth(self) -> float:
        limits = np.nan_to_num([self._system.low, self._system.high], posinf=0, neginf=0)
        return float(np.abs(self.quote.multipliers) @ np.abs(limits).max(axis=0))

    def _bound(self, ceiling: float) -> float:
        if math.isnan(ceiling):
            return 0.0
        return self._floor / ceiling if ceiling > 0 else math.inf

    def _conflict(self) -> InfeasibleError:
        labels = [self._system.labels[line] for line in np.flatnonzero(self.quote.multipliers)]
        is_sized = self._system.low[SIZE_ROW] > 0 or self._system.high[SIZE_ROW] < math.inf
        names = list(dict.fromkeys([*(["select"] if is_sized else []), *(label.name for label in labels)]))
        return InfeasibleError(f"No selection from the whole table meets {listed(names or ['select'])}.", names)


def relaxation(problem: Problem, most_runs: float, stop: Stop) -> Appraisal:
    """At the optimum of the shortlist's relaxation."""
    reduced = Reduced(problem).problem
    # A limit that holds only because the shortlist is short would take the price that belongs to a budget.
    finite = finite_system(reduced)
    high = reduced.system.high.copy()
    high[SIZE_ROW] = max(min(finite.high[SIZE_ROW] + 1, most_runs), finite.high[SIZE_ROW])
    most = reduced.system.most.copy()
    most[: finite.experiments] = np.minimum(most[: finite.experiments], high[SIZE_ROW])
    system = replace(reduced.system, low=np.append(finite.low[0], reduced.system.low[1:]), high=high, most=most)
    space = Space(reduced, system)
    relaxed = Relaxation(Pricer(space, space.cell_set), system.least, most, Aim(_OWN_GAP, stop, stop)).solve()
    expansion = relaxed.dual.prices.expansion
    multipliers = _signed(problem, space.constraints.per_unit(relaxed.dual.multipliers))
    runs = max(math.ceil(relaxed.weights.sum()), 1)
    quote = Quote(space.information.basis @ expansion.slope_root, multipliers, runs)
    return Appraisal(problem, most_runs, quote, expansion.floor, relaxed.value)


def shortfall(problem: Problem, most_runs: float) -> Appraisal | None:
    """At the prices of the least miss of the constraints. None if parts of the shortlist's runs can meet them all."""
    outer = outer_system(problem)
    system = outer.with_scaled_rows()
    upper = np.flatnonzero(np.isfinite(system.high))
    lower = np.flatnonzero(np.isfinite(system.low))
    sides = sparse.vstack([system.matrix[upper], -system.matrix[lower]])
    misses = sides.shape[0]
    found = optimize.linprog(
        np.append(np.zeros(len(system.least)), np.ones(misses)),
        A_ub=sparse.hstack([sides, -sparse.eye_array(misses)]),
        b_ub=np.append(system.high[upper], -system.low[lower]),
        bounds=np.vstack([np.column_stack([system.least, system.most]), np.tile([0, np.inf], (misses, 1))]),
    )
    if not found.success or found.fun < _FEASIBLE_MISS:
        return None
    signed = np.append(np.ones(len(upper)), -np.ones(len(lower))) * -found.ineqlin.marginals
    prices = np.bincount(np.append(upper, lower), signed, len(outer.low)) / row_scales(outer.matrix)
    lines = len(problem.system.low)
    prices[list(problem.cell_costs)] += prices[lines:]  # the outer system gives their lower limits rows of their own
    runs = max(math.ceil(found.x[: system.experiments].sum()), math.ceil(outer.low[SIZE_ROW]))
    return Appraisal(problem, most_runs, Quote(np.zeros((len(problem.term_names), 1)), _signed(problem, prices), runs))


def _signed(problem: Problem, multipliers: Floats) -> Floats:
    """For the problem's own rows but the size, and never on a side that has no limit."""
    system = problem.system
    own = multipliers[: len(system.low)]
    own = np.where(np.isfinite(np.where(own > 0, system.high, system.low)), own, 0)
    own[SIZE_ROW] = 0
    return own
