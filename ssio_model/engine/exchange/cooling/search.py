"""The compiled exchange as a part of a solve: which chains to run, and their designs as plans."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ssio_model.engine.context import Context
from ssio_model.engine.exchange.constructions import constructed
from ssio_model.engine.exchange.cooling.chains import Chain, Heat, follow, pilot
from ssio_model.engine.exchange.cooling.kernels.arrays import CONTINUOUS, VACANT
from ssio_model.engine.exchange.cooling.layout import Layout
from ssio_model.engine.exchange.cooling.walker import Runs, Walker
from ssio_model.engine.runtime.parallel import Runner
from ssio_model.space.atoms import Atoms, Plan

# Chains get longer from round to round: short ones give an early answer, and long ones find the most regular designs.
_FIRST_PASSES = 60
_GROWTH = 3
_MOST_PASSES = 40_000  # for each run: past this, more chains do better than longer ones
_FIRST_WORK = 2e7  # nominal nanoseconds in a chain of the first round, at most
_LAST_SHARE = 0.85  # of the time left, for a chain that would outlast it; the rest is for Ipopt
_FINE = (0.0, 0.0, 0.15, 0.4)  # by turns, the share of trials off the grid: the best values are often on it, not always
_TRADES = 0.02  # for each trial of a single run, under constraints; each costs about thirty of those
_SPARE_SLOTS = 4  # and a quarter of the runs, where the size may grow
_LARGEST_SENT = 2_000_000  # entries of the table, past which sending it to a worker costs more than it saves


class Cooling:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._space = context.space
        self._layout = Layout.of(context.space, context.neighbours.grid)
        self._heat: Heat | None = None
        self._chains = 0

    def load(self, plan: Plan) -> None:
        """Read the kernels from the disk cache, or compile them, by making a pass with no moves."""
        idle = replace(self._layout, moves=self._layout.moves[:0])
        Walker(idle, self._runs(plan), np.random.default_rng(0)).advance(
            np.zeros(1), 0, int(bool(len(idle.budgets.low)))
        )

    def settled(self, plan: Plan) -> Plan:
        """After changes that only gain. They also bring a singular design to full rank."""
        chain = self._chain(plan, None, 0)
        return self._plan(follow(chain, self._context.clock.over), plan)

    def constructions(self, plan: Plan) -> Iterator[Plan]:
        space = self._space
        for runs in constructed(space, self._context.neighbours.grid, len(plan.runs), self._context.rng):
            start = space.plan(runs, plan.extras, plan.idle)
            counts = np.bincount(runs.experiments, minlength=space.candidates.count)
            if (counts <= space.system.most[: len(counts)]).all() and not self._context.clock.over():
                yield start
                yield self.settled(start)

    def round(self, number: int, plan: Plan, runner: Runner, tasks: int) -> Iterator[Plan]:
        """The best design of each chain."""
        clock = self._context.clock
        start = self._runs(plan)
        self._heat = self._heat or pilot(self._layout, start, self._context.rng, clock.over)
        first = min(_FIRST_PASSES, _FIRST_WORK / self._layout.pass_cost(len(start.experiments)))
        passes = int(min(max(first, 1) * _GROWTH ** min(number, 20), _MOST_PASSES))
        is_here = not runner.is_parallel or self._layout.rows.matrix.size > _LARGEST_SENT
        for batch in [1] * tasks if is_here else [tasks]:
            seconds = _LAST_SHARE * clock.left / (1 if is_here else 2)
            chains = [replace(self._chain(plan, self._heat, passes), seconds=seconds) for _ in range(batch)]
            local = partial(follow, stop=clock.over)
            if clock.over():
                return
            for runs in map(local, chains) if is_here else runner.run(follow, local, chains):
                yield self._plan(runs, plan)

    def _chain(self, plan: Plan, heat: Heat | None, passes: int) -> Chain:
        layout = self._layout
        start = self._runs(plan)
        self._chains += heat is not None
        fine = _FINE[self._chains % len(_FINE)] * (layout.cells.kinds == CONTINUOUS).any()
        trades = math.ceil(_TRADES * len(start.experiments) * len(layout.moves)) * bool(len(layout.budgets.low))
        return Chain(layout, start, heat, passes, fine, trades, (self._context.seed, self._chains))

    def _runs(self, plan: Plan) -> Runs:
        constraints = self._space.constraints
        spare = min(constraints.largest - len(plan.runs), _SPARE_SLOTS + len(plan.runs) // 4)
        experiments = np.append(plan.runs.experiments, np.full(spare, VACANT))
        cells = np.pad(plan.runs.cells[:, 0], ((0, spare), (0, 0)))
        return Runs(experiments, cells, constraints.extra_columns @ plan.extras)

    def _plan(self, runs: Runs, base: Plan) -> Plan:
        space = self._space
        present = runs.experiments != VACANT
        experiments = runs.experiments[present]
        rows = space.problem.members[experiments, 0]
        cells = space.problem.free.nearest(space.cell_set.low[rows], space.cell_set.high[rows], runs.cells[present])
        return space.plan(Atoms(experiments, cells[:, None]), base.extras, base.idle)
