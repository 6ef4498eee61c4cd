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

# Rounds take turns at these lengths of chain, in passes. Long chains find the most regular designs, and many short
# ones the best of the irregular. Each time round, the long ones get longer.
_LENGTHS = (60, 1000, 150, 2000, 100, 1200)
_LONG = 1000
_LENGTHENING = 1.5
_MOST_LENGTHENINGS = 12
_ROUND_PASSES = 6000  # a round's work, within these limits in nominal nanoseconds
_LEAST_WORK = 1.5e8
_MOST_WORK = 1.5e9
_SHORT_SHARE = 0.3  # of that work, for a round of short chains where the work is large
_CHAIN_WORK = 3e6  # to start and settle a chain, apart from passes
_SETTLING_PASSES = 60
_CHILL = 4.0  # steps off the grid want colder chains, by a random factor of up to this
_LAST_SHARE = 0.85  # of the time left, for a chain that would outlast it; the rest is for Ipopt
_CHILL_AT_THE_END = 1.4  # the power of that factor at the cold end
_FINE = (0.0, 0.3, 0.3)  # by turns, the share of a short chain's trials that leave the grid
_KEPT_STARTS = 5  # one chain in so many starts from the best design without melting it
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
        chain = Chain(self._layout, self._runs(plan), None, 0, 0.0, 0, (self._context.seed,))
        return self._plan(follow(chain, self._context.clock.over), plan)

    def constructions(self, plan: Plan) -> Iterator[Plan]:
        space = self._space
        for runs in constructed(space, self._context.neighbours.grid, len(plan.runs), self._context.rng):
            start = space.plan(runs, plan.extras, plan.idle)
            counts = np.bincount(runs.experiments, minlength=space.candidates.count)
            if (counts <= space.system.most[: len(counts)]).all() and not self._context.clock.over():
                yield start
                yield self.settled(start)

    def round(self, number: int, plan: Plan, runner: Runner, workers: int) -> Iterator[Plan]:
        """The best design of each chain. There is work for this many `workers`."""
        clock = self._context.clock
        start = self._runs(plan)
        self._heat = self._heat or pilot(self._layout, start, self._context.rng, clock.over)
        passes, count = self._lengths(number, len(start.experiments))
        count *= workers
        is_here = not runner.is_parallel or self._layout.rows.matrix.size > _LARGEST_SENT
        batch = 1 if is_here else count if clock.limit is None else workers
        local = partial(follow, stop=clock.over)
        for _ in range(0, count, batch):
            if clock.over():
                return
            chains = [self._chain(start, self._heat, passes, _LAST_SHARE * clock.left) for _ in range(batch)]
            for runs in map(local, chains) if is_here else runner.run(follow, local, chains):
                yield self._plan(runs, plan)

    def _lengths(self, number: int, slots: int) -> tuple[int, int]:
        """The passes of each chain in a round, and the number of chains."""
        cost = self._layout.pass_cost(slots)
        cycle, turn = divmod(number, len(_LENGTHS))
        work = float(np.clip(_ROUND_PASSES * cost, _LEAST_WORK, _MOST_WORK))
        passes = float(_LENGTHS[turn])
        if passes >= _LONG:
            growth = _LENGTHENING ** min(cycle, _MOST_LENGTHENINGS)
            passes = min(passes, work / cost) * growth
        else:
            work = max(_SHORT_SHARE * work, _LEAST_WORK)
            passes = min(passes, work / cost)
        return max(int(passes), 1), max(round(work / ((passes + _SETTLING_PASSES) * cost + _CHAIN_WORK)), 1)

    def _chain(self, start: Runs, heat: Heat, passes: int, seconds: float) -> Chain:
        layout = self._layout
        self._chains += 1
        seed = (self._context.seed, self._chains)
        is_continuous = (layout.cells.kinds == CONTINUOUS) & (layout.cells.low < layout.cells.high).any(axis=0)
        fine = _FINE[self._chains % len(_FINE)] * bool(is_continuous.any()) * (passes < _LONG)
        chill = _CHILL ** np.random.default_rng(seed).random() if fine or layout.cells.freedom.any() else 1.0
        trades = math.ceil(_TRADES * len(start.experiments) * len(layout.moves)) * bool(len(layout.budgets.low))
        heat = Heat(heat.hottest / chill, heat.coldest / chill**_CHILL_AT_THE_END)
        return Chain(layout, start, heat, passes, fine, trades, seed, bool(self._chains % _KEPT_STARTS), seconds)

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
