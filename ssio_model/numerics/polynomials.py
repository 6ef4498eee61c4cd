"""The highest value of a polynomial in one variable."""

import numpy as np
from numpy.polynomial import chebyshev

from ssio_constraints.arrays import Floats

_TINY_LEADER = 1e-9  # of the largest coefficient: a smaller leading one would spoil the roots, and counts at its size


def chebyshev_peak(coefficients: Floats) -> float:
    """The maximum over [-1, 1] of this Chebyshev series, or a hair above."""
    if not np.isfinite(coefficients).all():
        return np.inf
    kept = chebyshev.chebtrim(coefficients, _TINY_LEADER * np.abs(coefficients).max())
    turns = np.clip(chebyshev.chebroots(chebyshev.chebder(kept)).real, -1, 1)
    return float(chebyshev.chebval(np.append(turns, [-1, 1]), kept).max() + np.abs(coefficients[len(kept) :]).sum())
