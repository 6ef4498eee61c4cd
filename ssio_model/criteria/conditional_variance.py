"""The reciprocal of a Wald test's noncentrality."""

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.expansion import Expansion


class ConditionalVariance(Criterion):
    """The variance of the last combination where the others are known.

    Its reciprocal is the least b' M b for which the last is 1 and the others are 0, and so is concave in M.
    """

    def of_root(self, root: Floats) -> Floats:
        return np.asarray(np.asarray(np.linalg.qr(root.mT @ self.combinations, mode="r"))[..., -1, -1] ** 2)

    def expand(self, root: Floats, sharpness: float) -> Expansion:
        """The curvature of a trace stands in for the true one, which is less."""
        value, _, slope_root = self.slopes(root, sharpness)
        return Expansion(float(value), float(value), root, slope_root)

    def slopes(self, roots: Floats, sharpness: float) -> tuple[Floats, Floats, Floats]:
        span, triangle = np.linalg.qr(roots.mT @ self.combinations)
        values = triangle[..., -1, -1] ** 2
        return values, values, roots @ span[..., -1:]
