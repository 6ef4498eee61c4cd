"""From the search's best plans to the answer, rechecked from scratch."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.errors import ModelError
from ssio_model.engine.outcome import Certificate, Selection
from ssio_model.engine.relax.column_generation import Relaxed
from ssio_model.engine.relax.shadow_prices import shadow_prices
from ssio_model.engine.runtime.clock import Clock, Stop
from ssio_model.numerics.factorisations import gram
from ssio_model.numerics.tolerances import RECHECK_AGREEMENT
from ssio_model.problem.needs import NO_FORMULA, Needs
from ssio_model.space.atoms import Plan
from ssio_model.space.recheck import exact_value, faults, linked_values, table_runs
from ssio_model.space.scenarios.fresh_draws import spread_of
from ssio_model.space.scenarios.priors import VALIDATION
from ssio_model.space.scenarios.spread import Spread
from ssio_model.space.space import Space

# With unknown cells, these buy a surer choice among the best plans with time.
_VALIDATED = 12  # plans
_VALIDATION_SHARE = 0.1  # of the usual draws, for each
_AS_GOOD = 2e-5  # The first plan has the round numbers, so another must beat it by this share.
# What is kept back from a time limit for the final check: too little overruns the limit, too much cuts the search.
_CHECK_SECONDS = 0.002
_CHECK_SECONDS_PER_EXPERIMENT = 2e-8
_CHECK_SECONDS_PER_PRODUCT = 3e-10  # terms^2 x (terms + runs), to score the last design and recheck it
_LAST_DRAWS_COST = 0.7 / _VALIDATION_SHARE  # in validations, for an expected value
_MOST_CHECKING_SHARE = 0.3  # of a time limit; past it there are fewer draws
_SETTLING_SHARE = 0.1  # of a time limit, for setting the cells on more draws of a prior
_NEARLY_SINGULAR = 1e7  # the condition number of M, in the basis where a typical design has 1
_NULL = 1e-13  # of its largest eigenvalue: a direction with less has been given up
_BOUND = Needs(without=(NO_FORMULA,), name="A bound")


@dataclass(frozen=True)
class Checked:
    plan: Plan
    selection: Selection
    value: float
    spread: Spread | None
    is_estimate: bool  # the design has unknown cells or a prior, so its value comes from draws


def why_no_bound(space: Space) -> str:
    if obstacle := _BOUND.obstacle(space.problem):
        return obstacle
    if not space.cell_set.is_bounded:
        return "a free cell has an infinite bound, and the relaxation can draw unlimited information from it"
    if not space.scenarios.is_exact:
        return "the terms are not low-degree polynomials in the unknown cells, so their expectation is only sampled"
    return ""


def certificate(space: Space, relaxed: Relaxed, bound: float, answer: Checked | None = None) -> Certificate:
    if reason := why_no_bound(space):
        return Certificate(None, reason, None)
    prices = shadow_prices(space, relaxed)
    if not bound > 0:
        return Certificate(None, "the terms could not be bounded over the ranges of the free cells", prices)
    if answer and bound > answer.value * (1 + RECHECK_AGREEMENT) and not answer.is_estimate:
        return Certificate(None, "the model is too ill-conditioned for its bound to be trusted", None)
    if answer and space.scenarios.apart:
        # It holds for the search's own draws. Where those overstate the design's value, they may overstate it too.
        bound *= min(answer.value / space.objective.value(answer.plan.runs), 1)
    return Certificate(min(bound, answer.value) if answer else bound, "", prices, relaxed.value)


def with_finite_cells(space: Space, plan: Plan) -> Plan:
    """A cell far out along an infinite range comes back if that costs nothing. If it does, it has no best value."""
    rows = space.candidates.rows_of(plan.runs.experiments)
    free = space.problem.free
    if space.cell_set.is_bounded or plan.value == math.inf:
        return plan
    present = space.candidates.present(plan.runs.experiments) > 0
    far = space.cell_set.far_out(rows, plan.runs.cells) & present[..., None]
    for run, member, column in np.argwhere(far):
        cells = plan.runs.cells.copy()
        row = rows[run, member]
        cells[run, member, column] = free.start[row, column]
        nearer = space.plan(replace(plan.runs, cells=cells), plan.extras, plan.idle)
        if nearer.value > plan.value * (1 + RECHECK_AGREEMENT):
            raise ModelError(
                f"The design keeps improving as {free.names[column]} moves outward (it had reached "
                f"{plan.runs.cells[run, member, column]:.3g}), so that cell has no best value. Give it finite bounds."
            )
        plan = nearer
    return plan


def gains_from_more_draws(space: Space) -> bool:
    """Whether continuous cells were fitted to a sample of a prior, and so in part to its accidents."""
    return space.scenarios.is_sample and bool(space.cell_set.open[:, space.problem.free.continuous].any())


def settling_stop(clock: Clock) -> Stop:
    """For the work that `gains_from_more_draws` keeps time for."""
    end = math.inf if clock.limit is None else min(clock.elapsed + _SETTLING_SHARE * clock.limit, clock.limit)
    return lambda: clock.interrupted or clock.elapsed > end


def make_time_to_check(space: Space, plan: Plan, clock: Clock) -> float:
    """Keep back what `checked` will take. Returns the share of its usual draws that a time limit leaves room for."""
    seconds = _CHECK_SECONDS + _CHECK_SECONDS_PER_EXPERIMENT * space.candidates.count
    terms = space.information.terms
    distinct = len(np.unique(plan.runs.experiments))
    seconds += _CHECK_SECONDS_PER_PRODUCT * terms**2 * (terms + distinct)
    thoroughness = 1.0
    if space.scenarios.any and clock.limit is not None:
        before = clock.elapsed
        spread_of(space.problem, *table_runs(space.problem, plan), plan.runs.blocks, 0, VALIDATION, _VALIDATION_SHARE)
        one_validation = clock.elapsed - before
        last_draws = 1 if space.problem.risk.is_worst_case else _LAST_DRAWS_COST
        usual = one_validation * (_VALIDATED + last_draws)
        thoroughness = min(_MOST_CHECKING_SHARE * clock.limit / usual, 1)
        seconds += thoroughness * usual
    if clock.limit is not None and gains_from_more_draws(space):
        seconds += _SETTLING_SHARE * clock.limit
    clock.reserve(seconds)
    return thoroughness


def checked(space: Space, plans: list[Plan], seed: int, thoroughness: float) -> Checked | None:
    """The best plan that passes every check on the problem's own data."""
    problem = space.problem
    plans = [plan if problem.order else _in_table_order(plan) for plan in plans if plan.value < math.inf]

    first = plans[0] if plans else None

    def validated(plan: Plan) -> float:
        return spread_of(
            problem, *table_runs(problem, plan), plan.runs.blocks, seed, VALIDATION, _VALIDATION_SHARE
        ).value(problem.risk)

    # The search's draws flatter its favourite, so other draws choose among its best. Neither set is reported.
    count = min(int(_VALIDATED * thoroughness), len(plans))
    if space.scenarios.are_drawn and count > 1:
        plans[:count] = sorted(plans[:count], key=lambda plan: validated(plan) * (1 + _AS_GOOD * (plan is not first)))
    for plan in plans:
        rows, cells = table_runs(problem, plan)
        is_estimate = problem.is_uncertain(rows)
        has_spread = is_estimate or problem.unknown.names
        spread = spread_of(problem, rows, cells, plan.runs.blocks, seed, share=thoroughness) if has_spread else None
        value = (
            spread.value(problem.risk)
            if spread and is_estimate
            else exact_value(problem, rows, cells, plan.runs.blocks)
        )
        if value < math.inf and not faults(space.cell_set, problem.system, plan):
            selection = Selection(rows, cells, plan.extras, linked_values(problem, plan), plan.runs.blocks)
            return Checked(plan, selection, value, spread, is_estimate)
    return None


def doubts(space: Space, plan: Plan) -> list[str]:
    atoms, times = plan.runs.counted()
    information = space.information.prior + gram(space.information.expected(atoms), times)
    eigenvalues = np.linalg.eigvalsh(information)
    if space.objective.may_be_singular:
        eigenvalues = eigenvalues[eigenvalues > _NULL * eigenvalues[-1]]
    if eigenvalues[-1] < _NEARLY_SINGULAR * eigenvalues[0]:
        return []
    return [
        "The design is nearly singular: it can barely estimate some combination of the terms. Tight constraints can "
        "force that, and so can a criterion that takes no account of the combination."
    ]


def _in_table_order(plan: Plan) -> Plan:
    labels = [] if plan.runs.blocks is None else list(plan.runs.blocks.T[::-1])
    return replace(plan, runs=plan.runs[np.lexsort([plan.runs.distinct()[1], *labels])])
