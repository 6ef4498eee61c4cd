"""D: the volume of the confidence ellipsoid."""

import math
from functools import cached_property
from typing import Literal

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.expansion import Expansion
from ssio_model.numerics.factorisations import log_volumes


class Determinant(Criterion):
    """det(K' M^-1 K)^(1/s), in logarithms. With K the identity this is det(M)^(-1/p)."""

    @property
    def swap_form(self) -> Literal["determinant"] | None:
        return "determinant" if self._takes_every_term else None

    def of_root(self, root: Floats) -> Floats:
        if self._takes_every_term:
            logarithm = log_volumes(root) + self._log_volume
        else:
            triangle = np.linalg.qr(root.mT @ self.combinations, mode="r")
            logarithm = np.log(np.abs(np.diagonal(triangle, axis1=-2, axis2=-1))).sum(axis=-1)
        return np.asarray(np.exp(2 * logarithm / self.combinations.shape[1]))

    def expand(self, root: Floats, sharpness: float) -> Expansion:
        value, _, slope_root = self.slopes(root, sharpness)
        return Expansion(float(value), float(value), root, slope_root, overlap=self.combinations.shape[1])

    def slopes(self, roots: Floats, sharpness: float) -> tuple[Floats, Floats, Floats]:
        values = self.of_root(roots)
        spans = roots if self._takes_every_term else roots @ np.linalg.qr(roots.mT @ self.combinations)[0]
        return values, values, spans / math.sqrt(self.combinations.shape[1])

    @property
    def _takes_every_term(self) -> bool:
        return bool(self.combinations.shape[0] == self.combinations.shape[1])

    @cached_property
    def _log_volume(self) -> float:
        return float(log_volumes(self.combinations))
