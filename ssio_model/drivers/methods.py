"""A solve by whichever method the settings name. This is how everything above the engine calls it."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import InfeasibleError, ModelError, NoDesignError
from ssio_model.backends.nlp.default_solver import import_solvers
from ssio_model.drivers import baselines, choices, respondents, sampled_blocks, schedules
from ssio_model.drivers.cheapest import solve as cheapest
from ssio_model.drivers.clashes import naming_clashes
from ssio_model.drivers.fields import Field
from ssio_model.drivers.reduced import Reduced
from ssio_model.drivers.single_levels import single_level_bound
from ssio_model.drivers.ties.choice import least_aliased
from ssio_model.drivers.treatments import solve as treatments
from ssio_model.engine import solve as engine
from ssio_model.engine.context import Context
from ssio_model.engine.first_design import DEFAULT, Method, Start, annealed_plan, rounded_plan
from ssio_model.engine.outcome import Certificate, Outcome
from ssio_model.engine.rounding.integer_program import Rounder
from ssio_model.engine.runtime.clock import Clock
from ssio_model.engine.settings import Settings
from ssio_model.problem import Problem
from ssio_model.reductions.questions import Questions
from ssio_model.space.atoms import Plan, Shortlist
from ssio_model.space.sizes import finite_system
from ssio_model.space.space import Space

_Weigh = Callable[[Space, Clock, np.random.Generator], tuple[Shortlist, Floats]]
_Choose = Callable[[Space, Rounder, Clock, np.random.Generator], Plan]
_ANNEALING_ALONE = 0.8  # the share of a time limit that annealing gets when no exchange follows
_ON_LISTED_CELLS = ("direct", "relaxation")  # their solvers move only continuous variables
_GAP_AT_MEANS = 1e-4  # that relaxation only picks a shortlist, so it can be rough


def solve(problem: Problem, settings: Settings) -> Outcome:
    if settings.time_limit is not None:
        import_solvers(problem)
    if problem.utility is not None and problem.minimised:
        return respondents.solve(problem, settings, solve, certify)
    if problem.utility is not None:
        return choices.solve(problem, settings, solve, certify)
    if settings.method != "default":
        baselines.OTHER_METHODS.require(problem)
    if problem.of_field:
        began = time.perf_counter()
        field = Field.of(problem)
        return field.solve(replace(settings, spent=settings.spent + time.perf_counter() - began), solve)
    return treatments.solve(problem, settings, partial(_by_engine, problem))


def _by_engine(problem: Problem, settings: Settings) -> Outcome:
    began = time.perf_counter()
    with naming_clashes(problem):
        reduced = Reduced(problem, settings.method if settings.method in _ON_LISTED_CELLS else None)
        bound = max(settings.bound, single_level_bound(problem, settings.time_limit))
        settings = replace(settings, bound=bound, spent=settings.spent + time.perf_counter() - began)
        solver = partial(schedules.solve, partial(sampled_blocks.solve, _solve_reduced))
        return least_aliased(problem, settings, partial(reduced.solve, solver))


def _solve_reduced(problem: Problem, settings: Settings) -> Outcome:
    if problem.has_goals:
        return cheapest.solve(problem, settings)
    return engine.solve(problem, settings, _METHODS[settings.method])


def certify(problem: Problem, gap: float = engine.RELAXATION_GAP) -> Certificate:
    """The relaxation's bound alone, to within this gap."""
    if problem.utility is not None:
        return choices.certify(problem, gap, certify)
    if problem.of_field:
        field = Field.of(problem)
        return field.certificate(certify(field.problem, gap))
    if found := treatments.certificate(problem):
        return found
    with naming_clashes(problem):
        reduced = Reduced(problem)
        return reduced.certificate(schedules.certify(reduced.problem, gap)).at_least(single_level_bound(problem))


def check(problem: Problem) -> None:
    """Raise what `solve` would before its search."""
    problem = problem if problem.utility is None else Questions(problem).problem
    problem = Field.of(problem).problem if problem.of_field else problem
    if treatments.certificate(problem):
        return
    with naming_clashes(problem):
        schedules.check(Reduced(problem).problem)


def _weighed(weigh: _Weigh, context: Context) -> Start:
    return rounded_plan(context, *weigh(context.space, context.clock, context.rng)), ()


def _at_means(name: str, choose: _Choose | None, context: Context) -> Start:
    """Without `choose`, by annealing."""
    problem = baselines.at_means(context.space.problem)
    clock = context.clock
    try:
        space = Space(problem, finite_system(problem))
        if choose is None:
            fixed = Context.relax(space, _GAP_AT_MEANS, clock, seed=context.seed)
            return annealed_plan(fixed, _ANNEALING_ALONE)
        return choose(space, Rounder(space, clock), clock, context.rng), ()
    except (ModelError, InfeasibleError) as error:
        if not context.space.has_cells and not context.space.scenarios.any:
            raise
        raise NoDesignError(f"With the blanks fixed at their means, {name!r} has no design. {error}") from None


_CHOICES_AT_MEANS = {
    "means-uniform": baselines.uniform_sample,
    "means-fedorov": baselines.fedorov,
    "means-anneal": None,
}
_METHODS = {
    "default": DEFAULT,
    "anneal": Method(partial(annealed_plan, share=_ANNEALING_ALONE)),
    "direct": Method(partial(_weighed, baselines.direct)),
    "relaxation": Method(partial(_weighed, baselines.relaxed_by_cvxpy)),
    **{name: Method(partial(_at_means, name, choose), sets_cells=False) for name, choose in _CHOICES_AT_MEANS.items()},
}
