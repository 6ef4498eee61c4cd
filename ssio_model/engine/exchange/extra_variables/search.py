"""The rounds of the search over switches: from plans to tasks, and from their designs back to plans."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ssio_model.engine.context import Context
from ssio_model.engine.exchange.extra_variables.openings import Opening, OpeningTask, Sites, anneal_openings
from ssio_model.engine.exchange.extra_variables.switches import Switches
from ssio_model.engine.exchange.interfaces import Turn
from ssio_model.engine.exchange.polish.polisher import Polisher
from ssio_model.engine.exchange.tabu.pool_builder import PoolBuilder
from ssio_model.engine.incumbent import Incumbent
from ssio_model.space.atoms import Atoms, Plan

_CATALOGUE = 2500  # atoms from all the sites: more reach rows that the relaxation has no use for, and slow each trial
_CATALOGUE_ENTRIES = 2_000_000  # atoms x rows of the system, which limits the catalogue's memory
_ATOMS = 100  # in the walk for one set of sites, besides the runs: more judge the set better, and leave fewer trials
_STEPS_PER_SLOT = 0.5  # of that walk: more judge the set better, and leave fewer trials
_FEWEST_STEPS = 6
_MOST_STEPS = 200
# Sets of sites that a task tries: more find better ones, in proportionally more time.
_TRIALS_PER_SWITCH = 1.5
_WORK = 4000  # trials x slots
_SCORED_WORK = 120  # trials x slots, where a run has several regressors and NumPy scores each step
_FEWEST_TRIALS = 6
_KICKED_SHARE = 0.7  # of the open sites, for a fresh start: more leaves the best design further behind
_GAIN = 1e-3  # the least relative gain for which a chain is carried on: less finishes it better, and delays the next
_STREAM = 1  # keeps these tasks' random numbers apart from those of the tabu search


class SwitchSearch:
    """The first task of a round starts from the best plan.

    Good sets of sites can have little in common, so each of the others keeps a plan of its own for as long as that
    improves, and then starts afresh, some way from the best.
    """

    has_agreed = False

    def __init__(
        self, context: Context, incumbent: Incumbent, polisher: Polisher, builder: PoolBuilder, switches: Switches
    ) -> None:
        self._context = context
        self._incumbent = incumbent
        self._polisher = polisher
        self._switches = switches
        self._builder = builder
        self._carried: dict[int, Plan] = {}

    def round(self, turn: Turn) -> None:
        for plan in self._designs(turn, self._incumbent.best):
            self._incumbent.offer(self._polisher.polish(plan))
            if self._incumbent.value <= turn.good_enough:
                return

    def _designs(self, turn: Turn, best: Plan) -> Iterator[Plan]:
        """Each task's best design, whose cells may still need mending."""
        context = self._context
        space = context.space
        carried = self._carried
        self._carried = {}
        starts = [carried.get(place, best) for place in range(turn.tasks)]
        work = []
        catalogues = []
        for place, plan in enumerate(starts):
            is_fresh = bool(turn.number and place) and place not in carried
            task, atoms = self._task(plan, is_fresh, (context.seed, turn.number, place, _STREAM))
            work.append(task)
            catalogues.append(atoms)
        answers = turn.runner.run(anneal_openings, work, holds_gil=True)
        for place, found in enumerate(answers):
            task = work[place]
            if found.value == math.inf or not (task.kicks or found.value < task.start.value):
                continue
            runs = catalogues[place][np.sort(found.slots[found.slots != task.sites.pool.vacancy])]
            plan = self._completed(starts[place], space.with_linked_cells(runs, starts[place].idle), found)
            if place and plan.value < math.inf and (task.kicks or found.value < task.start.value * (1 - _GAIN)):
                self._carried[place] = plan
            yield plan

    def _task(self, plan: Plan, is_fresh: bool, seed: tuple[int, ...]) -> tuple[OpeningTask, Atoms]:
        context = self._context
        constraints = context.space.constraints
        switches = self._switches
        size = max(min(_CATALOGUE, _CATALOGUE_ENTRIES // len(constraints.low)), _ATOMS)
        pooled = self._builder.of_every_site(plan, size, switches.places)
        pool = pooled.pool
        gated = sparse.csr_array(switches.gated[:, pooled.atoms.experiments])
        gated.resize((len(switches.places), len(pool.owner)))  # the vacancy needs no switch
        columns = constraints.extra_columns[:, switches.places]
        sites = Sites(pool, gated, columns, switches.own_rows, context.relaxed.dual.multipliers)
        value = float(pool.values(pooled.slots)) if plan.value < math.inf else math.inf
        start = Opening(value, pooled.slots, plan.extras[switches.places] > 0)
        steps = int(np.clip(_STEPS_PER_SLOT * len(pooled.slots), _FEWEST_STEPS, _MOST_STEPS))
        affordable = (_WORK if pool.is_single else _SCORED_WORK) / len(pooled.slots)
        trials = int(max(min(_TRIALS_PER_SWITCH * len(switches.places), affordable), _FEWEST_TRIALS))
        kicks = min(math.ceil(_KICKED_SHARE * start.is_on.sum()), trials // 2) if is_fresh else 0
        return OpeningTask(sites, start, trials, _ATOMS, steps, kicks, seed), pooled.atoms

    def _completed(self, start: Plan, runs: Atoms, found: Opening) -> Plan:
        """The pool took the other extra variables to adapt, so they may need new values."""
        space = self._context.space
        extras = start.extras.copy()
        extras[self._switches.places] = found.is_on
        plan = space.plan(runs, extras, start.idle)
        if plan.value < math.inf or len(self._switches.places) == len(extras):
            return plan
        others = self._context.rounder.extras_for(runs.experiments)
        return plan if others is None else space.plan(runs, others, start.idle)
