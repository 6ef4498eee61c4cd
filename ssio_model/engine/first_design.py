"""The first design of each method, before any exchange."""

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import InfeasibleError, ModelError, NoDesignError
from ssio_model.drivers import baselines
from ssio_model.engine.anneal.annealer import Annealer
from ssio_model.engine.anneal.shortlist import experiment_weights, shortlist, with_relaxed_cells
from ssio_model.engine.context import Context
from ssio_model.engine.outcome import Selection, Stage
from ssio_model.engine.rounding.integer_program import Hardener
from ssio_model.space.atoms import Atoms, Plan, Shortlist
from ssio_model.space.sizes import finite_system
from ssio_model.space.space import Space

Start = tuple[Plan, tuple[Stage, ...]]
ANNEALING_SHARE = 0.15  # of the default method's time limit, and of its progress bar
_COOLED = 5  # temperatures, before which q is still near uniform


def first_plan(context: Context, method: str) -> Start:
    """The plan meets the linear constraints, but may be singular, or have cells that break a limit."""
    if method.startswith("means-"):
        return _at_means(context, method)
    if method in ("direct", "relaxation"):
        weigh = baselines.direct if method == "direct" else baselines.relaxed_by_cvxpy
        return _hardened(context, *weigh(context.space, context.clock, context.rng)), ()
    return _annealed(context, ANNEALING_SHARE if method == "default" else 0.8)


def plan_near(context: Context, selection: Selection, runs: Atoms) -> Plan | None:
    """A warm start as it is or else, if it is infeasible here, the selection that keeps the most of it."""
    space = context.space
    plan = space.plan(runs, selection.extras)
    if plan.value < np.inf:
        return plan
    listed = shortlist(space, context.relaxed, context.rng).atoms
    experiments, first = np.unique(listed.experiments, return_index=True)
    counts, system = np.bincount(runs.experiments, minlength=space.experiments), space.system
    least = np.append(
        system.least[runs.experiments] >= counts[runs.experiments],
        np.maximum(system.least[experiments] - counts[experiments], 0),
    )
    most = np.append(np.ones(len(runs)), np.maximum(system.most[experiments] - counts[experiments], 0))
    weights = np.append(
        np.ones(len(runs)), 0.1 * np.minimum(experiment_weights(space, context.relaxed)[experiments], 1)
    )
    return context.hardener.harden(Shortlist(runs + listed[first], least, most), weights)


def runs_of(space: Space, selection: Selection) -> Atoms:
    """A selection's rows of the table as atoms."""
    members = space.problem.members
    experiment_of = np.full(len(space.problem.matrix), -1)
    experiment_of[members[:, 0]] = np.arange(len(members))
    atoms = space.at_start(experiment_of[selection.rows][experiment_of[selection.rows] >= 0])
    atoms.cells[space.present(atoms.experiments) > 0] = selection.cells
    return atoms


def _annealed(context: Context, share: float) -> Start:
    space, clock = context.space, context.clock
    annealer = Annealer(context, shortlist(space, context.relaxed, context.rng), clock.share(share))
    annealed = annealer.run(lambda done: clock.report("annealing", share * done))
    listed, weights, experiments = annealed.shortlist, annealed.q, annealed.shortlist.atoms.experiments
    if len(annealed.history) < _COOLED:  # time ran out, and the relaxation is where annealing was heading
        weights = experiment_weights(space, context.relaxed)[experiments] / np.bincount(experiments)[experiments]
        if space.has_cells and not space.problem.cell_costs:
            listed = with_relaxed_cells(context.relaxed, listed, False, context.rng)
    return _hardened(context, listed, weights), annealed.history


def _hardened(context: Context, listed: Shortlist, weights: Floats) -> Plan:
    space, rng = context.space, context.rng
    # The jitter settles ties at random, and not by the table's order, which on a grid would be singular.
    if plan := context.hardener.harden(listed, weights * (1 - 1e-5 * rng.random(len(weights)))):
        return plan
    worth = np.minimum(context.relaxed.dual.reduced[: space.experiments], 0) * space.largest
    gains = np.minimum(experiment_weights(space, context.relaxed), 1) + 0.1 * np.exp(worth)
    return context.hardener.from_whole_table(gains, rng)


def _at_means(context: Context, method: str) -> Start:
    problem, clock = baselines.at_means(context.space.problem), context.clock
    try:
        space = Space(problem, finite_system(problem))
        if method == "means-anneal":
            return _annealed(Context.of(space, 1e-4, clock, seed=context.seed), 0.8)
        choose = baselines.fedorov if method == "means-fedorov" else baselines.uniform_sample
        return choose(space, Hardener(space, clock), clock, context.rng), ()
    except (ModelError, InfeasibleError) as error:
        if not context.space.has_cells and not context.space.scenarios.any:
            raise
        raise NoDesignError(f"With the blanks fixed at their means, {method!r} has no design. {error}") from None
