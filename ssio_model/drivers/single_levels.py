"""Bounds from one level of blocks at a time, for the levels whose holds the engine's own bound can't see.

To drop the other levels only adds information, and to let the design fill given blocks only adds designs.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ssio_constraints.errors import SsioError
from ssio_constraints.system import SIZE_ROW
from ssio_model.drivers.reduced import Reduced
from ssio_model.engine.solve import certify
from ssio_model.problem import Problem
from ssio_model.problem.errors import Errors
from ssio_model.problem.slots import BlockLevel, Slots
from ssio_model.reductions.block_terms import with_mean_terms

_GAP = 1e-3
_SHARE = 0.15  # of a time limit, for each level's relaxation, which stops well within that
_LEAST_SECONDS = 1.0  # A shorter limit has better use for the time that these take to set up.


def single_level_bound(problem: Problem, time_limit: float | None = None) -> float:
    """Zero where there is none. A fault that a simpler problem meets is left for the real one to report."""
    bound = 0.0
    for simpler in _simpler(problem) if time_limit is None or time_limit >= _LEAST_SECONDS else ():
        with suppress(SsioError):
            reduced = with_mean_terms(Reduced(simpler).problem)
            bound = max(bound, certify(reduced, _GAP, time_limit and _SHARE * time_limit, bound).bound or 0.0)
    return bound


def _simpler(problem: Problem) -> Iterator[Problem]:
    errors, slots, system = problem.errors, problem.slots, problem.system
    if not (errors and slots) or errors.earlier or errors.correlation or problem.order or problem.members.shape[1] > 1:
        return
    if problem.has_goals or problem.replication or system.counters or problem.is_uncertain(problem.members[:, 0]):
        return
    levels = {errors.filled[depth]: replace(one, crosses=()) for depth, one in enumerate(slots.levels) if one.crosses}
    runs_every_unit = system.low[SIZE_ROW] == system.experiments and system.most[: system.experiments].max() == 1
    for depth, level in enumerate(errors.levels):
        if level.members is not None and runs_every_unit and (held := problem.shared_within(level.members)):
            sizes = np.bincount(level.members).tolist()
            shape = (len(sizes),) * 2, (min(sizes), max(sizes)), tuple(sizes) if min(sizes) < max(sizes) else ()
            levels[depth] = BlockLevel(level.name, *shape, held_cells=tuple(held))
    for depth, own in levels.items():
        alone = Errors((replace(errors.levels[depth], members=None),), errors.loadings)
        yield replace(problem, errors=alone, slots=Slots((own,)))
