"""The power of a term's Wald test, which is the F test of a linear model, and a criterion that stands for it.

For the hypothesis L b = 0 of rank r, the noncentrality is (L b)' (L M^-1 L')^-1 (L b). M may be X'X or X'V^-1X. Over
all b for which a contrast c' b of the term is d, its least is d^2 / (c' M^-1 c). So a term's power is that of its
contrast of largest variance, such as the worst pair of a category's levels. A curve has guesses, so L b is known.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.conditional_variance import ConditionalVariance
from ssio_model.criteria.scenarios import Predicted
from ssio_model.criteria.trace import Trace
from ssio_model.criteria.variance import LargestVariance

_LARGEST_NONCENTRALITY = 1e9  # SciPy's series fail above this; a larger one is given the power that this has
_NONCENTRALITY_ROUNDING = 1e-12  # relative, in the inverse of the power
_MOST_ENTRIES = 50_000_000  # of the contrasts of one target


@dataclass(frozen=True)
class Guess:
    """L b as the model guesses it, which is linear in any parameters that have a prior."""

    fixed: Floats  # (r,)
    by_parameter: Floats  # (q, r)
    centre: Floats  # (q,)
    least: float  # A shorter L b counts as this long, so that every variance is finite. It is 0 if L b always is.


@dataclass(frozen=True)
class Hypothesis:
    """That a term has no effect, L b = 0, against the alternative that one of its contrasts is `size`.

    With a `guess`, the alternative is that L b is `size` times that.

    `changes` is (r, alternatives, *settings): what each entry of L b adds to the mean at each setting of the term's
    variables. A contrast is one alternative's difference between two settings along every axis of them.
    """

    columns: Ints  # the term's own
    combinations: Floats  # L': (p, r)
    changes: Floats
    given: float  # the user's `difference` or `effect`
    multiple: float  # the size of the contrast, where 1 is given
    wording: str  # what is to be detected, with places for {size} and {terms}
    guess: Guess | None = None

    @property
    def rank(self) -> int:
        return int(self.combinations.shape[1])

    @property
    def size(self) -> float:
        return self.given * self.multiple

    def criterion(self) -> Criterion:
        """The largest variance of a contrast. Either way, the noncentrality is the square of `size` over it."""
        if guess := self.guess:
            if not guess.least:
                raise ModelError("Its guess is 0, so there is nothing to detect. Leave it out, or give an `effect`.")
            combinations = self._along_guess(guess.centre[None])[0].T
            central = (ConditionalVariance if self.rank > 1 else Trace)(combinations)
            return Predicted(combinations, central, self._along_guess) if guess.by_parameter.any() else central
        _, alternatives, *counts = self.changes.shape
        count = alternatives * math.prod(math.comb(settings, 2) for settings in counts)
        if count * len(self.combinations) > _MOST_ENTRIES:
            raise ModelError(f"It has {count:,} pairs of levels, which are too many for a target. Leave it out.")
        contrasts = self.changes
        for axis, settings in enumerate(counts, 2):
            first, second = np.triu_indices(settings, 1)
            contrasts = contrasts.take(first, axis) - contrasts.take(second, axis)
        return (LargestVariance if count > 1 else Trace)(self.combinations @ contrasts.reshape(self.rank, -1))

    def _along_guess(self, draws: Floats) -> Floats:
        """(draws, r, p): L recoded so that every entry of L b is 0, but for the last, which is 1."""
        assert self.guess is not None
        values = self.guess.fixed + draws @ self.guess.by_parameter
        turn = np.linalg.qr(values[..., None], mode="complete")[0].mT[:, ::-1]
        turn[:, -1] /= np.maximum(np.linalg.norm(values, axis=1, keepdims=True), self.guess.least)
        return np.asarray(turn @ self.combinations.T)

    def largest_variance(self, root: Floats) -> float:
        """The value of `criterion` where M^-1 = U U', without listing the contrasts, which may be millions."""
        if self.guess:
            return float(self.criterion().of_root(root))
        half = np.linalg.qr(root.T @ self.combinations, mode="r")
        axes = self.changes.ndim - 2
        largest = 0.0
        for changes in np.tensordot(half, self.changes, 1).swapaxes(0, 1):
            covariance = np.tensordot(changes, changes, (0, 0))
            for left in range(axes, 0, -1):  # each step turns an axis of settings, and its twin, into one of pairs
                both = np.moveaxis(covariance, (0, left), (-2, -1))
                i, j = np.triu_indices(both.shape[-1], 1)
                covariance = both[..., i, i] + both[..., j, j] - both[..., i, j] - both[..., j, i]
            largest = max(largest, float(covariance.max()))
        return largest


def power_of(noncentrality: ArrayLike, rank: ArrayLike, freedom: ArrayLike, alpha: float) -> Floats:
    """The chance that an F test at the level `alpha` rejects; NaN where the error has no degrees of freedom.

    With infinitely many, it is the chi-squared test.
    """
    from scipy import special  # slow to import

    noncentrality = np.minimum(noncentrality, _LARGEST_NONCENTRALITY)
    if np.isinf(freedom).all():
        missed = special.chndtr(special.chdtri(rank, alpha), rank, noncentrality)
        return np.asarray(1 - np.nan_to_num(missed))
    error = np.where(np.greater(freedom, 0), freedom, np.nan)
    # Through the beta distribution's tails, since 1 - alpha would round a small alpha away.
    explained = special.betainccinv(np.divide(rank, 2), error / 2, alpha)
    unexplained = special.betaincinv(error / 2, np.divide(rank, 2), alpha)
    with np.errstate(divide="ignore"):
        critical = explained / unexplained * error / rank
    missed = special.ncfdtr(rank, error, noncentrality, critical)
    # SciPy gives NaN where the chance of a miss underflows.
    return np.asarray(np.where(np.isnan(error), np.nan, 1 - np.nan_to_num(missed)))


@lru_cache(maxsize=4096)  # many terms share their degrees of freedom
def noncentrality_for(power: float, rank: int, freedom: float, alpha: float) -> float:
    """The least noncentrality that gives this power, rounded up; infinite where none does."""

    def is_enough(noncentrality: float) -> bool:
        return bool(power_of(noncentrality, rank, freedom, alpha) >= power)

    if power >= 1 or not is_enough(_LARGEST_NONCENTRALITY):
        return math.inf
    if power <= alpha or is_enough(0):
        return 0.0
    low = 0.0
    high = 1.0
    while not is_enough(high):
        low = high
        high *= 2
    while high - low > _NONCENTRALITY_ROUNDING * high:
        middle = (low + high) / 2
        if is_enough(middle):
            high = middle
        else:
            low = middle
    return high
