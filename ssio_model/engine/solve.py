"""The engine's entry points, and the order of its phases: relax, anneal, round, exchange, branch, verify."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ssio_constraints.errors import InfeasibleError, NoDesignError, SingularDesignError
from ssio_constraints.wording import listed
from ssio_model.backends.nlp.solver_choice import cell_solvers
from ssio_model.engine.context import Context
from ssio_model.engine.exchange.polish.cells import solve_cells
from ssio_model.engine.first_design import DEFAULT, Method, plan_as_given, plan_near, runs_of
from ssio_model.engine.outcome import Certificate, Outcome, Stage, StopReason
from ssio_model.engine.presolve import IdenticalRows
from ssio_model.engine.relax.empty_rows import checked_pricer, raise_if_clashing
from ssio_model.engine.rounding.integer_program import Rounder, none_found
from ssio_model.engine.runtime.clock import Clock, Stop
from ssio_model.engine.schedule import Schedule
from ssio_model.engine.settings import Settings
from ssio_model.engine.verify import (
    Checked,
    certificate,
    checked,
    doubts,
    gains_from_more_draws,
    make_time_to_check,
    settling_stop,
    with_finite_cells,
)
from ssio_model.numerics.blas import one_blas_thread
from ssio_model.problem import Problem
from ssio_model.problem.replication import Replication
from ssio_model.space.atoms import Atoms, Plan
from ssio_model.space.recheck import totals
from ssio_model.space.round_numbers import with_round_numbers
from ssio_model.space.sizes import finite_system, require_enough_runs
from ssio_model.space.space import Space

_log = logging.getLogger(__name__)
RELAXATION_GAP = 1e-6  # smaller tightens the bound's last digits, for more passes over the table
_HURRIED_GAP = 3e-4  # for a large table under a time limit, where the search has better use for those passes
# For the last setting of the cells under a prior: a truer optimum against the time of each step.
_SETTLING_DRAWS = 2048
_SETTLING_ENTRIES = 250_000  # draws x the numbers in a design and its criterion
_LARGE_TABLE = 1000  # experiments


def solve(problem: Problem, settings: Settings, method: Method = DEFAULT) -> Outcome:
    clock = Clock(settings.time_limit, settings.spent, settings.progress)
    with clock.catching_interrupts(), numerics():
        space, identical = _space(problem, settings.seed)
        _log.info("set up: %d experiments, %d terms", space.candidates.count, space.information.terms)

        context = relaxed_context(space, settings, clock)
        _log.info("relaxed at %.2f s: bound %.6g", clock.elapsed, context.relaxed.bound)

        given = warm = None
        if start := settings.start:
            runs = identical.merge(runs_of(space, start))
            given, warm = plan_as_given(space, start, runs), plan_near(context, start, runs)
        try:
            plan, history = method.start(context)
        except NoDesignError:
            if warm is None:
                raise
            plan, history = warm, ()
        if not method.sets_cells:
            plan = space.plan(identical.merge(plan.runs), plan.extras)
        _log.info("annealed at %d temperatures and rounded at %.2f s: %.6g", len(history), clock.elapsed, plan.value)

        thoroughness = make_time_to_check(space, plan, clock)
        schedule = Schedule(context, settings, plan)
        if warm and method.exchanges:
            schedule.offer(warm)
            schedule.offer(plan)  # unpolished, it would lose even to a start that leads nowhere
        elif warm:
            schedule.incumbent.offer(warm)
        if method.exchanges:
            schedule.exchange_and_branch()
        else:
            schedule.finish(method.sets_cells)
        _log.info("searched until %.2f s: %.6g, bound %.6g", clock.elapsed, schedule.incumbent.value, schedule.bound)

        reason = why_stopped(clock)
        plans = [with_finite_cells(space, schedule.incumbent.best), *schedule.incumbent.plans[1:]]
        if method.exchanges and gains_from_more_draws(space):
            plans.insert(0, _on_more_draws(context, plans[0]))
        if method.sets_cells:
            plans[0] = with_round_numbers(space, plans[0], schedule.gap)
        answer = checked(space, [identical.separate(plan) for plan in plans], settings.seed, thoroughness)
        # Round numbers and fresh draws can each leave the search's favourite a little behind the start.
        if given and (rival := checked(space, [identical.separate(given)], settings.seed, thoroughness)):
            answer = answer if answer and answer.value <= rival.value else rival
        if answer is None and problem.replication and not clock.over():
            raise _without_freedom(problem.replication, is_proven=schedule.bound == math.inf)
        if answer is None and schedule.bound == math.inf and space.objective.may_be_singular:
            raise SingularDesignError("No design that meets the constraints can estimate what the criterion names.")
        if answer is None:
            raise none_found(clock)
        return outcome_of(context, schedule, answer, reason, history)


def _without_freedom(replication: Replication, *, is_proven: bool) -> Exception:
    asked = listed(f"`{kind}` {count:,}" for kind, count in replication.wanted.items())
    advice = "Ask for fewer degrees of freedom, or allow more runs or repeats."
    if is_proven:
        return InfeasibleError(
            f"No design that can estimate the terms within the limits has {asked}. {advice}", [*replication.wanted]
        )
    return NoDesignError(f"No design within the limits was found that has {asked}, but that is no proof. {advice}")


def _on_more_draws(context: Context, plan: Plan) -> Plan:
    """With its cells set again, for many more draws of the prior than the search could afford."""
    space = context.space
    stop = settling_stop(context.clock)
    if context.solvers is None or plan.value == math.inf or stop():
        return plan
    entries = len(plan.runs) * space.problem.matrix.shape[1] + space.problem.criterion.combinations.size
    draws = int(np.clip(_SETTLING_ENTRIES // entries, space.scenarios.count, _SETTLING_DRAWS))
    finer = Space(space.problem, space.system, context.seed, draws)
    settled = solve_cells(finer, finer.plan(plan.runs, plan.extras, plan.idle), context.solvers, stop)
    return space.plan(settled.runs, settled.extras, settled.idle)


def why_stopped(clock: Clock) -> StopReason:
    if clock.interrupted:
        return "interrupted"
    return "time_limit" if clock.over() else "effort"


def outcome_of(
    context: Context, schedule: Schedule, answer: Checked, reason: StopReason, history: tuple[Stage, ...]
) -> Outcome:
    proof = certificate(context.space, context.relaxed, schedule.bound, answer)
    optimal = not answer.is_estimate and (proof.bound or -math.inf) >= answer.value * (1 - schedule.gap)
    return Outcome(
        selection=answer.selection,
        value=answer.value,
        used=totals(context.space.problem, answer.plan),
        certificate=proof,
        optimal=optimal,
        stop="proven" if optimal else reason,
        history=history,
        spread=answer.spread,
        warnings=(*schedule.warnings, *doubts(context.space, answer.plan), *context.space.problem.call_warnings),
        seconds=context.clock.elapsed,
        search_value=answer.plan.value if context.space.problem.has_prior else None,
    )


def certify(
    problem: Problem, gap: float = RELAXATION_GAP, seconds: float | None = None, known: float = 0.0
) -> Certificate:
    """The relaxation's bound alone, to within this gap, unless it can't pass one that is `known`."""
    with numerics():
        context = Context.relax(_space(problem, 0)[0], gap, Clock(seconds), known=known)
        return certificate(context.space, context.relaxed, context.relaxed.bound)


def check(problem: Problem) -> None:
    """Raise what `solve` would before its search: too few runs or rows, dependent terms, conflicting constraints."""
    with numerics():
        space = _space(problem, 0)[0]
        if problem.where:
            checked_pricer(space)
        if len(space.constraints.low) > 1:
            Rounder(space, Clock()).from_whole_table(np.zeros(space.candidates.count), np.random.default_rng(0))


def seek_clash(problem: Problem, stop: Stop) -> None:
    """Raise ClashError if it can be proven, before `stop`, that too few rows can meet `where`."""
    with numerics():
        raise_if_clashing(_space(problem, 0)[0], stop)


@contextmanager
def numerics() -> Iterator[None]:
    # Infinity stands for singular and for forbidden throughout the engine, and every answer is rechecked.
    with one_blas_thread(), np.errstate(all="ignore"):
        yield


def _space(problem: Problem, seed: int) -> tuple[Space, IdenticalRows]:
    identical = IdenticalRows.of(problem, finite_system(problem))
    space = Space(problem, identical.merged, seed)  # dependent terms come first: more runs would not help them
    require_enough_runs(problem)
    return space, identical


def relaxed_context(
    space: Space, settings: Settings, clock: Clock, working_set: Atoms | None = None, least_gap: float = 0.0
) -> Context:
    has_continuous_cells = bool(space.cell_set.open[:, space.problem.free.continuous].any())
    named = cell_solvers(settings.nlp_solver)
    clock.report("relaxing", 0.0)
    hurried = clock.limit is not None and space.candidates.count > _LARGE_TABLE
    gap = max(_HURRIED_GAP if hurried else RELAXATION_GAP, least_gap)
    solvers = named if has_continuous_cells else None
    return Context.relax(space, gap, clock, solvers, settings.seed, working_set, settings.bound)
