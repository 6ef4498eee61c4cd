"""The engine's entry points, and the order of its phases: relax, anneal, harden, improve, recheck."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ssio_model.engine.anneal.cell_step import cell_solvers
from ssio_model.engine.context import Context
from ssio_model.engine.first_design import first_plan, plan_near, runs_of
from ssio_model.engine.outcome import Certificate, Outcome, Stage, Stop
from ssio_model.engine.presolve import Twins
from ssio_model.engine.rounding.integer_program import Hardener, none_found
from ssio_model.engine.runtime.clock import Clock
from ssio_model.engine.schedule import Improver
from ssio_model.engine.settings import Settings
from ssio_model.engine.verify import Checked, certificate, checked, doubts, make_time_to_check, with_finite_cells
from ssio_model.numerics.blas import one_blas_thread
from ssio_model.problem import Problem
from ssio_model.space.recheck import totals
from ssio_model.space.sizes import finite_system, require_enough_runs
from ssio_model.space.space import Space

_RELAXATION_GAP = 1e-6
_HURRIED_GAP = 3e-4  # for a large table under a time limit


def solve(problem: Problem, settings: Settings) -> Outcome:
    clock = Clock(settings.time_limit, settings.spent, settings.progress)
    with clock.catching_interrupts(), _numerics():
        space, twins = _space(problem, settings.seed)
        context = _relax(space, settings, clock)
        plan, history = first_plan(context, settings.method)
        if settings.method.startswith("means-"):  # that plan was made for the problem with its blanks fixed
            plan = space.plan(twins.merge(plan.runs), plan.extras)
        thoroughness = make_time_to_check(space, plan, clock)
        improver = Improver(context, settings, plan)
        if settings.start is not None:
            improver.offer(plan_near(context, settings.start, twins.merge(runs_of(space, settings.start))))
        improver.run()
        stop: Stop = "interrupted" if clock.interrupted else "time_limit" if clock.over() else "effort"
        plans = [with_finite_cells(space, improver.incumbent.best), *improver.incumbent.plans[1:]]
        answer = checked(space, [twins.separate(plan) for plan in plans], settings.seed, thoroughness)
        if answer is None:
            raise none_found(clock)
        return _outcome(context, improver, answer, stop, history)


def _outcome(context: Context, improver: Improver, answer: Checked, stop: Stop, history: tuple[Stage, ...]) -> Outcome:
    proof = certificate(context.space, context.relaxed, improver.bound, answer)
    optimal = not answer.is_estimate and (proof.bound or -math.inf) >= answer.value * (1 - improver.gap)
    return Outcome(
        selection=answer.selection,
        value=answer.value,
        used=totals(context.space.problem, answer.plan),
        certificate=proof,
        optimal=optimal,
        stop="proven" if optimal else stop,
        history=history,
        spread=answer.spread,
        warnings=(*improver.warnings, *doubts(context.space, answer.plan)),
        seconds=context.clock.elapsed,
    )


def certify(problem: Problem, gap: float = _RELAXATION_GAP) -> Certificate:
    """The relaxation's bound alone, to within this gap."""
    with _numerics():
        context = Context.of(_space(problem, 0)[0], gap, Clock())
        return certificate(context.space, context.relaxed, context.relaxed.bound)


def check(problem: Problem) -> None:
    """Raise what `solve` would before its search: too few runs or rows, dependent terms, conflicting constraints."""
    with _numerics():
        space = _space(problem, 0)[0]
        if len(space.low) > 1:
            Hardener(space, Clock()).from_whole_table(np.zeros(space.experiments), np.random.default_rng(0))


@contextmanager
def _numerics() -> Iterator[None]:
    # Infinity stands for singular and for forbidden throughout the engine, and every answer is rechecked.
    with one_blas_thread(), np.errstate(all="ignore"):
        yield


def _space(problem: Problem, seed: int) -> tuple[Space, Twins]:
    twins = Twins.of(problem, finite_system(problem))
    space = Space(problem, twins.merged, seed)  # dependent terms come first: more runs would not help them
    require_enough_runs(problem)
    return space, twins


def _relax(space: Space, settings: Settings, clock: Clock) -> Context:
    with clock.paused():
        solvers = cell_solvers(settings.nlp_solver) if space.has_cells or settings.nlp_solver else None
    clock.report("relaxing", 0.0)
    hurried = clock.limit is not None and space.experiments > 1000
    return Context.of(
        space, _HURRIED_GAP if hurried else _RELAXATION_GAP, clock, solvers if space.has_cells else None, settings.seed
    )
