"""A bound for fewer runs than terms, as in a supersaturated screen or in a small addition to completed runs.

The relaxation spreads its information over every direction, but n runs add to only n of them.
"""

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.criteria.expansion import Expansion
from ssio_model.engine.relax.column_generation import Aim
from ssio_model.engine.relax.dual_bound import Dual, Duals
from ssio_model.engine.relax.pricing import Pricer
from ssio_model.numerics.tolerances import HALF_DIGITS_MARGIN
from ssio_model.problem.needs import BLOCKS, SCENARIOS, Needs

_WEAK = 1e-8  # prior precision in the engine's basis, below which a direction counts as having none
_BOX_DIVISOR = 10  # this bound gets so many times fewer boxes than the relaxation's
_NEEDS = Needs(without=(*SCENARIOS, BLOCKS))


def few_runs_bound(pricer: Pricer, aim: Aim, to_beat: float) -> float:
    """0 where it doesn't apply. Either form holds for any matrix that is no smaller than the prior."""
    space = pricer.space
    information = space.information
    criterion = space.objective.criterion
    rank = space.constraints.largest * space.candidates.group_size * information.per_row
    is_plain = _NEEDS.are_met(space.problem) and not space.wide
    if not 0 < rank < criterion.combinations.shape[1] or not is_plain or not criterion.swap_form or aim.stop():
        return 0.0
    precisions, directions = np.linalg.eigh(information.prior)
    if (is_weak := precisions < _WEAK).all():
        return 0.0
    if criterion.swap_form == "trace":
        # The eigenvalues of the covariance interlace, so the runs can at best remove the `rank` largest.
        root = directions / np.sqrt(np.abs(precisions) + _WEAK * is_weak)
        variances = np.square(np.linalg.svd(root.T @ criterion.combinations, compute_uv=False))
        return float(variances[rank:].sum() * (1 - HALF_DIGITS_MARGIN))
    precisions[is_weak] = np.exp(np.log(precisions[~is_weak]).mean())
    return _by_hadamard(pricer, directions / np.sqrt(precisions), rank, aim, to_beat)


def _by_hadamard(pricer: Pricer, root: Floats, rank: int, aim: Aim, to_beat: float) -> float:
    """With P^-1 = U U', det(P + X'X) is at most det(P) (1 + t / rank)^rank, where t is the sum of |x'U|^2."""
    space = pricer.space
    before = float(space.objective.criterion.of_root(root))
    # At this scale the prices of a design add up to about 1, as the gaps of a proof assume.
    scale = np.sqrt(np.square(root).sum())
    expansion = Expansion(before, before, root, root / scale)
    duals = Duals(pricer, space.system.least, space.system.most)

    def bound(dual: Dual) -> float:
        total = max(dual.ceiling - expansion.price_of(space.information.prior), 0) * scale**2
        return float(before * (1 + total / rank) ** (-rank / space.information.terms) * (1 - HALF_DIGITS_MARGIN))

    at_trials = duals.at_trials(pricer.price(expansion, np.zeros(len(space.constraints.low))))
    if bound(at_trials) <= to_beat:
        return 0.0
    return bound(duals.proven(at_trials, aim.gap, aim.boxes // _BOX_DIVISOR, aim.stop_splitting))
