"""The first design of a solve: annealed and rounded, or handed in by the caller."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.feasibility import find_point
from ssio_model.engine.anneal.annealer import Annealer
from ssio_model.engine.anneal.shortlist import counted_shortlist, experiment_weights, shortlist, with_relaxed_cells
from ssio_model.engine.context import Context
from ssio_model.engine.outcome import Selection, Stage
from ssio_model.engine.rounding.greedy import completed_greedily
from ssio_model.engine.rounding.integer_program import EXTRAS_NODES, system_over
from ssio_model.numerics.indexing import earlier_copies
from ssio_model.problem import Problem
from ssio_model.space.atoms import Atoms, Plan, Shortlist
from ssio_model.space.outer_system import outer_system
from ssio_model.space.space import Space

Start = tuple[Plan, tuple[Stage, ...]]
ANNEALING_SHARE = 0.15  # of the default method's time limit, and of its progress bar
_ANNEALING_WORK = 1e9  # before an exchange, which on so large a shortlist ends as well from the relaxation
_COOLED = 5  # temperatures, before which q is still near uniform
_NEWCOMER_SHARE = 0.1  # of its weight, for a row that a warm start lacks: small, so that the start's runs come first
_DOUBT = 0.1  # a weight this far below a whole number is taken for it, which shortens the greedy pass
_TIE_BREAK = 1e-5  # relative noise in the weights: enough to settle ties, too little to reorder the rest
_PRICE_SHARE = 0.1  # what the best reduced price counts for beside a weight of 1, in rounding over the whole table


@dataclass(frozen=True)
class Method:
    """How a solve gets its first design, and what it may then do with it."""

    start: Callable[[Context], Start]  # meets the linear constraints, but may be singular or break a limit on cells
    exchanges: bool = False
    sets_cells: bool = True  # if not, `start` works on the problem with its blanks fixed


def with_extras(problem: Problem, start: Selection) -> Selection:
    """With values for the extra variables that its runs allow, keeping those that it has where it can."""
    system = problem.system
    if not system.extras:
        return start
    counts = np.bincount(start.rows, minlength=len(problem.matrix))[problem.members[:, 0]] * 1.0
    run = np.flatnonzero(counts)
    completing = system_over(outer_system(problem), run, counts[run], counts[run])
    given = np.append(counts[run], start.extras)
    is_charged = np.zeros(len(given), dtype=bool)
    is_charged[[len(run) + one.extra for one in system.charged_extras]] = True  # the runs and the blocks decide these
    is_known = (completing.least <= given) & (given <= completing.most)
    for kept in (is_known, is_known & is_charged)[: 1 + (is_known & ~is_charged)[len(run) :].any()]:
        least, most = np.where(kept, given, [completing.least, completing.most])
        values = find_point(replace(completing, least=least, most=most), nodes=EXTRAS_NODES).values
        if values is not None:
            return replace(start, extras=values[len(run) :])
    return replace(start, extras=np.clip(np.nan_to_num(given), completing.least, completing.most)[len(run) :])


def plan_as_given(space: Space, selection: Selection, runs: Atoms) -> Plan:
    idle = space.problem.free.start[space.linked_rows]
    for name, value in selection.linked.items():
        row, column = space.problem.links.cells[name]
        idle[space.linked_rows == row, column] = value
    return space.plan(runs, selection.extras, idle)


def plan_near(context: Context, selection: Selection, runs: Atoms) -> Plan | None:
    """A warm start as it is or else, if it is infeasible here, the selection that keeps the most of it."""
    space = context.space
    plan = plan_as_given(space, selection, runs)
    if plan.value < np.inf:
        return plan
    listed = shortlist(space, context.relaxed, context.rng).atoms
    experiments, first = np.unique(listed.experiments, return_index=True)
    counts = np.bincount(runs.experiments, minlength=space.candidates.count)
    system = space.system
    copies = earlier_copies(runs.experiments)
    still_required = np.maximum(system.least[experiments] - counts[experiments], 0)
    still_allowed = np.maximum(system.most[experiments] - counts[experiments], 0)
    relaxed_weights = np.minimum(experiment_weights(space, context.relaxed)[experiments], 1)
    is_allowed = (copies < system.most[runs.experiments]).astype(float)
    least = np.append(copies < system.least[runs.experiments], still_required)
    most = np.append(is_allowed, still_allowed)
    weights = np.append(is_allowed, _NEWCOMER_SHARE * relaxed_weights)
    return context.rounder.round(Shortlist(runs + listed[first], least, most), weights)


def runs_of(space: Space, selection: Selection) -> Atoms:
    """A selection's rows of the table as atoms."""
    members = space.problem.members
    experiment_of = np.full(len(space.problem.matrix), -1)
    experiment_of[members[:, 0]] = np.arange(len(members))
    experiments = experiment_of[selection.rows]  # -1 for all but the first row of a group
    atoms = space.candidates.at_start(experiments[experiments >= 0])
    atoms.cells[space.candidates.present(atoms.experiments) > 0] = selection.cells
    return replace(atoms, blocks=selection.blocks)


def annealed_plan(context: Context, share: float, work: float = np.inf) -> Start:
    space = context.space
    clock = context.clock
    if space.wide:  # its relaxation was solved by annealing
        listed = shortlist(space, context.relaxed, context.rng)
        weights = experiment_weights(space, context.relaxed)[listed.atoms.experiments]
        return rounded_plan(context, listed, weights), context.relaxed.history
    annealer = Annealer(context, shortlist(space, context.relaxed, context.rng), clock.share(share), work)
    annealed = annealer.run(lambda done: clock.report("annealing", share * done))
    listed = annealed.shortlist
    weights = annealed.q
    experiments = annealed.shortlist.atoms.experiments
    is_warm = len(annealed.history) < _COOLED  # time ran out, and the relaxation is where annealing was heading
    if is_warm and space.has_many_runs(context.relaxed.weights.sum()):
        listed, weights = counted_shortlist(space, context.relaxed.atoms, context.relaxed.weights)
    elif is_warm:
        weights = experiment_weights(space, context.relaxed)[experiments] / np.bincount(experiments)[experiments]
        if space.has_cells and not space.problem.cell_costs:
            listed = with_relaxed_cells(context.relaxed, listed, False, context.rng)
    return rounded_plan(context, listed, weights), annealed.history


def rounded_plan(context: Context, listed: Shortlist, weights: Floats) -> Plan:
    space = context.space
    rng = context.rng
    # The jitter settles ties at random, and not by the table's order, which on a grid would be singular.
    jittered = weights * (1 - _TIE_BREAK * rng.random(len(weights)))
    if plan := context.rounder.round(listed, jittered):
        return plan
    worth = np.minimum(context.relaxed.dual.reduced[: space.candidates.count], 0) * space.constraints.largest
    gains = np.minimum(experiment_weights(space, context.relaxed), 1) + _PRICE_SHARE * np.exp(worth)
    return context.rounder.from_whole_table(gains, rng)


def _first_plan(context: Context) -> Start:
    """In a wide table the heaviest rows are often much alike, so only the runs that annealing is sure of are kept."""
    space = context.space
    relaxed = context.relaxed
    if not space.wide or len(space.constraints.low) > 1:
        is_dear = space.problem.call and space.has_cells  # The exchange makes better use of each call.
        plan, history = annealed_plan(context, ANNEALING_SHARE, 0 if is_dear else _ANNEALING_WORK)
        if space.objective.may_be_singular:
            # On a fine grid, no search from a neighbouring point leads to a singular optimum. The relaxation's does.
            other = context.rounder.round(*counted_shortlist(space, relaxed.atoms, relaxed.weights))
            plan = other if other and other.value < plan.value else plan
        return plan, history
    experiments = relaxed.atoms.experiments
    rows = space.wide.take(experiments)
    size = space.constraints.largest
    sure = np.floor(relaxed.weights + _DOUBT)
    for start in (sure if sure.sum() <= size else np.floor(relaxed.weights), space.candidates.least[experiments]):
        counts = completed_greedily(rows, start, space.candidates.most[experiments], size)
        plan = space.plan(relaxed.atoms.repeated(counts), np.zeros(0))
        if plan.value < np.inf:
            break
    return plan, relaxed.history


DEFAULT = Method(_first_plan, exchanges=True)
