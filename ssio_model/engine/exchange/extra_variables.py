"""Moves that change the extra variables along with the rows. A walk holds them fixed, so it can't open a site."""

import numpy as np

from ssio_model.engine.anneal.shortlist import experiment_weights, shortlist
from ssio_model.engine.context import Context
from ssio_model.engine.relax.dual_bound import best_experiments
from ssio_model.numerics.factorisations import gram
from ssio_model.space.atoms import Atoms, Plan, Shortlist

_REFILLS = 5
_CANDIDATES = 250


def shaken(context: Context) -> Plan | None:
    """The relaxation's weights, disturbed and hardened, with random preferences for the extra variables."""
    space, rng = context.space, context.rng
    listed = shortlist(space, context.relaxed, rng)
    weights = np.minimum(experiment_weights(space, context.relaxed)[listed.atoms.experiments], listed.most)
    weights = weights * rng.uniform(0.3, 1, len(weights)) + 0.3 * rng.random(len(weights))
    span = (space.system.most - space.system.least)[space.candidates.count :]
    gains = 0.05 * rng.normal(0.5, 1, len(span)) / np.maximum(span, 1)
    return context.rounder.round(listed, np.clip(weights, listed.least, listed.most), gains)


def refilled(context: Context, plan: Plan) -> Plan:
    """A few times, drop one or two runs, and let an integer program bring in what is worth most beside the rest."""
    space, dual = context.space, context.relaxed.dual
    experiments = best_experiments(dual.reduced[: space.candidates.count], space.candidates.usable, _CANDIDATES)
    candidates = context.pricer.best_atoms(experiments, dual.prices)
    for _ in range(_REFILLS):
        if plan.value == np.inf or context.clock.over():
            break
        trial = _refilled_once(context, plan, candidates)
        plan = trial if trial and trial.value < plan.value else plan
    return plan


def _refilled_once(context: Context, plan: Plan, candidates: Atoms) -> Plan | None:
    space, rng, system = context.space, context.rng, context.space.system
    kept, regressors = (
        plan.runs[rng.permutation(len(plan.runs))[rng.integers(1, 3) :]],
        space.information.expected(candidates),
    )
    # A little of the whole design keeps the rest regular.
    rest = (
        space.information.prior
        + gram(space.information.expected(kept))
        + 0.02 * gram(space.information.expected(plan.runs))
    )
    worth = -np.log(space.objective.criterion.values(rest + regressors.mT @ regressors))
    worth = (worth - worth.min()) / (np.ptp(worth) + 1e-12) * rng.uniform(0.9, 0.99, len(worth))
    taken = np.bincount(kept.experiments, minlength=space.candidates.count)[candidates.experiments]
    least = np.append(np.ones(len(kept)), np.maximum(system.least[candidates.experiments] - taken, 0))
    most = np.append(np.ones(len(kept)), system.most[candidates.experiments] - taken)
    listed = Shortlist(kept + candidates, least, most)
    found = context.rounder.round(listed, np.append(np.ones(len(kept)), np.nan_to_num(worth)))
    return found and space.plan(space.with_linked_cells(found.runs, plan.idle), found.extras, plan.idle)
