"""A round of the search over switches: from a plan to tasks, and from their designs back to plans."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse

from ssio_model.engine.context import Context
from ssio_model.engine.exchange.effort import Round
from ssio_model.engine.exchange.extra_variables.openings import Opening, OpeningTask, Sites, anneal_openings
from ssio_model.engine.exchange.extra_variables.switches import Switches
from ssio_model.engine.exchange.tabu.pool_builder import PoolBuilder
from ssio_model.engine.runtime.parallel import Runner
from ssio_model.space.atoms import Plan

_CATALOGUE = 3000  # atoms from all the sites: more reach rows that the relaxation has no use for, and slow each trial
_CATALOGUE_ENTRIES = 4_000_000  # atoms x rows of the system: the same, against memory
_ATOMS = 100  # in the walk for one set of sites, besides the runs: more judge the set better, and leave fewer trials
_STEPS_PER_SLOT = 0.4  # of that walk: the same
_FEWEST_STEPS = 8
_MOST_STEPS = 200
# Sets of sites that a task tries: more find better ones, in proportionally more time.
_TRIALS_PER_SWITCH = 1.5
_COMPILED_WORK = 4000  # trials x slots
_PLAIN_WORK = 120  # the same in NumPy
_FEWEST_TRIALS = 6
_KICKS = (0, 0, 2, 5)  # bad moves that the tasks start with: more leave the best design further behind
_STREAM = 1  # keeps these tasks' random numbers apart from those of the tabu search


def reopened(
    context: Context, switches: Switches, builder: PoolBuilder, plan: Plan, size: Round, number: int, runner: Runner
) -> Iterator[Plan]:
    """Each task's best design, if it beats `plan` at its trial cells. Its own cells may still need mending."""
    space = context.space
    constraints = space.constraints
    catalogue = max(min(_CATALOGUE, _CATALOGUE_ENTRIES // len(constraints.low)), _ATOMS)
    pooled = builder.of_every_site(plan, catalogue, switches.places)
    pool = pooled.pool
    gated = sparse.csr_array(switches.gated[:, pooled.atoms.experiments])
    gated.resize((len(switches.places), len(pool.owner)))  # the vacancy needs no switch
    columns = constraints.extra_columns[:, switches.places]
    sites = Sites(pool, gated, columns, switches.own_rows, context.relaxed.dual.multipliers)
    value = float(pool.values(pooled.slots)) if plan.value < math.inf else math.inf
    start = Opening(value, pooled.slots, plan.extras[switches.places] > 0)
    steps = int(np.clip(_STEPS_PER_SLOT * len(pooled.slots), _FEWEST_STEPS, _MOST_STEPS))
    affordable = (_COMPILED_WORK if size.compiled else _PLAIN_WORK) / len(pooled.slots)
    trials = int(max(min(_TRIALS_PER_SWITCH * len(switches.places), affordable), _FEWEST_TRIALS))
    task = partial(OpeningTask, sites, start, trials, _ATOMS, steps, size.compiled)
    work = [task(_KICKS[k % len(_KICKS)], (context.seed, number, k, _STREAM)) for k in range(len(size.redraws))]
    for found in runner.run(anneal_openings, partial(anneal_openings, stop=context.clock.over), work):
        if found.value < start.value:
            runs = space.with_linked_cells(pooled.runs(found.slots), plan.idle)
            extras = plan.extras.copy()
            extras[switches.places] = found.is_on
            moved = space.plan(runs, extras, plan.idle)
            if moved.value == math.inf and len(switches.places) < len(extras):
                others = context.rounder.extras_for(runs.experiments)
                moved = moved if others is None else space.plan(runs, others, plan.idle)
            yield moved
