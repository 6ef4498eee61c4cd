"""The criterion after each swap of one run for one candidate."""

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.risk import Risk
from ssio_model.numerics.factorisations import fewest_regressors, inverse_root, inverse_roots

LEAST_VOLUME = 1e-7  # a swap that shrinks det(M) by more than this is taken to make it singular
# Without a closed form, each of these makes it likelier that the best swap is found, and makes a step dearer.
_FULL_SCORE_WORK = 8000  # swaps scored in full x scenarios x the work of one score
_FEWEST_IN_FULL = 16
_DETAIL = 200  # points of the prediction region that G keeps
_SCREENING_SCENARIOS = 8
_SCORE_OVERHEAD = 50  # the work of one score, besides the size of K
_SCREENING_SHARPNESS = 6.0  # blunt, so that the screen also sees what is nearly the worst, and may be after a swap
_JITTER = 1e-14  # of the trace of M: enough to factorise, too little to change a value
_LEAST_DIVISOR = 0.5  # caps the estimated loss from removing a group of high leverage


def swap_values(
    criterion: Criterion, current: Floats, leaving: Floats, entering: Floats, handicap: Floats, risk: Risk
) -> tuple[float, Floats]:
    """The present value, and the value after each swap (r, m).

    `current` is M (scenarios, p, p); `leaving` holds the regressors of the r runs (scenarios, r, k, p), and
    `entering` those of the m candidates. Without a closed form, only the swaps that look best, after adding `handicap`
    to their relative change, are scored; the rest get infinity.
    """
    if criterion.swap_form and len(current) == 1 and leaving.shape[2] == 1:
        return _closed_form(criterion, inverse_root(current[0]), leaving[0, :, 0], entering[0, :, 0])
    roots = inverse_roots(current)[0]
    criterion = criterion.near(roots[:_SCREENING_SCENARIOS], _DETAIL)
    values = criterion.of_root(roots)
    work_per_swap = len(current) * (criterion.combinations.size + _SCORE_OVERHEAD)
    count = max(_FULL_SCORE_WORK // work_per_swap, _FEWEST_IN_FULL)
    promise = handicap
    if count < handicap.size:
        scenarios = risk.by_importance(values)[:_SCREENING_SCENARIOS]
        estimates = [_estimate(criterion.in_scenario(s), roots[s], leaving[s], entering[s]) for s in scenarios]
        promise = handicap + np.mean(estimates, axis=0)
    chosen = np.argpartition(promise.ravel(), min(count, promise.size) - 1)[:count]
    runs, candidates = np.divmod(chosen[promise.ravel()[chosen] < np.inf], promise.shape[1])
    gone = leaving[:, runs]
    come = entering[:, candidates]
    # This keeps a singular swap from failing the whole stack's Cholesky factorisation.
    jitter = _JITTER * np.trace(current[0]) * np.eye(current.shape[-1])
    after = criterion.values(current[:, None] + come.mT @ come - gone.mT @ gone + jitter)
    scores = np.full(promise.shape, np.inf)
    scores[runs, candidates] = risk.combine(after)
    return float(risk.combine(values)), scores


def _closed_form(criterion: Criterion, root: Floats, leaving: Floats, entering: Floats) -> tuple[float, Floats]:
    if criterion.swap_form == "determinant":
        value = float(criterion.of_root(root))
        volume = _rank_two(root, None, leaving, entering)
        after = value * np.maximum(volume, LEAST_VOLUME) ** (-1 / len(root))
        return value, np.where(volume > LEAST_VOLUME, after, np.inf)
    expansion = criterion.expand(root, 1)
    return expansion.value, expansion.value * (1 + _rank_two(root, expansion.slope_root, leaving, entering))


def _rank_two(root: Floats, slope_root: Floats | None, leaving: Floats, entering: Floats) -> Floats:
    """By the Woodbury identity: det(M')/det(M) without a slope, and with one the relative change in a trace."""
    out = leaving @ root
    into = entering @ root
    shrink = 1 - np.square(out).sum(axis=1)[:, None]
    grow = 1 + np.square(into).sum(axis=1)
    cross = out @ into.T
    volume = shrink * grow + cross * cross
    if slope_root is None:
        return np.asarray(volume)
    sloped_out = leaving @ slope_root
    sloped_in = entering @ slope_root
    lost = np.square(sloped_out).sum(axis=1)[:, None]
    gained = np.square(sloped_in).sum(axis=1)
    change = lost * grow - shrink * gained - 2 * cross * (sloped_out @ sloped_in.T)
    return np.where(volume > LEAST_VOLUME, change / np.maximum(volume, LEAST_VOLUME), np.inf)


def _estimate(criterion: Criterion, root: Floats, leaving: Floats, entering: Floats) -> Floats:
    """The relative change in the trace criterion that has the same slope here."""
    slope_root = criterion.expand(root, _SCREENING_SHARPNESS).slope_root
    if leaving.shape[1] == 1:
        return _rank_two(root, slope_root, leaving[:, 0], entering[:, 0])
    return _group_change(root, slope_root, leaving, -1)[:, None] + _group_change(root, slope_root, entering, 1)


def _group_change(root: Floats, slope_root: Floats, regressors: Floats, sign: int) -> Floats:
    """The change from adding (1) or removing (-1) each atom, taken halfway since the swap's other half undoes much."""
    regressors = fewest_regressors(regressors)
    whitened = regressors @ root
    sloped = regressors @ slope_root
    leverages, axes = np.linalg.eigh(whitened @ whitened.mT)
    prices = np.square(axes.mT @ sloped).sum(axis=2)
    divisors = np.maximum(1 + sign * leverages / 2, _LEAST_DIVISOR)
    return np.asarray(-sign * (prices / divisors).sum(axis=1))
