"""A, I and c: a sum of variances."""

import math
from typing import Literal

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.expansion import Expansion


class Trace(Criterion):
    """trace(K' M^-1 K). K is the identity for A, one column for c, and a root of the region's moments for I."""

    @property
    def swap_form(self) -> Literal["trace"]:
        return "trace"

    def of_root(self, root: Floats) -> Floats:
        return np.asarray(np.square(root.mT @ self.combinations).sum(axis=(-2, -1)))

    def expand(self, root: Floats, sharpness: float) -> Expansion:
        half = root.T @ self.combinations
        value = float(np.vdot(half, half))
        # For A this makes a row's price x' R^-2 x / f, the exponent of the paper's (15) and (23).
        return Expansion(value, value, root, root @ half / math.sqrt(value))

    def slopes(self, roots: Floats, sharpness: float) -> tuple[Floats, Floats, Floats]:
        values = self.of_root(roots)
        return values, values, roots @ (roots.mT @ self.combinations) / np.sqrt(values)[:, None, None]
