"""The power of a term's F test, and a criterion that stands for it.

For the hypothesis L b = 0 of rank r, the noncentrality is (L b)' (L M^-1 L')^-1 (L b). M may be X'X or X'V^-1X.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ssio_constraints.arrays import Floats
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.expansion import Expansion
from ssio_model.criteria.trace import Trace

_LARGEST_NONCENTRALITY = 1e9  # SciPy's series fail above this; a larger one is given the power that this has
_NONCENTRALITY_ROUNDING = 1e-12  # relative, in the inverse of the power


class InverseNoncentrality(Criterion):
    """The variance of the last combination, given the others: 1 / [(K' M^-1 K)^-1]_ss.

    Its reciprocal is the least of b' M b over all b with K'b = (0, ... 0, 1), and so is concave in M.
    """

    def of_root(self, root: Floats) -> Floats:
        triangle = np.asarray(np.linalg.qr(root.mT @ self.combinations, mode="r"))
        return np.asarray(np.square(triangle[..., -1, -1]))

    def expand(self, root: Floats, sharpness: float) -> Expansion:
        last = self.combinations.shape[1] - 1
        turn, triangle = np.linalg.qr(root.T @ self.combinations, mode="complete")
        value = float(triangle[last, last] ** 2)
        given_others = root @ turn[:, last:]  # a root of the covariance, once the other combinations are known
        slope_root = given_others[:, :1]

        def bends(regressors: Floats) -> Floats:
            return np.asarray(math.sqrt(2) * ((regressors @ slope_root) * (regressors @ given_others)).sum(axis=1))

        return Expansion(value, value, root, slope_root, bends=bends, linear=True)


@dataclass(frozen=True)
class Hypothesis:
    """That a term has no effect, L b = 0, against the alternative that L b is the effect's size times `signs`."""

    combinations: Floats  # L': (p, r)

    @property
    def rank(self) -> int:
        return int(self.combinations.shape[1])

    @property
    def signs(self) -> Floats:
        """L b for an effect of 1: +1, -1, +1 and so on."""
        return np.resize([1.0, -1.0], self.rank)

    def criterion(self) -> Criterion:
        """1 / noncentrality, for an effect of 1. An effect of e multiplies the noncentrality by e^2."""
        if self.rank == 1:
            return Trace(self.combinations)
        # Differences that are 0 under the alternative, and then one combination that is 1.
        aligned = self.combinations * self.signs
        return InverseNoncentrality(np.column_stack([aligned[:, :-1] - aligned[:, -1:], aligned[:, -1]]))

    def noncentrality(self, root: Floats) -> float:
        """For an effect of 1, where M^-1 = U U'."""
        return 1 / float(self.criterion().of_root(root))


def power_of(noncentrality: ArrayLike, rank: ArrayLike, freedom: ArrayLike, alpha: float) -> Floats:
    """The chance that an F test at the level `alpha` rejects; NaN where the error has no degrees of freedom."""
    from scipy import special  # slow to import

    error = np.where(np.greater(freedom, 0), freedom, np.nan)
    # Through the beta distribution's tails, since 1 - alpha would round a small alpha away.
    explained = special.betainccinv(np.divide(rank, 2), error / 2, alpha)
    unexplained = special.betaincinv(error / 2, np.divide(rank, 2), alpha)
    with np.errstate(divide="ignore"):
        critical = explained / unexplained * error / rank
    missed = special.ncfdtr(rank, error, np.minimum(noncentrality, _LARGEST_NONCENTRALITY), critical)
    # SciPy gives NaN where the chance of a miss underflows.
    return np.asarray(np.where(np.isnan(error), np.nan, 1 - np.nan_to_num(missed)))


@lru_cache(maxsize=1024)  # many terms share their degrees of freedom
def noncentrality_for(power: float, rank: int, freedom: int, alpha: float) -> float:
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
