"""A solve under a prior, together with the best design for the prior's central guess, to compare it with."""

import time
from dataclasses import dataclass, replace

from ssio_constraints.errors import SsioError
from ssio_model.drivers import methods
from ssio_model.engine.outcome import Outcome, Selection
from ssio_model.engine.settings import Settings
from ssio_model.engine.solve import numerics
from ssio_model.problem import Problem
from ssio_model.space.recheck import exact_value
from ssio_model.space.scenarios.fresh_draws import spread_of
from ssio_model.space.scenarios.priors import sobol_generator
from ssio_model.space.scenarios.spread import Spread

_CENTRAL_SHARE = 0.1  # of a time limit, for the comparison; the rest is for the design itself
_FEW_CELLS = 2  # with more, a bound would take longer than the search that it might cut short
_CENTRAL_GAP = 5e-3  # close enough to compare with


@dataclass(frozen=True)
class CentralGuess:
    own_value: float  # of the design for the prior, if the central guess is right
    value: float  # of the design for the central guess, if that is right
    spread: Spread  # of that design, over the same draws as the other's


def solve_and_compare(problem: Problem, settings: Settings) -> tuple[Outcome, CentralGuess | None]:
    """There is nothing to compare without a prior, under targets, or where the central guess has no design."""
    if problem.parameters is None or problem.rivals or problem.has_goals:
        return methods.solve(problem, settings), None
    if problem.parameters.table is None:
        sobol_generator()  # a slow import, which is start-up and so comes before any clock
    central = problem.at_centre()
    limit = settings.time_limit and settings.time_limit * _CENTRAL_SHARE
    quick = Settings(settings.seed, limit, gap=max(settings.gap, _CENTRAL_GAP), workers=settings.workers, rounds=1)
    try:
        other = methods.solve(replace(central, has_rough_bound=len(central.free.names) > _FEW_CELLS), quick)
    except SsioError:
        return methods.solve(problem, settings), None
    began = time.perf_counter()
    with numerics():
        spread = spread_of(problem, other.selection.rows, other.selection.cells, other.selection.blocks, settings.seed)
    spent = settings.spent + other.seconds + time.perf_counter() - began
    if other.stop == "interrupted":
        return _as_it_stands(problem, settings, settings.start or other.selection), None
    outcome = methods.solve(problem, replace(settings, spent=spent))
    own = outcome.selection.rows, outcome.selection.cells, outcome.selection.blocks
    with numerics():
        is_drawn = central.is_uncertain(outcome.selection.rows)
        own_value = (
            spread_of(central, *own, settings.seed).value(central.risk) if is_drawn else exact_value(central, *own)
        )
    return outcome, CentralGuess(own_value, other.value, spread)


def _as_it_stands(problem: Problem, settings: Settings, selection: Selection) -> Outcome:
    """After Ctrl-C: a solve with no time left, which scores the selection under the prior."""
    outcome = methods.solve(problem, replace(settings, time_limit=1.0, spent=1.0, start=selection))
    return replace(outcome, stop="interrupted")
