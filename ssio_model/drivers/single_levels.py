"""Bounds from one level of blocks at a time, for the levels whose holds the engine's own bound can't see.

To drop the other levels only adds information, and to let the design fill given blocks only adds designs.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ssio_constraints.errors import SsioError
from ssio_constraints.system import SIZE_ROW
from ssio_model.engine.outcome import Certificate
from ssio_model.problem import Problem
from ssio_model.problem.errors import Errors
from ssio_model.problem.slots import BlockLevel, Slots

_GAP = 1e-3


def single_level_bound(problem: Problem, certify: Callable[[Problem, float], Certificate]) -> float:
    """Zero where there is none. A fault that a simpler problem meets is left for the real one to report."""
    bound = 0.0
    for simpler in _simpler(problem):
        with suppress(SsioError):
            bound = max(bound, certify(simpler, _GAP).bound or 0.0)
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
