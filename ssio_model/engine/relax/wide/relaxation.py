"""The relaxation of a wide table: first-order steps on the rows that matter, and a bound from the prices of all."""

from dataclasses import replace
from functools import partial

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.system import SIZE_ROW
from ssio_model.criteria.expansion import Expansion
from ssio_model.engine.relax.column_generation import Aim, Relaxed, with_settled
from ssio_model.engine.relax.dual_bound import Dual, Duals, best_experiments
from ssio_model.engine.relax.multipliers import Gibbs
from ssio_model.engine.relax.pricing import Pricer, Prices
from ssio_model.engine.relax.wide.descent import MET, descend
from ssio_model.engine.relax.wide.slopes import CriterionSlope, FewRuns
from ssio_model.space.wide.rows import WideRows

# Each of these buys a tighter bound with time.
_WORK = 6e10  # multiplications, over all the passes of one descent
_FEWEST_PASSES = 4
_MOST_PASSES = 120
_FEW_RUNS_WORK = 3e9
_ROUNDS = 4  # of choosing the working set
_FINEST_GAP = 1e-5  # first-order steps gain further digits very slowly
_SATURATED_GAP = 3e-3  # with a run for each term, where whole runs lose far more; less with more runs or fewer
# The working set of a tall table: a larger one needs fewer rounds, and makes each pass dearer.
_FEWEST_ROWS = 10_000
_ROWS_FOR_EACH_RUN = 8
_ROWS_FOR_EACH_TERM = 20
_RANDOM_SHARE = 0.2  # of it, for its rank
_SUPPORT_WEIGHT = 0.01  # of the mean weight: a lighter experiment must earn its place again


class WideRelaxation:
    def __init__(self, pricer: Pricer, rows: WideRows, aim: Aim) -> None:
        space = pricer.space
        self._space = space
        self._rows = rows
        self._aim = aim
        self._duals = Duals(pricer, space.system.least, space.system.most)
        self._usable = np.flatnonzero(space.candidates.usable)
        self._runs = space.constraints.largest
        saturation = min(rows.terms, self._runs) / max(rows.terms, self._runs)
        self._gap = max(aim.gap, _FINEST_GAP, _SATURATED_GAP * saturation)

    def solve(self) -> Relaxed:
        if self._rows.criterion.swap_form == "determinant" and self._runs and self._rows.has_few_runs(self._runs):
            return self._with_few_runs()
        rows = self._rows
        size = max(_FEWEST_ROWS, _ROWS_FOR_EACH_RUN * self._runs, _ROWS_FOR_EACH_TERM * rows.terms)
        if len(self._usable) <= size:
            return self._over(self._usable)[0]
        even = rows.criterion.expand(np.linalg.inv(rows.to_engine), 1)
        worth = rows.squared_lengths(even.slope_root)
        at_random = np.random.default_rng(0).choice(self._usable, int(_RANDOM_SHARE * size), replace=False)
        kept = np.union1d(at_random, np.flatnonzero(self._space.candidates.least))
        bound = 0.0
        for _ in range(_ROUNDS):
            relaxed, is_enough = self._over(np.union1d(kept, best_experiments(worth, self._duals.usable, size)))
            if relaxed.miss > MET:
                return self._over(self._usable)[0]
            bound = max(bound, relaxed.bound)
            if is_enough or self._aim.stop():
                break
            worth = relaxed.dual.reduced
            kept = relaxed.atoms.experiments[relaxed.weights > _SUPPORT_WEIGHT * relaxed.weights.mean()]
        return replace(relaxed, other_bound=bound)

    def _over(self, experiments: Ints) -> tuple[Relaxed, bool]:
        """The relaxation over these, and whether the other experiments cost its bound little."""
        space = self._space
        rows = self._rows.take(experiments)
        entries = rows.matrix.nnz if rows.is_sparse else rows.matrix.size
        work = rows.terms * (1.5 * entries + 2 * rows.terms**2)
        passes = int(np.clip(_WORK / work, _FEWEST_PASSES, _MOST_PASSES))
        slope_at = partial(CriterionSlope.at, rows)
        found = descend(self._gibbs(experiments), space.constraints, slope_at, passes, self._gap, self._aim.stop)
        expansion = found.slope.in_engine_basis(rows)
        prices: Floats = np.zeros(space.candidates.count)
        prices[experiments] = found.slope.prices
        dual = own = self._dual(expansion, found.multipliers, prices)
        if len(experiments) < len(self._usable):
            prices = self._rows.squared_lengths(found.slope.expansion.slope_root)
            dual = self._dual(expansion, found.multipliers, prices)
        atoms = space.candidates.at_start(experiments)
        relaxed = Relaxed(atoms, found.weights, np.zeros(0), found.value, found.miss, dual, history=found.history)
        return with_settled(relaxed), own.bound - dual.bound <= max(found.value - own.bound, self._gap * found.value)

    def _with_few_runs(self) -> Relaxed:
        """Its multipliers are not those of the usual relaxation, so they are never offered as shadow prices."""
        space = self._space
        experiments = self._usable
        rows = self._rows.take(experiments)
        work = 2 * len(rows) * rows.terms * self._runs
        passes = int(np.clip(_FEW_RUNS_WORK / work, _FEWEST_PASSES, _MOST_PASSES))
        slope_at = FewRuns(rows, self._runs).at
        found = descend(self._gibbs(experiments), space.constraints, slope_at, passes, self._gap, self._aim.stop)
        prices = np.zeros(space.candidates.count)
        prices[experiments] = found.slope.prices
        # With no slope of its own, the dual's ceiling is on the runs' prices alone.
        flat = Expansion(found.value, 0.0, np.eye(rows.terms), np.zeros((rows.terms, 1)))
        dual = self._dual(flat, found.multipliers, prices)
        bound = found.slope.bound(max(dual.ceiling, 0))
        atoms = space.candidates.at_start(experiments)
        dual = replace(dual, ceiling=np.inf)
        return Relaxed(atoms, found.weights, np.zeros(0), found.value, found.miss, dual, False, bound, found.history)

    def _gibbs(self, experiments: Ints) -> Gibbs:
        constraints = self._space.constraints
        least = self._space.candidates.least[experiments]
        room = self._space.candidates.most[experiments] - least
        low = constraints.low.copy()
        low[SIZE_ROW] = constraints.high[SIZE_ROW]  # where the size is open, nothing else limits it
        return Gibbs(constraints.columns(experiments), low, constraints.high, least, room)

    def _dual(self, expansion: Expansion, multipliers: Floats, of_experiments: Floats) -> Dual:
        problem = self._space.problem
        of_rows = np.zeros(len(problem.matrix))
        of_rows[problem.members[:, 0]] = of_experiments
        return self._duals.at_trials(Prices(expansion, multipliers, of_rows, np.zeros(0), problem.free.start[:0]))
