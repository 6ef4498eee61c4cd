"""The `Cooler` for a wide table."""

import math
from collections.abc import Iterator

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.context import Context
from ssio_model.engine.exchange.interfaces import Turn
from ssio_model.engine.exchange.wide.chain import cooled, descended
from ssio_model.engine.exchange.wide.walker import WideTable
from ssio_model.space.atoms import Plan

# A chain's work without a time limit, in nominal nanoseconds: more finds better designs.
_WORK_FOR_EACH_ENTRY = 5e4  # of the design's own matrix
_LEAST_WORK = 2e9
_MOST_WORK = 4e9
_LONGEST_TIMED = 8  # times that work, under a time limit: one long chain does better than several, but reports later
_TIMED_SHARE = 0.96  # of the time left; the rest is for its last descent
_CONSTRAINED_SHARE = 0.6  # of the time left, under budgets and quotas, where tabu search may follow
_REGULARISING_POOLS = 4  # that a singular design may try before it gives up


class WideCooling:
    has_agreed = False  # two chains over so many terms never end at the same design

    def __init__(self, context: Context) -> None:
        self._context = context
        self._space = context.space
        self._experiments = context.relaxed.atoms.experiments
        self._table = self._table_of(self._experiments)
        self._rng = np.random.default_rng([context.seed, 1])
        self._pool_seconds = 0.0  # to make a pool, descend in it and score the design

    def prepared(self, plan: Plan) -> Plan:
        return plan

    def settled(self, plan: Plan) -> Plan:
        """After swaps that only gain. They also bring a singular design to full rank."""
        clock = self._context.clock
        before = clock.elapsed
        stop = clock.over if plan.value < math.inf else lambda: clock.interrupted
        for _ in range(_REGULARISING_POOLS):
            counts = self._counts(plan)
            plan = self._plan(descended(self._table, counts, self._rng, stop))
            if plan.value < math.inf or stop():
                break
        self._pool_seconds = clock.elapsed - before
        return plan

    def constructions(self, plan: Plan) -> Iterator[Plan]:
        yield plan

    def round(self, turn: Turn, plan: Plan) -> Iterator[Plan]:
        """One long chain, which does better than several short ones."""
        clock = self._context.clock
        entries = len(plan.runs) * self._space.information.terms
        work = float(np.clip(_WORK_FOR_EACH_ENTRY * entries, _LEAST_WORK, _MOST_WORK))
        if clock.limit is not None:
            work *= _LONGEST_TIMED
        if clock.left <= self._pool_seconds:
            clock.end_search()
            return
        counts = self._counts(plan)
        seconds = (_CONSTRAINED_SHARE if len(self._table.low) else _TIMED_SHARE) * clock.left
        moved = cooled(self._table, counts, work, seconds, self._rng, clock.over)
        if not np.array_equal(moved, counts):
            yield self._plan(moved)

    def _table_of(self, experiments: Ints) -> WideTable:
        space = self._space
        assert space.wide is not None
        constraints = space.constraints
        costs = constraints.columns(experiments)[1:].T
        return WideTable(
            rows=space.wide.take(experiments),
            least=space.candidates.least[experiments],
            most=space.candidates.most[experiments],
            costs=costs,
            low=constraints.low[1:],
            high=constraints.high[1:],
            priced_costs=costs @ self._context.relaxed.dual.multipliers[1:],
        )

    def _counts(self, plan: Plan) -> Floats:
        """A warm start may have runs that the relaxation left out, which then join the table."""
        if not np.isin(plan.runs.experiments, self._experiments).all():
            self._experiments = np.union1d(self._experiments, plan.runs.experiments)
            self._table = self._table_of(self._experiments)
        places = np.searchsorted(self._experiments, plan.runs.experiments)
        return np.bincount(places, minlength=len(self._experiments)).astype(float)

    def _plan(self, counts: Floats) -> Plan:
        runs = self._space.candidates.at_start(np.repeat(self._experiments, counts.astype(int)))
        return self._space.plan(runs, np.zeros(0))
