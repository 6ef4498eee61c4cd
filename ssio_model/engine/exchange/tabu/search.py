"""The rounds of tabu search: tasks on a pool, and then the cells of the best designs that they find."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ssio_constraints.arrays import Ints
from ssio_model.engine.context import Context
from ssio_model.engine.exchange.extra_variables.neighbourhoods import NeighbourhoodSearch
from ssio_model.engine.exchange.interfaces import TIE, Turn
from ssio_model.engine.exchange.polish.polisher import Polisher
from ssio_model.engine.exchange.strategy import Strategy
from ssio_model.engine.exchange.tabu.effort import TabuEffort
from ssio_model.engine.exchange.tabu.pool_builder import PoolBuilder, Pooled
from ssio_model.engine.exchange.tabu.restarts import Found, Task, explore
from ssio_model.engine.incumbent import Incumbent
from ssio_model.space.atoms import Plan


@dataclass(frozen=True)
class _Footing:
    """What a round's designs are built on."""

    base: Plan
    pooled: Pooled
    pinned: bool


class TabuSearch:
    def __init__(
        self,
        context: Context,
        incumbent: Incumbent,
        polisher: Polisher,
        builder: PoolBuilder,
        strategy: Strategy,
        rebuilding: NeighbourhoodSearch | None,
    ) -> None:
        self._context = context
        self._space = context.space
        self._clock = context.clock
        self._incumbent = incumbent
        self._polisher = polisher
        self._builder = builder
        self._rebuilding = rebuilding
        self._effort = TabuEffort(strategy.traits)
        has_others = strategy.rebuilds_extras or len(context.space.linked_rows)
        self._has_only_switches = strategy.switches is not None and not has_others
        self._polished: set[bytes] = set()
        self._task_values: list[float] = []

    @property
    def has_agreed(self) -> bool:
        """Only where pools hold the true values, and then once every task has agreed."""
        worst = max(self._task_values, default=1)
        best = min(self._task_values, default=0)
        return self._effort.pools_are_exact and worst <= best * (1 + TIE) < math.inf

    def round(self, turn: Turn) -> None:
        size = self._effort.round(turn)
        footing = self._footing(turn.number, size.atoms)
        task = partial(Task, footing.pooled.pool, footing.pooled.slots, size.steps, size.patience)
        work = [task(redraw, (self._context.seed, turn.number, place)) for place, redraw in enumerate(size.redraws)]
        found: Found = []
        for designs in turn.runner.run(explore, work, holds_gil=not footing.pooled.pool.has_closed_form):
            found += designs
            self._task_values.append(designs[0][0] if designs else math.inf)
            if designs and (completed := self._completed(footing, designs[0][1])):
                self._incumbent.offer(completed)
            if self._incumbent.value <= turn.good_enough:
                break
        self._finish(footing, sorted(found, key=lambda entry: entry[0]))

    def _footing(self, number: int, atoms: int) -> _Footing:
        """Rounds take turns at holding the extra variables and linked cells, letting them adapt, and taking others."""
        space = self._space
        stage = 0 if self._has_only_switches else number % 3
        rival = self._rebuilding.rival if self._rebuilding and stage == 2 else None
        base = rival or self._incumbent.best
        pinned = stage != 1 and (base.value < math.inf or not len(space.linked_rows))
        return _Footing(base, self._builder.around(base, atoms, pinned), pinned)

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
                self._incumbent.offer(self._polisher.polish(plan))

    def _completed(self, footing: _Footing, slots: Ints) -> Plan | None:
        runs = footing.pooled.runs(slots)
        base = footing.base
        if footing.pinned or not len(base.extras):
            return self._space.plan(runs, base.extras, base.idle)
        extras = self._context.rounder.extras_for(runs.experiments)
        return None if extras is None else self._space.plan(runs, extras, base.idle)
