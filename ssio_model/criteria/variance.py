"""G: the worst variance of a prediction."""

from typing import Self

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.expansion import Expansion, soft_maximum, soft_maximum_bends
from ssio_model.numerics.factorisations import thin

_BENDING_POINTS = 1000  # the others bend the norm too little to matter for a Newton step
_NEGLIGIBLE = 1e-18  # of the largest slope


class LargestVariance(Criterion):
    """The largest x' M^-1 x over the prediction region, whose points are K's columns; smoothed to a norm."""

    smooth = False

    def of_root(self, root: Floats) -> Floats:
        return np.asarray(self._variances(root).max(axis=-1))

    def near(self, root: Floats, detail: int) -> Self:
        """The points of highest variance, and a thinning selection of the rest, in case another peak takes over."""
        count = self.combinations.shape[1]
        if count <= detail:
            return self
        order = np.argsort(-self._variances(root).reshape(-1, count).max(axis=0))
        later = np.geomspace(detail // 2, count - 1, detail - detail // 2).astype(int)
        return type(self)(self.combinations[:, order[np.union1d(np.arange(detail // 2), later)]])

    def expand(self, root: Floats, sharpness: float) -> Expansion:
        variances = self._variances(root)
        value, slopes = soft_maximum(variances, sharpness)
        # The points left out would add less than round-off does.
        counted = np.flatnonzero(slopes > _NEGLIGIBLE * slopes.max())
        slopes = slopes[counted]
        shares = variances[counted] / value
        points = root @ (root.T @ self.combinations[:, counted]) / np.sqrt(value)

        def bends(regressors: Floats) -> Floats:
            worst = np.argsort(-shares)[:_BENDING_POINTS]
            falls = np.square(regressors @ points[:, worst]).sum(axis=1)
            return soft_maximum_bends(falls, shares[worst], sharpness)

        # The largest variance is at least any weighted mean of the variances.
        return Expansion(value, value / slopes.sum(), root, thin(points * np.sqrt(slopes)), bends=bends)

    def _variances(self, root: Floats) -> Floats:
        half = root.mT @ self.combinations
        return np.asarray(np.einsum("...ij,...ij->...j", half, half))
