"""The exchange search: rounds of tabu tasks on a pool, then the cells of the best designs that they find."""

import math
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ssio_constraints.arrays import Ints
from ssio_model.engine.context import Context
from ssio_model.engine.exchange.cell_polish import solve_cells
from ssio_model.engine.exchange.coordinates import CoordinateExchange
from ssio_model.engine.exchange.counts import polished_counts
from ssio_model.engine.exchange.effort import Effort
from ssio_model.engine.exchange.extra_variables.redraws import refilled, shaken
from ssio_model.engine.exchange.extra_variables.search import SwitchSearch
from ssio_model.engine.exchange.tabu.pool_builder import PoolBuilder, Pooled
from ssio_model.engine.exchange.tabu.restarts import Found, Task, explore, made_regular
from ssio_model.engine.incumbent import Incumbent
from ssio_model.engine.runtime.parallel import Runner
from ssio_model.space.atoms import Plan

if TYPE_CHECKING:
    from ssio_model.engine.exchange.cooling.search import Cooling
    from ssio_model.engine.exchange.wide.search import WideCooling

_TASKS = 4  # in a round of fixed effort, however many workers there are
_TASKS_PER_WORKER = 2  # in a round under a time limit: more keep the workers busier, and share the best design later
_AGREEING_ROUNDS = 2  # after which tasks that all agree end the search: fewer is quicker, and more often a fluke
_TIE = 1e-9  # values whose relative difference is smaller agree
_REGULARISING_POOL = 1000  # atoms: more are likelier to hold each missing dimension, and make each swap dearer
_POLISHED_MARGIN = 1e-3  # about the most that Ipopt gains on a design that a chain has settled
_NOISY_PASSES = 8  # more cool coordinate exchange more gently, and take longer
_HEAT = 0.02  # x terms / runs^2: about what the least change to a balanced design costs
_HEAT_SPREAD = (0.5, 1.5)  # a random factor, since no one temperature suits every problem
_COOLING = 5  # from the first noisy pass to the last


@dataclass(frozen=True)
class _Footing:
    """What a round's designs are built on."""

    base: Plan
    pooled: Pooled
    pinned: bool


class Exchange:
    def __init__(self, context: Context, incumbent: Incumbent, effort: Effort) -> None:
        self._context = context
        self._space = context.space
        self._clock = context.clock
        self._incumbent = incumbent
        self._effort = effort
        self._rng = context.rng
        self._neighbours = context.neighbours
        self._pool_builder = PoolBuilder(context)
        self._switch_search = SwitchSearch(context, effort.switches, self._pool_builder) if effort.switches else None
        self._polished: set[bytes] = set()
        self._task_values: list[float] = []
        self._cooling: Cooling | WideCooling | None = None
        self.rounds = 0

    def start_cooling(self, good_enough: float) -> None:
        """Load the compiled exchange, off the clock, and try the known constructions."""
        clock = self._clock
        with clock.paused():
            from ssio_model.engine.exchange.cooling.block_search import BlockCooling
            from ssio_model.engine.exchange.cooling.search import Cooling
            from ssio_model.engine.exchange.wide.search import WideCooling
            from ssio_model.numerics.compiling import abandoned_when
        kind = WideCooling if self._space.wide else BlockCooling if self._space.problem.blocking else Cooling
        cooling = kind(self._context)
        start = cooling.prepared(self._incumbent.best)
        with clock.paused(), abandoned_when(lambda: clock.interrupted):
            cooling.load(start)
            self._cooling = cooling
        for plan in cooling.constructions(self._incumbent.best) if self._cooling else ():
            self._incumbent.offer(plan)
            if self._incumbent.value <= good_enough:
                break

    @property
    def is_spent(self) -> bool:
        """Whether the fixed effort is done. Where pools hold the true values, it ends once every task has agreed."""
        worst = max(self._task_values, default=1)
        best = min(self._task_values, default=0)
        agreed = self.rounds >= _AGREEING_ROUNDS and worst <= best * (1 + _TIE) < math.inf
        if self._cooling and not self._effort.pools:
            agreed = self.rounds >= _AGREEING_ROUNDS and self._cooling.has_agreed
            return agreed or self.rounds >= self._effort.rounds
        return (agreed and self._effort.pools_are_exact) or self.rounds >= self._effort.rounds

    def round(self, runner: Runner, good_enough: float, workers: int = 1) -> None:
        """One fixed amount of work, so that a longer search passes through every design of a shorter one."""
        clock = self._clock
        incumbent = self._incumbent
        size = self._effort.round(self.rounds, max(_TASKS, _TASKS_PER_WORKER * workers))
        if self._cooling:
            self._cool(self._cooling, runner, good_enough, workers)
        elif self._effort.needs_coordinates:
            incumbent.offer(self._wander())
        self._reopen(runner, good_enough, len(size.redraws), size.compiled)
        if clock.over() or incumbent.value <= good_enough or not self._effort.pools:
            self.rounds += 1
            return
        footing = self._footing(size.atoms)
        task = partial(Task, footing.pooled.pool, footing.pooled.slots, size.steps, size.patience, size.compiled)
        work = [task(redraw, (self._context.seed, self.rounds, number)) for number, redraw in enumerate(size.redraws)]
        found: Found = []
        for designs in runner.run(explore, partial(explore, stop=clock.over), work):
            found += designs
            self._task_values.append(designs[0][0] if designs else math.inf)
            if designs and (completed := self._completed(footing, designs[0][1])):
                incumbent.offer(completed)
            if incumbent.value <= good_enough:
                break
        self._finish(footing, sorted(found, key=lambda entry: entry[0]))
        self.rounds += 1

    def polish(self, plan: Plan) -> Plan:
        """The same selection with better cells: across each cell's range first, then continuously."""
        space = self._space
        solvers = self._context.solvers
        stop = self._clock.over
        if self._effort.counts_runs:
            return plan if stop() and plan.value < math.inf else polished_counts(self._context, plan)
        if solvers is not None and plan.value == self._incumbent.value == math.inf and not self.rounds:
            plan = solve_cells(space, plan, solvers, self._clock.grace())
        if (not space.has_cells and space.information.is_additive) or stop():
            return plan
        if self._cooling and (moved := self._cooling.settled(plan)).value < plan.value:
            plan = moved
        if solvers is None:
            return self._by_coordinates(plan)
        if len(space.linked_rows):
            starts = self._linked_starts(plan)
            plan = min((solve_cells(space, start, solvers, stop) for start in starts), key=lambda found: found.value)
        elif plan.value == math.inf:
            plan = solve_cells(space, plan, solvers, stop)
        plan = self._by_coordinates(plan)
        if plan.value == math.inf or stop():
            return plan
        return solve_cells(space, plan, solvers, stop, self._incumbent.value)

    def regularise(self, plan: Plan) -> Plan:
        """A singular plan after the fewest swaps that give it full rank."""
        if self._cooling and (settled := self._cooling.settled(plan)).value < math.inf:
            return settled
        pooled = self._pool_builder.around(plan, _REGULARISING_POOL, pinned=True)
        slots = made_regular(pooled.pool, pooled.slots, self._rng, lambda: self._clock.interrupted)
        return self._space.plan(pooled.runs(slots), plan.extras, plan.idle)

    def _by_coordinates(self, plan: Plan) -> Plan:
        """In NumPy, unless the compiled exchange has already done the same on the true criterion."""
        if plan.value == math.inf or not self._space.information.is_additive:
            return plan
        if self._cooling and self._space.objective.criterion.in_scenario(0).swap_form:
            return plan
        moved = CoordinateExchange(self._space, self._neighbours, plan, self._rng).run(self._clock.over)
        return moved if moved.value < plan.value else plan

    def _cool(self, cooling: "Cooling | WideCooling", runner: Runner, good_enough: float, workers: int) -> None:
        incumbent = self._incumbent
        before = incumbent.value
        plans = []
        for plan in cooling.round(self.rounds, incumbent.best, runner, workers):
            plans.append(plan)
            incumbent.offer(plan)
            if incumbent.value <= good_enough:
                return
        best = min(plans, key=lambda plan: plan.value, default=incumbent.best)
        if best.value < before * (1 + _POLISHED_MARGIN) and abs(best.value / before - 1) > _TIE:
            incumbent.offer(self.polish(best) if self._space.has_cells else self._by_coordinates(best))

    def _reopen(self, runner: Runner, good_enough: float, tasks: int, compiled: bool) -> None:
        incumbent = self._incumbent
        if self._switch_search is None or self._clock.over() or incumbent.value <= good_enough:
            return
        for plan in self._switch_search.round(self.rounds, incumbent.best, runner, tasks, compiled):
            incumbent.offer(self.polish(plan))
            if incumbent.value <= good_enough:
                return

    def _linked_starts(self, plan: Plan) -> list[Plan]:
        """Linked cells can't change one at a time, so they also start from the best plan's values, and at random."""
        space = self._space
        others = self._incumbent.best.idle, space.cell_set.random(space.linked_rows, self._rng)
        return [plan, *(space.plan(space.with_linked_cells(plan.runs, idle), plan.extras, idle) for idle in others)]

    def _footing(self, atoms: int) -> _Footing:
        """Rounds take turns at holding the extra variables and linked cells, letting them adapt, and redrawing them."""
        space = self._space
        has_only_switches = self._effort.switches and not self._effort.redraws_extras and not len(space.linked_rows)
        turn = 0 if has_only_switches else self.rounds % 3
        base = self._incumbent.best
        if space.system.extras and turn == 2:
            base = self._other_extras()
        pinned = turn != 1 and (base.value < math.inf or not len(space.linked_rows))
        return _Footing(base, self._pool_builder.around(base, atoms, pinned), pinned)

    def _finish(self, footing: _Footing, found: Found) -> None:
        """A pool knows only trial cells and may ignore some constraints, so its runners-up can turn out best."""
        selections: set[bytes] = set()
        for value, slots in found:
            if len(selections) >= self._effort.finalists or value > self._incumbent.value * (1 + self._effort.margin):
                break
            runs = footing.pooled.runs(slots)
            selection = runs.experiments.tobytes() + (b"" if self._space.is_affine else np.float32(value).tobytes())
            design = runs.experiments.tobytes() + runs.cells.tobytes()
            if design in self._polished or selection in selections or self._clock.over():
                continue
            self._polished.add(design)
            selections.add(selection)
            if plan := self._completed(footing, slots):
                self._incumbent.offer(self.polish(plan))

    def _completed(self, footing: _Footing, slots: Ints) -> Plan | None:
        runs = footing.pooled.runs(slots)
        base = footing.base
        if footing.pinned or not len(base.extras):
            return self._space.plan(runs, base.extras, base.idle)
        extras = self._context.rounder.extras_for(runs.experiments)
        return None if extras is None else self._space.plan(runs, extras, base.idle)

    def _other_extras(self) -> Plan:
        context = self._context
        incumbent = self._incumbent
        incumbent.offer(refilled(context, incumbent.best))
        plan = refilled(context, shaken(context) or incumbent.best)
        incumbent.offer(plan)
        return plan

    def _wander(self) -> Plan:
        """Coordinate exchange from the best plan, cooling from a temperature at which it forgets some of it."""
        space = self._space
        plan = self._incumbent.best
        if plan.value == math.inf:
            return plan
        hottest = self._rng.uniform(*_HEAT_SPREAD) * _HEAT * space.information.terms / len(plan.runs) ** 2
        temperatures = np.geomspace(hottest, hottest / _COOLING, _NOISY_PASSES if self.rounds else 0)
        exchange = CoordinateExchange(space, self._neighbours, plan, self._rng)
        return self.polish(exchange.run(self._clock.over, temperatures))
