"""The exchange search: rounds of tabu tasks on a pool, then the cells of the best designs that they find."""

import math
from functools import partial

import numpy as np

from ssio_constraints.arrays import Ints
from ssio_model.engine.atoms import Plan
from ssio_model.engine.cell_step import CellSolvers, solve_cells
from ssio_model.engine.clock import Clock
from ssio_model.engine.coordinates import CoordinateExchange
from ssio_model.engine.effort import Effort
from ssio_model.engine.explore import Found, Task, explore, made_regular
from ssio_model.engine.harden import Hardener
from ssio_model.engine.incumbent import Incumbent
from ssio_model.engine.neighbours import Neighbours
from ssio_model.engine.parallel import Runner
from ssio_model.engine.pooling import Pooled, Pooler
from ssio_model.engine.pricing import Pricer
from ssio_model.engine.relaxation import Relaxed
from ssio_model.engine.shortlist import experiment_weights, shortlist


class Search:
    def __init__(
        self,
        pricer: Pricer,
        relaxed: Relaxed,
        hardener: Hardener,
        solvers: CellSolvers | None,
        incumbent: Incumbent,
        effort: Effort,
        clock: Clock,
        seed: int,
    ) -> None:
        self._space, self._relaxed, self._hardener, self._solvers = pricer.space, relaxed, hardener, solvers
        self._incumbent, self._effort, self._clock, self._seed = incumbent, effort, clock, seed
        self._rng = np.random.default_rng([seed, 1])
        self._neighbours = Neighbours(self._space)
        self._pooler = Pooler(pricer, relaxed, self._neighbours)
        self._polished: set[bytes] = set()
        self.rounds = 0

    def round(self, runner: Runner, good_enough: float) -> None:
        """One fixed amount of work, so that a longer search passes through every design of a shorter one."""
        effort, clock, incumbent = self._effort, self._clock, self._incumbent
        if effort.coordinate_passes:
            incumbent.offer(self._wander())
        if clock.over() or incumbent.value <= good_enough:
            return
        pinned = self.rounds % 3 != 1 or incumbent.value == math.inf
        base = self._other_extras() if self._space.system.extras and self.rounds % 3 == 2 else incumbent.best
        pinned &= base.value < math.inf or not len(self._space.linked_rows)
        pooled = self._pooler.around(base, effort.pool_size(self.rounds), pinned, self._rng)
        tasks = [
            Task(
                pooled.pool,
                pooled.slots,
                (self._seed, self.rounds, number),
                effort.steps,
                effort.patience,
                redraw,
                effort.compiled,
            )
            for number, redraw in enumerate(effort.redraws(self.rounds))
        ]
        found: Found = []
        for designs in runner.run(explore, partial(explore, stop=clock.over), tasks):
            found += designs
            if designs and (plan := self._completed(pooled, designs[0][1], base, pinned)):
                incumbent.offer(plan)
            if incumbent.value <= good_enough:
                break
        self._finish(pooled, sorted(found, key=lambda entry: entry[0]), base, pinned)
        self.rounds += 1

    def polish(self, plan: Plan) -> Plan:
        """The same selection with better cells: across each cell's range first, then continuously."""
        space, stop = self._space, self._clock.over
        if self._solvers is None or stop():
            return plan
        if plan.value == math.inf:
            plan = solve_cells(space, plan, self._solvers, stop)
        if plan.value < math.inf:
            moved = CoordinateExchange(space, self._neighbours, plan, self._rng).run(stop)
            plan = solve_cells(space, moved if moved.value < plan.value else plan, self._solvers, stop)
        return plan

    def regularise(self, plan: Plan) -> Plan:
        """A singular plan after the fewest swaps that give it full rank."""
        pooled = self._pooler.around(plan, self._effort.atoms, True, self._rng)
        slots = made_regular(pooled.pool, pooled.slots, self._rng, lambda: self._clock.interrupted)
        return self._space.plan(pooled.runs(slots), plan.extras, plan.idle)

    def _finish(self, pooled: Pooled, found: Found, base: Plan, pinned: bool) -> None:
        """A pool knows only trial cells and may ignore some constraints, so its runners-up can turn out best."""
        tried, seen = 0, set()
        for value, slots in found:
            if tried >= self._effort.finalists or value > self._incumbent.value * (1 + self._effort.margin):
                break
            runs = pooled.runs(slots)
            key = runs.experiments.tobytes() + runs.cells.tobytes()
            kind = (
                runs.experiments.tobytes()
                + np.float32(value if self._effort.coordinate_passes or not self._space.is_affine else 0).tobytes()
            )
            if key in self._polished or kind in seen or self._clock.over():
                continue
            self._polished.add(key)
            seen.add(kind)
            tried += 1
            if plan := self._completed(pooled, slots, base, pinned):
                self._incumbent.offer(self.polish(plan))

    def _completed(self, pooled: Pooled, slots: Ints, base: Plan, pinned: bool) -> Plan | None:
        runs = pooled.runs(slots)
        extras = base.extras if pinned or not len(base.extras) else self._hardener.extras_for(runs.experiments)
        return None if extras is None else self._space.plan(runs, extras, base.idle)

    def _other_extras(self) -> Plan:
        """A start with other values of the extra variables, which a walk holds fixed."""
        space, rng = self._space, self._rng
        listed = shortlist(space, self._relaxed, rng)
        weights = np.minimum(experiment_weights(space, self._relaxed)[listed.atoms.experiments], listed.most)
        noisy = np.clip(
            weights * rng.uniform(0.3, 1, len(weights)) + 0.3 * rng.random(len(weights)), listed.least, listed.most
        )
        span = space.system.most[space.experiments :] - space.system.least[space.experiments :]
        gains = 0.05 * rng.normal(0.5, 1, len(span)) / np.maximum(span, 1)
        return self._hardener.harden(listed, noisy, gains) or self._incumbent.best

    def _wander(self) -> Plan:
        """Coordinate exchange from the best plan, cooling from a temperature at which it forgets some of it."""
        space, plan = self._space, self._incumbent.best
        if plan.value == math.inf:
            return plan
        hottest = self._rng.uniform(0.5, 1.5) * self._effort.coordinate_heat / len(plan.runs) ** 2
        temperatures = np.geomspace(hottest, hottest / 5, self._effort.coordinate_passes if self.rounds else 0)
        return self.polish(
            CoordinateExchange(space, self._neighbours, plan, self._rng).run(self._clock.over, temperatures)
        )
