"""E: the longest axis of the confidence ellipsoid."""

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.expansion import Expansion, soft_maximum, soft_maximum_bends, weighted_products

_TIED = 1e-9  # closer eigenvalues use the derivative, since their divided difference has lost its digits


class LargestEigenvalue(Criterion):
    """The largest eigenvalue of K' M^-1 K, smoothed to a norm of all the eigenvalues."""

    smooth = False

    def of_root(self, root: Floats) -> Floats:
        half = root.mT @ self.combinations
        return np.linalg.eigvalsh(half.mT @ half)[..., -1]

    def stand_in(self, root: Floats, closeness: float) -> tuple[Floats, Floats]:
        """A barrier: it has no limit as the smallest eigenvalue of M falls to `closeness` of its present one."""
        return self.combinations, closeness / float(self.of_root(root)) * self.combinations @ self.combinations.T

    def expand(self, root: Floats, sharpness: float) -> Expansion:
        turn, lengths, _ = np.linalg.svd(root.T @ self.combinations, full_matrices=False)
        variances = lengths**2
        value, slopes = soft_maximum(variances, sharpness)
        axes = root @ turn * lengths / np.sqrt(value)

        def bends(regressors: Floats) -> Floats:
            # The Hessian of a function of eigenvalues holds the divided differences of its slopes.
            share = variances / value
            apart = share[:, None] - share
            close = np.abs(apart) < _TIED
            tangent = (sharpness - 1) * share ** (sharpness - 2)
            coupling = np.where(close, tangent, (slopes[:, None] - slopes) / np.where(close, 1, apart))
            np.fill_diagonal(coupling, 0)
            turned = regressors @ axes
            along_axes = soft_maximum_bends(np.square(turned).sum(axis=1), share, sharpness)
            return np.hstack([weighted_products(turned, coupling), along_axes])

        # The largest eigenvalue is at least any weighted mean of the variances along fixed axes.
        return Expansion(value, value / slopes.sum(), root, axes * np.sqrt(slopes), bends=bends)
