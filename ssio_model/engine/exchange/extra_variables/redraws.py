"""New values for extra variables of any kind, from integer programs."""

import numpy as np

from ssio_model.engine.anneal.shortlist import experiment_weights, shortlist
from ssio_model.engine.context import Context
from ssio_model.engine.relax.dual_bound import best_experiments
from ssio_model.numerics.factorisations import gram
from ssio_model.space.atoms import Atoms, Plan, Shortlist

_REFILLS = 5  # each is another chance of a gain, and another integer program
_CANDIDATES = 250  # more widen the choice, and slow that program
_MOST_DROPPED = 2  # runs at a time: more allow larger moves, whose worth is judged less well
_RIDGE = 0.02  # of the whole design's information: more is safer, and hides what the dropped runs told
_NEWCOMER_WORTH = (0.9, 0.99)  # a random factor that varies the choice, and keeps it below a kept run's 1
_TINY = 1e-12  # keeps candidates that are all worth the same from dividing by zero
# More noise reaches values of the extra variables that are further from the relaxation's, and more often worse.
_KEPT_WEIGHT = (0.3, 1)
_ADDED_WEIGHT = 0.3
_EXTRA_GAIN = 0.05  # over an extra variable's whole range, beside a run's 1
_EXTRA_LEANING = 0.5  # standard deviations in favour of raising it


def shaken(context: Context) -> Plan | None:
    """The relaxation's weights, disturbed and rounded, with random preferences for the extra variables."""
    space = context.space
    rng = context.rng
    listed = shortlist(space, context.relaxed, rng)
    weights = np.minimum(experiment_weights(space, context.relaxed)[listed.atoms.experiments], listed.most)
    weights = weights * rng.uniform(*_KEPT_WEIGHT, len(weights)) + _ADDED_WEIGHT * rng.random(len(weights))
    span = (space.system.most - space.system.least)[space.candidates.count :]
    gains = _EXTRA_GAIN * rng.normal(_EXTRA_LEANING, 1, len(span)) / np.maximum(span, 1)
    return context.rounder.round(listed, np.clip(weights, listed.least, listed.most), gains)


def refilled(context: Context, plan: Plan) -> Plan:
    """A few times, drop one or two runs, and let an integer program bring in what is worth most beside the rest."""
    space = context.space
    dual = context.relaxed.dual
    experiments = best_experiments(dual.reduced[: space.candidates.count], space.candidates.usable, _CANDIDATES)
    candidates = context.pricer.best_atoms(experiments, dual.prices)
    for _ in range(_REFILLS):
        if plan.value == np.inf or context.clock.over():
            break
        trial = _refilled_once(context, plan, candidates)
        plan = trial if trial and trial.value < plan.value else plan
    return plan


def _refilled_once(context: Context, plan: Plan, candidates: Atoms) -> Plan | None:
    space = context.space
    rng = context.rng
    system = context.space.system
    information = space.information
    order = rng.permutation(len(plan.runs))
    dropped = rng.integers(1, _MOST_DROPPED + 1)
    kept = plan.runs[order[dropped:]]
    regressors = information.expected(candidates)
    # A little of the whole design keeps the rest regular.
    ridge = _RIDGE * gram(information.expected(plan.runs))
    rest = information.prior + gram(information.expected(kept)) + ridge
    worth = -np.log(space.objective.criterion.in_scenario(0).values(rest + regressors.mT @ regressors))
    worth = (worth - worth.min()) / (np.ptp(worth) + _TINY) * rng.uniform(*_NEWCOMER_WORTH, len(worth))
    taken = np.bincount(kept.experiments, minlength=space.candidates.count)[candidates.experiments]
    least = np.append(np.ones(len(kept)), np.maximum(system.least[candidates.experiments] - taken, 0))
    most = np.append(np.ones(len(kept)), system.most[candidates.experiments] - taken)
    listed = Shortlist(kept + candidates, least, most)
    found = context.rounder.round(listed, np.append(np.ones(len(kept)), np.nan_to_num(worth)))
    return found and space.plan(space.with_linked_cells(found.runs, plan.idle), found.extras, plan.idle)
