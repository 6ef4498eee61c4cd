"""T: the total information."""

import math
from functools import cached_property

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.expansion import Expansion


class MeanInformation(Criterion):
    """p / trace((K' M^-1 K)^-1) for a square K. With K the identity this is p / trace(M)."""

    def of_root(self, root: Floats) -> Floats:
        half = np.linalg.solve(root, self._directions)
        return np.asarray(root.shape[-1] / np.square(half).sum(axis=(-2, -1)))

    def expand(self, root: Floats, sharpness: float) -> Expansion:
        value = float(self.of_root(root))
        slope_root = self._directions * math.sqrt(value / len(root))

        def bends(regressors: Floats) -> Floats:
            return np.asarray(np.square(regressors @ slope_root).sum(axis=(1, 2))[:, None])

        return Expansion(value, value, root, slope_root, bends=bends, linear=True)

    @cached_property
    def _directions(self) -> Floats:
        return np.linalg.inv(self.combinations).T
