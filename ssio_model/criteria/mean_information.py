"""T: the total information."""

import math
from functools import cached_property

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.expansion import Expansion


class MeanInformation(Criterion):
    """s / trace((K' M^-1 K)^-1). With K the identity this is p / trace(M)."""

    def of_root(self, root: Floats) -> Floats:
        return np.asarray(self.combinations.shape[1] / np.square(self._half(root)).sum(axis=(-2, -1)))

    def expand(self, root: Floats, sharpness: float) -> Expansion:
        value = float(self.of_root(root))
        terms, count = self.combinations.shape
        if count < terms:
            # The curvature of a trace stands in for the true one, which is less.
            return Expansion(value, value, root, root @ self._half(root) * math.sqrt(value / count))
        slope_root = self._directions * math.sqrt(value / terms)

        def bends(regressors: Floats) -> Floats:
            return np.asarray(np.square(regressors @ slope_root).sum(axis=(1, 2))[:, None])

        return Expansion(value, value, root, slope_root, bends=bends, linear=True)

    def _half(self, root: Floats) -> Floats:
        """H with H'H = (K' M^-1 K)^-1."""
        if self.combinations.shape[0] == self.combinations.shape[1]:
            return np.linalg.solve(root, self._directions)
        return np.linalg.pinv(root.mT @ self.combinations, rtol=0).mT

    @cached_property
    def _directions(self) -> Floats:
        return np.linalg.inv(self.combinations).T
