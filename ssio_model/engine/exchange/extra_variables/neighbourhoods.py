"""Large neighbourhood search, for extra variables of any kind, such as those of a user's own schedule.

A step releases a few variables that share constraints, and keeps the others at or above their values. An integer
program then rebuilds the design, by the criterion's slope and a share of its curvature.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.feasibility import find_point
from ssio_model.engine.context import Context
from ssio_model.engine.exchange.interfaces import Turn
from ssio_model.engine.incumbent import Incumbent
from ssio_model.engine.relax.dual_bound import best_experiments
from ssio_model.engine.rounding.integer_program import system_over
from ssio_model.numerics.factorisations import gram, inverse_root
from ssio_model.space.atoms import Atoms, Plan
from ssio_model.space.objective import RIDGE

# Steps: more find better designs, in proportionally more time. Where other searches do the work, few are made.
_STEPS = 4  # in every round
_STEPS_AFTER_A_GAIN = 36
_MOST_STEPS = 24  # in a round
_GAIN = 1e-4  # the least relative gain that earns further steps
_CANDIDATES = 250  # that a round prices: more widen the choice
_OFFERED = 60  # of them in one program, drawn by their prices: more reach further, and slow it
_NODES = 20  # of one program: more come nearer its optimum, and leave time for fewer steps
_GAP = 0.3  # of one run's worth, likewise
_RELEASED = (2, 9)  # variables in one step: more reach further, where the slope is a worse guide
_SEEDS = (1, 2)  # places in the schedule that they are taken from
_CURVATURE = (0.2, 1.0)  # The cross terms that are left out offset some of it, by more for some moves than for others.
_NOISE = 0.05  # in each atom's worth, so that a neighbourhood doesn't always give the same answer
_FORCED_SHARE = 0.5  # of the steps, which must lower a variable and so can't return the same values
_HEAT = 0.1  # of one run's share of the criterion: hotter leaves a local optimum sooner, and settles later
_JITTER = (0.5, 1.5)  # a random factor in each distance, which varies the neighbourhoods
_THROUGH_RUNS = 4  # how much further apart two variables are if the row that they share counts runs too
_RIDGE = 1e-2  # of a run, spread over the atoms; it gives a singular design a slope
_SHARPNESS = 10.0  # of the stand-in for a maximum: blunt enough to price what is nearly the worst too
_MOST_LEVERAGE = 0.9  # A run that the design can't do without gets a high worth, and not an infinite one.
_COPIES = np.array([-3, -2, -1, 0, 1, 2])  # relative to an atom's count; the first and last stand for all beyond them


class NeighbourhoodSearch:
    has_agreed = False

    def __init__(self, context: Context, incumbent: Incumbent) -> None:
        self._context = context
        self._space = context.space
        self._incumbent = incumbent
        self._rng = context.rng
        self._steps_left = 0
        self._best_seen = math.inf
        self._current = incumbent.best
        self.rival: Plan | None = None  # the last with other extra variables than the best's, for a search of its runs

    def round(self, turn: Turn) -> None:
        incumbent = self._incumbent
        dual = self._context.relaxed.dual
        candidates = self._space.candidates
        experiments = best_experiments(dual.reduced[: candidates.count], candidates.usable, _CANDIDATES)
        newcomers = self._context.pricer.best_atoms(experiments, dual.prices)
        if incumbent.value < self._best_seen:
            self._current = incumbent.best
        self._steps_left = max(self._steps_left, _STEPS)
        for _ in range(_MOST_STEPS):
            if not self._steps_left or self._context.clock.over() or incumbent.value <= turn.good_enough:
                break
            self._steps_left -= 1
            if trial := self._rebuilt(self._current, newcomers):
                self._take(trial)
        self._best_seen = incumbent.value

    def _take(self, trial: Plan) -> None:
        incumbent = self._incumbent
        if trial.value < incumbent.value * (1 - _GAIN):
            self._steps_left = _STEPS_AFTER_A_GAIN
        incumbent.offer(trial)
        if trial.value <= self._current.value * (1 + _HEAT * self._rng.exponential() / len(trial.runs)):
            self._current = trial
        if not np.array_equal(trial.extras, incumbent.best.extras):
            self.rival = trial

    def _rebuilt(self, plan: Plan, newcomers: Atoms) -> Plan | None:
        space = self._space
        atoms, least, most, gains = self._choices(plan, newcomers)
        lowest, highest = self._limits(plan.extras)
        system = system_over(self._context.rounder.outer, atoms.experiments, least, most)
        system = replace(system, least=np.append(least, lowest), most=np.append(most, highest))
        gains = np.append(gains, np.zeros(len(lowest)))
        seconds = self._context.clock.seconds()
        values = find_point(system, gains, seconds=seconds, nodes=_NODES, gap=_GAP / len(plan.runs)).values
        if values is None:
            return None
        runs = space.with_linked_cells(atoms.repeated(values[: len(atoms)]), plan.idle)
        return space.plan(runs, values[len(atoms) :], plan.idle)

    def _limits(self, extras: Floats) -> tuple[Floats, Floats]:
        """Continuous variables, and those at their least, are always free."""
        system = self._space.system
        least, most = system.least[system.experiments :], system.most[system.experiments :].copy()
        is_kept = system.integer[system.experiments :] & (extras > least)
        if is_kept.any():
            released = self._related(np.flatnonzero(is_kept))
            is_kept[released] = False
            if self._rng.random() < _FORCED_SHARE:
                most[released[0]] = extras[released[0]] - 1
        return np.where(is_kept, extras, least), most

    def _related(self, used: Ints) -> Ints:
        """Those nearest to one or two of them, where a row joins its variables the more closely the fewer they are."""
        system = self._space.system
        rng = self._rng
        entries = sparse.coo_array(system.matrix[:, system.experiments :])
        sizes = np.diff(system.matrix.indptr)
        counts_runs = sizes > np.bincount(entries.row, minlength=len(sizes))
        lengths = np.log1p(sizes) * np.where(counts_runs, _THROUGH_RUNS, 1) * rng.uniform(*_JITTER, len(sizes))
        nodes = system.extras + len(sizes)
        graph = sparse.csr_matrix((lengths[entries.row], (entries.col, system.extras + entries.row)), (nodes, nodes))
        used = rng.permutation(used)
        distances = sparse.csgraph.dijkstra(
            graph, directed=False, indices=used[: rng.integers(*_SEEDS, endpoint=True)], min_only=True
        )
        return used[np.argsort(distances[used], kind="stable")[: rng.integers(*_RELEASED, endpoint=True)]]

    def _choices(self, plan: Plan, newcomers: Atoms) -> tuple[Atoms, Floats, Floats, Floats]:
        """The program's variables, with their limits and gains. Each copy of an atom is worth less than the last."""
        space = self._space
        system = space.system
        own, times = plan.runs.counted()
        atoms, places = (own + newcomers).distinct()
        counts = np.bincount(places[: len(own)], times, len(atoms))
        experiments = atoms.experiments
        room = np.zeros(len(atoms))
        spare = system.most[: system.experiments] - np.bincount(plan.runs.experiments, minlength=system.experiments)
        room[places[len(own) :]] = spare[newcomers.experiments]
        regressors = space.information.expected(atoms)
        weights = counts + _RIDGE / len(atoms)
        prices = space.objective.expansion(regressors, weights, _SHARPNESS).prices(regressors)
        root = inverse_root(space.information.prior + gram(regressors, weights) + RIDGE * np.eye(regressors.shape[2]))
        leverages = np.square(regressors @ root).sum(axis=(1, 2)) / regressors.shape[1]
        bends = self._rng.uniform(*_CURVATURE) * leverages[:, None] * (_COPIES + 0.5)
        prices = prices * self._rng.lognormal(0, _NOISE, len(prices))
        gains = prices[:, None] / (1 + np.maximum(bends, -_MOST_LEVERAGE))
        draws = prices / self._rng.exponential(size=len(prices)) * (room > 0)
        room[np.argsort(-draws, kind="stable")[_OFFERED:]] = 0
        ends = np.column_stack([0 * counts, counts[:, None] + _COPIES[1:], counts + room])
        ends = ends.clip(0, (counts + room)[:, None])
        most = np.diff(ends)
        least = np.diff(np.minimum(ends, np.minimum(counts, system.least[experiments])[:, None]))
        used = most > 0
        return atoms[np.nonzero(used)[0]], least[used], most[used], gains[used]
